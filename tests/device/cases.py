"""Tiny systems, and the built-in methods as their settings list them."""

import typing

import torch

import hbf
from hbf.feedback.schemes import SCHEMES
from hbf.settings.baseline import BASELINES, Classical
from hbf.settings.network import NETWORKS

TINY = {"array": (2, 2), "subcarriers": 4, "pilots": 3, "feedback_bits": 10}
FOUR_USERS = {"users": 4, "array": (4, 2), "feedback_bits": 32}
"""The solves of `equivariant` are then larger than 16 x 16."""
ETYPE2_BITS = 30
BATCH = 16
PLUGIN = "examples/shared_mlp.py:SharedMlp"
SNR_VALUES = {"values": [0, 10, 20], "weights": [1, 2, 1]}
IMPAIRED = {
    "array_phase_deg": 10,
    "array_gain_db": 1,
    "feedback_error": 0.05,
    "jitter_deg": {"min": 0, "max": 2},
    "aging": 0.02,
}


def build(settings, **system):
    """Return a narrow network on the CPU, with the same weights each time."""
    torch.manual_seed(0)
    return NETWORKS.parse({"width": 0.03} | settings).build(hbf.System(**(TINY | system)))


def channels(method, samples, seed=0, **impairments):
    return hbf.impair(hbf.make_channels(method.system, samples, seed), **impairments)


def batches(network, steps, seed=0, **impairments):
    return list(channels(network, BATCH * steps, seed, **impairments).split(BATCH))


def network_cases():
    """Yield (settings, system, impairments): each network in each duplex that it serves, and then its variants."""
    for name in NETWORKS.builtins:
        for system in ({"duplex": "fdd"}, {"duplex": "tdd", "phase_bits": 3}):
            try:
                NETWORKS.parse({"name": name}).check(hbf.System(**(TINY | system)))
            except hbf.InputError:
                continue
            yield {"name": name}, system, {}
    yield {"name": "paper", "align": True}, {}, IMPAIRED
    yield {"name": "equivariant", "subspaces": True, "cell_bits": 2}, {"phase_bits": 3}, IMPAIRED
    yield {"name": "paper"}, {"duplex": "tdd", "connection": "subarray", "rf_chains": 3}, {}
    yield {"name": "equivariant"}, {"connection": "subarray"}, IMPAIRED
    yield {"name": "structured", "background": 1, "caution": 0.2}, {"feedback_bits": 3}, IMPAIRED


def baseline_cases():
    """Yield (settings, system, impairments): each choice of each key of the chain, and each feedback when impaired."""
    for name in BASELINES.builtins:
        yield {"name": name}, {}, {}
    for key, field in Classical.model_fields.items():
        if key == "feedback" or typing.get_origin(field.annotation) is not typing.Literal:
            continue
        needs = {"csi": "sw-omp"} if key in ("pilots", "prior") else {}
        for choice in typing.get_args(field.annotation):
            if choice != field.default:
                yield needs | {key: choice}, {}, {}
    for feedback in SCHEMES:
        system = {"feedback_bits": ETYPE2_BITS} if feedback == "nr-etype2" else {}
        yield {"feedback": feedback, "max_paths": 2}, system, IMPAIRED
    fitted = {"csi": "delay-angle", "max_paths": 2, "pilots": "designed", "prior": "channel", "calibrate_array": True}
    yield fitted | {"precoder": "ts"}, {"duplex": "tdd", "phase_bits": 3}, IMPAIRED
    yield {"precoder": "ascent"}, {"phase_bits": 2, "rf_chains": 3}, {}
    for precoder in ("ts", "ss", "ascent"):
        yield (
            {"csi": "delay-angle", "precoder": precoder},
            {"duplex": "tdd", "connection": "subarray", "rf_chains": 3},
            {},
        )


def has_ties(case):
    """Coarse phases tie in a beam's common phase. A report with as many beams as antennas ties in its grid's offset.

    WMMSE, which `best` may choose, ties in whom to drop where two users report the same amplitude.
    """
    settings, system, _ = case
    if settings.get("name") == "structured" or settings.get("precoder") == "ascent":
        return "phase_bits" in system
    return settings.get("name") == "best" or settings.get("feedback") == "nr-etype2"


def label(case):
    settings, system, impairments = case
    words = [*settings.values(), *(value for key, value in system.items() if key != "snr_db")]
    if impairments:
        words.append("impaired")
    return "-".join(map(str, words))


def static_cases():
    """Yield (settings, system, impairments) of the networks whose step never waits for the host."""
    for settings in ({"name": "paper"}, {"name": "paper", "align": True}, {"name": "equivariant"}):
        yield settings, {"snr_db": SNR_VALUES, "phase_bits": 3}, IMPAIRED
        yield settings, {"duplex": "tdd", "snr_db": {"min": 0, "max": 20}}, {}
    yield {"name": "equivariant"}, FOUR_USERS, {}
    yield {"name": "equivariant"}, {"duplex": "tdd", "connection": "subarray"}, {}
