"""Whether an effect depends on another axis, so that its mean would not describe its cells."""

import math
from typing import Any

from pipeline.common.text import digest, grouped, ordering
from pipeline.results.contrasts import Pair, mean_difference
from pipeline.results.description import Choice
from pipeline.results.effects import Effect, by_other_axes
from pipeline.results.verdicts import Comparison, Judge

LEAST_RANGE = 0.5
"""A mean describes parts whose highest and lowest differ by less than this share of it."""
HIDDEN_RISK = 0.005
"""All the undecided effects of a study share this risk of a false dependence, which would be a claim out of nothing."""


def parts_of(effect: Effect, comparison: Comparison, judge: Judge, effects: int) -> list[Effect]:
    """Return the effect for each combination of values of the axes that it depends on, or nothing if it has none.

    It depends on an axis if its highest and lowest means over that axis's values differ by a decided amount, which is
    more than `LEAST_RANGE` of the whole mean and more than the margin. The study has that many `effects`.
    """
    axes = by_other_axes(effect)
    if comparison.verdict == "one seed" or not axes:
        return []
    risk = comparison.risk if comparison.decided else HIDDEN_RISK / effects
    least = max(LEAST_RANGE * abs(comparison.difference.mean), judge.margin or 0)
    found = [axis for axis, values in axes.items() if _differs(effect.pairs, values, judge, risk / len(axes), least)]
    if not found:
        return []

    def given(index: int) -> dict[Choice, Any]:
        return {axis: axes[axis][index] for axis in found}

    indices = sorted(range(len(effect.pairs)), key=lambda index: [ordering(value) for value in given(index).values()])
    return [
        effect._replace(pairs=[effect.pairs[index] for index in same], given=effect.given | given(same[0]))
        for same in grouped(indices, lambda index: digest(list(given(index).values()))).values()
    ]


def _differs(pairs: list[Pair], values: list[Any], judge: Judge, risk: float, least: float) -> bool:
    """Return whether the effect differs between an axis's `values`, of which each pair has one."""
    by_value = grouped(zip(pairs, values, strict=True), lambda item: digest(item[1]))
    lowest, *_, highest = sorted(([pair for pair, _ in items] for items in by_value.values()), key=_mean_difference)
    if _mean_difference(highest) - _mean_difference(lowest) <= least:
        return False
    terms = mean_difference(highest) + mean_difference([(theirs, ours) for ours, theirs in lowest])
    return judge.contrast(terms).estimate(risk / math.comb(len(by_value), 2)).leaves_out_zero


def _mean_difference(pairs: list[Pair]) -> float:
    return sum(ours.mean - theirs.mean for ours, theirs in pairs) / len(pairs)
