import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import hbf
from hbf.maths import phase_shifters, principal_vector
from hbf.seeds import stream
from hbf.settings.mix import draw
from tests.hbf import plain

SMALL = hbf.System(array=(4, 2), subcarriers=8)


@given(st.integers(1, 5), st.integers(1, 4), st.integers(1, 6), st.integers(1, 7), st.integers(0, 99))
def test_path_factors_match_the_formula(ny, nz, subcarriers, paths, seed):
    system = hbf.System(array=(ny, nz), subcarriers=subcarriers, users=1)
    channels = hbf.make_channels(system, 2, seed, paths=paths)
    h, rows = plain.dense(channels), torch.randn(2, 3, ny * nz, dtype=torch.complex64)
    np.testing.assert_allclose(channels.dense(), h, atol=2e-5)
    for form in (channels, hbf.DenseChannels(channels.dense())):
        np.testing.assert_allclose(form.project(rows), np.einsum("sum,sknm->sknu", rows, h), atol=1e-4)
        root = form.covariance_root()
        np.testing.assert_allclose(root.mT @ root.conj(), h.swapaxes(-1, -2) @ h.conj(), atol=1e-3)


@pytest.mark.parametrize(
    "channel",
    [
        {"paths": 3},
        {"paths": {"min": 1, "max": 8}},
        {"model": "cluster", "clusters": {"values": [1, 3]}},
        {"model": "one-ring", "rays": {"min": 1, "max": 20}},
    ],
)
def test_mean_energy_is_the_number_of_antennas(channel):
    energy = hbf.make_channels(SMALL, 8000, **channel).dense().abs().square().sum(-1).mean()
    assert energy == pytest.approx(SMALL.antennas, rel=0.03)


def test_sparse_angles_and_delays_are_uniform():
    paths = hbf.make_channels(SMALL, 4000, max_delay=5)
    phi = paths.v.double().asin()
    theta = (paths.u / phi.cos()).clamp(-1, 1).asin()
    for values, low, width in ((phi, -math.pi / 2, math.pi), (theta, -math.pi / 2, math.pi), (paths.delay, 0, 5)):
        assert stats.kstest(values.flatten(), "uniform", (low, width)).pvalue > 0.001


def test_rays_spread_about_their_centre_as_stated():
    rays = hbf.make_channels(SMALL, 2000, model="one-ring", rays=30)
    assert rays.delay.var(-1).mean().sqrt() == pytest.approx(1, rel=0.02)
    away_from_poles = rays.v.mean(-1).abs() < 0.6
    assert rays.v.asin().var(-1)[away_from_poles].mean().sqrt() == pytest.approx(math.radians(7.5), rel=0.02)


def test_a_mix_of_paths_is_drawn_for_each_sample_with_its_weights():
    counts = (hbf.make_channels(SMALL, 8000, paths={"values": [1, 4], "weights": [1, 3]}).gain != 0).sum(-1)
    assert (counts[:, 0] == counts[:, 1]).all()
    assert set(counts.flatten().tolist()) == {1, 4}
    assert (counts == 4).float().mean() == pytest.approx(0.75, abs=0.02)


def test_ranges_include_both_ends_and_an_snr_range_is_continuous():
    assert set((hbf.make_channels(SMALL, 500, paths={"min": 2, "max": 4}).gain != 0).sum(-1).flatten().tolist()) == {
        2,
        3,
        4,
    }
    snr = draw(hbf.System(snr_db={"min": 0, "max": 20}).snr_db, 4000, stream(0))
    assert stats.kstest(snr, "uniform", (0, 20)).pvalue > 0.001


@pytest.mark.parametrize("bits", [1, 2, 5])
def test_phase_shifters_round_to_the_nearest_step_with_gradient_one(bits):
    phase = (20 * torch.randn(500)).requires_grad_()
    shifted, grid = phase_shifters(phase, bits), np.exp(2j * np.pi * np.arange(2**bits) / 2**bits)
    nearest = grid[abs(np.exp(1j * phase.detach().numpy())[:, None] - grid).argmin(1)]
    np.testing.assert_allclose(shifted.detach(), nearest, atol=1e-5)
    shifted.imag.sum().backward()
    np.testing.assert_allclose(phase.grad, nearest.real, atol=1e-5)


def test_principal_vector_matches_the_svd():
    rows = torch.randn(20, 6, 9, dtype=torch.complex64) * torch.tensor([3.0, 1, 1, 1, 1, 1])[:, None]
    found, exact = principal_vector(rows), torch.linalg.svd(rows.mT).U[..., 0]
    assert ((found.conj() * exact).sum(-1).abs() / found.norm(dim=-1)).min() > 0.9999
