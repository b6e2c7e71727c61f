"""Training speed against the machine's peak and a plain version, data speed, and latency.

python -m benchmarks.training
"""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import torch

import hbf
from benchmarks.plain_network import BATCH
from benchmarks.timing import seconds
from hbf.link.scoring import score_only
from hbf.networks.complexity import layer_flops
from hbf.settings.network import Paper, Structured
from hbf.settings.training import Training
from hbf.training.hardware import native_bf16
from hbf.training.trainer import Trainer
from pipeline.common.defaults import apply_defaults
from pipeline.data.dataset import Dataset
from pipeline.storage.store import Store
from pipeline.study.setup import Condition

ROOT = Path(__file__).parents[1]
SYSTEM = hbf.System(feedback_bits=32)
PAPER = Paper()
STRUCTURED_BATCH = 256
MATRIX_SIZE = 2048
DATASET_SAMPLES = 204_800


def plain_step_seconds() -> float:
    """Time the plain network in a process of its own, so that it has torch's default memory settings."""
    return float(subprocess.check_output([sys.executable, "-m", "benchmarks.plain_network"], cwd=ROOT))


def step_seconds(trainer: Trainer, channels: hbf.Channels) -> float:
    return seconds(lambda: trainer.train_epoch([channels[:]]))


def time_paper(channels: hbf.Channels, plain_seconds: float) -> float:
    """Print the paper network's speed in each precision, eager and compiled. Return the seconds of the last step."""
    precisions = {"fp32": torch.float32} | ({"bf16": torch.bfloat16} if native_bf16(torch.device("cpu")) else {})
    print(f"{torch.cpu.get_capabilities().get('cpu_name')}, {torch.get_num_threads()} threads: {', '.join(precisions)}")
    print(f"plain paper network: {BATCH / plain_seconds:.0f} samples/s")
    flops = 3 * layer_flops(PAPER.build(SYSTEM))  # nominal; backward costs twice forward
    for precision, dtype in precisions.items():
        matrix = torch.randn(MATRIX_SIZE, MATRIX_SIZE, dtype=dtype)
        peak = 2 * MATRIX_SIZE**3 / seconds(partial(torch.mm, matrix, matrix), 7)
        print(f"matrix product, {precision}: {peak / 1e9:.0f} GFLOP/s")
        for compiled in (False, True):
            trainer = Trainer(PAPER.build(SYSTEM), Training(precision=precision, compile=compiled), 100)
            step = step_seconds(trainer, channels)
            print(
                f"ours, {precision}, compile={compiled}: {BATCH / step:.0f} samples/s, "
                f"{plain_seconds / step:.2f} x plain, {BATCH * flops / step / peak:.0%} of the peak"
            )
    for fused in (False, True):
        adam = torch.optim.Adam(trainer.network.parameters(), fused=fused)
        print(f"Adam step, fused={fused}: {1e3 * seconds(adam.step):.1f} ms")
    return step


def time_structured(network: hbf.Network, channels: hbf.Channels) -> float:
    """Print the structured network's speed, and return the seconds in which it trains on `channels`."""
    network.start_from(channels)
    trainer = Trainer(network, Training(), 100)
    step = seconds(lambda: trainer.train_epoch(channels.split(STRUCTURED_BATCH)))
    print(f"structured network: {BATCH / step:.0f} samples/s")
    return step


def write_shards(folder: str) -> Dataset:
    dataset = Dataset(Store(tempfile.mkdtemp(dir=folder)), Condition(system=SYSTEM), 0, "train", DATASET_SAMPLES)
    for index in range(dataset.shards):
        dataset.shard(index)
    return dataset


def time_data(steps: dict[str, float]) -> None:
    """Print the speed of writing and reading shards. `steps` has the seconds of each network for a batch."""
    with tempfile.TemporaryDirectory() as folder:
        speed = DATASET_SAMPLES / seconds(lambda: write_shards(folder))
        print(f"shards drawn, written and verified: {speed:,.0f} samples/s")
        dataset = write_shards(folder)
        wait = seconds(lambda: list(dataset.epoch(0, BATCH, 0))) / (DATASET_SAMPLES // BATCH)
    shares = ", ".join(f"{wait / step:.2%} of a {name} step" for name, step in steps.items())
    print(f"loader: {1e3 * wait:.2f} ms a batch; {shares}")


def main() -> None:
    plain_seconds = plain_step_seconds()  # before the defaults, which its process would inherit
    apply_defaults()
    channels = hbf.make_channels(SYSTEM, BATCH)
    paper_seconds = time_paper(channels, plain_seconds)

    torch.set_num_threads(1)
    print("on one thread:")
    structured = Structured().build(SYSTEM)
    time_data({"paper": paper_seconds, "structured": time_structured(structured, channels)})
    for name, network in (("paper", PAPER.build(SYSTEM)), ("structured", structured)):
        latency = seconds(partial(score_only, network, channels[:1]), 21)
        print(f"latency of one sample, {name}: {1e3 * latency:.1f} ms")


if __name__ == "__main__":
    main()
