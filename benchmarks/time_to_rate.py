"""The validation rate of every network against its training time on one core, in the reference setting.

python -m benchmarks.time_to_rate --figure time-to-rate.png

Each curve is one short run with its own schedule, so its end is what that budget buys. Times are process CPU time,
with drawing the channels and without validation.
"""

import argparse
import time
from pathlib import Path
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure

import hbf
from benchmarks.tables import print_header, print_row
from hbf.settings.network import NETWORKS
from hbf.settings.training import Training
from hbf.training.train import START_SAMPLES
from hbf.training.trainer import Trainer
from pipeline.common.defaults import apply_defaults

SYSTEMS = {"FDD, B = 32": hbf.System(feedback_bits=32), "TDD, Q = 2": hbf.System(duplex="tdd", pilots=2)}
FDD, TDD = SYSTEMS
PUBLISHED_FDD = 11.52
"""The paper's network at B = 32, after 180 epochs of 204,800 samples."""
POINTS = 10
VALIDATION_SAMPLES = 2048


class Run(NamedTuple):
    label: str
    network: dict[str, Any]
    training: dict[str, Any]
    samples: int
    systems: tuple[str, ...]


NARROW = {"name": "paper", "width": 0.25, "c1": 32, "c2": 32}
ADAM = {"batch_size": 256, "learning_rate": 3e-3, "schedule": "linear"}
FAST = {"recipe": "fast"}
RUNS = [
    Run("narrow paper, Adam", NARROW, ADAM, 102_400, (FDD,)),
    Run("narrow paper, fast", NARROW, FAST, 102_400, (FDD,)),
    Run("narrow paper, align, fast", NARROW | {"align": True}, FAST, 128_000, (FDD, TDD)),
    Run("equivariant, fast", {"name": "equivariant"}, FAST, 102_400, (FDD, TDD)),
    Run("structured, Adam", {"name": "structured"}, ADAM | {"learning_rate": 1e-2}, 25_600, (FDD, TDD)),
    Run("two-phase, fast", {"name": "two-phase", "width": 0.25}, FAST, 51_200, (TDD,)),
    Run("tanh-quantizer, fast", {"name": "tanh-quantizer", "width": 0.25}, FAST, 51_200, (TDD,)),
]


def curve(run: Run, system: hbf.System, seed: int) -> list[tuple[float, hbf.Score]]:
    """Return the seconds of training so far and the validation rate, first untrained and then after each epoch."""
    torch.manual_seed(seed)
    network = NETWORKS.parse(run.network).build(system)
    validation = hbf.make_channels(system, VALIDATION_SAMPLES, seed=0)
    network.start_from(hbf.make_channels(system, START_SAMPLES, seed=1))
    settings = Training(epochs=POINTS, **run.training)
    epoch_samples = run.samples // POINTS
    trainer = Trainer(network, settings, epoch_samples // settings.batch_size, seed)
    seconds = 0.0
    points = [(seconds, hbf.score(network, validation))]
    while not trainer.finished:
        start = time.process_time()
        channels = hbf.make_channels(system, epoch_samples, seed=2 + seed * POINTS + trainer.epoch)
        trainer.train_epoch(channels.split(settings.batch_size))
        seconds += time.process_time() - start
        points.append((seconds, hbf.score(network, validation)))
    return points


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--figure", type=Path, help="draw the curves into this file")
    parser.add_argument("--only", default="", help="run the networks whose label holds this text")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    apply_defaults()
    torch.set_num_threads(1)

    figure = Figure(figsize=(9, 4.4), layout="constrained")
    panels = dict(zip(SYSTEMS, figure.subplots(1, len(SYSTEMS), sharey=True), strict=True))
    print_header("System", "Network", "Samples", "Seconds", "Samples/s", "Untrained", "Trained")
    for index, run in enumerate(RUNS):
        if args.only not in run.label:
            continue
        for name in run.systems:
            seconds, scores = zip(*curve(run, SYSTEMS[name], args.seed), strict=True)
            speed = run.samples / seconds[-1]
            print_row(name, run.label, f"{run.samples:,}", f"{seconds[-1]:.0f}", f"{speed:,.0f}", scores[0], scores[-1])
            means, intervals = [score.mean for score in scores], [score.ci95 for score in scores]
            panels[name].errorbar(seconds, means, intervals, marker=".", color=f"C{index}", label=run.label)
    panels[FDD].axhline(PUBLISHED_FDD, color="grey", linestyle=":", label="paper (published)")
    panels[FDD].set_ylabel("Validation sum rate, bit/s/Hz")
    for name, panel in panels.items():
        panel.set(title=name, xlabel="Training time on one core, s")
        panel.grid(alpha=0.3)
        panel.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=2)
    if args.figure:
        figure.savefig(args.figure, dpi=110)


if __name__ == "__main__":
    main()
