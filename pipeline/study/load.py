"""From a file name and command-line changes to a validated study."""

import contextlib
import sys
from collections.abc import Sequence
from pathlib import Path

from pydantic import ValidationError

from hbf.errors import InputError, suggest
from hbf.settings.plugins import pin_source
from pipeline.storage.store import Store
from pipeline.study.checks import check_study, explain
from pipeline.study.document import Document, parse
from pipeline.study.plugin_imports import imported_sources
from pipeline.study.references import references
from pipeline.study.saved import model_names, read_saved
from pipeline.study.schema import Study


def shipped_studies() -> dict[str, Path]:
    """Return the studies that come with the package, by name."""
    package = Path(__file__).parents[1]
    folder = package / "studies" if (package / "studies").is_dir() else package.parent / "studies"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def find_study(name: str) -> Path:
    """Return the file that `name` means: a path, or else a shipped study."""
    shipped = shipped_studies()
    if Path(name).is_file():
        return Path(name)
    if name not in shipped:
        raise InputError(f"'{name}' is neither a file nor a shipped study. {suggest(Path(name).stem, shipped)}")
    return shipped[name]


def load_study(name: str, changes: Sequence[str] = (), profile: str | None = None) -> Study:
    """Read a study, apply a profile and `KEY=VALUE` changes, and check all that it would run."""
    path = find_study(name)
    document = Document.read(path)
    document.data.setdefault("name", path.stem)
    return study_of(document, path.resolve().parent, changes, profile)


def study_of(document: Document, folder: Path, changes: Sequence[str] = (), profile: str | None = None) -> Study:
    """Do the same with a document whose relative paths start from `folder`."""
    if profile is not None:
        _apply_profile(document, profile)
    _apply_changes(document, changes)
    imported_sources.cache_clear()  # a plug-in's package may have changed
    read_saved.cache_clear()
    _anchor(document, folder)
    _anchor_models(document, folder)
    try:
        study = Study.model_validate(document.data)
    except ValidationError as error:
        problems = dict(reversed(explain(error)))
        raise InputError("\n".join(str(document.error(*item)) for item in reversed(problems.items()))) from error
    check_study(study, document)
    # Last, so that most mistakes are reported without waiting for torch.
    from pipeline.study.network_checks import check_networks

    check_networks(study, document)
    return study


def _apply_profile(document: Document, profile: str) -> None:
    profiles = document.data.get("profiles")
    if not isinstance(profiles, dict) or not isinstance(profiles.get(profile), dict):
        hint = suggest(profile, profiles) if isinstance(profiles, dict) and profiles else "The study has none."
        raise document.error(("profiles",), f"no profile '{profile}'. {hint}")
    for key, value in profiles[profile].items():
        document.set(key, value, document.origin(("profiles", profile, key)))


def _apply_changes(document: Document, changes: Sequence[str]) -> None:
    origins = {}
    for change in changes:
        key, equals, text = (part.strip() for part in change.partition("="))
        if not key or not equals:
            raise InputError(f"--set {change}: expected KEY=VALUE, such as training.epochs=10")
        origins[key] = f"--set {change}"
        document.set(key, parse(text, origins[key])[0], origins[key])
    search = document.data.get("search")
    space = search.get("space") if isinstance(search, dict) else None
    for section, axes in (("grid", document.data.get("grid")), ("search.space", space)):
        for key in origins.keys() & (axes if isinstance(axes, dict) else {}).keys():
            raise InputError(f"{origins[key]}: '{section}' varies this key; change {section}.{key} instead")


def _anchor_models(document: Document, folder: Path) -> None:
    """Make the paths of `models` absolute. A stage that gives one as its `from` gets the model's name there."""
    written = document.data.get("models")
    if not isinstance(written, list) or not all(isinstance(path, str) for path in written):
        return  # validation says what is wrong
    document.data["models"] = [Store.at(path, folder).uri for path in written]
    names = model_names(document.data["models"])
    stages = document.data.get("stages")
    if isinstance(stages, list):
        for stage in stages:
            if isinstance(stage, dict) and stage.get("from") in written:
                stage["from"] = names[written.index(stage["from"])]


def _anchor(document: Document, folder: Path) -> None:
    """Make the study's paths absolute, because jobs run elsewhere."""
    for holder, index, kind in references(document.data):
        if kind == "data":
            holder[index] = Store.at(holder[index], folder).uri
            continue
        location, _, name = holder[index].rpartition(":")
        if (folder / f"{location}.py").is_file():
            location += ".py"
        if location.endswith(".py"):
            holder[index] = f"{Store.at(location, folder).uri}:{name}"
            # An edit during the run must not change jobs that already have their keys.
            with contextlib.suppress(OSError, SyntaxError, UnicodeError):  # validation says what is wrong
                pin_source(holder[index])
        elif str(folder) not in sys.path:
            sys.path.append(str(folder))
