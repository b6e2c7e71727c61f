"""The spread between a model's seeds, steadied by that of the other models.

Three seeds say little of one model's variance, but a study has many models. Each variance is moderated toward the
others', and the more so the more alike they are (G. K. Smyth, Stat. Appl. Genet. Mol. Biol. 3(1), 2004).
"""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, polygamma

from pipeline.common.text import grouped
from pipeline.results.description import Method
from pipeline.results.statistics import Variance
from pipeline.results.summary import Result, rivals_by_condition

LEAST_OWN_POOL = 4
"""A method with so many independent models in a test condition borrows from those alone."""
CAUTION = 1.0
"""So many degrees of freedom are not borrowed, which leaves none where the spreads differ widely. A winner is then
mostly one of the models that spread most, and would seem steadier than it is."""

_PRIOR_FREEDOMS = np.geomspace(0.1, 200, 200)
_LOG_VARIANCES = polygamma(1, _PRIOR_FREEDOMS / 2)
"""Under a prior with each of those degrees of freedom, this is the variance of the log of the true variances."""


class Spread(NamedTuple):
    """The moderated variance of one seed's mean rate."""

    variance: Variance
    pool: Hashable
    evidence: float
    """The degrees of freedom of the whole pool, which no sum of its models can exceed."""


def moderated_spreads(results: Iterable[Result]) -> dict[Result, Spread]:
    """Return (d0 s0^2 + d s^2) / (d0 + d), with d0 + d degrees of freedom, for each model that can borrow.

    Here s^2 is the model's own variance with d degrees of freedom, s0^2 the mean of its pool in that test
    condition, and d0 is fitted to all conditions. A model that lost a seed, or whose seeds are all the same, is not
    like the others and stays by itself.
    """
    variances = {result: _own_variance(result) for result in results if len(result.seeds) > 1 and not result.lost}
    spreads: dict[Result, Spread] = {}
    for method, members in _pools([result for result in variances if variances[result].value]).items():
        by_condition = rivals_by_condition(members)
        pools = {condition: [variances[item] for item in _independent(own)] for condition, own in by_condition.items()}
        pools = {condition: pool for condition, pool in pools.items() if len(pool) > 1}
        likeness = _prior_freedom(list(pools.values())) if pools else 0
        for condition, pool in pools.items():
            evidence = sum(variance.freedom for variance in pool)
            pooled = sum(variance.freedom * variance.value for variance in pool) / evidence
            for result in by_condition[condition]:
                value, freedom = variances[result]
                borrowed = min(likeness, max(0, evidence - freedom))
                moderated = Variance((borrowed * pooled + freedom * value) / (borrowed + freedom), borrowed + freedom)
                spreads.setdefault(result, Spread(moderated, (method, condition), evidence))
    return spreads


def _pools(results: list[Result]) -> dict[Method | None, list[Result]]:
    """Return the results of each method that has enough models of its own, and after them all results, under None."""
    pools: dict[Method | None, list[Result]] = {}
    for method, own in grouped(results, lambda result: result.model.method).items():
        if len(_independent(own)) >= LEAST_OWN_POOL:
            pools[method] = own
    return pools | {None: results}


def _own_variance(result: Result) -> Variance:
    of_mean = Variance.of_mean(result.seed_means.values())
    return Variance(len(result.seeds) * of_mean.value, of_mean.freedom)


def _independent(results: list[Result]) -> list[Result]:
    """Return one result for each first training, since its stages share its luck."""
    return [first for first, *_ in grouped(results, lambda result: result.model.luck).values()]


def _prior_freedom(pools: list[list[Variance]]) -> float:
    """Return d0, less `CAUTION`, from how much the variances within each of the `pools` differ.

    With e = log s^2 - psi(d / 2) + log(d / 2), where psi is the digamma function, the variance of e less the mean of
    psi'(d / 2) estimates psi'(d0 / 2).
    """
    excesses = []
    for pool in pools:
        values, freedoms = np.array(pool).T
        logs = np.log(values) - digamma(freedoms / 2) + np.log(freedoms / 2)
        excesses.append(logs.var(ddof=1) - polygamma(1, freedoms / 2).mean())
    excess = np.average(excesses, weights=[len(pool) - 1 for pool in pools])
    return max(0.0, float(np.interp(-excess, -_LOG_VARIANCES, _PRIOR_FREEDOMS)) - CAUTION)
