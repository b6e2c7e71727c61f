"""The Optuna search of one model is rebuilt on every run from its journal and the records."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import optuna
from optuna.samplers import TPESampler
from optuna.trial import FrozenTrial, TrialState, create_trial

from hbf.seeds import derive_seed
from pipeline.jobs.specs import Ranking
from pipeline.results.costs import cost_of
from pipeline.schedule.halving import Halving, rungs
from pipeline.schedule.journal import Proposal, kept_proposals, same_objective
from pipeline.schedule.model import Model
from pipeline.schedule.points import Point, Points
from pipeline.storage.folder import Folder
from pipeline.storage.manifest import Manifest
from pipeline.storage.records import Record
from pipeline.study.keys import identify, key_data
from pipeline.study.schema import Search
from pipeline.study.setup import Changes, Condition
from pipeline.study.space import applicable, clash, is_conditional

optuna.logging.set_verbosity(optuna.logging.ERROR)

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

    optuna_trial: optuna.Trial
    tuned: Changes
    needs_rating: bool
    reported: set[int] = field(default_factory=set)
    """The trial has been compared at these rungs."""


def _ranking(model: Model, parent: Record | None, settings: Search) -> Ranking:
    """Return how the trials of a model's search are compared."""
    conditions = tuple(dict.fromkeys(test.condition for test in model.branch.tests()))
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
        self._optuna = optuna.create_study(directions=["maximize", "minimize"] if settings.cost else ["maximize"])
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
        asked = self._ask_at(journaled.point) if journaled else self._propose(number)
        if asked is None:
            self._trial_limit = number
            return None
        if not journaled:
            self._folder.write(self._line_name(number), Proposal(point=asked.params))
        tuned = applicable(self._untuned, self._points.changes(asked.params))
        kept_ranking = journaled.ranking_for(self.model.branch.study) if journaled else None
        trial = Trial(self, number, tuned, kept_ranking)
        self._starts = [start for start in self._starts if not _agrees_with(asked.params, start)]
        self._seen.add(self._points.identity(asked.params))
        self._open[number] = _OpenTrial(asked, tuned, trial.needs_rating)
        self._asked += 1
        return trial

    def _ask_at(self, point: Point, seed: int | None = None) -> optuna.Trial:
        """Open a trial of Optuna at `point`. The keys that the point lacks are drawn at random."""
        self._optuna.sampler = optuna.samplers.RandomSampler(seed)
        self._optuna.enqueue_trial(dict(point))
        return self._optuna.ask(self._points.distributions)

    def _propose(self, number: int) -> optuna.Trial | None:
        """Open a trial of Optuna at a usable point: a starting point, else the sampler's, else a random one."""
        if self._is_out_of_time():
            return None
        # Seeded by trial, so that a resumed search does not repeat its first draws.
        seed = self._seed(number)
        while self._starts:
            start = self._starts.pop(0)
            if trial := self._if_usable(self._ask_at(start, seed)):
                return trial
        if trial := self._if_usable(self._sample(number, seed)):
            return trial
        return self._redraw(seed)

    def _is_out_of_time(self) -> bool:
        minutes = self._settings.minutes
        if not minutes:
            return False
        return sum(self._seconds.values()) >= 60 * minutes

    def _redraw(self, seed: int) -> optuna.Trial | None:
        """Draw random points until one is usable, and open it. The search's own history sees none of the others."""
        scratch = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed))
        draws = int(min(MAX_REDRAWS, REDRAWS_PER_POINT * self._points.count))
        for _ in range(draws):
            point = scratch.ask(self._points.distributions).params
            if self._usable(point):
                return self._ask_at(point)
        return None

    def _seed(self, name: int | str) -> int:
        return derive_seed(self.model.branch.study.seed, "search", name) % SEED_LIMIT

    def _sample(self, number: int, seed: int) -> optuna.Trial:
        """Open a trial of Optuna at the point that the search's sampler chooses, usable or not."""
        if self._settings.sampler == "qmc":
            return self._ask_at(self._points.quasi_random(number, self._seed("qmc")))
        # A preview has no results to learn from, and random draws are much faster.
        if self._settings.sampler == "tpe" and self._folder.keeps_writes:
            informed = optuna.create_study(directions=self._optuna.directions, sampler=TPESampler(seed=seed))
            informed.add_trials(self._evidence())
            return self._ask_at(informed.ask(self._points.distributions).params)
        self._optuna.sampler = optuna.samplers.RandomSampler(seed)
        return self._optuna.ask(self._points.distributions)

    def _evidence(self) -> Iterator[FrozenTrial]:
        """Yield the trials that TPE learns from.

        By itself it counts a running trial as a bad one. Under ASHA the good trials are those that run long, so with
        many workers it would steer away from them. Here each counts by its last rung, as a pruned one does. With two
        objectives TPE cannot rank by rungs, so only complete trials count.
        """
        for trial in self._optuna.get_trials(deepcopy=False):
            runs_past_a_rung = trial.state == TrialState.RUNNING and bool(trial.intermediate_values)
            counts_by_rung = trial.state == TrialState.PRUNED or runs_past_a_rung
            if trial.state == TrialState.COMPLETE:
                yield trial
            elif counts_by_rung and not self._settings.cost:
                yield create_trial(
                    state=TrialState.PRUNED,
                    params=trial.params,
                    distributions=trial.distributions,
                    intermediate_values=trial.intermediate_values,
                )

    def _if_usable(self, trial: optuna.Trial) -> optuna.Trial | None:
        """Return a trial if its point is usable, and otherwise close it."""
        if self._usable(trial.params):
            return trial
        self._optuna.tell(trial, state=TrialState.FAIL)  # which samplers ignore
        return None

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
            trial.reported.add(epoch.epoch)
            prune = not self._halving.passes(epoch.epoch, epoch.objective, cost_of(record, self._settings.cost))
            if not self._settings.cost:  # TPE ranks pruned trials by these
                trial.optuna_trial.report(epoch.objective, epoch.epoch)
        return prune

    def tell(self, number: int, training: Record, outcome: Record) -> None:
        """End a trial. `outcome` has its status and objective: it is the record of its rating, or else `training`."""
        self.report(number, training)  # a reused record still has to fill its rungs
        trial = self._open.pop(number)
        objective = outcome.objective
        if objective is not None:
            self._objectives.add(objective)
        if outcome.status != "complete" or objective is None:
            # TPE learns to avoid pruned points and ignores failed ones; divergence is something to avoid.
            state = TrialState.FAIL if outcome.status == "failed" else TrialState.PRUNED
            self._optuna.tell(trial.optuna_trial, state=state)
            return
        cost = self._settings.cost
        self._optuna.tell(trial.optuna_trial, [objective, cost_of(training, cost)] if cost else objective)
        candidate = Winner(objective, number, trial.tuned, training)
        if self.winner is None or candidate.merit > self.winner.merit:
            self.winner = candidate
