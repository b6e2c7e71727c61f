"""Whether a finding moves with the training budget, by `checks: [budget]`."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from pipeline.results.contrasts import Pair, contrast, mean_difference
from pipeline.results.statistics import Estimate
from pipeline.results.verdicts import Comparison, Judge

LEAST_SHARE = 0.4
"""A finding that moved by this share of itself would be nearly halved if it went on so for another quadrupling."""

Direction = Literal["grows", "shrinks"]


class Movement(NamedTuple):
    """What the check found of one finding."""

    before: Estimate
    """The finding on a quarter of the budget, with a plain 95% interval."""
    direction: Direction | None
    """What its size does as the training gets longer, or None if it is not seen to move."""


def movement_of(pairs: Sequence[Pair], comparison: Comparison, judge: Judge) -> Movement | None:
    """Set the mean difference of `pairs` beside that on a quarter of the budget, or return None if that is missing.

    It moves if it differs from what it was by over `LEAST_SHARE` of itself and over the margin. One without a verdict
    must also differ by more than luck explains. A verdict need not, as a missed mark is worse than a needless one.
    """
    trained = [result for pair in pairs for result in pair if result.seeds]
    if not trained or not all(result.shorter for result in trained):
        return None
    earlier = mean_difference([(ours.shorter or ours, theirs.shorter or theirs) for ours, theirs in pairs])
    before = contrast(earlier, judge.spreads).estimate()
    now = comparison.difference.mean
    terms = mean_difference(pairs) + [(-weight, result) for weight, result in earlier]
    change = contrast(terms, judge.spreads).estimate()
    is_large = abs(change.mean) > max(LEAST_SHARE * abs(now), judge.margin or 0)
    if not (is_large and (comparison.decided or change.leaves_out_zero)):
        return Movement(before, None)
    grows = change.mean * now > 0 if comparison.decided else abs(now) > abs(before.mean)
    return Movement(before, "grows" if grows else "shrinks")
