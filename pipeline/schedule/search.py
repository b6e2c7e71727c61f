"""The Optuna search of one model, rebuilt on every run from its journal and the records."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import optuna
from optuna.samplers import TPESampler
from optuna.trial import FrozenTrial, TrialState, create_trial

from hbf.seeds import derive_seed
from pipeline.common.text import digest
from pipeline.jobs.specs import Ranking
from pipeline.schedule.halving import Halving, rungs
from pipeline.schedule.journal import Proposal, kept_proposals, same_objective
from pipeline.schedule.model import Model
from pipeline.schedule.points import Point, Points
from pipeline.storage.folder import Folder
from pipeline.storage.manifest import Manifest
from pipeline.storage.records import Record
from pipeline.study.keys import identify, key_data
from pipeline.study.schema import Search
from pipeline.study.setup import Changes
from pipeline.study.space import applicable, clash, is_conditional

optuna.logging.set_verbosity(optuna.logging.ERROR)

MAX_REDRAWS = 10_000
REDRAWS_PER_POINT = 30
"""In a finite space, this many draws for each point miss a given one with a chance of e^-30."""
CONTINUING = ("trials", "minutes", "start")
"""A change of these keys continues the same search."""


class Trial(NamedTuple):
    search: "ModelSearch"
    number: int
    tuned: Changes
    kept_ranking: Ranking | None = None
    """That of the earlier search that it is taken over from."""

    @property
    def needs_rating(self) -> bool:
        """Whether its record has the objective of other test conditions."""
        return self.kept_ranking is not None and not same_objective(self.kept_ranking, self.search.ranking)


class Winner(NamedTuple):
    objective: float
    number: int
    tuned: Changes
    record: Record

    @property
    def merit(self) -> tuple[bool, float, int]:
        """The larger wins. Keeping to the link comes first, and of equals the earlier trial, whichever ends first."""
        return not self.record.leak, self.objective, -self.number


@dataclass
class _OpenTrial:
    trial: optuna.Trial
    tuned: Changes
    needs_rating: bool
    reported: set[int] = field(default_factory=set)
    """The rungs at which it has been compared."""


def _ranking(model: Model, parent: Record | None, search: Search) -> Ranking:
    """Return how trials are compared. Its `search` names the journal."""
    cell = model.setup
    conditions = tuple(dict.fromkeys(test.condition for test in model.branch.tests()))
    described = {key: value for key, value in key_data(search).items() if key not in CONTINUING}
    if is_conditional(cell, search.space):
        described["conditional"] = True  # a journal without this mark has no trial that lacks a key
    if parent:
        described["from"] = [parent.key, model.job(parent).freeze]
    key = identify([model.branch.study.seed, [described, cell.for_training()], conditions])
    compared_at = rungs(search.grace_epochs, search.reduction) if search.pruner == "asha" else ()
    return Ranking(search=key, conditions=conditions, objective=search.first_objective, rungs=compared_at)


class ModelSearch:
    """Proposes settings, prunes by ASHA and names the winner. No point is tried twice."""

    def __init__(self, model: Model, parent: Record | None, search: Search, folder: Folder) -> None:
        """`model` is repeat 0, before this search's choice. `parent` is the training that its trials start from."""
        self.model = model
        self.parent = parent
        self.ranking = _ranking(model, parent, search)
        self.winner: Winner | None = None
        self._search = search
        self._folder = folder
        self._cell = model.setup
        self._points = Points(self._cell, search.space)
        self._trials = int(min(search.trials, self._points.count))
        self._starts = [self._points.locate(changes) for changes in search.start]
        """Those that no trial has tried yet. The sampler fills in the keys that one lacks."""
        self._study = optuna.create_study(directions=["maximize", "minimize"] if search.cost else ["maximize"])
        self._halving = Halving(search.reduction)
        self._kept: list[Proposal] = []
        self._open: dict[int, _OpenTrial] = {}
        self._seen: set[str] = set()
        self._objectives: set[float] = set()
        self._seconds: dict[int, float] = {}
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

    def take_over(self, earlier: Manifest) -> None:
        """If this search is new, begin its journal with the trials of the `earlier` run that still apply."""
        if self.next_is_journaled():
            return
        self._kept = list(kept_proposals(self.model, self.parent, self._search, self.ranking, earlier, self._folder))
        for number, proposal in reversed(
            list(enumerate(self._kept))
        ):  # the first line last, as it vouches for the rest
            self._folder.write(self._line(number), proposal)

    def _line(self, number: int) -> str:
        return f"searches/{self.ranking.search}/{number:05d}"

    def _journaled(self) -> Proposal | None:
        if self._asked < len(self._kept):  # a preview has not written them
            return self._kept[self._asked]
        return self._folder.read(self._line(self._asked), Proposal)

    def next_is_journaled(self) -> bool:
        """Return whether an earlier run proposed the next trial."""
        return self._journaled() is not None

    def ask(self) -> Trial | None:
        """Open a trial that is on offer, and journal it. Return None if the space or the time is used up."""
        number = self._asked
        journaled = self._journaled()
        asked = self._fixed(journaled.point) if journaled else self._propose(number)
        if asked is None:
            self._trials = number
            return None
        if not journaled:
            self._folder.write(self._line(number), Proposal(point=asked.params))
        tuned = applicable(self._cell, self._points.changes(asked.params))
        trial = Trial(self, number, tuned, journaled.ranking_for(self.model.branch.study) if journaled else None)
        self._starts = [start for start in self._starts if not start.items() <= asked.params.items()]
        self._seen.add(digest(tuned))
        self._open[number] = _OpenTrial(asked, tuned, trial.needs_rating)
        self._asked += 1
        return trial

    def _fixed(self, point: Point, seed: int | None = None) -> optuna.Trial:
        self._study.sampler = optuna.samplers.RandomSampler(seed)
        self._study.enqueue_trial(dict(point))
        return self._study.ask(self._points.distributions)

    def _propose(self, number: int) -> optuna.Trial | None:
        if self._search.minutes and sum(self._seconds.values()) >= 60 * self._search.minutes:
            return None
        # Seeded by trial, so that a resumed search does not repeat its first draws.
        seed = self._seed(number)
        while self._starts:
            if trial := self._if_usable(self._fixed(self._starts.pop(0), seed)):
                return trial
        if trial := self._if_usable(self._sample(number, seed)):
            return trial
        scratch = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed))
        for _ in range(int(min(MAX_REDRAWS, REDRAWS_PER_POINT * self._points.count))):
            point = scratch.ask(self._points.distributions).params
            if self._usable(point):
                return self._fixed(point)
        return None

    def _seed(self, name: int | str) -> int:
        return derive_seed(self.model.branch.study.seed, "search", name) % 2**32

    def _sample(self, number: int, seed: int) -> optuna.Trial:
        if self._search.sampler == "qmc":
            return self._fixed(self._points.quasi_random(number, self._seed("qmc")))
        # A preview has no results to learn from, and random draws are much faster.
        if self._search.sampler == "tpe" and self._folder.keeps_writes:
            informed = optuna.create_study(directions=self._study.directions, sampler=TPESampler(seed=seed))
            informed.add_trials(self._evidence())
            return self._fixed(informed.ask(self._points.distributions).params)
        self._study.sampler = optuna.samplers.RandomSampler(seed)
        return self._study.ask(self._points.distributions)

    def _evidence(self) -> Iterator[FrozenTrial]:
        """Yield the trials that TPE learns from.

        By itself it counts a running trial as a bad one. Under ASHA the good trials are those that run long, so with
        many workers it would steer away from them. Here each counts by its last rung, as a pruned one does. With two
        objectives TPE cannot rank by rungs, so only complete trials count.
        """
        for trial in self._study.get_trials(deepcopy=False):
            if trial.state == TrialState.COMPLETE:
                yield trial
            elif self._search.cost:
                continue
            elif trial.state == TrialState.PRUNED or (trial.state == TrialState.RUNNING and trial.intermediate_values):
                yield create_trial(
                    state=TrialState.PRUNED,
                    params=trial.params,
                    distributions=trial.distributions,
                    intermediate_values=trial.intermediate_values,
                )

    def _if_usable(self, trial: optuna.Trial) -> optuna.Trial | None:
        if self._usable(trial.params):
            return trial
        self._study.tell(trial, state=TrialState.FAIL)  # which samplers ignore
        return None

    def _usable(self, point: Point) -> bool:
        changes = self._points.changes(point)
        if clash(self.model.branch, changes, self.model.tuned) is not None:
            return False
        return digest(applicable(self._cell, changes)) not in self._seen

    def report(self, number: int, record: Record) -> bool:
        """Compare a trial at the rungs that it has reached since it was last seen, and return whether to prune it."""
        state = self._open[number]
        self._seconds[number] = record.duration
        if state.needs_rating or record.leak:  # a leak must not get an honest trial pruned
            return False
        prune = False
        for epoch in record.history:
            if epoch.epoch in self.ranking.rungs and epoch.objective is not None and epoch.epoch not in state.reported:
                state.reported.add(epoch.epoch)
                prune = not self._halving.passes(epoch.epoch, epoch.objective, record.cost(self._search.cost))
                if not self._search.cost:  # TPE ranks pruned trials by these
                    state.trial.report(epoch.objective, epoch.epoch)
        return prune

    def tell(self, number: int, record: Record, rated: Record) -> None:
        """End a trial. `rated` has its objective: it is the training's `record`, or that of its rating."""
        self.report(number, record)  # a reused record still has to fill its rungs
        state = self._open.pop(number)
        objective = rated.objective
        if objective is not None:
            self._objectives.add(objective)
        if rated.status != "complete" or objective is None:
            # TPE learns to avoid pruned points and ignores failed ones; divergence is something to avoid.
            self._study.tell(state.trial, state=TrialState.FAIL if rated.status == "failed" else TrialState.PRUNED)
            return
        cost = self._search.cost
        self._study.tell(state.trial, [objective, record.cost(cost)] if cost else objective)
        candidate = Winner(objective, number, state.tuned, record)
        if self.winner is None or candidate.merit > self.winner.merit:
            self.winner = candidate
