"""What a search shows beyond its winner: its ties, the edges of its space, and the keys that matter."""

import math
import warnings
from typing import Any, Literal, NamedTuple

import optuna

from pipeline.results.optuna_export import study_of_rates
from pipeline.results.searches import SearchResult, TrialResult
from pipeline.results.statistics import Variance
from pipeline.results.summary import Result
from pipeline.storage.stored import StoredDimension

EDGE_SHARE = 0.05
"""A value this close to an end of its range, on the scale that is sampled, is at the edge."""
MIN_TRIALS_FOR_IMPORTANCE = 10
TRIALS_IN_THE_TOP = 5
"""PED-ANOVA sets the best trials against all. Optuna advises at least so many of the best."""
TOP_SHARE = 0.25
"""The least share of the trials that count as the best. With Optuna's tenth, a short search has only two or three."""

Edge = Literal["lower", "upper"]


class Ties(NamedTuple):
    """The trials that may be as good as a search's winner."""

    trials: list[TrialResult]
    margin: float
    """In bit/s/Hz: half the 95% interval of a difference between two trials."""
    covers_seeds: bool
    """Whether the winner was trained with several seeds, whose spread is then in the margin."""


def ties(search: SearchResult, winner: TrialResult, results: list[Result]) -> Ties:
    """Return the complete trials that are behind the winner by less than chance could put them.

    Each trial has one seed. They are taken to spread as the winner's repeats do on validation data.
    """
    tests = [result for result in results if result.entry.model == winner.entry.key]
    by_seed = [[record.validation.mean for record in result.records if record.validation] for result in tests]
    combine = min if search.settings.first_objective == "worst" else lambda rates: sum(rates) / len(rates)
    objectives = [combine(rates) for rates in zip(*by_seed, strict=False)]
    luck = Variance.of_mean(objectives)
    of_a_difference = luck._replace(value=2 * len(objectives) * luck.value)
    margin = math.hypot(winner.record.best.validation_ci95, of_a_difference.half_width())
    close = [trial for trial in search.ranked[1:] if (winner.objective or 0) - (trial.objective or 0) < margin]
    return Ties(close, margin, covers_seeds=len(objectives) > 1)


def edges(search: SearchResult, winner: TrialResult) -> dict[str, Edge]:
    """Return the winner's keys that lie at an end of their range, where it beat a value further in."""
    found = {}
    for key, value in winner.settings.items():
        has_rival = any(trial.settings.get(key, value) != value for trial in search.finished)
        if has_rival and (edge := _edge(search.settings.space[key], value)):
            found[key] = edge
    return found


def _edge(dimension: StoredDimension, value: Any) -> Edge | None:
    """Of only two listed values each is an end, which says nothing."""
    if dimension.min is None or dimension.max is None:
        values = dimension.values or []
        if len(values) < 3 or not all(isinstance(item, int | float) for item in values):
            return None
        return "lower" if value == min(values) else "upper" if value == max(values) else None
    scale = math.log if dimension.log else float
    margin = EDGE_SHARE * (scale(dimension.max) - scale(dimension.min))
    if scale(value) - scale(dimension.min) < margin:
        return "lower"
    return "upper" if scale(dimension.max) - scale(value) < margin else None


def importances(search: SearchResult) -> dict[str, float]:
    """Return Optuna's PED-ANOVA share of each key that all trials use, the largest first. Too few trials give none.

    Trials are rated at the first rung, which they all reach. The survivors of pruning alone would hide the very key
    that they survived by.
    """
    rated = _at_first_rung(search)
    keys = [key for key in search.settings.space if all(key in trial.settings for trial, _ in rated)]
    if len(rated) < MIN_TRIALS_FOR_IMPORTANCE or not keys or len({rate for _, rate in rated}) == 1:
        return {}
    evaluator = optuna.importance.PedAnovaImportanceEvaluator(
        target_quantile=max(TOP_SHARE, TRIALS_IN_THE_TOP / len(rated))
    )
    with warnings.catch_warnings(action="ignore"):
        shares = optuna.importance.get_param_importances(
            study_of_rates(search, rated), evaluator=evaluator, params=keys
        )
    return {key: float(share) for key, share in shares.items()}


def _at_first_rung(search: SearchResult) -> list[tuple[TrialResult, float]]:
    """Where nothing was pruned, the final objectives serve. A diverged trial has the rate 0."""
    was_pruned = any(trial.record.status == "pruned" for trial in search.trials)
    rated = [(trial, 0.0) for trial in search.trials if trial.record.status == "diverged"]
    for trial in search.finished:
        at_rungs = [epoch.objective for epoch in trial.record.history if epoch.objective is not None]
        rate = at_rungs[0] if was_pruned and at_rungs else trial.objective
        if rate is not None:
            rated.append((trial, rate))
    return rated
