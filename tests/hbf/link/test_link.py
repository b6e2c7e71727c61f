import math

import numpy as np
import pytest
import torch

import hbf
from hbf.link.precoder import beam_rate, discounted_interference, full_power, roughly_limit_power, transmit_power
from hbf.maths import phasor
from hbf.seeds import stream
from tests.hbf import plain

SYSTEM = hbf.System(array=(4, 2), subcarriers=4, users=3, pilots=2, feedback_bits=4)


def random_precoder(samples, system=SYSTEM):
    analog = phasor(7 * torch.rand(samples, system.antennas, system.users))
    return hbf.Precoder(
        analog, torch.randn(samples, system.subcarriers, system.users, system.users, dtype=torch.complex64)
    )


class Scripted(hbf.Method):
    def __init__(self, script, system=SYSTEM):
        super().__init__(system, None)
        self.script = script

    def forward(self, link):
        return self.script(link)


def test_sum_rate_matches_the_formula():
    channels, precoder = hbf.make_channels(SYSTEM, 5), hbf.limit_power(random_precoder(5))
    expected = plain.sum_rate(plain.dense(channels), *(part.numpy() for part in precoder), 0.1)
    np.testing.assert_allclose(hbf.sum_rate(channels, precoder, torch.full((5,), 0.1)), expected, rtol=1e-4)


def test_flat_beams_have_the_rate_of_their_precoder():
    channels, (analog, digital) = hbf.make_channels(SYSTEM, 5), hbf.limit_power(random_precoder(5))
    flat = digital[:, :1].expand_as(digital)
    expected = plain.sum_rate(plain.dense(channels), analog.numpy(), flat.numpy(), 0.1)
    np.testing.assert_allclose(beam_rate(channels, analog @ flat[:, 0], torch.full((5,), 0.1)), expected, rtol=1e-4)


def test_discounted_interference_reaches_sum_rate_but_never_the_scorer():
    system = hbf.System(array=(2, 1), subcarriers=1)
    channels = hbf.DenseChannels(torch.ones(1, 2, 1, 2, dtype=torch.complex64))
    # Each user hears both streams with power 1.
    precoder = hbf.Precoder(channels.h[:, :, 0], torch.eye(2, dtype=torch.complex64)[None, None] / 2)
    noise = torch.tensor([0.1])
    with discounted_interference(torch.tensor(0.25)):
        assert hbf.sum_rate(channels, precoder, noise).item() == pytest.approx(2 * math.log2(1 + 1 / 0.35))
        assert hbf.score(Scripted(lambda link: precoder, system), channels).mean == pytest.approx(
            2 * math.log2(2.1 / 1.1)
        )
    assert hbf.sum_rate(channels, precoder, noise).item() == pytest.approx(2 * math.log2(2.1 / 1.1))


def test_the_rough_power_step_is_the_power_step():
    analog, digital = random_precoder(3)
    digital = digital * torch.tensor([10, 1e-3, 0])[:, None, None, None]
    torch.testing.assert_close(roughly_limit_power(analog, digital), hbf.limit_power(hbf.Precoder(analog, digital)))


def test_the_power_step_only_scales_down():
    analog, digital = random_precoder(3)
    digital = digital * torch.tensor([10, 1e-3, 0])[:, None, None, None]
    limited = hbf.limit_power(hbf.Precoder(analog, digital))
    exact = (analog[:, None] @ limited.digital).abs().square().sum((-2, -1))
    torch.testing.assert_close(exact[0], torch.ones(4))
    torch.testing.assert_close(transmit_power(limited), exact)
    assert torch.equal(limited.digital[1:], digital[1:])


