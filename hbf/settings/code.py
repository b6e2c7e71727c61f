"""The code of a plug-in as text: the file that defines it, and the user's other files that it imports."""

import ast
import contextlib
import importlib.util
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from pydantic import BaseModel, ConfigDict, StringConstraints

ModulePath = Annotated[str, StringConstraints(pattern=r"^(\w+/)*\w+\.py$")]
"""A module's file below a folder, such as `lab/layers.py`."""

_NEVER_LOCAL = {*sys.stdlib_module_names, "hbf", "pipeline"}
_INSTALLED_FOLDERS = {"site-packages", "dist-packages"}


class Code(BaseModel):
    """A Python file with all the local files that it needs, so that it can run where none of them is."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    path: str
    """Where the file lay when it was read. Error messages and its `__file__` name this."""
    source: str
    imports: dict[ModulePath, str]
    """The source of each local file that it imports, directly or not, by its path from the file's folder."""

    @classmethod
    def of_file(cls, path: str) -> "Code":
        """Read a file, and the modules and packages beside it that it imports."""
        source = _read(Path(path))
        return cls(path=path, source=source, imports=_local_imports(source, Path(path).parent))

    @classmethod
    def of_module(cls, module: str, name: str) -> "Code":
        """Read the files that an imported module needs, as those of a file that only imports its class `name`.

        They are those of its own package, and unless that is installed, of the packages beside it.
        """
        top = sys.modules[module.partition(".")[0]]
        folder = Path(next(iter(getattr(top, "__path__", [top.__file__])))).parent
        source = f"from {module} import {name}\n"
        imports = _local_imports(source, folder, only=top.__name__ if is_installed(folder) else None)
        return cls(path=str(folder / "plug-in.py"), source=source, imports=imports)

    def runs_like(self, other: "Code") -> bool:
        """Return whether both have the same text, wherever they were read."""
        return (self.source, self.imports) == (other.source, other.imports)


def is_installed(path: Path) -> bool:
    """Return whether `path` lies among the packages that pip or the system has installed."""
    return not _INSTALLED_FOLDERS.isdisjoint(path.parts)


def module_name(file: str) -> str:
    """Return the dotted name of the module in a file such as `lab/layers.py` or `lab/__init__.py`."""
    return file.removesuffix(".py").removesuffix("/__init__").replace("/", ".")


def _read(path: Path) -> str:
    return importlib.util.decode_source(path.read_bytes())


def _local_imports(source: str, folder: Path, only: str | None = None) -> dict[str, str]:
    """Follow the import statements from `source` through `folder`, or through the one package that is `only`."""
    found: dict[str, str] = {}
    seen: set[str] = set()
    waiting = list(_imported_names(source, package=""))
    while waiting:
        name = waiting.pop()
        top = name.partition(".")[0]
        if not name or name in seen or top in _NEVER_LOCAL or only not in (None, top):
            continue
        seen.add(name)
        waiting.append(name.rpartition(".")[0])  # its package is imported with it
        if file := _file_of(name, folder):
            found[file] = _read(folder / file)
            waiting += _imported_names(found[file], package=file.rpartition("/")[0].replace("/", "."))
    return dict(sorted(found.items()))


def _file_of(module: str, folder: Path) -> str | None:
    """Return a module's file within `folder`, or None if the name is a function, a class or a library."""
    stem = module.replace(".", "/")
    for file in (f"{stem}/__init__.py", f"{stem}.py"):
        if (folder / file).is_file():
            return file
    return None


def _imported_names(source: str, package: str) -> Iterator[str]:
    """Yield every dotted name that an import statement in `source` could mean."""
    # What Python cannot parse or resolve, it cannot import either, and it says so when it tries.
    with contextlib.suppress(SyntaxError):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                with contextlib.suppress(ImportError):
                    base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                    yield from (f"{base}.{alias.name}" for alias in node.names)


def libraries_of(code: Code) -> set[str]:
    """Return the top-level names that the code imports from outside itself and Python's own library."""
    names: set[str] = set()
    for source in (code.source, *code.imports.values()):
        names.update(name.partition(".")[0] for name in _imported_names(source, package=""))
    return names - local_names(code) - _NEVER_LOCAL


def local_names(code: Code) -> set[str]:
    """Return the top-level names of the code's local modules and packages."""
    return {module_name(file).partition(".")[0] for file in code.imports}
