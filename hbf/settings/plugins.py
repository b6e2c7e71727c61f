"""Finding the class or function that `package.module:name` or `path/to/file.py:name` names, and its code."""

import contextlib
import importlib
import sys
import traceback
import weakref
from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple

from hbf.errors import HbfError, InputError, suggest
from hbf.settings import importer
from hbf.settings.code import Code
from hbf.settings.process import kept_switches

MODEL_SUFFIX = ".pt"
"""`model.pt:Class` names the code that a model file carries, which has to be pinned before it is used."""
_OWN_PACKAGES = ("hbf", "pipeline")


class Origin(NamedTuple):
    """The code that made a class, and the class's name there."""

    code: Code
    name: str


_pinned: dict[str, Code] = {}
"""By the part of a reference before its colon."""
_origins: weakref.WeakKeyDictionary[type, Origin] = weakref.WeakKeyDictionary()
_plugin_packages: set[str] = set()
"""The top-level packages that references have named."""


def names_a_file(reference: str) -> bool:
    """Return whether a reference names a file, and not a module that Python imports in the usual way."""
    return reference.rpartition(":")[0].endswith((".py", MODEL_SUFFIX))


def name_in(reference: str) -> str:
    """Return the name of the class or the function in a reference. A built-in's name stays as it is."""
    return reference.rpartition(":")[2]


def code_of(reference: str) -> Code:
    """Return the code that was pinned for `reference`, or else what its files hold now."""
    location, _, name = reference.rpartition(":")
    if location in _pinned:
        return _pinned[location]
    if location.endswith(MODEL_SUFFIX):
        raise InputError("only a study can name the code in a model file; in Python, use hbf.load_model")
    if names_a_file(reference):
        return Code.of_file(location)
    importlib.import_module(location)
    return Code.of_module(location, name)


def pin_code(reference: str, code: Code | None = None) -> None:
    """Use `code` (None: what the files hold now) for `reference`, even if they change or are not here."""
    location = reference.rpartition(":")[0]
    _pinned.pop(location, None)
    _pinned[location] = code or code_of(reference)


def load_class(reference: str) -> Any:
    """Import and return the class that `reference` names. This runs the module's code."""
    location, _, name = reference.rpartition(":")
    if names_a_file(reference):
        with _importing(location):
            code = code_of(reference)
        return class_from(Origin(code, name))
    return _class_in(_import(location), name, location)


def load_function(reference: str) -> Any:
    """Import and return the function that `reference` names. This runs the module's code."""
    location, _, name = reference.rpartition(":")
    if names_a_file(reference):
        with _importing(location):
            module = importer.run(code_of(reference))
    else:
        module = _import(location)
    functions = {key: value for key, value in vars(module).items() if callable(value) and not isinstance(value, type)}
    if name not in functions:
        raise InputError(f"'{location}' has no function '{name}'. {suggest(name, functions)}")
    return functions[name]


def _import(module: str) -> ModuleType:
    if module.partition(".")[0] not in _OWN_PACKAGES:
        _plugin_packages.add(module.partition(".")[0])
    with _importing(module):
        return importlib.import_module(module)


def class_from(origin: Origin) -> Any:
    """Return the class of an origin. Its code is run, unless this process has already imported the same text."""
    for kind, known in reversed(list(_origins.items())):
        is_imported = not kind.__module__.startswith(importer.PREFIX)
        if is_imported and known.name == origin.name and known.code.runs_like(origin.code):
            return kind
    with _importing(origin.code.path):
        module = importer.run(origin.code)
    kind = _class_in(module, origin.name, origin.code.path)
    _origins.setdefault(kind, origin)
    return kind


def note_origin(kind: type) -> None:
    """Read the files of a class that a user's module is defining, before they can be edited.

    A script, a notebook or a function cannot be run again for its class alone, so those are left without an origin.
    """
    top = kind.__module__.partition(".")[0]
    is_ours = top in _OWN_PACKAGES or top.startswith(importer.PREFIX)
    if is_ours or top == "__main__" or kind.__qualname__ != kind.__name__ or top not in sys.modules:
        return
    with contextlib.suppress(OSError, SyntaxError, TypeError, ValueError):  # the module has no readable file
        code = Code.of_module(kind.__module__, kind.__name__)
        if code.imports:
            _origins[kind] = Origin(code, kind.__name__)


def origin_of(kind: type) -> Origin | None:
    """Return the code that made a plug-in's class, if that is known."""
    return _origins.get(kind)


def explain_error(error: BaseException) -> str:
    """Return an error's message, after the file and line of the last plug-in code that it passed through."""
    message = str(error) if isinstance(error, HbfError) else f"{type(error).__name__}: {error}"
    if isinstance(error, SyntaxError):
        return f"{error.filename}:{error.lineno}: {type(error).__name__}: {error.msg}"
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        top = str(frame.f_globals.get("__name__")).partition(".")[0]
        if top.startswith(importer.PREFIX) or top in _plugin_packages:
            return f"{frame.f_code.co_filename}:{line}, in {frame.f_code.co_name}: {message}"
    return message


@contextlib.contextmanager
def _importing(location: str) -> Iterator[None]:
    try:
        with kept_switches():
            yield
    except Exception as error:
        raise InputError(f"cannot import '{location}': {explain_error(error)}") from error


def _class_in(module: ModuleType, name: str, location: str) -> type:
    classes = {key: value for key, value in vars(module).items() if isinstance(value, type)}
    if name not in classes:
        raise InputError(f"'{location}' has no class '{name}'. {suggest(name, classes)}")
    return classes[name]
