"""From a file name and command-line changes to a validated study."""

from collections.abc import Sequence
from pathlib import Path

from pydantic import ValidationError

from hbf.errors import InputError, suggest
from pipeline.study.anchoring import anchor, pin_plugins
from pipeline.study.checks import check_study, check_total_size, explain
from pipeline.study.document import Document, parse
from pipeline.study.extending import extended, find_study
from pipeline.study.plugin_imports import package_code
from pipeline.study.saved import read_saved
from pipeline.study.schema import VARIANT_SECTIONS, Study
from pipeline.study.variants import variant_documents, variants_that_change


def load_study(name: str, changes: Sequence[str] = (), profile: str | None = None, *, check: bool = True) -> Study:
    """Read a study, and apply a profile and `KEY=VALUE` changes. With `check`, try all that it would run too."""
    path = find_study(name)
    document = Document.read(path)
    if document.data.get("name") is None:
        document.data["name"] = path.stem
    return study_of(document, path.resolve().parent, changes, profile, check=check)


def study_of(
    document: Document, folder: Path, changes: Sequence[str] = (), profile: str | None = None, *, check: bool = True
) -> Study:
    """Do the same with a document whose relative paths start from `folder`."""
    document = extended(document, folder)
    if profile is not None:
        _apply_profile(document, profile)
    _apply_changes(document, changes)
    package_code.cache_clear()  # a plug-in's package may have changed
    read_saved.cache_clear()
    anchor(document, folder)
    pin_plugins(document)
    parse_study = _checked if check else _validated
    variants = {name: parse_study(variant) for name, variant in variant_documents(document).items()}
    if not variants:
        document.data.pop("variants", None)
        return parse_study(document)
    check_total_size(list(variants.values()), document)
    # Each variant is kept with its sections written out, so the study needs none of its own that only they complete.
    shared = {key: value for key, value in document.data.items() if key not in VARIANT_SECTIONS}
    written = {name: {key: study.document()[key] for key in VARIANT_SECTIONS} for name, study in variants.items()}
    return _validated(Document(document.name, shared | {"variants": written}, document.origins))


def _validated(document: Document) -> Study:
    try:
        return Study.model_validate(document.data)
    except ValidationError as error:
        problems = dict(reversed(explain(error)))
        raise InputError("\n".join(str(document.error(*item)) for item in reversed(problems.items()))) from error


def _checked(document: Document) -> Study:
    """Return a study without variants, after checking all that it would run."""
    study = _validated(document)
    check_study(study, document)
    # Last, so that most mistakes are reported without waiting for torch.
    from pipeline.study.network_checks import check_networks

    check_networks(study, document)
    return study


def _apply_profile(document: Document, profile: str, within: tuple[str, ...] = ()) -> None:
    """Apply a profile's changes, after those of the profile that it `extends`. `within` has those that extend it."""
    profiles = document.data.get("profiles")
    if not isinstance(profiles, dict) or not isinstance(profiles.get(profile), dict):
        hint = suggest(profile, profiles) if isinstance(profiles, dict) and profiles else "The study has none."
        raise document.error(("profiles",), f"no profile '{profile}'. {hint}")
    if profile in within:
        raise document.error(("profiles", profile), "it extends itself")
    changes = dict(profiles[profile])
    if "extends" in changes:
        _apply_profile(document, str(changes.pop("extends")), (*within, profile))
    for key, value in changes.items():
        document.set(key, value, document.origin(("profiles", profile, key)))


def _apply_changes(document: Document, changes: Sequence[str]) -> None:
    origins = {}
    for change in changes:
        key, equals, text = (part.strip() for part in change.partition("="))
        if not key or not equals:
            raise InputError(f"--set {change}: expected KEY=VALUE, such as training.epochs=10")
        origins[key] = f"--set {change}"
        if key == "extends":
            raise InputError(f"{origins[key]}: only a file can extend another")
        value = parse(text, origins[key])[0]
        document.set(key, value, origins[key])
        for name in variants_that_change(document, key):  # or the change would pass them by in silence
            document.set_in_variant(name, key, value, origins[key])
    search = document.data.get("search")
    space = search.get("space") if isinstance(search, dict) else None
    for section, axes in (("grid", document.data.get("grid")), ("search.space", space)):
        for key in origins.keys() & (axes if isinstance(axes, dict) else {}).keys():
            raise InputError(f"{origins[key]}: '{section}' varies this key; change {section}.{key} instead")
