"""Each impairment against a closed form, and that every use of a link applies it."""

import math

import numpy as np
import pytest
import torch
from scipy import special, stats

import hbf
from hbf.estimation.array_response import estimate_response
from hbf.link.link import channels_at_data
from hbf.maths import phasor, power
from hbf.seeds import stream
from hbf.settings.network import NETWORKS
from hbf.settings.training import Training
from hbf.training.trainer import Trainer

SMALL = hbf.System(array=(4, 4), subcarriers=4, pilots=4, feedback_bits=12)
AHEAD = {"paths": 1, "azimuth_deg": [0, 0], "elevation_deg": [0, 0]}
EVERYTHING = {"array_phase_deg": 20, "array_gain_db": 1, "feedback_error": 0.1, "jitter_deg": 2, "aging": 0.1}


def link_over(channels, system=SMALL, seed=0):
    return hbf.Link(hbf.make_baseline(system), channels, stream(seed))


def responses(system=SMALL, samples=1, **impairments):
    """Each sample's factors `[S, M]`, as its channel shows them."""
    ideal = hbf.make_channels(system, samples, **AHEAD)
    return (hbf.impair(ideal, **impairments).dense() / ideal.dense())[:, 0, 0]


def test_no_impairment_leaves_the_channels_as_they_are():
    channels = hbf.make_channels(SMALL, 4)
    assert hbf.impair(channels, array_seed=3, aging=0) is channels
    assert channels_at_data(link_over(channels)) is channels


def test_array_errors_have_their_laws_and_keep_the_power():
    (response,) = responses(hbf.System(array=(32, 32), subcarriers=1), array_phase_deg=20, array_gain_db=1.5)
    gain_db = 20 * response.abs().log10()
    assert stats.kstest(response.angle().rad2deg(), stats.norm(0, 20).cdf).pvalue > 0.001
    assert stats.kstest(gain_db - gain_db.mean(), stats.norm(0, 1.5).cdf).pvalue > 0.001
    assert power(response).mean() == pytest.approx(1, abs=1e-5)


def test_the_array_seed_alone_chooses_the_array():
    first, second = (responses(array_phase_deg=20, array_seed=seed)[0] for seed in (3, 4))
    torch.testing.assert_close(responses(samples=5, array_phase_deg=20, array_seed=3, seed=9), first.expand(5, -1))
    mixed = responses(samples=400, array_phase_deg=20, array_seed={"values": [3, 4], "weights": [3, 1]})
    is_first, is_second = ((mixed - array).abs().amax(-1) < 1e-5 for array in (first, second))
    assert (is_first ^ is_second).all()
    assert is_first.float().mean() == pytest.approx(0.75, abs=0.07)


def test_phase_errors_cost_an_ideal_beam_the_gain_of_ruzes_formula():
    gains = power(responses(samples=2000, array_phase_deg=30, array_seed={"min": 0, "max": 999}).mean(-1))
    coherent = math.exp(-(math.radians(30) ** 2))
    assert gains.mean() == pytest.approx(coherent + (1 - coherent) / 16, abs=0.01)


def test_pilots_and_data_pass_through_the_same_array():
    channels = hbf.impair(hbf.make_channels(SMALL, 8), array_phase_deg=20, array_gain_db=1)
    for settings in ({"csi": "delay-angle"}, {"precoder": "mo"}):
        chain = hbf.make_baseline(SMALL, **settings)
        dense = hbf.score(chain, hbf.DenseChannels(channels.dense()))
        torch.testing.assert_close(hbf.score(chain, channels).rates, dense.rates, atol=0.02, rtol=0)


def test_feedback_bits_flip_independently_at_their_rate():
    sent = torch.randn(4000, 2, 12).sign()
    link = link_over(hbf.impair(hbf.make_channels(SMALL, 4000), feedback_error=0.1))
    errors = (link.feed_back(sent) != sent).sum((1, 2))
    np.testing.assert_allclose(errors.bincount()[:6] / 4000, stats.binom.pmf(range(6), 24, 0.1), atol=0.02)


def test_a_mix_is_drawn_for_each_sample():
    link = link_over(hbf.impair(hbf.make_channels(SMALL, 2000), feedback_error={"values": [0, 0.5]}))
    assert (link.feed_back(torch.ones(2000, 2, 12)) == 1).flatten(1).all(1).float().mean() == pytest.approx(
        0.5, abs=0.04
    )


@pytest.mark.parametrize("aging", [0.05, 0.3, 0.6])
def test_an_aged_channel_keeps_the_correlation_j0(aging):
    channels = hbf.make_channels(SMALL, 4000, paths=4)
    link = link_over(hbf.impair(channels, aging=aging))
    before, after = link.perfect_csi().dense(), channels_at_data(link).dense()
    assert torch.equal(before, channels.dense())
    assert (before.conj() * after).mean().item() == pytest.approx(special.j0(2 * math.pi * aging), abs=0.03)


def test_jitter_costs_a_beam_the_gain_of_a_gaussian_pointing_error():
    system = hbf.System(users=1, subcarriers=1, snr_db=0)
    channels = hbf.make_channels(system, 8000, **AHEAD)
    rates = hbf.score(hbf.make_baseline(system), hbf.impair(channels, jitter_deg=4)).rates
    gains = (2**rates - 1) / (64 * power(channels.gain).flatten())
    lags = np.subtract.outer(np.arange(8), np.arange(8))
    along_one_axis = np.exp(-((math.pi * math.radians(4) * lags) ** 2) / 2).mean()
    assert gains.mean() == pytest.approx(along_one_axis**2, abs=0.01)


