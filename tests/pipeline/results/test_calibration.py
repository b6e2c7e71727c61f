"""The intervals against closed forms, and a short run of the simulation whose full table is in the docs."""

import math

import numpy as np
import pytest
from scipy import stats

from benchmarks import calibration
from benchmarks.calibration import ADAPTIVE, claims_anything, effects_held, gains, gaps_held, rates_held, simulate
from benchmarks.simulated_studies import World, check_everything
from pipeline.results.statistics import Samples, Variance, measure, sampling_variance
from pipeline.results.verdicts import RISK_SHARES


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


@pytest.mark.parametrize("samples", [2, 4, 8])
def test_a_small_test_set_gets_students_interval(samples):
    values = np.random.default_rng(0).normal(size=samples)
    _, high = stats.t.interval(0.95, samples - 1, scale=stats.sem(values))
    assert measure(Samples(values)).ci95 == pytest.approx(high)


def test_the_effects_are_decided_as_benjamini_and_hochberg_decide():
    """With seeds that spread so widely, the samples hardly count."""
    world = World(calibration.SIX_WIDTHS | calibration.snr_curve(4), lambda result: 1500 * width_of(result), spread=10)
    random = np.random.default_rng(0)
    counts = set()
    for _ in range(10):
        answer = world.answer(random)
        contrasts = [finding.comparison.contrast for finding in answer.effects]
        variances = [contrast.over_seeds for contrast in contrasts]
        ratios = [abs(item.mean) / math.sqrt(part.value) for item, part in zip(contrasts, variances, strict=True)]
        chances = 2 * stats.t.sf(ratios, [variance.freedom for variance in variances])
        share = RISK_SHARES["effects"] / (RISK_SHARES["effects"] + RISK_SHARES["rankings"])
        expected = stats.false_discovery_control(chances) < 0.05 * share
        assert [finding.comparison.decided for finding in answer.effects] == list(expected)
        counts.add(expected.sum())
    assert len(counts) > 3


def width_of(result):
    return result.model.settings["network.width"]


def test_an_interval_leaves_out_zero_exactly_when_it_is_decided_and_a_pair_has_one_verdict():
    world = World(calibration.THREE_VARIANTS | {"margin": 0.6}, gains(0.4, baseline=0.2))
    verdicts = set()
    random = np.random.default_rng(0)
    for answer in (world.answer(random) for _ in range(5)):
        for comparison, _ in check_everything(answer, world.truth):
            assert comparison.decided == (abs(comparison.difference.mean) > comparison.difference.ci95)
            verdicts.add(comparison.verdict)
        for finding in (*answer.gaps, *answer.effects):
            ours, theirs = finding.pairs[0]
            assert answer.judge.lead(theirs, ours).difference.ci95 == pytest.approx(finding.comparison.difference.ci95)
    assert verdicts == {"gains", "loses", "level", "undecided"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "options", "studies"),
    [
        ("TWO_WIDTHS", {"unequal": True}, 1000),
        ("TWO_WIDTHS", {"repeats": ADAPTIVE}, 200),
        ("BEST_OF_12", {"unequal": True}, 400),
        ("SIX_WIDTHS", {}, 400),
    ],
    ids=str,
)
def test_a_study_without_an_effect_seldom_claims_one(design, options, studies):
    """The draws are fixed, so the share itself is held to the limit."""
    (claims,) = simulate(World(getattr(calibration, design), **options), [claims_anything], studies)
    assert claims.mean() <= 0.07


@pytest.mark.slow
def test_a_gap_to_the_baseline_is_found_with_intervals_that_hold():
    design = calibration.CHAIN | calibration.EIGHT_CELLS | calibration.snr_curve(4)
    measures = [calibration.gaps_found, gaps_held, effects_held, rates_held, calibration.false_share]
    found, *held, false = simulate(World(design, gains(0.8, 0.4, 0.4, baseline=1.1)), measures, 80).mean(1)
    assert found > 0.7
    assert min(held) > 0.92
    assert false < 0.05


def test_intervals_hold_on_a_site_of_70_users():
    world = World(calibration.TWO_WIDTHS | calibration.CHAIN, gains(0.4), spread=0.02, site_users=70)
    assert simulate(world, [effects_held, gaps_held, rates_held], 200).mean(1).min() > 0.92
