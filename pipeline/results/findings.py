"""A study's answer in a few sentences. Validation data choose what is compared, and test data give the figures."""

import math
from collections.abc import Collection, Iterator
from typing import Any

from pipeline.common.text import listed, show, show_settings
from pipeline.results.contrasts import Pair, contrast, mean_difference
from pipeline.results.effects import Effect, effects
from pipeline.results.generalization import WorstCase, by_worst_loss
from pipeline.results.pareto import model_fronts
from pipeline.results.searches import SearchResult, TrialResult
from pipeline.results.statistics import Estimate
from pipeline.results.summary import Result, best_by_condition, strongest_baselines
from pipeline.storage.records import Record
from pipeline.storage.stored import StoredDimension

MAX_CHANGES = 4
"""Of an axis, the values that a sentence names."""
MAX_OF_A_KIND = 3
"""Sentences on rival models, on baselines and on searches. The report's tables have the rest."""
EDGE_SHARE = 0.05
"""A value this close to an end of its range, on the scale that is sampled, is at the edge."""
LAST_SHARE = 0.25
RISING_GAIN = 0.005
"""A training was still rising if the `LAST_SHARE` of its epochs raised its best validation rate by this share."""

UNDECIDED = "the data cannot decide"


def findings(results: list[Result], evaluated: Collection[str], searches: list[SearchResult]) -> list[str]:
    """Return the sentences. `evaluated` has the keys of the study's `evaluate`."""
    sentences = [
        *map(_effect, effects(results, evaluated)),
        *map(_least_worst_loss, by_worst_loss(results)[:MAX_OF_A_KIND]),
        *_size_front(results),
        *_gaps_to_baselines(results),
        *(" ".join(_search(search)) for search in searches[:MAX_OF_A_KIND]),
        *_more_searches(searches[MAX_OF_A_KIND:]),
        *_still_rising(results),
        *_one_seed(results),
    ]
    if len(results) == 1:
        sentences.insert(0, f"{results[0].model} gives {results[0].estimate}.")
    return sentences


def _figure(estimate: Estimate, sign: str = "") -> str:
    digits = 3 if estimate.ci95 < 0.05 else 2
    return f"{estimate.mean:{sign}.{digits}f} ± {estimate.ci95:.{digits}f}"


def _where(result: Result) -> str:
    return f" at {show_settings(result.test)}" if result.test else ""


def _effect(effect: Effect) -> str:
    names = _values_to_name(effect)
    clauses = "; ".join(_change(name, effect.changes[name]) for name in names)
    pairs = len(effect.changes[names[0]])
    mean = f" Means of {pairs} paired comparisons." if pairs > 1 else ""
    return f"{effect.subject}, against {effect.reference}: {clauses}.{mean}"


def _values_to_name(effect: Effect) -> list[str]:
    """Of a long axis: the first change, the last, and the one that gains most on validation data."""
    names = list(effect.changes)
    if len(names) <= MAX_CHANGES:
        return names

    def gain(name: str) -> float:
        pairs = effect.changes[name]
        return sum(ours.rate_to_choose_by - theirs.rate_to_choose_by for ours, theirs in pairs) / len(pairs)

    kept = (names[0], max(names, key=gain), names[-1])
    return [name for name in names if name in kept]


def _change(name: str, pairs: list[Pair]) -> str:
    mean = mean_difference(pairs)
    if mean == Estimate(0, 0):
        return f"{name} changes nothing"
    both_ways = _both_ways(pairs)
    if not mean.decided:
        undecided = f"{UNDECIDED} ({_figure(mean, '+')})"
        return f"{name} {both_ways}, and on its mean {undecided}" if both_ways else f"for {name} {undecided}"
    clause = f"{name} {'gains' if mean.mean > 0 else 'loses'} {_figure(Estimate(abs(mean.mean), mean.ci95))}"
    return f"{clause}, but {both_ways}" if both_ways else clause