def test_jitter_is_one_rotation_of_all_users_about_the_centre_of_the_array():
    system = hbf.System(array=(3, 5), subcarriers=4)
    before = hbf.make_channels(system, 50, azimuth_deg=[-40, 40], elevation_deg=[-40, 40])
    after = channels_at_data(link_over(hbf.impair(before, jitter_deg=8), system))

    def cosines(paths):
        vectors = torch.stack([(1 - paths.u**2 - paths.v**2).sqrt(), paths.u, paths.v], -1).flatten(1, 2)
        return vectors @ vectors.mT

    assert (after.u - before.u).abs().mean() > 0.05
    torch.testing.assert_close(cosines(after), cosines(before), atol=1e-5, rtol=0)
    torch.testing.assert_close(after.dense()[..., 7], before.dense()[..., 7], atol=1e-4, rtol=0)


def test_all_methods_meet_the_same_errors_and_the_noise_of_an_ideal_link():
    ideal = hbf.make_channels(SMALL, 16)
    impaired = hbf.impair(ideal, feedback_error=0.3, jitter_deg=2, aging=0.1)
    busy, idle = link_over(impaired), link_over(impaired)
    pilots, bits = phasor(torch.randn(4, 16)), torch.ones(16, 2, 12)
    assert torch.equal(busy.sound(pilots), link_over(ideal).sound(pilots))
    assert torch.equal(busy.feed_back(bits)[..., :5], idle.feed_back(bits[..., :5]))
    assert torch.equal(channels_at_data(busy).dense(), channels_at_data(idle).dense())
    assert not torch.equal(channels_at_data(link_over(impaired, seed=1)).dense(), channels_at_data(idle).dense())


@pytest.mark.parametrize("name", ["paper", "structured", "equivariant"])
@pytest.mark.parametrize("key", EVERYTHING)
def test_training_meets_each_impairment(name, key):
    def first_loss(channels):
        torch.manual_seed(0)
        network = NETWORKS.parse({"name": name, "width": 0.05}).build(SMALL)
        return Trainer(network, Training(precision="fp32"), 1).train_epoch([channels])

    channels = hbf.make_channels(SMALL, 16)
    assert abs(first_loss(hbf.impair(channels, **{key: EVERYTHING[key]})) - first_loss(channels)) > 1e-4


def test_calibration_meets_the_errors_of_the_link():
    system = SMALL.model_copy(update={"feedback_bits": 60, "snr_db": 20.0})
    chain, channels = (
        hbf.make_baseline(system, feedback="nr-etype2", combination=6, subbands=4),
        hbf.make_channels(system, 256),
    )
    ideal = chain.calibrate(channels)["loading"]
    assert chain.calibrate(hbf.impair(channels, jitter_deg=10))["loading"] > ideal


@pytest.mark.parametrize("channel", [{}, {"model": "cluster"}])
def test_blind_calibration_finds_the_array(channel):
    system, errors = hbf.System(subcarriers=8), {"array_phase_deg": 40, "array_gain_db": 2}
    found = estimate_response(hbf.impair(hbf.make_channels(system, 1024, **channel), **errors), system.array)
    ratio = (found / responses(system, **errors)[0]).numpy()
    phase = np.angle(ratio / ratio.mean())
    ramps = np.array([(1, y, z) for y in range(8) for z in range(8)])
    assert np.std(phase - ramps @ np.linalg.lstsq(ramps, phase)[0]) < math.radians(1.5)
    np.testing.assert_allclose(abs(ratio), 1, atol=0.04)


@pytest.mark.parametrize(
    "settings", [{"csi": "delay-angle", "precoder": "ts"}, {"csi": "sw-omp"}, {"feedback": "nr-type1"}], ids=str
)
def test_a_calibrated_chain_wins_back_what_the_array_costs(settings):
    system = hbf.System(array=(4, 4), subcarriers=8)
    validation, test = (hbf.make_channels(system, 256, seed) for seed in (1, 2))

    def rate(phase_deg, **more):
        chain = hbf.make_baseline(system, **settings, **more)
        chain.calibrate(hbf.impair(validation, array_phase_deg=phase_deg))
        return hbf.score(chain, hbf.impair(test, array_phase_deg=phase_deg)).mean

    ideal = rate(0)
    assert rate(40) < ideal - 0.5
    assert rate(40, calibrate_array=True) == pytest.approx(ideal, abs=0.15)


def test_what_cannot_be_impaired_is_refused():
    channels = hbf.make_channels(SMALL, 2)
    with pytest.raises(hbf.InputError, match="need channels with paths"):
        hbf.impair(hbf.DenseChannels(channels.dense()), aging=0.1)
    with pytest.raises(hbf.InputError, match="impaired already"):
        hbf.impair(hbf.impair(channels, aging=0.1), jitter_deg=1)
    with pytest.raises(ValueError, match="Did you mean 'jitter_deg'"):
        hbf.impair(channels, jitter=1)
