"""The searches of a study: their trials, winners and Pareto fronts."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from pipeline.common.text import show_settings
from pipeline.results.pareto import pareto_front
from pipeline.storage.manifest import Entry, Manifest
from pipeline.storage.records import Record
from pipeline.storage.stored import StoredSearch


class TrialResult(NamedTuple):
    """A trial that has ended."""

    entry: Entry
    record: Record
    with_objective: Record
    """The record with its objective: its own, unless it was trained for other test conditions and rated anew."""

    @property
    def objective(self) -> float | None:
        """Its validation rate over the test conditions: at the end, or at the rung where it was pruned."""
        return self.with_objective.objective

    @property
    def settings(self) -> dict[str, Any]:
        """What it tried, without the keys that had no effect on it."""
        return {key: value for key, value in self.entry.tuned.items() if key not in self.entry.unused}


@dataclass(frozen=True)
class SearchResult:
    """The search of one cell, or of one model of a stage."""

    name: str
    settings: StoredSearch
    trials: list[TrialResult]

    @property
    def ranked(self) -> list[TrialResult]:
        """The complete trials, the best first. Of equals the earlier comes first.

        Those that did not keep to their link are left out, unless there is no other.
        """
        complete = [trial for trial in self.trials if trial.record.status == "complete"]
        honest = [trial for trial in complete if not trial.record.leak]
        return sorted(honest or complete, key=lambda trial: (-(trial.objective or 0), trial.entry.trial))

    @property
    def winner(self) -> TrialResult | None:
        """The trial that is tested, if any completed."""
        return next(iter(self.ranked), None)

    @property
    def all_equal(self) -> bool:
        """Whether several trials completed, all with the same objective, so that nothing was found."""
        ranked = self.ranked
        return len(ranked) > 1 and ranked[0].objective == ranked[-1].objective

    @property
    def finished(self) -> list[TrialResult]:
        """The trials that gave a rate: the complete ones and the pruned ones."""
        return [trial for trial in self.trials if trial.record.status in ("complete", "pruned")]

    def cost(self, trial: TrialResult) -> int:
        """Return the second objective, or 0 if there is none."""
        return trial.record.cost(self.settings.cost)

    @property
    def front(self) -> list[TrialResult]:
        """The complete trials that no other matches in both rate and cost, the cheapest first."""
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
        rated = records.get(entry.rating or entry.key)
        if entry.kind != "train" or entry.trial is None or not (settings and record and rated):
            continue
        if rated is record or rated.status == "complete":
            name = search_name(entry, manifest)
            search = searches.setdefault(name, SearchResult(name, settings, []))
            search.trials.append(TrialResult(entry, record, rated))
    return list(searches.values())
