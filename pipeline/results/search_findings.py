"""A search shows more than its winner: its ties, the edges of its space, and the keys that matter."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import optuna

from pipeline.results.optuna_export import study_of_objectives
from pipeline.results.searches import SearchResult, TrialResult
from pipeline.results.statistics import Variance
from pipeline.results.summary import Result
from pipeline.storage.stored import StoredDimension

EDGE_SHARE = 0.05
"""A value is at the edge if it is within this share of its range from an end, on the scale that is sampled."""
MIN_VALUES_FOR_EDGE = 3
"""A list needs this many values to have an edge. Of only two each is an end, which says nothing."""
MIN_TRIALS_FOR_IMPORTANCE = 10
TRIALS_IN_THE_TOP = 5
"""PED-ANOVA sets the best trials against all. Optuna advises at least so many of the best."""
TOP_SHARE = 0.25
"""At least this share of the trials count as the best. With Optuna's tenth, a short search has only two or three."""

Edge = Literal["lower", "upper"]


class Ties(NamedTuple):
    """These trials may be as good as a search's winner."""

    trials: list[TrialResult]
    margin: float
    """This is half the 95% interval of a difference between two trials, in bit/s/Hz."""
    covers_seeds: bool
    """This tells whether the winner was trained with several seeds, whose spread is then in the margin."""


def ties(search: SearchResult, winner: TrialResult, results: list[Result]) -> Ties:
    """Return the complete trials that are behind the winner by less than chance could put them.

    The margin is sqrt(c^2 + 2 t^2 s^2), where c is the half-width of the winner's validation rate and t is Student's
    quantile. Each trial has one seed, and is taken to have the variance s^2 of the objectives of the winner's repeats.
    """
    objectives = _objectives_by_seed(search, winner, results)
    of_mean = Variance.of_mean(objectives)
    of_difference = Variance(2 * len(objectives) * of_mean.value, of_mean.freedom)
    margin = math.hypot(winner.record.best.validation_ci95, of_difference.half_width())
    close = [trial for trial in search.ranked[1:] if (winner.objective or 0) - (trial.objective or 0) < margin]
    return Ties(close, margin, covers_seeds=len(objectives) > 1)


def _objectives_by_seed(search: SearchResult, winner: TrialResult, results: list[Result]) -> list[float]:
    """Return the objective of each counted repeat of the winner, from the validation rates of its tests."""
    rates_by_condition = []
    for result in results:
        if result.repeats[0].entry.model == winner.entry.key:
            rates_by_condition.append([record.validation.mean for record in result.records if record.validation])
    rates_by_seed = zip(*rates_by_condition, strict=False)
    if search.settings.first_objective == "worst":
        return [min(rates) for rates in rates_by_seed]
    return [sum(rates) / len(rates) for rates in rates_by_seed]


def edges(search: SearchResult, winner: TrialResult) -> dict[str, Edge]:
    """Return the winner's keys that lie at an end of their range, where it beat a value further in."""
    found = {}
    for key, value in winner.settings.items():
        has_rival = any(trial.settings.get(key, value) != value for trial in search.finished)
        if has_rival and (edge := _edge(search.settings.space[key], value)):
            found[key] = edge
    return found


def _edge(dimension: StoredDimension, value: Any) -> Edge | None:
    if dimension.min is None or dimension.max is None:
        return _edge_of_list(dimension.values or [], value)
    scale = math.log if dimension.log else float
    low, high = scale(dimension.min), scale(dimension.max)
    margin = EDGE_SHARE * (high - low)
    if scale(value) - low < margin:
        return "lower"
    if high - scale(value) < margin:
        return "upper"
    return None


def _edge_of_list(values: Sequence[Any], value: Any) -> Edge | None:
    if len(values) < MIN_VALUES_FOR_EDGE or not all(isinstance(item, int | float) for item in values):
        return None
    if value == min(values):
        return "lower"
    if value == max(values):
        return "upper"
    return None


def importances(search: SearchResult) -> dict[str, float]:
    """Return Optuna's PED-ANOVA share of each key that all trials use, the largest first. Too few trials give none.

    Trials are compared at the first rung, which they all reach. The survivors of pruning alone would hide the very key
    that they survived by.
    """
    objectives = _objectives_at_first_rung(search)
    keys = list(search.settings.space)
    for trial, _ in objectives:
        keys = [key for key in keys if key in trial.settings]
    all_equal = len({objective for _, objective in objectives}) == 1
    if len(objectives) < MIN_TRIALS_FOR_IMPORTANCE or not keys or all_equal:
        return {}
    top_share = max(TOP_SHARE, TRIALS_IN_THE_TOP / len(objectives))
    evaluator = optuna.importance.PedAnovaImportanceEvaluator(target_quantile=top_share)
    with warnings.catch_warnings(action="ignore"):
        study = study_of_objectives(search, objectives)
        shares = optuna.importance.get_param_importances(study, evaluator=evaluator, params=keys)
    return {key: float(share) for key, share in shares.items()}


def _objectives_at_first_rung(search: SearchResult) -> list[tuple[TrialResult, float]]:
    """Return each trial with its first objective, or its last if none was pruned. A diverged trial gets 0."""
    any_pruned = any(trial.record.status == "pruned" for trial in search.trials)
    objectives = [(trial, 0.0) for trial in search.trials if trial.record.status == "diverged"]
    for trial in search.finished:
        at_rungs = [epoch.objective for epoch in trial.record.history if epoch.objective is not None]
        objective = at_rungs[0] if any_pruned and at_rungs else trial.objective
        if objective is not None:
            objectives.append((trial, objective))
    return objectives