@pytest.mark.parametrize("step", [hbf.limit_power, full_power])
def test_the_power_holds_when_coinciding_beams_cancel_a_huge_digital_precoder(step):
    analog, digital = random_precoder(50)
    analog[..., 1] = analog[..., 0]
    digital[..., 0, :] += 1e4
    digital[..., 1, :] -= 1e4
    sent = analog.numpy().astype(complex)[:, None] @ step(hbf.Precoder(analog, digital)).digital.numpy()
    np.testing.assert_array_less((abs(sent) ** 2).sum((-2, -1)), 1 + 1e-4)
    np.testing.assert_array_less(0.98, (abs(sent) ** 2).sum((-2, -1)))


@pytest.mark.parametrize("duplex", ["fdd", "tdd"])
def test_pilot_noise_has_the_covariance_of_its_duplex(duplex):
    system = hbf.System(duplex=duplex, array=(2, 2), subcarriers=32, users=2, pilots=2, snr_db=3)
    pilots = phasor(2 * torch.rand(system.measurements, 4))
    channels = hbf.make_channels(system, 1000)
    received = hbf.Link(Scripted(None, system), channels, stream(0)).sound(pilots)
    noise = (received - channels.dense() @ pilots.T / 2).flatten(0, 2)
    expected = torch.block_diag(*(rows @ rows.mH / 4 for rows in pilots.split(2 if duplex == "tdd" else 1)))
    torch.testing.assert_close(noise.T @ noise.conj() / len(noise), 10**-0.3 * expected, atol=0.01, rtol=0)


def test_the_interval_is_that_of_the_mean():
    score = hbf.Score(torch.tensor([1.0, 2, 3, 6]))
    assert (score.mean, score.ci95) == pytest.approx((3, 3.182446 * math.sqrt(14 / 3) / 2))
    assert (score - hbf.Score(score.rates - 1)).ci95 == 0


def valid():
    return hbf.limit_power(random_precoder(2))


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (lambda link: valid()._replace(analog=valid().analog * 0.99), "modulus 1"),
        (lambda link: random_precoder(2), "at most 1"),
        (lambda link: valid()._replace(analog=None), "analog precoder must be"),
        (lambda link: valid()._replace(digital=valid().digital[:, :1]), "digital precoder must be"),
        (lambda link: tuple(valid()), "hbf.Precoder"),
        (lambda link: link.sound(torch.ones(3, 8, dtype=torch.complex64)), "3 pilot rows"),
        (lambda link: link.sound(torch.full((2, 8), 2 + 0j)), "modulus 1"),
        (lambda link: [link.feed_back(torch.ones(2, 3, 3)) for _ in range(2)], "6 bits"),
        (lambda link: link.feed_back(torch.full((2, 3, 4), 0.5)), r"-1 or \+1"),
        (lambda link: link.perfect_csi(), "perfect_csi = True"),
    ],
)
def test_the_scorer_rejects_a_method_that_breaks_a_limit(script, message):
    with pytest.raises(hbf.ConstraintError, match=message):
        hbf.score(Scripted(script), hbf.make_channels(SYSTEM, 2))


def test_the_scorer_rejects_phases_off_the_grid_and_nan():
    channels = hbf.make_channels(SYSTEM, 2)
    with pytest.raises(hbf.ConstraintError, match="2-bit grid"):
        hbf.score(Scripted(lambda link: valid(), SYSTEM.model_copy(update={"phase_bits": 2})), channels)
    with pytest.raises(hbf.DivergedError):
        hbf.score(Scripted(lambda link: valid()._replace(digital=valid().digital * math.nan)), channels)


def test_what_scoring_gives_to_a_hook_or_a_caller_can_be_trained_on():
    network = hbf.make_network(SYSTEM, name="equivariant")
    channels = hbf.make_channels(SYSTEM, 4)
    precoder, score = hbf.precode(network, channels)
    kept = [precoder.digital, score.rates]
    network.feedback.trunk.register_forward_hook(lambda _layer, _inputs, output: kept.append(output))
    hbf.score(network, channels)
    assert len(kept) > 2
    assert not any(tensor.is_inference() for tensor in kept)
