"""The product beside figures from outside it. benchmarks/outside.py has each one's source and tolerance."""

import numpy as np
import pytest
import torch

import hbf
from benchmarks import outside

pytestmark = pytest.mark.xdist_group("outside")  # the cases share their channels

MISSED = {
    "`ascent`, K = 4, 1 bit, 4 chains": "their algorithm has a chain more, with which ours passes it",
    "`pca` with ZF, fully connected": "the figure is of few samples, and NumPy on more agrees with ours",
    "`pca` with ZF, two sub-arrays": "the figure is of few samples, and NumPy on more agrees with ours",
}


def with_its_marks(case):
    reason = MISSED.get(case.setting)
    marks = [pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True)] if reason else []
    return pytest.param(case, marks=marks, id=f"{case.setting}: {case.theirs:.2f}")


@pytest.mark.slow
@pytest.mark.parametrize("case", [with_its_marks(case) for case in outside.CASES])
def test_our_rate_meets_the_figure(case):
    ours = case.ours()
    assert case.is_met(ours.mean), f"{ours} against {case.theirs}, of {case.source.name}"


@pytest.mark.slow
def test_the_chain_passes_the_network_of_sohrabi_attiah_and_yu_in_their_setting():
    """Their release gives it 14.19 with Q = 8 and B = 30, on 10,000 samples. Our whole interval must lie above."""
    sector = {"azimuth_deg": [-30, 30], "elevation_deg": [0, 0]}
    system = outside.line()
    settings = {"csi": "delay-angle", "pilots": "designed", "feedback": "relative", "precoder": "digital"}
    chain = hbf.make_baseline(system, prior="channel", **settings)
    chain.calibrate(hbf.make_channels(system, 1024, seed=1, **sector))
    score = hbf.score(chain, hbf.make_channels(system, 8192, **sector))
    assert score.mean - score.ci95 > 14.2


def numpy_rates(connection, samples):
    """Return the sum rates of phases and ZF at 10 dB, for 2 users with 2 paths within 30 degrees of a line of 64."""
    random = np.random.default_rng(0)
    gains = random.normal(scale=0.5, size=(samples, 2, 2, 2)) @ [1, 1j]
    angles = np.radians(random.uniform(-30, 30, (samples, 2, 2, 1)))
    h = (gains[..., None] * np.exp(1j * np.pi * np.sin(angles) * np.arange(64))).sum(2)
    wired = np.repeat(np.eye(2), 32, axis=1) if connection == "subarray" else 1
    analog = (wired * h / abs(h)).swapaxes(1, 2)
    beams = analog @ np.linalg.inv(h.conj() @ analog)
    return np.log2(1 + 10 / 2 / np.linalg.norm(beams, axis=1) ** 2).sum(1)


@pytest.mark.slow
@pytest.mark.parametrize("connection", ["full", "subarray"])
def test_numpy_on_as_many_channels_of_its_own_agrees_within_the_sampling_error(connection):
    theirs = hbf.Score(torch.from_numpy(numpy_rates(connection, outside.SECTOR_SAMPLES)))
    difference = outside.on_sector(connection) - theirs
    assert abs(difference.mean) < difference.ci95
