"""This module gathers the searches of a study, with their trials, winners and Pareto fronts."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from pipeline.common.text import show_settings
from pipeline.results.pareto import pareto_front
from pipeline.storage.manifest import Entry, Manifest
from pipeline.storage.records import Record
from pipeline.storage.stored import StoredSearch


class TrialResult(NamedTuple):
    """This is a trial that has ended."""

    entry: Entry
    record: Record
    with_objective: Record
    """This record holds the objective. It is the trial's own, or its rating's if it was kept from another ranking."""

    @property
    def objective(self) -> float | None:
        """This is the mean or the worst of the validation rates, at the trial's end or where it was pruned."""
        return self.with_objective.objective

    @property
    def settings(self) -> dict[str, Any]:
        """The trial tried these values. Keys that had no effect on it are left out."""
        return {key: value for key, value in self.entry.tuned.items() if key not in self.entry.unused}


@dataclass(frozen=True)
class SearchResult:
    """This is the search of one cell, or of one model of a stage."""

    name: str
    settings: StoredSearch
    trials: list[TrialResult]

    @property
    def ranked(self) -> list[TrialResult]:
        """These are the complete trials, the best first. Of equals the earlier comes first.

        Those that did not keep to their link are left out, unless there is no other.
        """
        complete = [trial for trial in self.trials if trial.record.status == "complete"]
        honest = [trial for trial in complete if not trial.record.leak]
        return sorted(honest or complete, key=lambda trial: (-(trial.objective or 0), trial.entry.trial))

    @property
    def winner(self) -> TrialResult | None:
        """The winner is the trial that is tested. There is none if no trial completed."""
        return next(iter(self.ranked), None)

    @property
    def all_equal(self) -> bool:
        """This tells whether several trials completed, all with the same objective, so that nothing was found."""
        ranked = self.ranked
        return len(ranked) > 1 and ranked[0].objective == ranked[-1].objective

    @property
    def finished(self) -> list[TrialResult]:
        """These trials have an objective: the complete ones and the pruned ones."""
        return [trial for trial in self.trials if trial.record.status in ("complete", "pruned")]

    def cost(self, trial: TrialResult) -> int:
        """Return the trial's FLOPs or parameters, whichever the search minimizes, or 0 if it minimizes neither."""
        return trial.record.cost(self.settings.cost)

    @property
    def front(self) -> list[TrialResult]:
        """These are the complete trials that no other matches in both objective and cost, the cheapest first."""
        return pareto_front(self.ranked, self.cost, lambda trial: trial.objective or 0)


def search_name(entry: Entry, manifest: Manifest) -> str:
    """Return the name of a trial's search."""
    # The values of a whole section in the grid include what a trial tuned there, so `axes` is the last resort.
    cell = entry.cell if manifest.format > 1 else entry.axes
    return entry.search or show_settings(cell) or manifest.study.name


def searches_of(manifest: Manifest, records: Mapping[str, Record]) -> list[SearchResult]:
    """Return each search that has an ended trial."""
    searches: dict[str, SearchResult] = {}
    for entry in manifest.entries:
        settings = manifest.study.search_in(entry.stage, entry.variant)
        record = records.get(entry.key)
        with_objective = records.get(entry.rating or entry.key)
        if entry.kind != "train" or entry.trial is None or not (settings and record and with_objective):
            continue
        if with_objective is record or with_objective.status == "complete":
            name = search_name(entry, manifest)
            search = searches.setdefault(name, SearchResult(name, settings, []))
            search.trials.append(TrialResult(entry, record, with_objective))
    return list(searches.values())
