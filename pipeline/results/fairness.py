"""This module measures how a sum rate is shared among the users."""

import math

import numpy as np

from pipeline.results.statistics import Samples, Variance, measure
from pipeline.storage.records import Measured, UserRates

LOW_QUANTILE = 0.05
"""The figure `p5` is this quantile of the users' rates."""
STARVED_SHARE = 0.25
"""A user is starved if its mean rate is below this share of the users' mean."""
STARVED_FAIRNESS = 0.1
"""One user is served at a time if Jain's index is within this share of its range, 1 / K to 1, of the bottom."""


def describe_users(rates: np.ndarray, site_users: np.ndarray | None = None) -> UserRates:
    """Summarize `[S, K]` rates r of each user in each sample, in bit/s/Hz.

    `least` is mean_s min_k r, `weakest` is min_k mean_s r, and `p5` the 5th percentile of all r. `fairness` is the
    mean over the samples of Jain's index (sum_k r)^2 / (K sum_k r^2), which is 1 for equal rates and 1 / K if one user
    gets all. `site_users` identifies the users of an imported site, as in `Samples`.
    """
    rates = rates.astype(np.float64)
    return UserRates(
        least=measure(Samples(rates.min(1), site_users)),
        weakest=measure(Samples(rates[:, rates.mean(0).argmin()], site_users)),
        p5=_low_quantile(rates, site_users),
        fairness=measure(Samples(_jains_indices(rates), site_users)),
        starved=starves(rates),
    )


def starves(rates: np.ndarray) -> bool:
    """Return whether `[S, K]` rates, in any unit, leave one user almost nothing, or serve one at a time."""
    users = rates.shape[1]
    starves_one_user = rates.mean(0).min() < STARVED_SHARE * rates.mean()
    low_fairness = 1 / users + STARVED_FAIRNESS * (1 - 1 / users)
    return bool(starves_one_user or (users > 1 and _jains_indices(rates).mean() < low_fairness))


def _jains_indices(rates: np.ndarray) -> np.ndarray:
    """Return Jain's index of each sample of `[S, K]` rates, as `[S]`. It is 1 where all rates are 0."""
    samples, users = rates.shape
    numerators = np.square(rates.sum(1))
    denominators = users * np.square(rates).sum(1)
    return np.divide(numerators, denominators, out=np.ones(samples), where=denominators > 0)


def _low_quantile(rates: np.ndarray, site_users: np.ndarray | None) -> Measured:
    """Return the quantile p = LOW_QUANTILE of all `[S, K]` rates, with the interval of order statistics.

    That interval reaches to the farther of the quantiles p ± 1.96 sqrt(p (1 - p) / S). It counts samples, since the
    users of one are not independent. On a site, the margin of p is taken over the users where that is wider.
    """
    margin = Variance(LOW_QUANTILE * (1 - LOW_QUANTILE) / len(rates), math.inf).half_width()
    if site_users is not None:
        shares_below = (rates <= np.quantile(rates, LOW_QUANTILE)).mean(1)
        margin = max(margin, measure(Samples(shares_below, site_users)).ci95)
    levels = [max(0, LOW_QUANTILE - margin), LOW_QUANTILE, min(1, LOW_QUANTILE + margin)]
    low, value, high = np.quantile(rates, levels)
    return Measured(mean=value, ci95=max(value - low, high - value))
