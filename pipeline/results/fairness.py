"""How a sum rate is shared among the users."""

import math

import numpy as np

from pipeline.results.statistics import Z95, over_samples
from pipeline.storage.records import Measured, UserRates

PERCENTILE = 0.05
STARVED_SHARE = 0.25
"""A user is starved if its mean rate is below this share of the users' mean."""
STARVED_FAIRNESS = 0.1
"""One user is served at a time if Jain's index is within this share of its range, 1 / K to 1, of the bottom."""


def describe_users(rates: np.ndarray) -> UserRates:
    """Summarize `[S, K]` rates r of each user in each sample, in bit/s/Hz.

    `weakest` is min_k mean_s r, and `p5` the 5th percentile of all r. `fairness` is the mean over the samples of
    Jain's index (sum_k r)^2 / (K sum_k r^2), which is 1 for equal rates and 1 / K if one user gets all.
    """
    rates = rates.astype(np.float64)
    users = rates.shape[1]
    weakest = _mean(rates[:, rates.mean(0).argmin()])
    squares = users * np.square(rates).sum(1)
    fairness = _mean(np.divide(np.square(rates.sum(1)), squares, out=np.ones(len(rates)), where=squares > 0))
    always_the_same = weakest.mean < STARVED_SHARE * rates.mean()
    one_at_a_time = users > 1 and fairness.mean < 1 / users + STARVED_FAIRNESS * (1 - 1 / users)
    starved = bool(always_the_same or one_at_a_time)
    return UserRates(weakest=weakest, p5=_percentile(rates), fairness=fairness, starved=starved)


def _mean(values: np.ndarray) -> Measured:
    return Measured(mean=values.mean(), ci95=over_samples(values))


def _percentile(rates: np.ndarray) -> Measured:
    """The interval is that of order statistics. It counts samples, since the users of one are not independent."""
    margin = Z95 * math.sqrt(PERCENTILE * (1 - PERCENTILE) / len(rates))
    low, value, high = np.quantile(rates, [max(0, PERCENTILE - margin), PERCENTILE, PERCENTILE + margin])
    return Measured(mean=value, ci95=max(value - low, high - value))
