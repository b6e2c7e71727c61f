"""This module finds the half-widths of intervals over test samples, over a site's users and over training seeds.

A `risk` is the chance that an interval misses the true value, so 0.05 gives a 95% interval.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from pipeline.storage.records import Measured

RISK = 0.05
NORMAL_FREEDOM = 1e6
"""With so many degrees of freedom, Student's distribution is the normal one."""


class Variance(NamedTuple):
    """This is an estimated variance with its degrees of freedom, which are infinite if it is as good as known."""

    value: float
    freedom: float

    @classmethod
    def of_mean(cls, values: Collection[float]) -> "Variance":
        """Return s^2 / R, the variance of the mean of R independent values x, or 0 for one value.

        Here s^2 = sum (x - mean)^2 / (R - 1), which has R - 1 degrees of freedom.
        """
        count = len(values)
        if count < 2:
            return cls(0.0, math.inf)
        mean = sum(values) / count
        squares = float(sum((value - mean) ** 2 for value in values))
        freedom = count - 1
        return cls(squares / freedom / count, freedom)

    @classmethod
    def of_sum(cls, parts: Sequence["Variance"]) -> "Variance":
        """Return the sum of independent variances v, which need not be equal.

        Its degrees of freedom are Satterthwaite's: (sum v)^2 / sum(v^2 / freedom). They are the sum of the parts' where
        those are alike, and fall to one part's where that dominates.
        """
        total = sum(part.value for part in parts)
        unsteadiness = sum(part.value**2 / part.freedom for part in parts)
        return cls(total, total**2 / unsteadiness if unsteadiness else math.inf)

    def half_width(self, risk: float = RISK) -> float:
        """Return t sqrt(value), with Student's quantile t at 1 - risk / 2."""
        return float(stdtrit(min(self.freedom, NORMAL_FREEDOM), 1 - risk / 2)) * math.sqrt(self.value)


class Samples(NamedTuple):
    """This holds a value for each of S test samples, as `[S]`."""

    values: np.ndarray
    users: np.ndarray | None = None
    """On an imported site, these `[S, K]` numbers identify each sample's users. Elsewhere no user comes twice."""

    def times(self, factor: float) -> "Samples":
        """Return them with each value multiplied by `factor`."""
        return Samples(factor * self.values, self.users)

    def first(self, count: int) -> "Samples":
        """Return the first `count` samples."""
        return Samples(self.values[:count], None if self.users is None else self.users[:count])


def sampling_variance(parts: Sequence[Samples]) -> Variance:
    """Return the variance, over other test channels, of the sum of the parts' means. Parts are paired by sample.

    For S independent samples it is s^2 / S, with S - 1 degrees of freedom, where s^2 is the sample variance of the
    summed values. On a site it is the variance over the users, but never less than s^2 / S.
    """
    by_sample = np.sum([part.values for part in parts], 0)
    independent = float(by_sample.var(ddof=1)) / len(by_sample)
    on_site = [(part.values - part.values.mean(), part.users) for part in parts if part.users is not None]
    if not on_site:
        return Variance(independent, len(by_sample) - 1)
    over_users, freedom = _variance_over_users(on_site, len(by_sample))
    if len(on_site) < len(parts):
        over_users += independent
    return Variance(max(over_users, independent), min(freedom, len(by_sample) - 1))


def _variance_over_users(parts: Sequence[tuple[np.ndarray, np.ndarray]], samples: int) -> Variance:
    """Return the variance of a mean over a site. A part is `[S]` deviations d from its mean, and their `[S, K]` users.

    The same U users are regrouped into many samples, and samples that share a user vary together. With T_u the sum of d
    over the samples of user u, the variance is (sum_u T_u^2 - (K - 1) sum d^2) / S^2, times U / (U - K) for the mean
    that was taken out. It has U - K degrees of freedom.
    """
    all_users = np.concatenate([users.ravel() for _, users in parts])
    all_deviations = np.concatenate([deviations.repeat(users.shape[1]) for deviations, users in parts])
    distinct_users, user_indices = np.unique(all_users, return_inverse=True)
    by_user = np.bincount(user_indices, all_deviations)
    by_sample = np.sum([deviations for deviations, _ in parts], 0)

    users_per_sample = min(users.shape[1] for _, users in parts)
    counted_again = (users_per_sample - 1) * np.square(by_sample).sum()
    freedom = max(1, len(distinct_users) - users_per_sample)
    correction = len(distinct_users) / freedom
    variance = correction * (np.square(by_user).sum() - counted_again) / samples**2
    return Variance(float(variance), freedom)


def measure(samples: Samples) -> Measured:
    """Return the mean of the values with its 95% interval, which is t s / sqrt(S) unless users come again."""
    values = samples.values.astype(np.float64)
    return Measured(mean=values.mean(), ci95=sampling_variance([Samples(values, samples.users)]).half_width())


def over_seeds(means: np.ndarray, risk: float = RISK) -> float:
    """Return t s / sqrt(R), the half-width of Student's interval of the mean of `[R]` seeds, or 0 for one seed."""
    return Variance.of_mean(means).half_width(risk)


@dataclass(frozen=True)
class Estimate:
    """An estimate is a mean with half the width of its 95% interval."""

    mean: float
    ci95: float

    @classmethod
    def of_repeats(cls, repeats: Sequence[Measured], looks: int = 1) -> "Estimate":
        """Return the mean of R repeats, with the half-width sqrt(c^2 + (t s / sqrt(R))^2).

        Here c is the mean of the repeats' own half-widths, which does not shrink with R as they share their samples,
        and s is the standard deviation of their means. `looks` counts the numbers of seeds at which the study could
        have stopped, and divides the risk of Student's quantile t.
        """
        means = np.array([repeat.mean for repeat in repeats])
        over_samples = float(np.mean([repeat.ci95 for repeat in repeats]))
        return cls(float(means.mean()), math.hypot(over_samples, over_seeds(means, RISK / looks)))

    @property
    def leaves_out_zero(self) -> bool:
        """Whether the interval lies on one side of 0."""
        return abs(self.mean) > self.ci95

    def __str__(self) -> str:
        return f"{self.mean:.2f} ± {self.ci95:.2f}"
