"""Find a class from `package.module:Class` or `path/to/file.py:Class`."""

import functools
import hashlib
import importlib
import inspect
import sys
import tokenize
from types import ModuleType
from typing import Any

from hbf.errors import InputError, suggest

_sources: dict[str, str] = {}


def source_of(reference: str) -> str:
    """Return the source of the file or module in which `reference` is looked up."""
    location = reference.rpartition(":")[0]
    if location in _sources:
        return _sources[location]
    path = location if location.endswith(".py") else inspect.getfile(importlib.import_module(location))
    with tokenize.open(path) as file:
        return file.read()


def pin_source(reference: str, source: str | None = None) -> None:
    """Use `source` (None: what the file holds now) for `reference`, even if the file changes or is not here."""
    location = reference.rpartition(":")[0]
    _sources.pop(location, None)
    _sources[location] = source_of(reference) if source is None else source


def load_class(reference: str) -> Any:
    """Import and return the class that `reference` names. This runs the module's code."""
    location, _, name = reference.rpartition(":")
    try:
        module = _run(location, source_of(reference)) if location.endswith(".py") else importlib.import_module(location)
    except Exception as error:
        raise InputError(f"cannot import '{location}': {type(error).__name__}: {error}") from error
    classes = {key: value for key, value in vars(module).items() if isinstance(value, type)}
    if name not in classes:
        raise InputError(f"'{location}' has no class '{name}'. {suggest(name, classes)}")
    return classes[name]


@functools.cache
def _run(path: str, source: str) -> ModuleType:
    module = ModuleType(f"hbf_plugin_{hashlib.sha256(source.encode()).hexdigest()[:16]}")
    module.__file__ = path
    sys.modules[module.__name__] = module
    exec(compile(source, path, "exec"), vars(module))
    return module
