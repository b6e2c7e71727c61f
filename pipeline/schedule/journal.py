"""What a search has proposed, and the trials that it takes over when it is edited."""

from collections.abc import Iterator
from typing import Any, Literal

from pydantic import BaseModel, ValidationError

from hbf.errors import HbfError
from pipeline.jobs.specs import Ranking
from pipeline.schedule.model import Model
from pipeline.schedule.points import Points
from pipeline.storage.folder import Folder
from pipeline.storage.manifest import Entry, Manifest
from pipeline.storage.records import Record
from pipeline.study.keys import identify
from pipeline.study.references import plugins_in
from pipeline.study.schema import Search, Study
from pipeline.study.space import applicable

METHOD = ("sampler", "pruner", "grace_epochs", "reduction")
"""Whoever changes one of these keys wants to see another search, so no trial is taken over."""


class Proposal(BaseModel):
    """A line of the journal: what one trial was asked to try."""

    format: Literal[1] = 1
    point: dict[str, int | float]
    kept_ranking: dict[str, Any] | None = None
    """The ranking of the earlier search that trained it. With it the job has the same key as then."""

    def ranking_for(self, study: Study) -> Ranking | None:
        """Return `kept_ranking`, unless it names an import that is gone or a plug-in that `study` does not name.

        Reading it runs its plug-ins, and the folder may have come from anyone.
        """
        if not set(plugins_in(self.kept_ranking)) <= set(plugins_in(study.document())):
            return None
        try:
            return Ranking.model_validate(self.kept_ranking) if self.kept_ranking else None
        except (ValidationError, HbfError):
            return None


def same_objective(first: Ranking, second: Ranking) -> bool:
    """Return whether two rankings give a model the same objective."""
    return first.objective == second.objective and identify(first.conditions) == identify(second.conditions)


def kept_proposals(
    model: Model, parent: Record | None, search: Search, ranking: Ranking, earlier: Manifest, folder: Folder
) -> Iterator[Proposal]:
    """Yield the trials of the `earlier` run that are trainings of `model` within the present space.

    A pruned trial has no weights to rate anew, so it is kept only while trials are compared as they were.
    """
    stored = earlier.study.search_in(model.branch.stage_name, model.branch.variant)
    then = stored.as_written() if stored else {}
    now = search.model_dump(mode="json")
    if any(then.get(key) != now[key] for key in METHOD):
        return
    cell = model.setup
    points = Points(cell, search.space)
    trials = {entry.key: entry for entry in earlier.entries if _may_be_a_trial_of(model, entry)}
    for key, entry in trials.items():
        record = folder.record(key)
        if record is None or record.status == "failed":
            continue
        point = points.lowest() | points.locate(entry.tuned)
        proposal = Proposal(point=point, kept_ranking=record.job.as_written().get("ranking"))
        if (old := proposal.ranking_for(model.branch.study)) is None:
            continue
        if record.status == "pruned" and not (same_objective(old, ranking) and then["objective"] == now["objective"]):
            continue
        try:
            job = model.choosing(applicable(cell, points.changes(point))).job(parent, old)
        except ValidationError:
            continue
        if job.key == key:
            yield proposal


def _may_be_a_trial_of(model: Model, entry: Entry) -> bool:
    """A quick test, which saves computing the key of every other cell's trials."""
    if entry.kind != "train" or entry.trial is None or entry.stage != model.branch.stage_name:
        return False
    cell = Model(model.branch.root).setup
    return all(entry.cell[key] == cell.value(key) for key in entry.cell.keys() & model.branch.cell.keys())
