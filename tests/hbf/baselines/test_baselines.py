import functools
import itertools
import math
from typing import get_args

import numpy as np
import pytest
import torch

import hbf
from hbf.estimation import sw_omp
from hbf.estimation.delay_angle import estimate_paths
from hbf.estimation.dictionary import Dictionary, whiten
from hbf.estimation.pilots import _design, random_phases
from hbf.feedback.allocation import best_allocation
from hbf.feedback.base import Calibration, Feedback
from hbf.feedback.quantizers import lloyd_max, pack, unpack
from hbf.feedback.relative import RelativeFeedback
from hbf.feedback.schemes import SCHEMES, feedback_scheme
from hbf.maths import phasor
from hbf.precoding.analog import digital_target, pca
from hbf.precoding.digital import complete
from hbf.precoding.manifold import manifold
from hbf.precoding.nulling import nulling_step
from hbf.seeds import stream
from hbf.settings.baseline import Classical

REFERENCE = hbf.System()
NOISE = torch.full((64,), 0.1)


def rate(samples=512, system=REFERENCE, **settings):
    method = hbf.make_baseline(system, **settings)
    method.calibrate(hbf.make_channels(system, 2048, seed=1))
    return hbf.score(method, hbf.make_channels(system, samples))


def test_pca_with_rzf_meets_the_reference():
    assert rate(20_480).mean == pytest.approx(14.74, abs=0.1)


@pytest.mark.slow
def test_fully_digital_rzf_meets_the_reference():
    assert rate(8192, precoder="digital").mean == pytest.approx(15.70, abs=0.1)


@pytest.mark.parametrize("precoder", ["pca", "mo", "ascent", "digital"])
def test_one_user_on_one_path_gets_the_full_array_gain(precoder):
    system = hbf.System(users=1)
    channels = hbf.make_channels(system, 16, paths=1)
    expected = torch.log2(1 + 10 * 64 * channels.gain.abs().flatten() ** 2)
    torch.testing.assert_close(
        hbf.score(hbf.make_baseline(system, precoder=precoder), channels).rates, expected, atol=2e-3, rtol=0
    )


def test_rzf_matches_a_plain_version_and_zf_leaves_no_interference():
    channels = hbf.make_channels(REFERENCE, 64)
    analog = pca(channels, REFERENCE)
    f, h = analog[0].numpy().astype(complex), channels.dense()[0, :, 5].numpy()
    e = h.conj() @ f
    d = np.linalg.solve(e.conj().T @ e + 0.2 * f.conj().T @ f, e.conj().T)
    d /= np.linalg.norm(f @ d, axis=0) * math.sqrt(2)
    np.testing.assert_allclose(complete(analog, channels, NOISE, "rzf").digital[0, 5], d, atol=1e-5)
    received = abs(e @ complete(analog, channels, NOISE, "zf").digital[0, 5].numpy())
    assert max(received[0, 1], received[1, 0]) < 1e-3 * received.diagonal().min()


def test_wmmse_never_loses_to_rzf_and_parts_identical_users():
    h = hbf.make_channels(REFERENCE, 64).dense()
    h[0, 1] = h[0, 0]
    channels = hbf.DenseChannels(h)
    rzf, wmmse = (
        hbf.sum_rate(channels, complete(pca(channels, REFERENCE), channels, NOISE, stage), NOISE)
        for stage in ("rzf", "wmmse")
    )
    assert (wmmse >= rzf - 1e-3).all()
    assert wmmse[0] > 2 >= rzf[0]


def test_manifold_optimisation_lowers_its_objective():
    channels = hbf.make_channels(REFERENCE, 64)
    target = digital_target(channels, NOISE).mT
    before, after = (
        (target - f @ torch.linalg.pinv(f) @ target).abs().square().sum((1, 2))
        for f in (pca(channels, REFERENCE), manifold(channels, NOISE, REFERENCE))
    )
    assert (after <= before + 1e-3).all()
    assert after.mean() < 0.97 * before.mean()


def test_the_precoders_rank_as_expected():
    digital, ascent, mo, sparse, two_stage = (
        rate(128, precoder=name).mean for name in ("digital", "ascent", "mo", "ss", "ts")
    )
    assert digital > ascent > mo > max(sparse, two_stage)
    assert min(sparse, two_stage) > mo - 0.5


