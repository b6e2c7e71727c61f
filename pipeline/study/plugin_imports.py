"""The rest of a plug-in's code: the modules of its own package that it imports."""

import ast
import contextlib
import functools
import importlib
import importlib.util
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pipeline.common.text import digest
from pipeline.study.references import references


def imports_digest(data: Any) -> str | None:
    """Return a digest of what the plug-in modules named in JSON `data` import from their packages, if anything."""
    names = {holder[index] for holder, index, kind in references(data) if kind == "code"}
    modules = sorted(name.rpartition(":")[0] for name in names if ".py:" not in name)
    sources = [source for module in modules for source in imported_sources(module)]
    return digest(sources) if sources else None


@functools.cache
def imported_sources(module: str) -> list[str]:
    """Return the source of each module of the same package that `module` imports, directly or not.

    They are read once in a run, so that an edit meanwhile does not split its jobs into two kinds.
    """
    top = importlib.import_module(module.partition(".")[0])
    roots = [Path(folder) for folder in getattr(top, "__path__", ())]
    sources: dict[str, str] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name in sources or name.partition(".")[0] != top.__name__:
            continue
        path = _file_of(name, roots)
        sources[name] = importlib.util.decode_source(path.read_bytes()) if path else ""
        parent = name.rpartition(".")[0]
        package = name if path and path.name == "__init__.py" else parent
        waiting += [parent, *_imported_names(sources[name], package)]
    return [source for name, source in sorted(sources.items()) if source and name != module]


def _file_of(module: str, roots: list[Path]) -> Path | None:
    """Return a module's file, or None if the name is a function, a class or a compiled module."""
    inside = module.split(".")[1:]
    for root in roots:
        candidates = [root.joinpath(*inside, "__init__.py")]
        if inside:
            candidates.append(root.joinpath(*inside).with_suffix(".py"))
        for path in candidates:
            if path.is_file():
                return path
    return None


def _imported_names(source: str, package: str) -> Iterator[str]:
    """Yield every dotted name that an import statement in `source` could mean."""
    # What Python cannot parse or resolve, it cannot import either.
    with contextlib.suppress(SyntaxError):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                with contextlib.suppress(ImportError):
                    base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                    yield from (f"{base}.{alias.name}" for alias in node.names)
