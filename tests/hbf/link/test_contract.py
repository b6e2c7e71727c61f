"""What every method, learned or classical, must do."""

import itertools

import numpy as np
import pytest
import torch

import hbf
from hbf.feedback.schemes import SCHEMES
from hbf.settings.baseline import BASELINES
from hbf.settings.network import NETWORKS
from tests import shortcuts

BASELINE_CASES = [
    *({"precoder": precoder} for precoder in ("ss", "ts", "mo", "pca", "ascent", "digital")),
    *({"digital": digital} for digital in ("ls", "zf", "wmmse")),
    {"precoder": "digital", "digital": "wmmse"},
    {"csi": "sw-omp"},
    {"csi": "sw-omp", "precoder": "mo", "grid": 8, "normalize_atoms": False},
    {"csi": "delay-angle"},
    {"csi": "delay-angle", "pilots": "designed", "precoder": "ts"},
    *({"csi": csi, "feedback": feedback} for csi in ("perfect", "sw-omp", "delay-angle") for feedback in SCHEMES),
]
NETWORK_CASES = [
    *({"name": name, "width": 0.1} for name in NETWORKS.builtins),
    {"name": "structured", "code": "ordered", "background": 1, "caution": 0.2},
]
METHODS = [*map(BASELINES.parse, BASELINE_CASES), *map(NETWORKS.parse, NETWORK_CASES)]
SMALL = {"array": (4, 2), "subcarriers": 8, "pilots": 3, "feedback_bits": 7}
ETYPE2_BITS = 30
"""Its smallest report does not fit in the 7 bits of the others."""
VARIANTS = {
    "plain": {},
    "one user, 2-bit phases": {"users": 1, "phase_bits": 2},
    "three users, 1-bit phases, a line array": {"users": 3, "phase_bits": 1, "array": (8, 1)},
}


def expected_refusal(settings, system):
    """Return the message of a case that must be refused. Every other case must run."""
    if settings.name in ("two-phase", "tanh-quantizer") and system.duplex == "fdd":
        return "needs system.duplex: tdd"
    if settings.name == "classical" and settings.feedback != "perfect" and system.duplex == "tdd":
        return "TDD has no feedback link"
    return None


def cases():
    for settings, duplex, (name, variant) in itertools.product(METHODS, ("fdd", "tdd"), VARIANTS.items()):
        bits = {"feedback_bits": ETYPE2_BITS} if getattr(settings, "feedback", None) == "nr-etype2" else {}
        system = hbf.System(**(SMALL | variant | bits), duplex=duplex)
        label = "-".join(map(str, settings.model_dump(exclude_defaults=True).values())) or "pca"
        yield pytest.param(settings, system, id=f"{settings.name}-{label}-{duplex}-{name}")


REFUSED = [case for case in cases() if expected_refusal(*case.values)]
RUNNABLE = [case for case in cases() if not expected_refusal(*case.values)]


@pytest.mark.parametrize(("settings", "system"), REFUSED)
def test_method_refuses_a_system_it_cannot_serve(settings, system):
    with pytest.raises(hbf.InputError, match=expected_refusal(settings, system)):
        settings.build(system)


@pytest.mark.slow
@pytest.mark.parametrize(("settings", "system"), RUNNABLE)
def test_method_keeps_the_contract(settings, system, monkeypatch, short_design):
    if system.phase_bits:  # with ideal phases, each method takes all its iterations on these channels
        shortcuts.shorten_loops(monkeypatch)
    method = settings.build(system)
    method.calibrate(hbf.make_channels(system, 32, seed=1))
    h = hbf.make_channels(system, 6).dense()
    h[0] = 0
    h[1] = h[1, :1].clone()  # identical users
    h[2, 0] = 0
    channels = hbf.DenseChannels(h)

    (analog, digital), score = hbf.precode(method, channels)
    assert score.rates.isfinite().all()
    assert score.rates[0] == 0
    assert score.rates[3:].min() > 0
    sent = digital.numpy().astype(complex)
    if analog is not None:
        np.testing.assert_allclose(abs(analog), 1, atol=1e-5)
        sent = analog.numpy().astype(complex)[:, None] @ sent
        if system.phase_bits:
            np.testing.assert_allclose(analog.numpy() ** 2**system.phase_bits, 1, atol=1e-4)
    assert (abs(sent) ** 2).sum((-2, -1)).max() <= 1 + 1e-4
    assert torch.equal(hbf.precode(method, channels)[0].digital, digital)
