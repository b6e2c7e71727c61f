"""The Optuna search of one cell, rebuilt on every run from its journal and the records."""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.trial import TrialState
from pydantic import BaseModel, ValidationError

from hbf.seeds import derive_seed
from pipeline.common.text import digest
from pipeline.jobs.specs import Ranking
from pipeline.storage.folder import Folder
from pipeline.storage.records import Record
from pipeline.study.keys import identify, key_data
from pipeline.study.lineage import Branch
from pipeline.study.schema import Search
from pipeline.study.setup import Changes, Setup
from pipeline.study.space import Space, applicable, applying, clash, is_conditional

optuna.logging.set_verbosity(optuna.logging.ERROR)

MAX_REDRAWS = 10_000
REDRAWS_PER_POINT = 30
"""In a finite space, this many draws for each point miss a given one with a chance of e^-30."""
MAX_EPOCHS = 100_000


class Proposal(BaseModel):
    """A line of the journal: what one trial was asked to try."""

    format: Literal[1] = 1
    point: dict[str, int | float]
    """A number for a range, and the position in `values` for a choice."""


class Trial(NamedTuple):
    search: "CellSearch"
    number: int
    tuned: Changes


class Winner(NamedTuple):
    objective: float
    number: int
    tuned: Changes
    record: Record


@dataclass
class _OpenTrial:
    trial: optuna.Trial
    reported: set[int] = field(default_factory=set)
    """The rungs that Optuna has been told of."""


def _distribution(cell: Setup, space: Space, key: str) -> BaseDistribution | None:
    """Return Optuna's form of a dimension, or None if no trial of this cell has the key.

    Choices go by position, and a range has the type of the key that it sets.
    """
    dimension = space[key]
    points = applying(cell, space, key, dimension.extremes[0])
    if not points:
        return None
    if dimension.min is None or dimension.max is None:
        return CategoricalDistribution(range(len(dimension.extremes)))
    for point in points:
        with contextlib.suppress(ValidationError):
            if isinstance(cell.changed(point).value(key), int):
                return IntDistribution(int(dimension.min), int(dimension.max), dimension.log, int(dimension.step or 1))
    return FloatDistribution(dimension.min, dimension.max, dimension.log, dimension.step)


def _count_points(space: BaseDistribution) -> float:
    if isinstance(space, CategoricalDistribution):
        return len(space.choices)
    assert isinstance(space, IntDistribution | FloatDistribution)
    if space.step:
        return round((space.high - space.low) / space.step) + 1
    return 1 if space.single() else math.inf


def _ranking(root: Branch, search: Search) -> Ranking:
    """Return how trials are compared. Its `search` names the journal, and stays as `trials` is raised."""
    cell = root.setup()
    conditions = tuple(dict.fromkeys(test.condition for test in root.tests()))
    described = key_data(search)
    del described["trials"]
    if is_conditional(cell, search.space):
        described["conditional"] = True  # a journal without this mark has no trial that lacks a key
    rungs = []
    rung = search.grace_epochs
    while search.pruner == "asha" and rung < MAX_EPOCHS:
        rungs.append(rung)
        rung *= search.reduction
    key = identify([root.study.seed, [described, cell.for_training()], conditions])
    return Ranking(search=key, conditions=conditions, objective=search.objective, rungs=tuple(rungs))


