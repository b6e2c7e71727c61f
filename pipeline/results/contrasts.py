"""Weighted sums of results, paired by sample and by seed."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from pipeline.results.statistics import Estimate, over_samples, over_seeds
from pipeline.results.summary import Result

Pair = tuple[Result, Result]


def contrast(terms: Iterable[tuple[float, Result]]) -> Estimate:
    """Estimate the sum of weight x rate over results with equally many samples.

    The sum is taken sample by sample, and seed by seed among results with the same seeds. The interval over the samples
    and that over each set of seeds add in quadrature.
    """
    by_seeds: dict[tuple[int | None, ...], np.ndarray] = {}
    for weight, result in terms:
        seeds = tuple(test.entry.repeat for test in result.counted)
        by_seeds[seeds] = by_seeds.get(seeds, 0) + weight * result.rates()
    by_sample = np.sum([rates.mean(0) for rates in by_seeds.values()], 0)
    seed_spreads = (over_seeds(rates.mean(1)) for rates in by_seeds.values())
    return Estimate(float(by_sample.mean()), math.hypot(over_samples(by_sample), *seed_spreads))


def mean_difference(pairs: Sequence[Pair]) -> Estimate:
    """Estimate the mean over `pairs` of the first rate less the second."""
    weight = 1 / len(pairs)
    return contrast(term for ours, theirs in pairs for term in ((weight, ours), (-weight, theirs)))


def percent_loss(result: Result, reference: Result) -> Estimate:
    """Estimate 100 (1 - q), with q the ratio of the mean rates. To first order, q varies as (r - q r_ref) / r_ref."""
    scale = 100 / reference.estimate.mean
    ratio = result.estimate.mean / reference.estimate.mean
    return Estimate(100 * (1 - ratio), scale * contrast([(1, result), (-ratio, reference)]).ci95)
