"""The chains on coarse phases, on sub-arrays and with more RF chains than users."""

import itertools

import numpy as np
import pytest
import torch

import hbf
from hbf.estimation.dictionary import whiten
from hbf.precoding.analog import on_phase_grid, pca
from hbf.precoding.grid_search import SWEEPS, search_phases
from hbf.settings.baseline import MAX_SEARCHED_BITS

LINE = {"array": (64, 1), "subcarriers": 1}
SMALL = {"array": (4, 2), "subcarriers": 4, "pilots": 3, "feedback_bits": 12}
NOISE = 0.1
HARDWARE = [{"connection": "subarray"}, {"rf_chains": 3}, {"connection": "subarray", "rf_chains": 5}, {"rf_chains": 8}]


def on_line(samples, **settings):
    """Return the score of each precoder with perfect CSI, in the setting of Sohrabi and Yu (2016)."""
    system = hbf.System(**LINE, **settings)
    channels = hbf.make_channels(system, samples, paths=15, elevation_deg=[0, 0])
    return lambda precoder: hbf.score(hbf.make_baseline(system, precoder=precoder), channels)


def plain_rate(rows, analog):
    """Return the sum rate of ZF with equal powers, for one sample's H (`[K, M]`) and F (`[M, R]`)."""
    basis, _ = np.linalg.qr(analog)
    beams = basis @ np.linalg.pinv(rows @ basis)
    gains = abs(np.diag(rows @ beams)) ** 2 / np.linalg.norm(beams, axis=0) ** 2
    return np.log2(1 + gains / len(rows) / NOISE).sum()


@pytest.mark.parametrize(("users", "chains"), [(2, 2), (4, 4), (2, 4), (2, 3)])
def test_subarrays_match_plain_numpy(users, chains):
    system = hbf.System(**LINE, users=users, rf_chains=chains, connection="subarray")
    channels = hbf.make_channels(system, 16, paths=15, elevation_deg=[0, 0])
    expected = []
    for h in channels.dense()[:, :, 0].numpy().astype(complex):
        analog = np.zeros((64, chains), complex)
        for antenna in range(64):
            chain = antenna * chains // 64
            analog[antenna, chain] = np.exp(1j * np.angle(h[chain % users, antenna]))
        expected.append(plain_rate(h.conj(), analog))
    np.testing.assert_allclose(hbf.score(hbf.make_baseline(system, digital="zf"), channels).rates, expected, atol=1e-3)


def test_a_further_chain_gains():
    for precoder in ("pca", "ts", "ss", "mo", "ascent"):
        gain = on_line(32, users=8, rf_chains=9)(precoder) - on_line(32, users=8)(precoder)
        assert gain.mean > gain.ci95, precoder


def test_ascent_on_subarrays_is_never_behind_pca():
    rate = on_line(32, users=2, connection="subarray")
    assert (rate("ascent").rates > rate("pca").rates - 1e-3).all()


@pytest.mark.slow
def test_ascent_with_one_bit_meets_its_level():
    assert on_line(256, users=4, phase_bits=1)("ascent").mean > 23.7


def uplink_rate(rows, analog):
    """Return the objective of the grid search, for one sample's H (`[N, K, M]`) and F (`[M, R]`)."""
    users = rows.shape[1]
    heard = rows @ analog @ np.linalg.pinv(analog) @ rows.conj().swapaxes(1, 2) / (users * NOISE)
    return -np.log(np.linalg.inv(np.eye(users) + heard).diagonal(axis1=1, axis2=2).real).sum(-1).mean()


@pytest.mark.parametrize("hardware", [{}, {"users": 1}, *HARDWARE[:3]], ids=str)
@pytest.mark.parametrize("bits", [1, 2])
def test_no_single_phase_shifter_can_improve_a_finished_search(bits, hardware, monkeypatch):
    monkeypatch.setitem(SWEEPS, bits, (0.2, *[0.0] * 8))
    system = hbf.System(**SMALL | hardware, phase_bits=bits)
    channels = hbf.make_channels(system, 4, paths=5)
    found = search_phases(on_phase_grid(pca(channels, system), system), channels, torch.full((4,), NOISE), system)
    for h, analog in zip(channels.dense().numpy().astype(complex), found.numpy().astype(complex), strict=True):
        rows = h.conj().swapaxes(0, 1)
        for place, turn in itertools.product(np.ndindex(analog.shape), (1, -1)):
            moved = analog.copy()
            moved[place] *= np.exp(2j * np.pi * turn / 2**bits)
            if np.linalg.cond(moved) < 1e3:
                assert uplink_rate(rows, moved) < uplink_rate(rows, analog) + 5e-3


def test_every_coarse_grid_has_its_sweeps():
    assert list(SWEEPS) == list(range(1, MAX_SEARCHED_BITS + 1))


def test_rounded_pilots_are_the_signs_of_those_for_ideal_phases(short_design):
    ideal = hbf.make_baseline(hbf.System(**SMALL), csi="sw-omp", pilots="designed").pilots
    rounded = hbf.make_baseline(hbf.System(**SMALL, phase_bits=1), csi="sw-omp", pilots="rounded").pilots
    torch.testing.assert_close(rounded, ideal.real.sign() + 0j)


def test_whitening_makes_the_noise_of_subarrays_white(short_design):
    system = hbf.System(**SMALL, duplex="tdd", rf_chains=3, connection="subarray")
    pilots = hbf.make_baseline(system, csi="sw-omp", pilots="designed").pilots
    whitener, _ = whiten(pilots, system)
    covariance = torch.diag(torch.tensor([3, 3, 2] * 3) / 8 + 0j)  # each chain hears its own antennas' noise
    torch.testing.assert_close(whitener @ covariance @ whitener.mH, torch.eye(9) + 0j, atol=1e-4, rtol=0)


FITTED = {"csi": "delay-angle", "pilots": "designed", "prior": "channel", "calibrate_array": True}
CHAINS = [
    {"digital": "ls"},
    {"precoder": "ts", "digital": "zf"},
    {"csi": "sw-omp", "precoder": "ss"},
    FITTED | {"precoder": "mo", "digital": "wmmse"},
    {"csi": "delay-angle", "precoder": "ascent"},
]


@pytest.mark.parametrize(
    ("hardware", "settings"),
    [*itertools.product(HARDWARE, CHAINS), pytest.param(HARDWARE[2], {"name": "best"}, marks=pytest.mark.slow)],
    ids=lambda keys: "-".join(map(str, keys.values())),
)
@pytest.mark.parametrize(("duplex", "bits"), [("fdd", None), ("tdd", 2)])
def test_every_chain_passes_the_scorer_and_beats_blind_beams(hardware, duplex, bits, settings, narrow_best):
    system = hbf.System(**SMALL, **hardware, duplex=duplex, phase_bits=bits)
    channels = hbf.impair(hbf.make_channels(system, 24, paths=1), array_phase_deg=10, aging=0.01)
    if duplex == "fdd" and "csi" in settings:
        settings = settings | {"feedback": "nr-type1"}
    method = hbf.make_baseline(system, **settings)
    method.calibrate(channels)
    # Beams that ignore the channels give each user an SINR of about 1 at most.
    assert hbf.score(method, channels).mean > 3
