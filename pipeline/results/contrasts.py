"""A contrast is a weighted sum of results. Its interval covers the test samples and the luck of training."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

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


class Pool(NamedTuple):
    """A pool is the spread between seeds that several models show in one test condition."""

    variance: Variance
    """This is the variance of one seed's mean rate."""
    evidence: int
    """This counts the seeds that the pool rests on, less one for each model."""


class Contrast(NamedTuple):
    """This is the estimate of a weighted sum of rates, with the sources of its uncertainty."""

    estimate: Estimate
    over_seeds: float
    """More seeds would narrow this part of the half-width."""
    seeds: int | None
    """This is the fewest seeds of a trained model in the sum, or None if it has no trained model."""
    variances: dict[Result, float]
    """The luck of each trained model, with that of its relatives, adds this much to the variance."""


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
            rates = result.sample_means
            if len(result.seeds) > self.seed_count:
                is_shared = [seed in self.by_seed for seed in result.seeds]
                rates = result.rates[is_shared].mean(0)
            yield Samples(weight * rates, result.site_users)

    @property
    def seed_count(self) -> int:
        return len(self.by_seed)

    @property
    def variance(self) -> Variance:
        """This is the variance, over other seeds, of the mean of the family's weighted sum."""
        return Variance.of_mean(self.by_seed.values())


def contrast(terms: Iterable[Term], risk: float = RISK, pools: Mapping[Result, Pool] | None = None) -> Contrast:
    """Estimate the sum of weight x rate over results with equally many samples.

    The sum is taken sample by sample, and seed by seed within a family. Its half-width is sqrt(a^2 + b^2), where a is
    the half-width over the samples and b that over the seeds. Each look of an adaptive study gets an equal share of b's
    `risk`, so that b holds at all of them. With `pools`, a sum of few models may borrow the spread of the others.
    """
    weights: dict[Result, float] = defaultdict(float)
    for weight, result in terms:
        weights[result] += weight
    with_seeds = [(weight, result) for result, weight in weights.items() if result.seeds]
    without_seeds = [(weight, result) for result, weight in weights.items() if not result.seeds]
    families = _families(with_seeds)

    parts = [Samples(weight * result.sample_means, result.site_users) for weight, result in without_seeds]
    variances: dict[Result, float] = {}
    for family in families:
        parts += family.samples()
        relatives = [result for _, result in family.terms]
        variances |= dict.fromkeys(relatives, family.variance.value)

    mean = float(sum(part.values.mean() for part in parts))
    over_samples = sampling_variance(parts).half_width(risk)
    looks = max(result.looks for result in weights)
    over_seeds = _half_width_over_seeds(families, risk / looks, pools or {})
    fewest_seeds = min((family.seed_count for family in families), default=None)
    return Contrast(Estimate(mean, math.hypot(over_samples, over_seeds)), over_seeds, fewest_seeds, variances)


def _families(terms: list[Term]) -> list[_Family]:
    """Group the terms by their ancestor. Relatives that share fewer than two seeds count as independent."""
    by_ancestor: dict[str, list[Term]] = defaultdict(list)
    for weight, result in terms:
        by_ancestor[result.ancestor].append((weight, result))
    families = []
    for relatives in by_ancestor.values():
        seeds = _shared_seeds([result.seeds for _, result in relatives])
        if len(seeds) > 1:
            families.append(_Family.of(relatives, seeds))
        else:
            families += [_Family.of([(weight, result)], result.seeds) for weight, result in relatives]
    return families


def _shared_seeds(groups: Sequence[Iterable[int]]) -> list[int]:
    first, *others = groups
    return sorted(set(first).intersection(*others))


def _half_width_over_seeds(families: list[_Family], risk: float, pools: Mapping[Result, Pool]) -> float:
    """Return the half-width from the families' own variances, or from the pools' where that is narrower."""
    summed = Variance.of_sum([family.variance for family in families])
    own = Variance(max(summed.value, _variance_floor(families)), summed.freedom)
    borrowed = _borrowed_variance(families, pools)
    if borrowed is None:
        return own.half_width(risk)
    # Either may be taken, so each gets half the risk.
    return min(own.half_width(risk / 2), borrowed.half_width(risk / 2))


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


def _borrowed_variance(families: list[_Family], pools: Mapping[Result, Pool]) -> Variance | None:
    """Return the variance by the pools, or None unless each of them rests on more seeds than the families do.

    A family with R seeds adds (sum |w| s)^2 / R, where w is a term's weight and s the standard deviation of its pool,
    or of its own seeds where that is larger. Relatives thus add their spreads, which is the worst case.
    """
    if not families:
        return None
    own_evidence = sum(family.seed_count - 1 for family in families)
    total = 0.0
    freedoms = []
    for family in families:
        spread = 0.0
        for weight, result in family.terms:
            pool = pools.get(result)
            if pool is None or pool.evidence <= own_evidence:
                return None
            spread += abs(weight) * math.sqrt(max(_seed_variance(result), pool.variance.value))
            freedoms.append(pool.variance.freedom)
        total += spread**2 / family.seed_count
    return Variance(total, min(freedoms))


def _seed_variance(result: Result) -> float:
    """Return s^2, the sample variance of the mean rates of the result's seeds."""
    return len(result.seeds) * Variance.of_mean(result.seed_means.values()).value


def pools_of(results: Iterable[Result]) -> dict[Result, Pool]:
    """Return for each model with several seeds the pool of its network and stage in its test condition."""
    groups: dict[tuple[str, str | None, str], list[Result]] = defaultdict(list)
    for result in results:
        if len(result.seeds) > 1:
            groups[result.entry.method, result.entry.stage, result.condition].append(result)
    pools: dict[Result, Pool] = {}
    for members in groups.values():
        pools |= dict.fromkeys(members, _pool(members))
    return pools


def _pool(members: list[Result]) -> Pool:
    """Return the pooled variance sum (R - 1) s^2 / sum (R - 1) of models with R seeds each. Relatives count once."""
    by_ancestor = {result.ancestor: result for result in members}
    freedoms = {result: len(result.seeds) - 1 for result in by_ancestor.values()}
    evidence = sum(freedoms.values())
    parts = [Variance(_seed_variance(result) * freedom / evidence, freedom) for result, freedom in freedoms.items()]
    return Pool(Variance.of_sum(parts), evidence)


def mean_difference(pairs: Sequence[Pair]) -> list[Term]:
    """Return the terms of the mean over `pairs` of the first rate less the second."""
    weight = 1 / len(pairs)
    terms: list[Term] = []
    for ours, theirs in pairs:
        terms += [(weight, ours), (-weight, theirs)]
    return terms


def difference(ours: Result, theirs: Result) -> Estimate:
    """Estimate one rate less another, with a plain 95% interval that is no ground for a verdict."""
    return contrast([(1, ours), (-1, theirs)]).estimate
