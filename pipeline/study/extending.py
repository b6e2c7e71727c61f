"""Finding study files, and laying one over the file that it `extends`."""

from pathlib import Path
from typing import Any

from hbf.errors import InputError, suggest
from pipeline.study.anchoring import anchor
from pipeline.study.document import Document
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


def extended(document: Document, folder: Path, within: tuple[Path, ...] = ()) -> Document:
    """Return `document` laid over the file that it extends, if any. Its own relative paths start from `folder`.

    `within` has the files that are being extended already.
    """
    own = {key: value for key, value in document.data.items() if key != "extends"}
    name = document.data.get("extends")
    if name is None:  # a section left empty takes its default
        return Document(
            document.name, {key: value for key, value in own.items() if value is not None}, document.origins
        )
    if not isinstance(name, str):
        raise document.error(("extends",), "expected a file or the name of a shipped study")
    try:
        path = find_study(name, folder).resolve()
    except InputError as error:
        raise document.error(("extends",), str(error)) from error
    if path in within:
        raise document.error(("extends",), f"{path} extends itself")
    base = extended(Document.read(path), path.parent, (*within, path))
    anchor(base, path.parent)
    inherited = {key: value for key, value in base.data.items() if key not in _NOT_INHERITED}
    return Document(document.name, _merged_sections(inherited, own), base.origins | document.origins)


def _merged_sections(base: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """Return the sections of both. Within a section, an own key replaces the base's whole. Null removes a section."""
    merged = base | own
    for section in own.keys() & base.keys():
        ours = own[section]
        theirs = base[section]
        if not (isinstance(ours, dict) and isinstance(theirs, dict)) or _chooses_anew(section, theirs, ours):
            continue
        merged[section] = _merged_sections(theirs, ours) if section in _NAMED_CHANGES else theirs | ours
    return {section: value for section, value in merged.items() if value is not None}


def _chooses_anew(section: str, inherited: dict[str, Any], own: dict[str, Any]) -> bool:
    """Return whether a section names another network or channel model, whose keys are not those of the base's."""
    tag = FAMILIES[section].base.tag if section in FAMILIES else None
    return tag in own and own[tag] != inherited.get(tag)
