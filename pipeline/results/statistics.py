"""Means with 95% intervals that cover both the test samples and the training seeds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from pipeline.storage.records import Measured

Z95 = 1.96
"""The normal quantile of a two-sided 95% interval."""


def over_samples(values: np.ndarray) -> float:
    """Return 1.96 s / sqrt(S), the half-width of the normal interval of the mean of `[S]` values."""
    return float(Z95 * values.std(ddof=1) / math.sqrt(len(values)))


def over_seeds(means: np.ndarray) -> float:
    """Return t s / sqrt(R), the half-width of Student's interval of the mean of `[R]` seeds; 0 for one seed."""
    seeds = len(means)
    return float(stdtrit(seeds - 1, 0.975) * means.std(ddof=1) / math.sqrt(seeds)) if seeds > 1 else 0.0


@dataclass(frozen=True)
class Estimate:
    """A mean and half the width of its 95% interval."""

    mean: float
    ci95: float

    @classmethod
    def of(cls, rates: np.ndarray) -> "Estimate":
        """Estimate from `[repeats, samples]`, with the intervals over samples and over seeds in quadrature."""
        return cls(float(rates.mean()), math.hypot(over_samples(rates.mean(0)), over_seeds(rates.mean(1))))

    @classmethod
    def of_difference(cls, ours: np.ndarray, theirs: np.ndarray) -> "Estimate":
        """Estimate `ours - theirs`, both `[repeats, samples]` on the same samples, where their seeds do not pair up."""
        by_sample = ours.mean(0) - theirs.mean(0)
        spreads = (over_samples(by_sample), over_seeds(ours.mean(1)), over_seeds(theirs.mean(1)))
        return cls(float(by_sample.mean()), math.hypot(*spreads))

    @classmethod
    def of_repeats(cls, repeats: Sequence[Measured]) -> "Estimate":
        """Estimate from each repeat's own mean and interval. They share their samples, so that part does not shrink."""
        means = np.array([repeat.mean for repeat in repeats])
        sampling = float(np.mean([repeat.ci95 for repeat in repeats]))
        return cls(float(means.mean()), math.hypot(sampling, over_seeds(means)))

    @property
    def decided(self) -> bool:
        """Whether the interval of a difference leaves out 0."""
        return abs(self.mean) > self.ci95

    def __str__(self) -> str:
        return f"{self.mean:.2f} ± {self.ci95:.2f}"
