"""This module gathers the searches of a study, with their trials, winners and Pareto fronts."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from pipeline.common.text import digest, show_settings
from pipeline.results.costs import cost_of
from pipeline.results.names import Names, Namesakes
from pipeline.results.pareto import pareto_front
from pipeline.results.upgrades import entries_of
from pipeline.storage.manifest import Entry, Manifest, Values
from pipeline.storage.records import Record
from pipeline.storage.stored import StoredSearch


class TrialResult(NamedTuple):
    """This is a trial that has ended."""

    entry: Entry
    record: Record
    with_objective: Record
    """This record holds the objective. It is the trial's own, or its rating's if it was kept from another ranking."""
    shown: Values
    """The values that it tried, with plug-ins and sites by their short names."""

    @property
    def objective(self) -> float | None:
        """This is the mean or the worst of the validation rates, at the trial's end or where it was pruned."""
        return self.with_objective.objective

    @property
    def shown_settings(self) -> Values:
        """Its `settings` as they are shown."""
        return {key: self.shown[key] for key in self.settings}

    @property
    def settings(self) -> dict[str, Any]:
        """The trial tried these values. Keys that had no effect on it are left out."""
        return {key: value for key, value in self.entry.tuned.items() if key not in self.entry.unused}


@dataclass(frozen=True)
class SearchResult:
    """This is the search of one cell, or of one model of a stage."""

    name: str
    cell: Values
    settings: StoredSearch
    trials: list[TrialResult]

    @cached_property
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
        return cost_of(trial.record, self.settings.cost)

    @property
    def front(self) -> list[TrialResult]:
        """These are the complete trials that no other matches in both objective and cost, the cheapest first."""
        return pareto_front(self.ranked, self.cost, lambda trial: trial.objective or 0)


def searches_of(manifest: Manifest, records: Mapping[str, Record]) -> list[SearchResult]:
    """Return each search that has an ended trial."""
    names = Names(manifest.study)
    namesakes = Namesakes()
    searches: dict[str, SearchResult] = {}
    for entry in entries_of(manifest, records):
        if entry.kind != "train" or entry.trial is None:
            continue
        settings = manifest.study.search_in(entry.stage, entry.variant)
        record = records.get(entry.key)
        with_objective = records.get(entry.rating or entry.key)
        if settings and record and with_objective and (with_objective is record or with_objective.status == "complete"):
            place = digest([entry.stage, entry.cell, entry.search])
            if place not in searches:
                cell = names.values(entry.cell)
                name = namesakes.distinct(entry.search or show_settings(cell) or manifest.study.name, place)
                searches[place] = SearchResult(name, cell, settings, [])
            searches[place].trials.append(TrialResult(entry, record, with_objective, names.values(entry.tuned)))
    return list(searches.values())