def sensing_of(system):
    pilots = phasor(random_phases(system))
    return pilots, *whiten(pilots, system)


def test_whitening_makes_tdd_noise_white():
    system = hbf.System(duplex="tdd", array=(2, 2), pilots=2)
    pilots, whitener, _ = sensing_of(system)
    covariance = torch.block_diag(*(rows @ rows.mH / 4 for rows in pilots.split(2)))
    torch.testing.assert_close(whitener @ covariance @ whitener.mH, torch.eye(4) + 0j, atol=1e-4, rtol=0)


@pytest.mark.parametrize("pilots", ["random", "designed"])
def test_the_pilot_seed_chooses_the_pilots(pilots, monkeypatch):
    monkeypatch.setattr("hbf.estimation.pilots.DESIGN_STEPS", 2)
    monkeypatch.setattr("hbf.estimation.pilots._design", functools.cache(_design.__wrapped__))
    default, zero, one, one_again, two = (
        hbf.make_baseline(REFERENCE, csi="sw-omp", pilots=pilots, **seed).pilots
        for seed in ({}, {"pilot_seed": 0}, {"pilot_seed": 1}, {"pilot_seed": 1}, {"pilot_seed": 2})
    )
    assert torch.equal(default, zero)
    assert torch.equal(one, one_again)
    for first, second in itertools.combinations((zero, one, two), 2):
        assert (first.conj() * second).mean().abs() < 0.15  # independent phases give about 1 / sqrt(512)


def test_the_default_pilots_are_those_of_stored_results():
    expected = phasor(2 * math.pi * torch.rand(8, 64, generator=stream("pilots")))
    assert torch.equal(hbf.make_baseline(REFERENCE, csi="sw-omp").pilots, expected)


def test_perfect_csi_refuses_a_pilot_seed():
    with pytest.raises(ValueError, match="pilot_seed: perfect CSI uses no pilots"):
        hbf.make_baseline(REFERENCE, pilot_seed=1)


def two_paths(u, v):
    gain = torch.tensor([[[1 + 0.5j, -0.6j]]])
    return hbf.PathChannels(gain, torch.tensor([[u]]), torch.tensor([[v]]), torch.tensor([[[3.3, 17.8]]]), (8, 8), 32)


def test_sw_omp_recovers_paths_on_its_grid():
    truth, (_, _, sensing) = two_paths([0.25, -0.5], [0.125, 0.625]), sensing_of(hbf.System(pilots=24))
    atoms = sw_omp.sw_omp(truth.project(sensing), torch.tensor([1e-4]), Dictionary(sensing, (8, 8), 16), 8)
    torch.testing.assert_close(sw_omp.as_channels(*atoms, (8, 8)).dense(), truth.dense(), atol=1e-3, rtol=0)
    torch.testing.assert_close(sw_omp.as_paths(*atoms, (8, 8)).delay, truth.delay, atol=0.01, rtol=0)


def test_delay_angle_finds_paths_off_the_grid_and_counts_them():
    truth, (_, _, sensing) = two_paths([0.2371, -0.5113], [0.1099, 0.6402]), sensing_of(REFERENCE)
    received = truth.project(sensing) + 0.03 * torch.randn(1, 1, 32, 8, dtype=torch.complex64)
    found = estimate_paths(received, torch.tensor([0.03**2]), Dictionary(sensing, (8, 8)), 8)
    assert (found.gain != 0).sum() == 2
    torch.testing.assert_close(
        found.strongest(2).directions, truth.directions, atol=2e-3, rtol=0
    )  # the grid's step is 0.03


def test_lloyd_max_finds_the_tabulated_gaussian_levels():
    samples = torch.randn(400_000)
    for bits, levels in ((1, [0.798]), (2, [0.453, 1.510]), (3, [0.245, 0.756, 1.344, 2.152])):
        np.testing.assert_allclose(lloyd_max(samples, bits)[2 ** (bits - 1) :], levels, atol=0.03)


