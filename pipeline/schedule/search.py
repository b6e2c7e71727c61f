"""The Optuna search of one model is rebuilt on every run from its journal and the records."""

import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

from optuna.trial import FrozenTrial, TrialState, create_trial

from hbf.seeds import derive_seed
from pipeline.jobs.specs import Ranking
from pipeline.results.costs import cost_of
from pipeline.schedule.halving import Halving, rungs
from pipeline.schedule.journal import Proposal, kept_proposals, same_objective
from pipeline.schedule.model import Model
from pipeline.schedule.points import Point, Points
from pipeline.schedule.sampling import informed_point, random_points
from pipeline.storage.folder import Folder
from pipeline.storage.manifest import Manifest
from pipeline.storage.records import Record
from pipeline.study.keys import identify, key_data
from pipeline.study.schema import Search
from pipeline.study.setup import Changes, Condition
from pipeline.study.space import applicable, clash, is_conditional

MAX_REDRAWS = 10_000
"""After this many random points that cannot run or were tried before, the space counts as used up."""
REDRAWS_PER_POINT = 30
"""In a finite space, this many draws for each point miss a given one with a chance of e^-30."""
CONTINUING_KEYS = ("trials", "minutes", "start")
"""A change of these keys continues the same search."""
SEED_LIMIT = 2**32
"""Optuna's samplers take only seeds below this."""


class Trial(NamedTuple):
    """A trial is one set of settings that a search tries."""

    search: "ModelSearch"
    number: int
    tuned: Changes
    kept_ranking: Ranking | None = None
    """A trial that is taken over from an earlier search has the ranking of that search here."""

    @property
    def needs_rating(self) -> bool:
        """Return whether the objective in the trial's record is not the one that the search now compares."""
        return self.kept_ranking is not None and not same_objective(self.kept_ranking, self.search.ranking)


class Winner(NamedTuple):
    """This is a complete trial that is the best of its search so far, or is compared with the best."""

    objective: float
    number: int
    tuned: Changes
    training: Record

    @property
    def merit(self) -> tuple[bool, float, int]:
        """Return a value that is larger for the better trial.

        Keeping to the link comes before the objective. Of equals, the lower number wins, whichever ended first.
        """
        return not self.training.leak, self.objective, -self.number


@dataclass
class _OpenTrial:
    """This is what a search keeps of a trial that has not ended."""

    point: Point
    tuned: Changes
    needs_rating: bool
    reported: dict[int, float] = field(default_factory=dict)
    """This has the trial's objective at each rung where it has been compared."""


def _ranking(model: Model, parent: Record | None, settings: Search) -> Ranking:
    """Return how the trials of a model's search are compared."""
    conditions = tuple(dict.fromkeys(test.condition for test in model.branch.tests))
    key = _search_key(model, parent, settings, conditions)
    compared_at = rungs(settings.grace_epochs, settings.reduction) if settings.pruner == "asha" else ()
    return Ranking(search=key, conditions=conditions, objective=settings.first_objective, rungs=compared_at)


def _search_key(model: Model, parent: Record | None, settings: Search, conditions: tuple[Condition, ...]) -> str:
    """Return the key that names a search's journal. An edit that changes it begins a new search."""
    untuned = model.setup
    described = {key: value for key, value in key_data(settings).items() if key not in CONTINUING_KEYS}
    if is_conditional(untuned, settings.space):
        described["conditional"] = True  # a journal without this mark has no trial that lacks a key
    if not model.branch.study.metric.is_sum_rate:
        described["metric"] = model.branch.study.metric.for_jobs()
    if parent:
        described["from"] = [parent.key, model.job(parent).freeze]
    return identify([model.branch.study.seed, [described, untuned.for_training()], conditions])


def _agrees_with(point: Point, start: Point) -> bool:
    """Return whether `point` has every value of `start`, which may lack some keys."""
    return start.items() <= point.items()


