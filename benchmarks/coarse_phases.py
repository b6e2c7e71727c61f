"""Sum rates against B_phase under `recipe: fast`: rounded, fine-tuned and from scratch, beside the classical chain.

python -m benchmarks.coarse_phases [--duplex tdd] [--only equivariant]

Each network is trained with ideal phases, and then fine-tuned with no key but `phase_bits`. All are tested on the same
channels. An interval is 95%, and covers both the seeds and the test channels.
"""

import argparse
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import torch

import hbf
from benchmarks.tables import mean_rate, print_header, print_row
from pipeline.common.defaults import apply_defaults

SEEDS = (1, 2, 3)
TUNING_SAMPLES = 51_200
SCRATCH_SAMPLES = 102_400
TEST_SAMPLES = 4096
VALIDATION_SAMPLES = 512
CALIBRATION_SAMPLES = 2048
CHAIN: dict[str, Any] = {"csi": "delay-angle", "pilots": "designed", "precoder": "ascent"}

Scores = dict[int | None, list[hbf.Score]]
"""The score of each seed, by phase bits. None stands for ideal phases."""


class Subject(NamedTuple):
    label: str
    network: dict[str, Any]
    samples: int
    """Of its training with ideal phases. No other training of it has more."""


class Table(NamedTuple):
    system: dict[str, Any]
    bits: tuple[int, ...]
    subjects: list[Subject]
    chain: dict[str, Any]


ALIGNED = {"name": "paper", "width": 0.25, "c1": 32, "c2": 32, "align": True}
TABLES = {
    "fdd": Table(
        {"feedback_bits": 32},
        (1, 2, 3),
        [
            Subject("`equivariant`", {"name": "equivariant"}, 204_800),
            Subject("Aligned paper", ALIGNED, 409_600),
            Subject("`structured`", {"name": "structured"}, 12_800),
        ],
        CHAIN | {"feedback": "relative"},
    ),
    "tdd": Table(
        {"duplex": "tdd", "pilots": 4},
        (1, 2),
        [
            Subject("`equivariant`", {"name": "equivariant"}, 51_200),
            Subject("Aligned paper", ALIGNED, 102_400),
            Subject("`two-phase`", {"name": "two-phase", "width": 0.25}, 51_200),
            Subject("`tanh-quantizer`", {"name": "tanh-quantizer", "width": 0.25}, 51_200),
        ],
        CHAIN,
    ),
}


def train(network: hbf.Network, samples: int, seed: int) -> hbf.Network:
    """Train on channels that depend on `seed` and are seen once."""
    channels = hbf.make_channels(network.system, samples, seed=seed)
    validation = hbf.make_channels(network.system, VALIDATION_SAMPLES, seed=-1)
    hbf.train(network, channels, validation, seed=seed, progress=False, recipe="fast", epochs=1)
    return network


def print_rates(label: str, scores: Scores, table: Table) -> None:
    print_row(label, *(mean_rate(scores[bits]) for bits in (*table.bits, None)))


def print_network(subject: Subject, table: Table, test: hbf.Channels, file: Path) -> None:
    rounded: Scores = defaultdict(list)
    tuned: Scores = defaultdict(list)
    scratch: Scores = defaultdict(list)
    for seed in SEEDS:
        ideal = train(hbf.make_network(hbf.System(**table.system), seed, **subject.network), subject.samples, seed)
        hbf.save_model(ideal, file)
        rounded[None].append(hbf.score(ideal, test))
        for bits in table.bits:
            network = hbf.load_model(file, phase_bits=bits)
            rounded[bits].append(hbf.score(network, test))
            tuned[bits].append(hbf.score(train(network, min(TUNING_SAMPLES, subject.samples), 10 + seed), test))
        new = hbf.make_network(hbf.System(**table.system, phase_bits=1), seed, **subject.network)
        scratch[1].append(hbf.score(train(new, min(SCRATCH_SAMPLES, subject.samples), seed), test))
    for way, scores in {"rounded": rounded, "fine-tuned": tuned, "from scratch": scratch}.items():
        print_rates(f"{subject.label}, {way}", scores, table)


def print_chain(table: Table, test: hbf.Channels) -> None:
    scores: Scores = {}
    for bits in (*table.bits, None):
        chain = hbf.make_baseline(hbf.System(**table.system, phase_bits=bits), **table.chain)
        chain.calibrate(hbf.make_channels(chain.system, CALIBRATION_SAMPLES, seed=-1))
        scores[bits] = [hbf.score(chain, test)]
    print_rates("Classical chain", scores, table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--duplex", choices=TABLES, default="fdd")
    parser.add_argument("--only", default="", help="run the rows whose label holds this text")
    args = parser.parse_args()
    apply_defaults()
    torch.set_num_threads(1)
    table = TABLES[args.duplex]
    test = hbf.make_channels(hbf.System(**table.system), TEST_SAMPLES, seed=0)
    print_header("", *(f"{bits} bit{'s' * (bits > 1)}" for bits in table.bits), "Ideal")
    with tempfile.TemporaryDirectory() as folder:
        for subject in table.subjects:
            if args.only in subject.label:
                print_network(subject, table, test, Path(folder, "ideal.pt"))
    if args.only in "Classical chain":
        print_chain(table, test)


if __name__ == "__main__":
    main()
