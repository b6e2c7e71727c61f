"""The intervals against closed forms, and a short run of the simulation whose full table is in the docs."""

import math

import numpy as np
import pytest
from scipy import stats

from benchmarks import calibration
from benchmarks.calibration import ADAPTIVE, World, all_findings_hold, claims_anything, rates_held, simulate
from pipeline.results.statistics import Samples, Variance, sampling_variance


def test_one_variance_gives_students_interval():
    values = [1.0, 2.0, 4.5]
    _, high = stats.t.interval(0.99, 2, scale=stats.sem(values))
    assert Variance.of_sum([Variance.of_mean(values)]).half_width(0.01) == pytest.approx(high)


def test_alike_variances_add_their_freedom_and_a_dominant_one_keeps_its_own():
    assert Variance.of_sum([Variance(1, 2)] * 8) == (8, 16)
    assert Variance.of_sum([Variance(1e6, 2), *[Variance(1, 2)] * 7]).freedom == pytest.approx(2, abs=1e-3)
    assert Variance.of_sum([Variance(0, 2)]).half_width() == 0


@pytest.mark.parametrize("group", [1, 2, 4])
def test_on_a_site_the_variance_is_that_of_the_mean_over_its_users(group):
    """Each sample is the sum of its users' own rates, so its mean is K times theirs."""
    random = np.random.default_rng(0)
    of_users = random.normal(size=120)
    users = np.concatenate([random.permutation(120) for _ in range(400)]).reshape(-1, group)
    found = sampling_variance([Samples(of_users[users].sum(1), users)])
    assert math.sqrt(found.value) == pytest.approx(group * stats.sem(of_users), rel=0.03)


def test_users_that_never_come_again_give_the_plain_interval():
    values = np.random.default_rng(0).normal(size=500)
    found = sampling_variance([Samples(values, np.arange(1000).reshape(500, 2))])
    assert math.sqrt(found.value) == pytest.approx(stats.sem(values), rel=1e-3)


def at_most(share, outcomes):
    """Return whether so many outcomes are plausible if their true share is at most `share`."""
    return stats.binomtest(int(outcomes.sum()), len(outcomes), share, alternative="greater").pvalue > 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "repeats", "studies"),
    [
        ("TWO_WIDTHS", 3, 300),
        ("TWO_WIDTHS", ADAPTIVE, 150),
        ("BEST_OF_12", 3, 100),
        ("SIX_WIDTHS", 3, 100),
    ],
    ids=str,
)
def test_a_study_without_an_effect_seldom_claims_one(design, repeats, studies):
    (claims,) = simulate(World(getattr(calibration, design), repeats), [claims_anything], studies)
    assert at_most(0.05, claims)


@pytest.mark.slow
def test_the_quickstarts_grid_finds_an_effect_with_intervals_that_hold():
    world = World(calibration.QUICKSTART, effect=0.4)
    held, rates, found = simulate(world, [all_findings_hold, rates_held, calibration.width_found], 40)
    assert at_most(0.05, 1 - held)
    assert rates.mean() > 0.92
    assert found.mean() > 0.7  # 40 studies know it to about 0.08


def test_intervals_hold_on_a_site_of_70_users():
    world = World(calibration.TWO_WIDTHS | calibration.CHAIN, effect=0.4, spread=0.02, site_users=70)
    held, rates = simulate(world, [all_findings_hold, rates_held], 200)
    assert at_most(0.05, 1 - held)
    assert rates.mean() > 0.92
