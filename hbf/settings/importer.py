"""Running a plug-in's code from its text.

Each version of the code becomes a package with a name of its own, in which `import layers` means its own `layers.py`.
So an old model and the edited files can be used side by side, and no file of the user's hides a library.
"""

import builtins
import contextlib
import hashlib
import importlib
import itertools
import sys
from collections.abc import Iterator, Mapping, Sequence
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from hbf.settings.code import Code, local_names, module_name

PREFIX = "hbf_plugin_"
"""Starts the name of every such package."""
_MAIN = "__plugin__"
"""The module of the named file within it."""

_copies = itertools.count(1)
_suffixes = [""]
"""The last of them ends the name of each package that is run now."""


def run(code: Code) -> ModuleType:
    """Return the module of the code's file. It runs once in a process, and once more within `own_modules`."""
    package = PREFIX + hashlib.sha256(code.model_dump_json().encode()).hexdigest()[:16] + _suffixes[-1]
    if package not in sys.modules:
        sys.meta_path.insert(0, _Importer(package, code))
    return importlib.import_module(f"{package}.{_MAIN}")


@contextlib.contextmanager
def own_modules() -> Iterator[None]:
    """Within this, code runs as in a new process, without what earlier uses left in its globals and its classes."""
    suffix = f"_copy{next(_copies)}"
    _suffixes.append(suffix)
    try:
        yield
    finally:
        _suffixes.remove(suffix)
        for finder in [one for one in sys.meta_path if isinstance(one, _Importer) and one.package.endswith(suffix)]:
            sys.meta_path.remove(finder)
            for name in [name for name in list(sys.modules) if name.partition(".")[0] == finder.package]:
                del sys.modules[name]


class _Importer:
    """Finds and runs the modules of one such package."""

    def __init__(self, package: str, code: Code) -> None:
        self.package = package
        self._folder = Path(code.path).parent
        self._local_names = local_names(code)
        self._files = {f"{package}.{_MAIN}": (code.path, code.source)}
        self._folders = {package: self._folder}
        for file, source in code.imports.items():
            self._files[f"{package}.{module_name(file)}"] = (str(self._folder / file), source)
            for parent in Path(file).parents[:-1]:
                self._folders[".".join([package, *parent.parts])] = self._folder / parent

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        """Return the description of a module of this package, and None for any other."""
        if name not in self._files and name not in self._folders:
            return None
        spec = ModuleSpec(name, self)  # type: ignore[arg-type]
        if name in self._files:
            spec.origin = self._files[name][0]
            spec.has_location = True
        if name in self._folders:
            # Compiled modules are not among the texts. They are found there, as long as the folder exists.
            spec.submodule_search_locations = [str(self._folders[name])]
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        """Let Python make an ordinary module."""

    def exec_module(self, module: ModuleType) -> None:
        """Run a module's text, with an `import` statement that knows the local names."""
        if module.__name__ in self._files:
            path, source = self._files[module.__name__]
            vars(module)["__builtins__"] = vars(builtins) | {"__import__": self._import}
            exec(compile(source, path, "exec"), vars(module))

    def get_source(self, name: str) -> str | None:
        """Return a module's text, which tracebacks show where its file is gone."""
        return self._files[name][1] if name in self._files else None

    def _import(
        self,
        name: str,
        globals: Mapping[str, Any] | None = None,
        locals: Mapping[str, Any] | None = None,
        fromlist: Sequence[str] | None = (),
        level: int = 0,
    ) -> ModuleType:
        top = name.partition(".")[0]
        if level or top not in self._local_names:
            return builtins.__import__(name, globals, locals, fromlist, level)
        module = builtins.__import__(f"{self.package}.{name}", globals, locals, fromlist)
        return module if fromlist else sys.modules[f"{self.package}.{top}"]