class CellSearch:
    """Proposes settings, prunes by ASHA and names the winner. No point is tried twice."""

    def __init__(self, root: Branch, search: Search, folder: Folder) -> None:
        self.root = root
        self.ranking = _ranking(root, search)
        self.winner: Winner | None = None
        self._search = search
        self._folder = folder
        self._cell = root.setup()
        self._space = {key: found for key in search.space if (found := _distribution(self._cell, search.space, key))}
        self._points = math.prod(map(_count_points, self._space.values()))
        self._trials = int(min(search.trials, self._points))
        pruner = optuna.pruners.SuccessiveHalvingPruner(search.grace_epochs, search.reduction)
        self._study = optuna.create_study(direction="maximize", pruner=pruner)
        self._open: dict[int, _OpenTrial] = {}
        self._seen: set[str] = set()
        self._objectives: set[float] = set()
        self._asked = 0

    @property
    def finished(self) -> bool:
        """Whether every trial has ended."""
        return self._asked >= self._trials and not self._open

    @property
    def on_offer(self) -> int:
        """How many trials could start now."""
        left = self._trials - self._asked
        if self._search.deterministic:
            return 0 if self._open else min(1, left)
        return left

    @property
    def contested(self) -> bool:
        """Whether the winner had a different result to beat."""
        return len(self._objectives) > 1

    @property
    def _next_line(self) -> str:
        return f"searches/{self.ranking.search}/{self._asked:05d}"

    def next_is_journaled(self) -> bool:
        """Return whether an earlier run proposed the next trial."""
        return self._folder.read(self._next_line, Proposal) is not None

    def ask(self) -> Trial | None:
        """Open a trial that is on offer, and journal it. Return None if the space turns out to be used up."""
        number = self._asked
        journaled = self._folder.read(self._next_line, Proposal)
        trial = self._fixed(journaled.point) if journaled else self._propose(number)
        if trial is None:
            self._trials = number
            return None
        if not journaled:
            self._folder.write(self._next_line, Proposal(point=trial.params))
        tuned = applicable(self._cell, self._changes(trial.params))
        self._seen.add(digest(tuned))
        self._open[number] = _OpenTrial(trial)
        self._asked += 1
        return Trial(self, number, tuned)

    def _fixed(self, point: Mapping[str, Any]) -> optuna.Trial:
        self._study.sampler = optuna.samplers.RandomSampler()
        self._study.enqueue_trial(dict(point))
        return self._study.ask(self._space)

    def _propose(self, number: int) -> optuna.Trial | None:
        # Seeded by trial, so that a resumed search does not repeat its first draws.
        seed = derive_seed(self.root.study.seed, "search", number) % 2**32
        # A preview has no results to learn from, and random draws are much faster.
        tpe = self._search.sampler == "tpe" and self._folder.keeps_writes
        self._study.sampler = optuna.samplers.TPESampler(seed=seed) if tpe else optuna.samplers.RandomSampler(seed)
        trial = self._study.ask(self._space)
        if self._usable(trial.params):
            return trial
        self._study.tell(trial, state=TrialState.FAIL)  # which samplers ignore
        scratch = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed))
        for _ in range(int(min(MAX_REDRAWS, REDRAWS_PER_POINT * self._points))):
            point = scratch.ask(self._space).params
            if self._usable(point):
                return self._fixed(point)
        return None

    def _usable(self, point: Mapping[str, Any]) -> bool:
        changes = self._changes(point)
        return clash(self.root, changes) is None and digest(applicable(self._cell, changes)) not in self._seen

    def _changes(self, point: Mapping[str, Any]) -> Changes:
        changes = {}
        for key in self._space:
            values = self._search.space[key].values
            changes[key] = values[point[key]] if values else point[key]
        return changes

    def report(self, number: int, record: Record) -> bool:
        """Tell ASHA of the rungs that a trial has reached since it was last seen, and return whether to prune it."""
        state = self._open[number]
        prune = False
        for epoch in record.history:
            if epoch.epoch in self.ranking.rungs and epoch.objective is not None and epoch.epoch not in state.reported:
                state.reported.add(epoch.epoch)
                state.trial.report(epoch.objective, epoch.epoch)
                prune = state.trial.should_prune()
        return prune

    def tell(self, number: int, record: Record) -> None:
        """End a trial."""
        self.report(number, record)  # a reused record still has to fill its rungs
        trial = self._open.pop(number).trial
        if record.objective is not None:
            self._objectives.add(record.objective)
        if record.status != "complete" or record.objective is None:
            # TPE learns to avoid pruned points and ignores failed ones; divergence is something to avoid.
            self._study.tell(trial, state=TrialState.FAIL if record.status == "failed" else TrialState.PRUNED)
            return
        self._study.tell(trial, record.objective)
        # Of equals the first wins, whichever ends first.
        if self.winner is None or (record.objective, -number) > (self.winner.objective, -self.winner.number):
            self.winner = Winner(record.objective, number, applicable(self._cell, self._changes(trial.params)), record)