class ModelSearch:
    """A search proposes settings, prunes by ASHA and names the winner. No point is tried twice."""

    def __init__(self, model: Model, parent: Record | None, settings: Search, folder: Folder) -> None:
        """`model` is repeat 0, before this search's choice. `parent` is the training that its trials start from."""
        self.model = model
        self.parent = parent
        self.ranking = _ranking(model, parent, settings)
        self.winner: Winner | None = None
        self._settings = settings
        self._folder = folder
        self._untuned = model.setup
        self._points = Points(self._untuned, settings.space)
        self._trial_limit = int(min(settings.trials, self._points.count))
        self._starts = [self._points.locate(changes) for changes in settings.start]
        """No trial has tried these starting points yet. The sampler fills in the keys that one lacks."""
        self._evidence: dict[int, FrozenTrial] = {}
        """TPE learns from these trials, by their numbers."""
        self._halving = Halving(settings.reduction)
        self._kept: list[Proposal] = []
        """These trials are taken over from the run before, and come first."""
        self._open: dict[int, _OpenTrial] = {}
        self._seen: set[str] = set()
        """This has a digest of the changes of each trial so far."""
        self._objectives: set[float] = set()
        self._seconds: dict[int, float] = {}
        """This has the time that each trial has run, by its number."""
        self._asked = 0
        """This many trials have been opened, so it is the number of the next."""

    @property
    def finished(self) -> bool:
        """Return whether every trial has ended."""
        return self._asked >= self._trial_limit and not self._open

    @property
    def on_offer(self) -> int:
        """Return how many trials could start now."""
        left = self._trial_limit - self._asked
        if self._settings.deterministic:
            return 0 if self._open else min(1, left)
        return left

    @property
    def contested(self) -> bool:
        """Return whether the winner had a different result to beat."""
        return len(self._objectives) > 1

    def take_over(self, earlier: Manifest) -> None:
        """If this search is new, begin its journal with the trials of the `earlier` run that still apply."""
        if self.next_is_journaled():
            return
        self._kept = list(kept_proposals(self.model, self.parent, self._settings, self.ranking, earlier, self._folder))
        # The first line is written last, since a journal that has it counts as begun.
        for number in reversed(range(len(self._kept))):
            self._folder.write(self._line_name(number), self._kept[number])

    def _line_name(self, number: int) -> str:
        """Return the name of the file that holds one line of the journal."""
        return f"searches/{self.ranking.search}/{number:05d}"

    def _journaled(self) -> Proposal | None:
        """Return the journal's line for the next trial, if it has one."""
        if self._asked < len(self._kept):  # a preview has not written them
            return self._kept[self._asked]
        return self._folder.read(self._line_name(self._asked), Proposal)

    def next_is_journaled(self) -> bool:
        """Return whether an earlier run proposed the next trial."""
        return self._journaled() is not None

    def ask(self) -> Trial | None:
        """Open a trial that is on offer, and journal it. Return None if the space or the time is used up."""
        number = self._asked
        journaled = self._journaled()
        point = self._completed(journaled.point) if journaled else self._propose(number)
        if point is None:
            self._trial_limit = number
            return None
        if not journaled:
            self._folder.write(self._line_name(number), Proposal(point=point))
        tuned = applicable(self._untuned, self._points.changes(point))
        kept_ranking = journaled.ranking_for(self.model.branch.study) if journaled else None
        trial = Trial(self, number, tuned, kept_ranking)
        self._starts = [start for start in self._starts if not _agrees_with(point, start)]
        self._seen.add(self._points.identity(point))
        self._open[number] = _OpenTrial(point, tuned, trial.needs_rating)
        self._asked += 1
        return trial

    def _completed(self, point: Point, seed: int | None = None) -> Point:
        """Return `point` with a random value for each key that it lacks."""
        return next(random_points(self._points.distributions, seed, point))

    def _propose(self, number: int) -> Point | None:
        """Return a usable point: a starting point, else the sampler's, else a random one."""
        if self._is_out_of_time():
            return None
        # Seeded by trial, so that a resumed search does not repeat its first draws.
        seed = self._seed(number)
        while self._starts:
            if self._usable(start := self._completed(self._starts.pop(0), seed)):
                return start
        if self._usable(sampled := self._sample(number, seed)):
            return sampled
        draws = int(min(MAX_REDRAWS, REDRAWS_PER_POINT * self._points.count))
        redrawn = itertools.islice(random_points(self._points.distributions, seed), draws)
        return next(filter(self._usable, redrawn), None)

    def _is_out_of_time(self) -> bool:
        minutes = self._settings.minutes
        if not minutes:
            return False
        return sum(self._seconds.values()) >= 60 * minutes

    def _seed(self, name: int | str) -> int:
        return derive_seed(self.model.branch.study.seed, "search", name) % SEED_LIMIT

    def _sample(self, number: int, seed: int) -> Point:
        """Return the point that the search's sampler chooses, usable or not."""
        if self._settings.sampler == "qmc":
            return self._completed(self._points.quasi_random(number, self._seed("qmc")))
        if self._learns:
            trials = [self._evidence[number] for number in sorted(self._evidence)]
            return informed_point(self._points.distributions, seed, trials, has_cost=bool(self._settings.cost))
        return self._completed({}, seed)

    @property
    def _learns(self) -> bool:
        """A preview has no results to learn from, and random draws are much faster."""
        return self._settings.sampler == "tpe" and self._folder.keeps_writes

    def _teach(self, number: int, values: list[float] | None = None) -> None:
        """Let TPE learn from an open trial: from its `values` if it is complete, and otherwise from its last rung.

        By itself TPE counts a running trial as a bad one. Under ASHA the good trials are those that run long, so with
        many workers it would steer away from them. Here each counts as a pruned one does. With two objectives TPE
        cannot rank by rungs, so only complete trials count.
        """
        if self._learns and (values or not self._settings.cost):
            trial = self._open[number]
            self._evidence[number] = create_trial(
                state=TrialState.COMPLETE if values else TrialState.PRUNED,
                values=values,
                params=trial.point,
                distributions=self._points.distributions,
                intermediate_values=trial.reported,
            )
            self._evidence[number].number = number

    def _usable(self, point: Point) -> bool:
        """Return whether the settings of a point can run, and have not been tried."""
        changes = self._points.changes(point)
        if clash(self.model.branch, changes, self.model.tuned) is not None:
            return False
        return self._points.identity(point) not in self._seen

    def report(self, number: int, record: Record) -> bool:
        """Compare a trial at the rungs that it has reached since it was last seen, and return whether to prune it."""
        trial = self._open[number]
        self._seconds[number] = record.duration
        if trial.needs_rating or record.leak:  # a leak must not get an honest trial pruned
            return False
        prune = False
        for epoch in record.history:
            is_new_rung = epoch.epoch in self.ranking.rungs and epoch.epoch not in trial.reported
            if not is_new_rung or epoch.objective is None:
                continue
            trial.reported[epoch.epoch] = epoch.objective
            prune = not self._halving.passes(epoch.epoch, epoch.objective, cost_of(record, self._settings.cost))
            self._teach(number)
        return prune

    def tell(self, number: int, training: Record, outcome: Record) -> None:
        """End a trial. `outcome` has its status and objective: it is the record of its rating, or else `training`."""
        self.report(number, training)  # a reused record still has to fill its rungs
        objective = outcome.objective
        if objective is not None:
            self._objectives.add(objective)
        if outcome.status == "complete" and objective is not None:
            cost = self._settings.cost
            self._teach(number, [objective, cost_of(training, cost)] if cost else [objective])
            candidate = Winner(objective, number, self._open[number].tuned, training)
            if self.winner is None or candidate.merit > self.winner.merit:
                self.winner = candidate
        elif outcome.status == "failed":
            self._evidence.pop(number, None)
        else:  # TPE learns to avoid pruned points, and divergence is something to avoid too
            self._teach(number)
        del self._open[number]
