"""Finding study files, and laying one over the file that it `extends`."""

from pathlib import Path
from typing import Any

from hbf.errors import InputError, suggest
from pipeline.study.anchoring import anchor
from pipeline.study.changes import present
from pipeline.study.document import Document, Location
from pipeline.study.setup import FAMILIES

_NOT_INHERITED = ("name", "description", "experiment")
_NAMED_CHANGES = ("profiles", "variants")
"""Sections of named sets of changes. Two sets with one name are merged change by change."""


def shipped_folder() -> Path:
    """Return the folder of the studies that come with the package."""
    package = Path(__file__).parents[1]
    return package / "studies" if (package / "studies").is_dir() else package.parent / "studies"


def shipped_studies() -> dict[str, Path]:
    """Return the studies that come with the package, by name."""
    return {path.stem: path for path in sorted(shipped_folder().glob("*.yaml"))}


def find_study(name: str, folder: Path = Path()) -> Path:
    """Return the file that `name` means: a path from `folder`, or else a shipped study."""
    for path in (folder / Path(name).expanduser(), shipped_folder() / f"{name}.yaml"):
        if path.is_file():
            return path
    raise InputError(f"'{name}' is neither a file nor a shipped study. {suggest(Path(name).stem, shipped_studies())}")


def shadow_warnings(name: str, folder: Path, document: Document) -> list[str]:
    """Return a warning if `name` means a shipped study, although `folder` has NAME.yaml and `document` is not that."""
    found = find_study(name, folder).resolve()
    own = (folder / f"{name}{suffix}" for suffix in (".yaml", ".yml"))
    others = [path for path in own if path.is_file() and path.resolve() not in (found, Path(document.name).resolve())]
    if (folder / name).is_file() or not others:
        return []
    return [f"'{name}' is the shipped study. For your own file, write {name}{others[0].suffix}."]


def extended(document: Document, folder: Path) -> Document:
    """Return `document` laid over the files that it extends, if any. Its own relative paths start from `folder`."""
    layers = [(document, folder)]
    seen = set()
    while base := _base_of(*layers[-1]):
        if base in seen:
            raise layers[-1][0].error(("extends",), f"{base} extends itself")
        seen.add(base)
        layers.append((Document.read(base, -len(layers)), base.parent))
    result = Document(document.name, {})
    for layer, home in reversed(layers):
        result.warnings += layer.warnings
        _lay(layer, result, ())
        result.data.pop("extends", None)
        if layer is not document:
            anchor(result, home)
            result.data = {key: value for key, value in result.data.items() if key not in _NOT_INHERITED}
    return result


def _base_of(document: Document, folder: Path) -> Path | None:
    name = document.data.get("extends")
    if name is None:
        return None
    if not isinstance(name, str):
        raise document.error(("extends",), "expected a file or the name of a shipped study")
    try:
        path = find_study(name, folder).resolve()
    except InputError as error:
        raise document.error(("extends",), str(error)) from error
    document.warnings += [document.describe(("extends",), text) for text in shadow_warnings(name, folder, document)]
    return path


def _lay(own: Document, base: Document, location: Location) -> None:
    """Put the keys at `location` into `base`. Sections merge key by key, and so do profiles and variants."""
    holds_sections = all(step in _NAMED_CHANGES for step in location)
    for key, ours in own.at(location).items():
        at = (*location, key)
        theirs = base.at(at)
        if (
            holds_sections
            and isinstance(ours, dict)
            and isinstance(theirs, dict)
            and not _chooses_anew(key, theirs, ours)
        ):
            base.origins[at] = own.origin(at)
            _lay(own, base, at)
            if theirs and not ours and not location:
                base.warnings.append(own.describe(at, "{} keeps all that the other file has here; null removes it."))
        else:
            base.put(at, own.change(at, is_dotted=len(location) > 1))
    if holds_sections and len(location) > 1:  # a profile called `variants`, in which null removes a change
        base.at(location[:-1])[location[-1]] = present(base, location)


def _chooses_anew(section: str, inherited: dict[str, Any], own: dict[str, Any]) -> bool:
    """Return whether a section names another network or channel model, whose keys are not those of the base's."""
    tag = FAMILIES[section].base.tag if section in FAMILIES else None
    return tag in own and own[tag] != inherited.get(tag)
