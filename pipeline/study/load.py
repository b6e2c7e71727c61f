"""This module turns a file name and command-line changes into a validated study."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from pydantic import ValidationError

from hbf.errors import InputError
from pipeline.study.anchoring import anchor, pin_plugins
from pipeline.study.changes import apply_flags, apply_profile, without_nulls
from pipeline.study.checks import check_focus, check_sizes, check_study, explain
from pipeline.study.document import Document
from pipeline.study.extending import extended, find_study, shadow_warnings
from pipeline.study.ignored import Member, axis_places, ignored_values
from pipeline.study.plugin_imports import package_code
from pipeline.study.saved import read_saved
from pipeline.study.schema import VARIANT_SECTIONS, Study
from pipeline.study.variants import differences, variant_documents


class Loaded(NamedTuple):
    """A study, with the documents that it was made from."""

    study: Study
    document: Document
    members: list[Member]
    """Each variant, or else the study itself."""

    def warnings(self) -> list[str]:
        """Return a sentence for each written value that has no effect, and for all else that is odd."""
        from pipeline.study.warnings import study_warnings  # here, so that a study loads without torch

        ignored = ignored_values(self.document, self.members)
        return [*self.document.warnings, *ignored, *study_warnings(self.study, axis_places(self.members))]

    def variants(self) -> dict[str, list[str]]:
        """Return how each variant differs from the study."""
        return {
            variant.variant: list(differences(self.document, variant, study))
            for variant, study in self.members
            if variant.variant
        }


def load_study(name: str, changes: Sequence[str] = (), profile: str | None = None, *, check: bool = True) -> Study:
    """Return the study of `load_file` alone."""
    return load_file(name, changes, profile, check=check).study


def load_file(name: str, changes: Sequence[str] = (), profile: str | None = None, *, check: bool = True) -> Loaded:
    """Read a study, and apply a profile and `KEY=VALUE` changes. With `check`, try all that it would run too."""
    path = find_study(name)
    document = Document.read(path)
    document.warnings += shadow_warnings(name, Path(), document)
    if document.data.get("name") is None:
        document.data["name"] = path.stem
    return load_document(document, path.resolve().parent, changes, profile, check=check)


def load_document(
    document: Document, folder: Path, changes: Sequence[str] = (), profile: str | None = None, *, check: bool = True
) -> Loaded:
    """Load a document whose relative paths start from `folder`. `load_file` has the other arguments."""
    document = extended(document, folder)
    steps = 0 if profile is None else apply_profile(document, profile)
    apply_flags(document, changes, steps + 1)
    package_code.cache_clear()  # a plug-in's package may have changed
    read_saved.cache_clear()
    anchor(document, folder)
    pin_plugins(document)
    variants = variant_documents(document)
    replaced = {loss.old.key for each in (document, *variants) for loss in each.losses}
    whole = without_nulls(document, replaced)
    whole.data.pop("variants", None)
    document.warnings = whole.warnings
    runnable = [_without_idle_search(without_nulls(variant, replaced)) for variant in variants] or [whole]
    studies = list(map(_validated, runnable))
    if check:
        _check(studies, runnable, whole)
    members = list(map(Member, variants or [document], studies))
    study = _validated(_with_variants_written_out(whole, members)) if variants else studies[0]
    if check:
        check_focus(study, whole)
    return Loaded(study, document, members)


def _without_idle_search(variant: Document) -> Document:
    """The study says how to search, and a variant what."""
    search = variant.data.get("search")
    if isinstance(search, dict) and not search.get("space"):
        del variant.data["search"]
    return variant


def _with_variants_written_out(document: Document, variants: list[Member]) -> Document:
    """Return the document with every section that a variant can change moved into the variants, in full.

    The study then needs no section of its own that is valid only once a variant completes it.
    """
    shared = {key: value for key, value in document.data.items() if key not in VARIANT_SECTIONS}
    written = {}
    for variant, study in variants:
        sections = study.document()
        written[variant.variant] = {key: sections[key] for key in VARIANT_SECTIONS}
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
    lines = [document.describe(location, message) for location, message in first_messages.items()]
    return "\n".join(reversed(lines))


def _check(studies: list[Study], documents: list[Document], whole: Document) -> None:
    """Check all that the variants would run, the quickest checks first."""
    check_sizes(studies, documents, whole)
    for study, document in zip(studies, documents, strict=True):
        check_study(study, document)
    # Last, so that most mistakes are reported without waiting for torch.
    from pipeline.study.metric_checks import check_metric
    from pipeline.study.network_checks import check_networks

    for study, document in zip(studies, documents, strict=True):
        check_networks(study, document)
        check_metric(study, document)
