"""The Optuna search of one cell, rebuilt on every run from its journal and the records."""

import math
from collections.abc import Mapping
from typing import Any, Literal

import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.trial import TrialState
from pydantic import BaseModel, ValidationError

from hbf.seeds import derive_seed
from pipeline.common.text import digest
from pipeline.jobs.specs import Ranking
from pipeline.storage.folder import Folder
from pipeline.storage.records import Record
from pipeline.study.keys import identify
from pipeline.study.lineage import Branch
from pipeline.study.schema import Dimension, Search
from pipeline.study.setup import Changes, Setup

optuna.logging.set_verbosity(optuna.logging.ERROR)

MAX_REDRAWS = 10_000


class Proposal(BaseModel):
    """A line of the journal: what one trial was asked to try."""

    format: Literal[1] = 1
    point: dict[str, int | float]
    """A number for a range, and the position in `values` for a choice."""


def distribution(key: str, dimension: Dimension, setup: Setup) -> BaseDistribution:
    """Return Optuna's form of a dimension. Choices go by position; a range has the type of the key it sets."""
    if dimension.min is None or dimension.max is None:
        return CategoricalDistribution(range(len(dimension.extremes)))
    if isinstance(setup.changed({key: dimension.min}).value(key), int):
        return IntDistribution(int(dimension.min), int(dimension.max), dimension.log, int(dimension.step or 1))
    return FloatDistribution(dimension.min, dimension.max, dimension.log, dimension.step)


def _points(space: BaseDistribution) -> float:
    if isinstance(space, CategoricalDistribution):
        return len(space.choices)
    assert isinstance(space, IntDistribution | FloatDistribution)
    return round((space.high - space.low) / space.step) + 1 if space.step else 1 if space.single() else math.inf


class CellSearch:
    """Proposes settings, prunes by ASHA and names the winner. No point is tried twice."""

    def __init__(self, branch: Branch, search: Search, folder: Folder, *, rehearsal: bool = False) -> None:
        """A `rehearsal` writes nothing, and draws the trials that are not in the journal at random."""
        self._branch, self._search, self._folder, self._rehearsal = branch, search, folder, rehearsal
        setup = branch.setup()
        self._space = {key: distribution(key, dimension, setup) for key, dimension in search.space.items()}
        self._trials = int(min(search.trials, math.prod(map(_points, self._space.values()))))
        conditions = tuple(dict.fromkeys(test.condition for test in branch.tests()))
        rungs = [search.grace_epochs * search.reduction**rung for rung in range(17)] if search.pruner == "asha" else []
        described = [search.model_dump(mode="json", exclude={"trials"}), setup.for_training().model_dump(mode="json")]
        self.ranking = Ranking(
            search=identify(
                [branch.study.seed, described, [condition.model_dump(mode="json") for condition in conditions]]
            ),
            conditions=conditions,
            objective=search.objective,
            rungs=tuple(rung for rung in rungs if rung < 100_000),
        )
        pruner = optuna.pruners.SuccessiveHalvingPruner(search.grace_epochs, search.reduction)
        self._study = optuna.create_study(direction="maximize", pruner=pruner)
        self._open: dict[int, tuple[optuna.Trial, set[int]]] = {}
        self._seen: set[str] = set()
        self._best: tuple[float, int] | None = None
        self.asked = 0
        self.winner: tuple[int, Changes, Record] | None = None

    @property
    def finished(self) -> bool:
        """Whether every trial has ended."""
        return self.asked >= self._trials and not self._open

    @property
    def replaying(self) -> bool:
        """Whether an earlier run proposed the next trial."""
        return self._folder.read(self._next_line, Proposal) is not None

    @property
    def _next_line(self) -> str:
        return f"searches/{self.ranking.search}/{self.asked:05d}"

    def ask(self) -> tuple[int, Changes] | None:
        """Return the number and settings of the next trial, or None if there is none to start now."""
        if self.asked >= self._trials or (self._search.deterministic and self._open):
            return None
        number, name = self.asked, self._next_line
        journaled = self._folder.read(name, Proposal)
        trial = self._fixed(journaled.point) if journaled else self._propose(number)
        if trial is None:
            self._trials = number
            return None
        point = trial.params
        if not journaled and not self._rehearsal:
            self._folder.write(name, Proposal(point=point))
        self._seen.add(digest(point))
        self._open[number] = (trial, set())
        self.asked += 1
        return number, self._changes(point)

    def _fixed(self, point: Mapping[str, Any]) -> optuna.Trial:
        self._study.sampler = optuna.samplers.RandomSampler()
        self._study.enqueue_trial(dict(point))
        return self._study.ask(self._space)

    def _propose(self, number: int) -> optuna.Trial | None:
        # Seeded by trial, so that a resumed search does not repeat its first draws.
        seed = derive_seed(self._branch.study.seed, "search", number) % 2**32
        tpe = self._search.sampler == "tpe" and not self._rehearsal
        self._study.sampler = optuna.samplers.TPESampler(seed=seed) if tpe else optuna.samplers.RandomSampler(seed)
        trial = self._study.ask(self._space)
        if self._usable(trial.params):
            return trial
        self._study.tell(trial, state=TrialState.FAIL)  # which samplers ignore
        scratch = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed))
        points = (scratch.ask(self._space).params for _ in range(MAX_REDRAWS))
        return next((self._fixed(point) for point in points if self._usable(point)), None)

    def _usable(self, point: Mapping[str, Any]) -> bool:
        """Values that are valid one by one can still clash, as a batch size and `data.train` can."""
        if digest(point) in self._seen:
            return False
        try:
            for branch in self._branch.walk():
                branch.setup(self._changes(point))
        except ValidationError:
            return False
        return True

    def _changes(self, point: Mapping[str, Any]) -> Changes:
        return {key: item.values[point[key]] if item.values else point[key] for key, item in self._search.space.items()}

    def should_prune(self, number: int, record: Record) -> bool:
        """Report the rungs that a trial has reached since it was last seen, and return ASHA's verdict."""
        trial, reported = self._open[number]
        verdict = False
        for epoch in record.history:
            if epoch.epoch in self.ranking.rungs and epoch.objective is not None and epoch.epoch not in reported:
                reported.add(epoch.epoch)
                trial.report(epoch.objective, epoch.epoch)
                verdict = trial.should_prune()
        return verdict

    def tell(self, number: int, record: Record) -> None:
        """End a trial."""
        self.should_prune(number, record)  # a reused record still has to fill its rungs
        trial, _ = self._open.pop(number)
        if record.status == "complete" and record.objective is not None:
            self._study.tell(trial, record.objective)
            if self._best is None or (record.objective, -number) > self._best:
                self._best, self.winner = (record.objective, -number), (number, self._changes(trial.params), record)
        else:
            # TPE learns to avoid pruned points and ignores failed ones; divergence is something to avoid.
            self._study.tell(trial, state=TrialState.FAIL if record.status == "failed" else TrialState.PRUNED)