def test_integers_survive_as_bits():
    widths = [3, 0, 12, 1]
    indices = [torch.randint(2**width, (5, 2)) for width in widths]
    bits = pack(indices, widths)
    assert bits.shape == (5, 2, 16)
    assert all(map(torch.equal, unpack(bits, widths), indices))


def test_relative_feedback_keeps_all_but_the_common_delay_and_phase():
    truth = hbf.make_channels(REFERENCE, 200)
    feedback = RelativeFeedback(hbf.System(feedback_bits=200), Classical())
    feedback.fit(Calibration(truth, truth, sum_rate=lambda _: 0))
    feedback.allocation = (24, 10, 0, 0, 24, 10, 16, 10)
    h, rebuilt = truth.dense(), feedback.decode(feedback.encode(truth)).dense()
    alignment = (h.conj() * rebuilt).sum(-1).abs() / (h.norm(dim=-1) * rebuilt.norm(dim=-1))
    assert alignment.min() > 0.99


@pytest.mark.slow
@pytest.mark.parametrize(("bits", "floor"), [(8, 12.6), (32, 13.9)])
def test_the_relative_chain_meets_its_level(bits, floor):
    assert rate(2048, hbf.System(feedback_bits=bits), csi="delay-angle", feedback="relative").mean > floor


@pytest.mark.parametrize("feedback", ["lloyd-max", "relative"])
@pytest.mark.parametrize("bits", [1, 4, 17, 500])
def test_any_number_of_bits_is_usable(feedback, bits):
    system = hbf.System(array=(4, 4), subcarriers=8, feedback_bits=bits)
    method = hbf.make_baseline(system, feedback=feedback)
    method.calibrate(hbf.make_channels(system, 128, seed=1))
    # The link refuses a bit too many.
    assert hbf.score(method, hbf.make_channels(system, 64)).mean > (8 if bits == 500 else 0.1)


def test_the_allocation_search_moves_bits_to_where_they_gain():
    wanted = (9, 3, 0, 0)  # the water-filling of 12 bits is (11, 1, 0, 0)
    assert best_allocation(hbf.System(feedback_bits=12), 1, lambda bits: -math.dist(bits, wanted)) == wanted


def test_every_feedback_name_has_its_own_scheme_and_no_other_name_has_one():
    names = set(get_args(Classical.model_fields["feedback"].annotation)) - {"perfect"}
    assert len({feedback_scheme(name) for name in names}) == len(names) == len(SCHEMES)
    with pytest.raises(hbf.InputError, match=r"'lloyd' is not a feedback scheme\. Did you mean 'lloyd-max'"):
        Classical().model_copy(update={"feedback": "lloyd"}).build(REFERENCE)


def test_a_scheme_needs_neither_paths_nor_fitting(monkeypatch):
    class Signs(Feedback):
        def encode(self, estimates):
            return estimates.dense()[:, :, 0].real.sign()

        def decode(self, bits):
            return hbf.DenseChannels(bits[:, :, None] + 0j)

    monkeypatch.setitem(SCHEMES, "relative", Signs)
    system = hbf.System(array=(4, 2), subcarriers=1, users=1, feedback_bits=8)
    channels = hbf.DenseChannels(torch.randn(16, 1, 1, 8).sign() + 0j)
    method = hbf.make_baseline(system, feedback="relative")
    assert set(method.calibrate(channels)) == {"loading"}
    np.testing.assert_allclose(hbf.score(method, channels).rates, math.log2(1 + 10 * 8), rtol=1e-5)


def test_feedback_must_be_calibrated_first():
    with pytest.raises(hbf.InputError, match="calibrate"):
        hbf.score(hbf.make_baseline(REFERENCE, feedback="relative"), hbf.make_channels(REFERENCE, 2))


def test_the_nulling_step_solves_its_linearised_problem():
    phase, nulled = torch.randn(12).double(), torch.randn(3, 12, dtype=torch.complex128)

    def leak(at):
        return torch.view_as_real(nulled.conj() @ phasor(at)).flatten()

    jacobian = torch.autograd.functional.jacobian(leak, phase).numpy()
    expected = np.linalg.solve(np.eye(12) + jacobian.T @ jacobian, -jacobian.T @ leak(phase).numpy())
    np.testing.assert_allclose(nulling_step(phase, nulled), expected, atol=1e-3)
