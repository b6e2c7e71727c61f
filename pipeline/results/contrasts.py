"""A contrast is a weighted sum of results. Its interval covers the test samples and the luck of training."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from pipeline.common.text import grouped
from pipeline.results.spreads import Spread
from pipeline.results.statistics import RISK, Estimate, Samples, Variance, sampling_variance
from pipeline.results.summary import Result

Pair = tuple[Result, Result]
"""A pair is `(ours, theirs)`, and its difference is our rate less theirs."""
Term = tuple[float, Result]
"""A term is a weight, and the result whose rate it multiplies."""

FLOOR_SHARE = 0.5
"""The variance over seeds is at least this share of what whole seeds show (see `_variance_floor`).

That figure rests on few seeds. Taken in full, its chance highs would cost many verdicts.
"""
LEADING_SHARE = 0.7
"""A term with this share of its family's spread leads it. The luck of the others can then cancel little of its own."""


class Contrast(NamedTuple):
    """The estimate of a weighted sum of rates, with the sources of its uncertainty."""

    mean: float
    over_samples: Variance
    over_seeds: Variance
    looks: int
    """At how many numbers of seeds the study could have stopped."""
    seeds: int | None
    """The fewest seeds of a trained model in the sum, or None if it has no trained model."""
    variances: dict[Result, float]
    """The luck of each trained model, with that of its relatives, adds this much to the variance."""

    def half_width_over_seeds(self, risk: float) -> float:
        """Return the part that more seeds would narrow. Each look gets an equal share of the `risk`."""
        return self.over_seeds.half_width(risk / self.looks)

    def estimate(self, risk: float = RISK) -> Estimate:
        """Return the mean with the half-width sqrt(a^2 + b^2), where a is over the samples and b over the seeds."""
        return Estimate(self.mean, math.hypot(self.over_samples.half_width(risk), self.half_width_over_seeds(risk)))


class _Family(NamedTuple):
    """A family's terms share their seeds' luck, as a model and its fine-tuned stage do. Families are independent."""

    terms: list[Term]
    by_seed: dict[int, float]
    """This has the weighted sum of the terms' mean rates, for each seed that they all have."""

    @classmethod
    def of(cls, terms: list[Term], seeds: list[int]) -> "_Family":
        by_seed = {}
        for seed in seeds:
            by_seed[seed] = sum(weight * result.seed_means[seed] for weight, result in terms)
        return cls(terms, by_seed)

    def samples(self) -> Iterator[Samples]:
        """Yield each term's weighted rates, averaged over the family's seeds."""
        for weight, result in self.terms:
            yield result.by_sample(self.by_seed).times(weight)

    @property
    def seed_count(self) -> int:
        return len(self.by_seed)

    @property
    def variance(self) -> Variance:
        """This is the variance, over other seeds, of the mean of the family's weighted sum."""
        return Variance.of_mean(self.by_seed.values())


def contrast(terms: Iterable[Term], spreads: Mapping[Result, Spread] | None = None) -> Contrast:
    """Estimate the sum of weight x rate, sample by sample, and seed by seed within a family.

    Tests of other sizes meet on their first samples. With `spreads`, the models borrow the variance between their
    seeds.
    """
    weights: dict[Result, float] = defaultdict(float)
    for weight, result in terms:
        weights[result] += weight
    families = _families([(weight, result) for result, weight in weights.items() if result.seeds])

    parts = [result.by_sample().times(weight) for result, weight in weights.items() if not result.seeds]
    variances: dict[Result, float] = {}
    for family in families:
        parts += family.samples()
        relatives = [result for _, result in family.terms]
        variances |= dict.fromkeys(relatives, family.variance.value)
    samples = min(len(part.values) for part in parts)
    parts = [part.first(samples) for part in parts]
    return Contrast(
        mean=float(sum(part.values.mean() for part in parts)),
        over_samples=sampling_variance(parts),
        over_seeds=_variance_over_seeds(families, spreads or {}),
        looks=max(result.looks for result in weights),
        seeds=min((family.seed_count for family in families), default=None),
        variances=variances,
    )


def _families(terms: list[Term]) -> list[_Family]:
    """Group the terms by their ancestor. Relatives that share fewer than two seeds count as independent."""
    families = []
    for relatives in grouped(terms, lambda term: term[1].model.luck).values():
        seeds = _shared_seeds([result.seeds for _, result in relatives])
        if len(seeds) > 1:
            families.append(_Family.of(relatives, seeds))
        else:
            families += [_Family.of([(weight, result)], result.seeds) for weight, result in relatives]
    return families


def _shared_seeds(groups: Sequence[Iterable[int]]) -> list[int]:
    first, *others = groups
    return sorted(set(first).intersection(*others))


def _variance_over_seeds(families: list[_Family], spreads: Mapping[Result, Spread]) -> Variance:
    """Return the sum of the families' variances. What they borrow from one pool counts once in its freedom."""
    parts = []
    evidence: dict[object, float] = {}
    for family in families:
        if borrowed := _borrowed_variance(family, spreads):
            variance, spread = borrowed
            evidence[spread.pool] = spread.evidence
        else:
            variance = family.variance
            evidence[id(family)] = variance.freedom
        parts.append(variance)
    summed = Variance.of_sum(parts)
    freedom = min(summed.freedom, sum(evidence.values())) if parts else math.inf
    return Variance(max(summed.value, _variance_floor(families)), freedom)


def _borrowed_variance(family: _Family, spreads: Mapping[Result, Spread]) -> tuple[Variance, Spread] | None:
    """Return (sum |w| s)^2 / R by the moderated spreads s, with the leading one, if one term outweighs the others.

    The spreads of relatives are added, which is the worst case. Where none leads, their luck may cancel, and only
    their own seeds show by how much.
    """
    if any(result not in spreads for _, result in family.terms):
        return None
    sizes = {result: abs(weight) * math.sqrt(spreads[result].variance.value) for weight, result in family.terms}
    leader = max(sizes, key=sizes.__getitem__)
    total = sum(sizes.values())
    if sizes[leader] < LEADING_SHARE * total:
        return None
    return Variance(total**2 / family.seed_count, spreads[leader].variance.freedom), spreads[leader]


def _variance_floor(families: list[_Family]) -> float:
    """Return FLOOR_SHARE s^2 / R, where s^2 is the variance of the whole sum between the seeds that all families have.

    R is the most seeds of a family. All cells draw the first seed alike, and so do all seeds of earlier releases. Luck
    that they have in common does not average out over the cells, and shows in s^2.
    """
    if not families:
        return 0.0
    seeds = _shared_seeds([family.by_seed for family in families])
    whole_sums = []
    for seed in seeds:
        whole_sums.append(sum(family.by_seed[seed] for family in families))
    most_seeds = max(family.seed_count for family in families)
    return FLOOR_SHARE * Variance.of_mean(whole_sums).value * len(seeds) / most_seeds


def mean_difference(pairs: Sequence[Pair]) -> list[Term]:
    """Return the terms of the mean over `pairs` of the first rate less the second."""
    weight = 1 / len(pairs)
    terms: list[Term] = []
    for ours, theirs in pairs:
        terms += [(weight, ours), (-weight, theirs)]
    return terms


def difference(ours: Result, theirs: Result) -> Estimate:
    """Estimate one rate less another, with a plain 95% interval that is no ground for a verdict."""
    return contrast([(1, ours), (-1, theirs)]).estimate()
