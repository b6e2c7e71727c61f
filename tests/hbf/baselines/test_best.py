"""`best`, the contest by which it chooses, and the loading of a fixed chain."""

import pytest
import torch

import hbf
from hbf.baselines.contest import ROUND_ENDS, Contest
from hbf.link.metrics import min_rate, total_rate

SMALL = {"array": (4, 4), "subcarriers": 8, "pilots": 4, "feedback_bits": 16}
STRONG = {"csi": "delay-angle", "pilots": "designed", "feedback": "relative", "precoder": "ascent"}

pytestmark = pytest.mark.usefixtures("short_design")


def calibrated(system, validation, metric=total_rate, **settings):
    method = hbf.make_baseline(system, **settings)
    return method, method.calibrate(validation, metric)


def contest_of(means, spread):
    """Return the winner among candidates with these true means, and the samples that each was given."""
    system = hbf.System(array=(2, 1), subcarriers=1)
    contest = Contest(hbf.make_baseline(system), hbf.make_channels(system, ROUND_ENDS[-1]), total_rate)
    spent = [0] * len(means)

    def values(candidate, batch):
        samples = len(contest.link(batch).noise)
        spent[candidate] += samples
        return means[candidate] + spread * torch.randn(samples)

    return contest.winner(range(len(means)), values), spent


def test_a_contest_finds_a_small_lead_and_spends_little_on_the_hopeless():
    outcomes = [contest_of([5, 10, 10.3, 10], spread=1) for _ in range(40)]
    assert sum(winner == 2 for winner, _ in outcomes) >= 38
    assert {spent[0] for _, spent in outcomes} == {ROUND_ENDS[0]}


@pytest.mark.parametrize(("means", "winner"), [([10, 10.005], 0), ([10, 10.05], 1), ([-10, -9.995], 0), ([-10, -9], 1)])
def test_the_first_candidate_wins_a_tie(means, winner):
    assert contest_of(means, spread=0) == (winner, [ROUND_ENDS[0]] * 2)


def test_ascent_with_its_own_loading_is_no_worse_than_pca_at_low_snr():
    system = hbf.System(**SMALL, snr_db=-10)
    validation, test = (hbf.make_channels(system, 256, paths=6, seed=seed) for seed in (1, 2))
    ascent, choices = calibrated(system, validation, **STRONG)
    pca, _ = calibrated(system, validation, **STRONG | {"precoder": "pca"})
    lead = hbf.score(ascent, test) - hbf.score(pca, test)
    assert lead.mean > -lead.ci95
    assert choices["loading"] <= 1


@pytest.mark.slow
@pytest.mark.parametrize(("system", "channel"), [({"snr_db": 0}, {"paths": 4}), ({"duplex": "tdd"}, {"paths": 3})])
def test_best_keeps_up_with_fixed_chains_and_keeps_to_its_link(system, channel):
    system = hbf.System(**SMALL | system)
    validation, test = (hbf.make_channels(system, 512, seed=seed, **channel) for seed in (1, 2))
    best, _ = calibrated(system, validation, name="best")
    assert not best.perfect_csi
    rate = hbf.score(best, test)
    link = {"feedback": "perfect"} if system.duplex == "tdd" else {}
    for keys in ({}, {"max_paths": 1}, {"csi": "sw-omp", "precoder": "pca"}):
        lead = rate - hbf.score(calibrated(system, validation, **STRONG | link | keys)[0], test)
        assert lead.mean + lead.ci95 > -0.02 * rate.mean


def test_what_best_says_it_chose_is_what_it_does(monkeypatch, few_iterations):
    monkeypatch.setattr("hbf.baselines.best.PRIORS", ("channel",))
    system = hbf.System(**SMALL)
    validation, test = (hbf.make_channels(system, 64, seed=seed) for seed in (1, 2))
    best, choices = calibrated(system, validation, name="best")
    assert choices["feedback"] != "perfect"
    keys = {key: choices[key] for key in ("csi", "pilots", "prior", "max_paths", "calibrate_array", "feedback")}
    same, _ = calibrated(system, validation, **keys)
    same.precoding = same.precoding._replace(**{key: choices[key] for key in ("precoder", "digital", "loading")})
    assert torch.equal(hbf.score(best, test).rates, hbf.score(same, test).rates)


@pytest.mark.parametrize("phase_deg", [0, 40])
def test_best_calibrates_only_an_array_with_errors(phase_deg, few_iterations):
    system = hbf.System(**SMALL, duplex="tdd")
    validation = hbf.impair(hbf.make_channels(system, 256, paths=1), array_phase_deg=phase_deg)
    assert calibrated(system, validation, name="best")[1]["calibrate_array"] == bool(phase_deg)


@pytest.mark.slow
def test_best_goes_by_the_metric(few_iterations):
    """At a low SNR the sum rate is highest when the weaker user is dropped, which makes the least rate 0."""
    system = hbf.System(**SMALL, duplex="tdd", snr_db=0)
    gains = torch.tensor([1, 0.2])[:, None, None]
    validation, test = (gains * hbf.make_channels(system, 128, paths=1, seed=seed).dense() for seed in (1, 2))
    for_sum, for_least = (
        hbf.score(calibrated(system, validation, metric, name="best")[0], test) for metric in (total_rate, min_rate)
    )
    assert for_sum.mean > for_least.mean
    assert for_least.user_rates.amin(-1).mean() > 1.5 * for_sum.user_rates.amin(-1).mean()


def test_best_must_be_calibrated_first_on_enough_samples():
    system = hbf.System(**SMALL)
    best = hbf.make_baseline(system, name="best")
    with pytest.raises(hbf.InputError, match="calibrate"):
        hbf.score(best, hbf.make_channels(system, 2))
    with pytest.raises(hbf.InputError, match="at least 2 validation samples"):
        best.calibrate(hbf.make_channels(system, 1))


def test_best_takes_no_key_of_a_chain():
    with pytest.raises(hbf.InputError, match="precoder: unknown key"):
        hbf.make_baseline(hbf.System(), name="best", precoder="mo")
