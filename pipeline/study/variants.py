"""The variants of a study. Each is the study with its own changes, and they share the tests and the baselines."""

from collections.abc import Iterator

from pipeline.common.text import show
from pipeline.study.changes import apply, present
from pipeline.study.document import Document, covering
from pipeline.study.references import without_folders
from pipeline.study.schema import MAX_VARIANTS, VARIANT_SECTIONS, Study
from pipeline.study.setup import Setup


def variant_documents(document: Document) -> list[Document]:
    """Return the whole study that each variant stands for, in the order written. One that is null is left out."""
    if not isinstance(document.data.get("variants") or {}, dict):
        raise document.error(("variants",), "expected a mapping from names to changes, such as {mine: {network: ...}}")
    names = present(document, ("variants",))
    if len(names) > MAX_VARIANTS:
        raise document.error(("variants",), f"{len(names)} variants are over the limit of {MAX_VARIANTS}")
    return [_variant(document, name) for name in names]


def _variant(document: Document, name: str) -> Document:
    changes = document.data["variants"][name]
    if not isinstance(changes, dict):
        raise document.error(("variants", name), "expected a mapping of changes, such as {training.epochs: 8}")
    variant = document.copy(variant=name, losses=document.losses + document.losses_within(("variants", name)))
    del variant.data["variants"]
    for key in changes:
        at = ("variants", name, key)
        if key.partition(".")[0] not in VARIANT_SECTIONS:
            raise document.error(at, f"all variants share this. One can change only {', '.join(VARIANT_SECTIONS)}")
        apply(variant, key, document.change(at, variant=name))
    return variant


def differences(document: Document, variant: Document, study: Study) -> Iterator[str]:
    """Yield each value in which a variant differs from the study's `document`. `study` is the variant, validated."""
    shown = [each.copy(data=without_folders(each.data, document.data)) for each in (document, variant)]
    for section in VARIANT_SECTIONS:
        shared, own = (each.values((section,)) for each in shown)
        for key in own | shared:
            before = f" instead of {show(shared[key].value)}" if key in shared else ""
            if key in own:
                if key not in shared or own[key].value != shared[key].value:
                    yield f"{key}: {show(own[key].value)}{before}"
            elif section not in Setup.model_fields:
                if shared[key].value not in (None, {}) and not covering(own, key):
                    yield f"no {key}"
            elif key.partition(".")[2] in getattr(study, section).key_names() and study.value(key) != shared[key].value:
                yield f"{key}: the default {show(study.value(key))}{before}"
