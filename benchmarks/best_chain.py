"""How `best` compares with fixed chains, and whether any chain gains from coarser phases or fewer bits.

python -m benchmarks.best_chain [--only conditions|limits|precoders] [--seed N] [--samples N] [--calibration N]

All chains of a row are calibrated on the same validation samples, and scored on the same test samples.
"""

import argparse
import time
from typing import Any, NamedTuple

import torch

import hbf
from benchmarks.tables import print_header, print_row
from hbf.estimation.pilots import _design
from pipeline.common.defaults import apply_defaults

SYSTEM = {"subcarriers": 16, "pilots": 4, "feedback_bits": 24}
"""That of the quickstart."""
TDD = {"duplex": "tdd", "pilots": 2}
CDL = {"model": "cdl"}
CONDITIONS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "-10 dB, 1 path": ({"snr_db": -10}, {"paths": 1}),
    "-10 dB, 6 paths": ({"snr_db": -10}, {"paths": 6}),
    "0 dB, 4 paths": ({"snr_db": 0}, {"paths": 4}),
    "1 path": ({}, {"paths": 1}),
    "8 paths": ({}, {"paths": 8}),
    "20 dB, Q = 8, B = 64": ({"snr_db": 20, "pilots": 8, "feedback_bits": 64}, {}),
    "B = 10": ({"feedback_bits": 10}, {}),
    "CDL-C, Q = 8": ({"pilots": 8}, CDL),
    "TDD, -10 dB, 4 paths": (TDD | {"snr_db": -10}, {"paths": 4}),
    "TDD, CDL-C": (TDD, CDL),
    "1-bit phases": ({"phase_bits": 1}, {}),
    "K = 4, Q = 8": ({"users": 4, "pilots": 8}, {}),
}
STRONG: dict[str, Any] = {"csi": "delay-angle", "pilots": "designed", "feedback": "relative", "precoder": "ascent"}
FIXED: dict[str, dict[str, Any]] = {
    "strong": STRONG,
    "2 paths, rounded pilots": STRONG | {"pilots": "rounded", "max_paths": 2},
    "PCA-HB": STRONG | {"precoder": "pca"},
    "1 path, PCA-HB": STRONG | {"max_paths": 1, "precoder": "pca"},
    "random pilots, PCA-HB": STRONG | {"pilots": "random", "precoder": "pca"},
    "random pilots, 1 path, PCA-HB": STRONG | {"pilots": "random", "max_paths": 1, "precoder": "pca"},
    "SW-OMP, 1 path, WMMSE": STRONG | {"csi": "sw-omp", "max_paths": 1, "precoder": "pca", "digital": "wmmse"},
    "Type I, PCA-HB": STRONG | {"feedback": "nr-type1", "max_paths": 2, "precoder": "pca"},
}
LIMITS = ({"phase_bits": 3}, {"phase_bits": 1}, {"feedback_bits": 16}, {"feedback_bits": 8})
LINE = {"array": (64, 1), "subcarriers": 1}
LINE_CHANNEL = {"paths": 15, "elevation_deg": [0, 0]}
HARDWARE: tuple[dict[str, Any], ...] = (
    {"users": 4},
    {"users": 4, "phase_bits": 1},
    {"users": 4, "phase_bits": 1, "rf_chains": 5},
    {"users": 4, "rf_chains": 8},
    {"users": 4, "connection": "subarray"},
    {"users": 8},
    {"users": 8, "rf_chains": 9},
)


class Outcome(NamedTuple):
    score: hbf.Score
    choices: dict[str, Any]
    seconds: float
    """Of the CPU, to build, calibrate and test."""


def run(
    chain: dict[str, Any], system_keys: dict[str, Any], channel: dict[str, Any], args: argparse.Namespace
) -> Outcome:
    """Do what a study does with one baseline in one test condition."""
    system = hbf.System(**SYSTEM | system_keys)
    validation = hbf.make_channels(system, args.calibration, seed=2 * args.seed + 1, **channel)
    test = hbf.make_channels(system, args.samples, seed=2 * args.seed, **channel)
    if "name" not in chain:
        chain = chain | ({"feedback": "perfect"} if system.duplex == "tdd" else {})
        chain = chain | ({"prior": "channel"} if channel == CDL else {})
    if chain.get("name") or chain["precoder"] == "ascent":
        _design.cache_clear()  # so that the timed ones pay for their pilots
    start = time.process_time()
    method = hbf.make_baseline(system, **chain)
    choices = method.calibrate(validation)
    return Outcome(hbf.score(method, test), choices, time.process_time() - start)


def interval(score: hbf.Score) -> str:
    return f"{score.mean:.2f} ± {score.ci95:.2f}"


def lead(score: hbf.Score, other: hbf.Score) -> str:
    """Return the paired difference, in percent of `other`."""
    difference = score - other
    return f"{100 * difference.mean / other.mean:+.1f} ± {100 * difference.ci95 / other.mean:.1f}%"


def conditions(args: argparse.Namespace) -> None:
    print_header("Condition", "`best`", "Over the best fixed", "Which is", "Over `strong`", "Its time", "Its choices")
    for name, keys in CONDITIONS.items():
        best = run({"name": "best"}, *keys, args)
        fixed = {label: run(chain, *keys, args) for label, chain in FIXED.items()}
        strong = fixed["strong"]
        rival = max(fixed, key=lambda label: fixed[label].score.mean)
        leads = lead(best.score, fixed[rival].score), rival, lead(best.score, strong.score)
        print_row(name, interval(best.score), *leads, f"{best.seconds:.1f} s, {strong.seconds:.1f} s", best.choices)


def limits(args: argparse.Namespace) -> None:
    print_header("Chain", "SNR", *map(str, LIMITS))
    for label, chain in {"strong": STRONG, "best": {"name": "best"}}.items():
        for snr_db in (-10, 10):
            full, *limited = (run(chain, {"snr_db": snr_db} | keys, {"paths": 6}, args) for keys in ({}, *LIMITS))
            print_row(label, snr_db, *(lead(one.score, full.score) for one in limited))


def precoders(args: argparse.Namespace) -> None:
    names = ("pca", "mo", "ascent", "digital")
    print_header("Perfect CSI", *names)
    for keys in HARDWARE:
        system = hbf.System(**LINE, **keys)
        test = hbf.make_channels(system, args.samples // 4, seed=2 * args.seed, **LINE_CHANNEL)
        print_row(keys, *(interval(hbf.score(hbf.make_baseline(system, precoder=name), test)) for name in names))


def main() -> None:
    tables = {table.__name__: table for table in (conditions, limits, precoders)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=tables)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--samples", type=int, default=4096)
    parser.add_argument("--calibration", type=int, default=1024)
    args = parser.parse_args()
    torch.set_num_threads(1)
    apply_defaults()
    for name in [args.only] if args.only else tables:
        tables[name](args)


if __name__ == "__main__":
    main()
