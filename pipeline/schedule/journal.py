"""A search's journal lists what it has proposed. An edited search begins its own with the trials that it can keep."""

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

ALGORITHM_KEYS = ("sampler", "pruner", "grace_epochs", "reduction")
"""Whoever changes one of these keys wants to see another search, so no trial is taken over."""


class Proposal(BaseModel):
    """A proposal is one line of the journal, and says what one trial was asked to try."""

    format: Literal[1] = 1
    point: dict[str, int | float]
    kept_ranking: dict[str, Any] | None = None
    """A kept trial has the ranking of the search that trained it, so that its job has the same key as then."""

    def ranking_for(self, study: Study) -> Ranking | None:
        """Return `kept_ranking`, unless it names an import that is gone or a plug-in that `study` does not name.

        Reading it runs its plug-ins, and the folder may have come from anyone.
        """
        foreign_plugins = set(plugins_in(self.kept_ranking)) - set(plugins_in(study.document()))
        if foreign_plugins:
            return None
        try:
            return Ranking.model_validate(self.kept_ranking) if self.kept_ranking else None
        except (ValidationError, HbfError):
            return None


def same_objective(first: Ranking, second: Ranking) -> bool:
    """Return whether two rankings give a model the same objective."""
    return first.objective == second.objective and identify(first.conditions) == identify(second.conditions)


def kept_proposals(
    model: Model, parent: Record | None, settings: Search, ranking: Ranking, earlier: Manifest, folder: Folder
) -> Iterator[Proposal]:
    """Yield the trials of the `earlier` run that are trainings of `model` within the present space.

    A pruned trial has no weights for a rating, so it is kept only while trials are compared as they were.
    """
    stored = earlier.study.search_in(model.branch.stage_name, model.branch.variant)
    old_settings = stored.as_written() if stored else {}
    new_settings = settings.model_dump(mode="json")
    if any(old_settings.get(key) != new_settings[key] for key in ALGORITHM_KEYS):
        return
    untuned = model.setup
    points = Points(untuned, settings.space)
    trials = {entry.key: entry for entry in earlier.entries if _may_be_a_trial_of(model, entry)}
    for key, entry in trials.items():
        record = folder.record(key)
        if record is None or record.status == "failed":
            continue
        point = points.lowest() | points.locate(entry.tuned)
        proposal = Proposal(point=point, kept_ranking=record.job.as_written().get("ranking"))
        old_ranking = proposal.ranking_for(model.branch.study)
        if old_ranking is None:
            continue
        if record.status == "pruned":
            same_aims = old_settings.get("objective") == new_settings["objective"]  # which name the cost too
            if not (same_objective(old_ranking, ranking) and same_aims):
                continue
        try:
            tuned = applicable(untuned, points.changes(point))
            job = model.choosing(tuned).job(parent, old_ranking)
        except ValidationError:
            continue
        if job.key == key:
            yield proposal


def _may_be_a_trial_of(model: Model, entry: Entry) -> bool:
    """Rule out the entries of other stages and cells, which is quicker than computing the keys of their jobs."""
    if entry.kind != "train" or entry.trial is None or entry.stage != model.branch.stage_name:
        return False
    untuned = Model(model.branch.root).setup
    shared_keys = entry.cell.keys() & model.branch.cell.keys()
    # Null rules nothing out, as it may stand for a switch that is off.
    return all(entry.cell[key] in (untuned.value(key), None) for key in shared_keys)