def _both_ways(pairs: list[Pair]) -> str:
    """A mean hides a change that helps in one place and hurts in another."""
    ordered = sorted(pairs, key=lambda pair: pair[0].rate_to_choose_by - pair[1].rate_to_choose_by)
    low = mean_difference(ordered[:1])
    high = mean_difference(ordered[-1:])
    if not (low.decided and high.decided and low.mean < 0 < high.mean):
        return ""
    worst, best = (f"{result.model}{_where(result)}" for result in (ordered[0][0], ordered[-1][0]))
    return f"goes both ways, from {_figure(low, '+')} ({worst}) to {_figure(high, '+')} ({best})"


def _least_worst_loss(cases: list[WorstCase]) -> str:
    first, second = cases[:2]
    lead = contrast([(1, second.best), (-1, second.result), (-1, first.best), (1, first.result)])
    name = first.result.model
    runner_up = f"the next, {second.result.model},"
    if len(first.tests) == 1:
        chosen = f"On validation data the best model{_where(first.result)} is {name}, which tests at"
        return f"{chosen} {first.result.estimate}. It is {_lead(lead, runner_up)}."
    if first.best is first.result:
        sentence = f"On validation data {name} is the best model in each of its {len(first.tests)} test conditions."
    else:
        loss = _figure(first.best.minus(first.result))
        sentence = f"{name} has the least worst loss: {loss} against {first.best.model}{_where(first.result)}."
    return f"{sentence} By worst loss it is {_lead(lead, runner_up)}."


def _lead(gap: Estimate, rival: str) -> str:
    if not gap.decided:
        return f"too close to {rival} for the data to decide ({_figure(gap, '+')})"
    return f"{'ahead of' if gap.mean > 0 else 'behind'} {rival} by {_figure(Estimate(abs(gap.mean), gap.ci95))}"


def _size_front(results: list[Result]) -> Iterator[str]:
    """Only for a study with one test condition. The report's table has the front of each."""
    if len({result.condition for result in results}) > 1:
        return
    for members, candidates in model_fronts(results, "parameters"):
        points = [f"{model.model} ({model.estimate} with {model.cost('parameters'):,} parameters)" for model in members]
        extent = f"from {points[0]} to {points[-1]}" if len(points) > 1 else points[0]
        yield f"On validation data the Pareto front holds {len(members)} of the {candidates} models: {extent}."


def _gaps_to_baselines(results: list[Result]) -> Iterator[str]:
    strongest = strongest_baselines(results)
    models = best_by_condition(result for result in results if result.learned)
    pairs = [(model, strongest[condition]) for condition, model in models.items() if condition in strongest]
    if not models and len(results) > 1:
        rivals = [result for result in strongest.values() if not result.is_bound]
        if names := listed(result.model for result in rivals or strongest.values()):
            yield f"The strongest {'baseline' if rivals else 'bound'}, in one test condition or more: {names}."
    gaps = sorted(((model.minus(rival), model, rival) for model, rival in pairs), key=lambda gap: gap[0].mean)
    if len(gaps) > MAX_OF_A_KIND:
        ahead = sum(gap.decided and gap.mean > 0 for gap, _, _ in gaps)
        behind = sum(gap.decided and gap.mean < 0 for gap, _, _ in gaps)
        bounds = sum(rival.is_bound for _, _, rival in gaps)
        stand_ins = f" A bound stands in for the baseline in {bounds}." if bounds else ""
        yield (
            f"Of {len(gaps)} test conditions, the best model is ahead of the strongest baseline in {ahead} and behind "
            f"it in {behind}, with {len(gaps) - ahead - behind} undecided.{stand_ins} The two extremes follow."
        )
        gaps = [gaps[0], gaps[-1]]
    for gap, model, rival in gaps:
        named = f"the bound {rival.model}" if rival.is_bound else f"the strongest baseline, {rival.model},"
        tested = f", tested{_where(model)}," if model.test else ""
        yield f"{model.model}{tested} is {_lead(gap, named)}."


