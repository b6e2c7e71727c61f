"""This module turns a file name and command-line changes into a validated study."""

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
    """Return the study of a document whose relative paths start from `folder`. `load_study` has the other arguments."""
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
    return _validated(_with_variants_written_out(document, variants))


def _with_variants_written_out(document: Document, variants: dict[str, Study]) -> Document:
    """Return the document with every section that a variant can change moved into the variants, in full.

    The study then needs no section of its own that is valid only once a variant completes it.
    """
    shared = {key: value for key, value in document.data.items() if key not in VARIANT_SECTIONS}
    written = {}
    for name, study in variants.items():
        sections = study.document()
        written[name] = {key: sections[key] for key in VARIANT_SECTIONS}
    return Document(document.name, shared | {"variants": written}, document.origins)


def _validated(document: Document) -> Study:
    """Return the study of a document, or raise an InputError that names each place where it breaks the schema."""
    try:
        return Study.model_validate(document.data)
    except ValidationError as error:
        raise InputError(_describe_problems(document, error)) from error


def _describe_problems(document: Document, error: ValidationError) -> str:
    """Return a line for each invalid value. Each member of a union complains of it, and only the first is shown."""
    first_messages = {}
    for location, message in reversed(explain(error)):  # backwards, so that an earlier message replaces a later one
        first_messages[location] = message
    lines = [str(document.error(location, message)) for location, message in first_messages.items()]
    return "\n".join(reversed(lines))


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
    """Apply the `KEY=VALUE` changes of `--set` to the document, and to each variant that sets the same key."""
    origins = {}
    for change in changes:
        key, equals, text = (part.strip() for part in change.partition("="))
        if not key or not equals:
            raise InputError(f"--set {change}: expected KEY=VALUE, such as training.epochs=10")
        origins[key] = f"--set {change}"
        if key == "extends":
            raise InputError(f"{origins[key]}: only a file can extend another")
        value, _ = parse(text, origins[key])
        document.set(key, value, origins[key])
        for name in variants_that_change(document, key):  # or the change would pass them by in silence
            document.set_in_variant(name, key, value, origins[key])
    _refuse_varied_keys(document, origins)


def _refuse_varied_keys(document: Document, origins: dict[str, str]) -> None:
    """Raise if the grid or the search would override a changed key. `origins` has the flag that changed each key."""
    search = document.data.get("search")
    space = search.get("space") if isinstance(search, dict) else None
    sections = {"grid": document.data.get("grid"), "search.space": space}
    for section, varied in sections.items():
        if not isinstance(varied, dict):
            continue
        for key, origin in origins.items():
            if key in varied:
                raise InputError(f"{origin}: '{section}' varies this key; change {section}.{key} instead")
