"""The check that a study's `focus` names something that it has."""

from hbf.errors import suggest
from pipeline.study.document import Document
from pipeline.study.lineage import Branch
from pipeline.study.schema import Study


def check_focus(study: Study, document: Document) -> None:
    """Raise InputError unless the focus is a variant, a saved model, or a network by its label or its name."""
    if study.focus is None:
        return
    names = []
    for root in Branch.roots(study):
        network = root.setup().network
        names += [*root.source.values(), network.label or network.name.rpartition(":")[2]]
    if study.focus not in names:
        hint = suggest(study.focus, dict.fromkeys(names))
        raise document.error(("focus",), f"'{study.focus}' is no variant, network or saved model of the study. {hint}")