def _search(search: SearchResult) -> Iterator[str]:
    winner = search.winner
    if winner is None:
        yield f"No trial of the search in {search.name} completed."
        return
    if search.all_equal:
        yield f"The search in {search.name} found nothing: every complete trial gave the same rate."
        return
    yield (
        f"Of {len(search.trials)} trials in {search.name}, trial {winner.entry.trial} wins with "
        f"{show_settings(winner.settings) or 'the settings as given'} (objective {winner.objective:.3f})."
    )
    margin = winner.record.best.validation_ci95
    if close := sum((winner.objective or 0) - (trial.objective or 0) < margin for trial in search.ranked[1:]):
        yield f"With {close} more within its validation interval (± {margin:.2f}), {UNDECIDED} among them."
    yield from _edges(search, winner)
    if search.settings.cost:
        front = search.front
        ends = (f"{trial.objective:.3f} with {search.cost(trial):,}" for trial in (front[0], front[-1]))
        unit = "FLOPs" if search.settings.cost == "flops" else "parameters"
        yield f"The Pareto front holds {len(front)} of the trials, from {' to '.join(ends)} {unit}."
    if all(trial.entry.kept for trial in search.trials):
        yield "All the trials are kept from before the study was edited. Raise 'trials' to try new settings."


def _more_searches(searches: list[SearchResult]) -> Iterator[str]:
    if not searches:
        return
    at_edge = [
        search.name for search in searches if search.winner and not search.all_equal and _edges(search, search.winner)
    ]
    edges = f" The winner lies at an edge of its range in: {listed(at_edge)}." if at_edge else ""
    yield f"tables/search.csv has the winners of {len(searches)} more searches.{edges}"


def _edges(search: SearchResult, winner: TrialResult) -> list[str]:
    return [
        f"{key}={show(value)} lies at the {edge} edge of its range, so a better value may lie beyond."
        for key, value in winner.settings.items()
        if (edge := _edge(search.settings.space[key], value))
    ]


def _edge(dimension: StoredDimension, value: Any) -> str | None:
    """Of only two listed values each is an end, which says nothing."""
    if dimension.min is None or dimension.max is None:
        values = dimension.values or []
        if len(values) < 3 or not all(isinstance(item, int | float) for item in values):
            return None
        return {min(values): "lower", max(values): "upper"}.get(value)
    scale = math.log if dimension.log else float
    margin = EDGE_SHARE * (scale(dimension.max) - scale(dimension.min))
    if scale(value) - scale(dimension.min) < margin:
        return "lower"
    return "upper" if scale(dimension.max) - scale(value) < margin else None


def _still_rising(results: list[Result]) -> Iterator[str]:
    gains = {}
    for result in results:
        trainings = [test.training for test in result.counted if test.training]
        late = sum(map(_late_gain, trainings))
        if late > RISING_GAIN * sum(training.best.validation for training in trainings):
            gains[result.model] = late / len(trainings)
    if gains:
        names = listed(f"{model} (+{gain:.2f})" for model, gain in gains.items())
        yield f"Still rising in the last {LAST_SHARE:.0%} of the epochs, so longer training may change this: {names}."


def _late_gain(training: Record) -> float:
    last = training.history[-1].epoch
    earlier = [epoch.validation for epoch in training.history if epoch.epoch <= (1 - LAST_SHARE) * last]
    return training.best.validation - max(earlier) if earlier else 0.0


def _one_seed(results: list[Result]) -> Iterator[str]:
    models = [result for result in results if result.learned and not result.entry.saved]
    if len({result.model for result in models}) > 1 and all(len(result.counted) == 1 for result in models):
        yield (
            "With one seed for each model the intervals cover the test samples only, so a difference between two "
            "trainings may be luck. Raise 'repeats' to find out."
        )
