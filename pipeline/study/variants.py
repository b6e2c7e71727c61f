"""The variants of a study. Each is the study with its own changes, and they share the tests and the baselines."""

from pipeline.study.document import Document
from pipeline.study.schema import MAX_VARIANTS, VARIANT_SECTIONS


def variant_documents(document: Document) -> dict[str, Document]:
    """Return the whole study that each variant stands for, by its name. A variant that is null is left out."""
    variants = document.data.get("variants") or {}
    if not isinstance(variants, dict):
        raise document.error(("variants",), "expected a mapping from names to changes, such as {mine: {network: ...}}")
    if len(variants) > MAX_VARIANTS:
        raise document.error(("variants",), f"{len(variants)} variants are over the limit of {MAX_VARIANTS}")
    return {name: _variant(document, name) for name, changes in variants.items() if changes is not None}


def _variant(document: Document, name: str) -> Document:
    changes = document.data["variants"][name]
    if not isinstance(changes, dict):
        raise document.error(("variants", name), "expected a mapping of changes, such as {training.epochs: 8}")
    data = {key: value for key, value in document.data.items() if key != "variants"}
    variant = Document(document.name, data, dict(document.origins), variant=name)
    for key, value in changes.items():
        at = ("variants", name, key)
        if key.partition(".")[0] not in VARIANT_SECTIONS:
            raise document.error(at, f"all variants share this. One can change only {', '.join(VARIANT_SECTIONS)}")
        variant.set(key, value, document.origin(at))
    search = variant.data.get("search")
    if isinstance(search, dict) and not search.get("space"):  # the study says how to search, and a variant what
        variant.data["search"] = None
    return variant


def variants_that_change(document: Document, key: str) -> list[str]:
    """Return the variants that set a dotted key themselves, or a section around it, or a key within it."""
    variants = document.data.get("variants")
    return [
        name
        for name, changes in (variants.items() if isinstance(variants, dict) else ())
        if isinstance(changes, dict) and any(_overlap(key, changed) for changed in changes)
    ]


def _overlap(first: str, second: str) -> bool:
    return f"{first}.".startswith(f"{second}.") or f"{second}.".startswith(f"{first}.")
