"""One rule gives every verdict of a study.

A difference is decided if its interval leaves out 0, and every trained model in it has two seeds or more. The intervals
hold all together: the study's risk of 5% is shared among all the comparisons that it could report (Bonferroni), so
neither their number nor the choice of a winner among them leads to false claims.
"""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

from pipeline.results.contrasts import Contrast, Pair, Term, contrast, mean_difference, pools_of
from pipeline.results.statistics import RISK, Estimate
from pipeline.results.summary import Result

Verdict = Literal["gains", "loses", "undecided", "one seed"]
Claim = Literal["effect", "model against baseline", "rivals"]

RISK_SHARES: dict[Claim, float] = {"effect": 0.9, "model against baseline": 0.07, "rivals": 0.03}
"""Each kind of claim gets this share of the risk. The effects are what a study asks for, so they get most."""

_STANDING_WORDS = {"gains": "ahead", "loses": "behind"}


@dataclass(frozen=True)
class Comparison:
    """A comparison is a difference in sum rate, in bit/s/Hz, with its verdict."""

    contrast: Contrast
    percent: float | None
    """This is the difference in percent of the rate that it is measured from, or None if that rate is 0."""
    verdict: Verdict

    @property
    def difference(self) -> Estimate:
        """The interval of this difference holds together with all others of the study."""
        return self.contrast.estimate

    @property
    def decided(self) -> bool:
        """A comparison is decided if other seeds would support the sign of its difference."""
        return self.verdict in ("gains", "loses")

    @property
    def standing(self) -> str:
        """This is the verdict in the words for two rivals, who are ahead or behind."""
        return _STANDING_WORDS.get(self.verdict, self.verdict)


class Judge:
    """A judge compares the results of one study, with the risk that each kind of claim is allowed."""

    def __init__(self, results: Sequence[Result], effects: Sequence[Sequence[Pair]]) -> None:
        """Share out the risk. `effects` has the pairs of each effect in the study's answer."""
        self._pools = pools_of(results)
        self._lone_effects = {frozenset(pairs[0]) for pairs in effects if len(pairs) == 1}
        """Each of these pairs is a whole effect, and is judged as one wherever it is compared."""
        counts = _comparisons_among(results)
        for pair in self._lone_effects:
            if len({result.condition for result in pair}) == 1:
                counts["rivals"] -= 1  # it is counted among the effects
        counts["effect"] = len(effects)
        self._risks = _risks_by_claim(counts)

    def effect(self, pairs: Sequence[Pair]) -> Comparison:
        """Return the mean over `pairs` of the first rate less the second."""
        base = sum(theirs.estimate.mean for _, theirs in pairs) / len(pairs)
        return self._compare(mean_difference(pairs), base, "effect")

    def lead(self, ours: Result, theirs: Result) -> Comparison:
        """Return one rate less another. A pair has one verdict, wherever the report shows it."""
        return self._compare([(1, ours), (-1, theirs)], theirs.estimate.mean, self._claim(ours, theirs))

    def among_rivals(self, terms: Iterable[Term], base: float) -> Comparison:
        """Return a weighted sum of models' rates, with its percent of the rate `base`."""
        return self._compare(list(terms), base, "rivals")

    def percent_loss(self, result: Result, reference: Result) -> Estimate:
        """Estimate 100 (1 - q), where q = r / r_ref is the ratio of the rates.

        The interval is by the delta method: to first order, q varies as (r - q r_ref) / r_ref does.
        """
        ratio = result.estimate.mean / reference.estimate.mean
        residual = self._contrast([(1, result), (-ratio, reference)], self._claim(result, reference)).estimate
        return Estimate(100 * (1 - ratio), 100 * residual.ci95 / reference.estimate.mean)

    def _claim(self, ours: Result, theirs: Result) -> Claim:
        if frozenset((ours, theirs)) in self._lone_effects:
            return "effect"
        return "rivals" if ours.learned == theirs.learned else "model against baseline"

    def _contrast(self, terms: list[Term], claim: Claim) -> Contrast:
        if any(len(result.seeds) == 1 for _, result in terms):  # no claim will be made, so none is allowed for
            return contrast(terms)
        return contrast(terms, self._risks[claim], self._pools)

    def _compare(self, terms: list[Term], base: float, claim: Claim) -> Comparison:
        found = self._contrast(terms, claim)
        covers_users = not any(result.records[0].lacks_site_users for _, result in terms)
        percent = 100 * found.estimate.mean / base if base > 0 else None
        return Comparison(found, percent, _verdict(found, covers_users=covers_users))


def _verdict(found: Contrast, *, covers_users: bool) -> Verdict:
    """Return the verdict. "Undecided" does not say that two methods are level, only that these data cannot tell."""
    if found.seeds == 1:
        return "one seed"
    leaves_out_zero = abs(found.estimate.mean) > found.estimate.ci95
    if not (covers_users and leaves_out_zero):
        return "undecided"
    return "gains" if found.estimate.mean > 0 else "loses"


def _risks_by_claim(counts: Counter[Claim]) -> dict[Claim, float]:
    """Return the risk of one comparison of each kind: RISK times the kind's share, over its number of comparisons.

    The shares are scaled to add up to 1 over the kinds that the study has.
    """
    shares_in_use = sum(share for claim, share in RISK_SHARES.items() if counts[claim]) or 1
    risks: dict[Claim, float] = {}
    for claim, share in RISK_SHARES.items():
        scaled_share = min(1, share / shares_in_use)
        risks[claim] = RISK * scaled_share / max(1, counts[claim])
    return risks


def _comparisons_among(results: Sequence[Result]) -> Counter[Claim]:
    """Count the comparisons that a report could make, over all test conditions.

    A condition with M models has M (M - 1) / 2 pairs of rivals, and M comparisons with the strongest baseline. That
    baseline is chosen on other samples, so it counts as one. Without models, a condition has one pair of baselines.
    """
    models = Counter(result.condition for result in results if result.learned)
    conditions_with_baseline = {result.condition for result in results if not result.learned}
    counts = Counter[Claim]()
    for condition, count in models.items():
        counts["rivals"] += math.comb(count, 2)
        if condition in conditions_with_baseline:
            counts["model against baseline"] += count
    if not models:
        counts["rivals"] = len(conditions_with_baseline)
    return counts
