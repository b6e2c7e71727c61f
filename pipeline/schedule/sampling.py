"""This module asks Optuna's samplers for points. Each draw has its own study, so that its seed alone decides it."""

from collections.abc import Container, Iterator

import optuna
from optuna.distributions import BaseDistribution
from optuna.samplers import RandomSampler, TPESampler
from optuna.storages import InMemoryStorage
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from pipeline.schedule.points import Point

optuna.logging.set_verbosity(optuna.logging.ERROR)

Distributions = dict[str, BaseDistribution]


def random_points(distributions: Distributions, seed: int | None, given: Point | None = None) -> Iterator[Point]:
    """Yield random points without end. The first has the values that are `given`."""
    study = optuna.create_study(sampler=RandomSampler(seed))
    if given:
        study.enqueue_trial(dict(given))
    while True:
        yield study.ask(distributions).params


class _History(InMemoryStorage):
    """This shows a sampler the trials so far. `Study.add_trials` would copy and check them all for each draw."""

    def __init__(self, trials: list[FrozenTrial]) -> None:
        super().__init__()
        self._shown = trials

    def get_all_trials(
        self, study_id: int, deepcopy: bool = True, states: Container[TrialState] | None = None
    ) -> list[FrozenTrial]:
        return [trial for trial in self._shown if states is None or trial.state in states]


def informed_point(distributions: Distributions, seed: int, trials: list[FrozenTrial], *, has_cost: bool) -> Point:
    """Return the point that TPE chooses after `trials`, which are complete or pruned, and in order."""
    directions = [StudyDirection.MAXIMIZE, StudyDirection.MINIMIZE] if has_cost else [StudyDirection.MAXIMIZE]
    sampler = TPESampler(seed=seed, constant_liar=False)  # which is about running trials
    study = optuna.create_study(storage=_History(trials), sampler=sampler, directions=directions)
    return study.ask(distributions).params
