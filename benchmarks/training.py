"""Training speed against the machine's peak and a plain version, data speed, and latency."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import torch
from plain_network import BATCH
from timing import seconds

import hbf
from hbf.networks.complexity import count_flops
from hbf.settings.network import Paper, Structured
from hbf.settings.training import Training
from hbf.training.hardware import native_bf16
from hbf.training.trainer import Trainer
from pipeline.common.defaults import apply_defaults
from pipeline.data.dataset import Dataset
from pipeline.storage.store import Store
from pipeline.study.setup import Condition

# In a process of its own, so that it has torch's default memory settings.
plain_seconds = float(subprocess.check_output([sys.executable, Path(__file__).with_name("plain_network.py")]))
apply_defaults()
system = hbf.System(feedback_bits=32)
channels = hbf.make_channels(system, BATCH)
precisions = {"fp32": torch.float32} | ({"bf16": torch.bfloat16} if native_bf16(torch.device("cpu")) else {})
print(f"{torch.cpu.get_capabilities().get('cpu_name')}, {torch.get_num_threads()} threads: {', '.join(precisions)}")

print(f"plain paper network: {BATCH / plain_seconds:.0f} samples/s")

flops, steps = 3 * count_flops(Paper().build(system)), {}  # nominal; backward costs twice forward
for precision, dtype in precisions.items():
    matrix = torch.randn(2048, 2048, dtype=dtype)
    peak = 2 * 2048**3 / seconds(partial(torch.mm, matrix, matrix), 7)
    print(f"matrix product, {precision}: {peak / 1e9:.0f} GFLOP/s")
    for compiled in (False, True):
        trainer = Trainer(Paper().build(system), Training(precision=precision, compile=compiled), 100)
        step = steps["paper"] = seconds(lambda trainer=trainer: trainer.train_epoch([channels[:]]))
        print(
            f"ours, {precision}, compile={compiled}: {BATCH / step:.0f} samples/s, {plain_seconds / step:.2f} x plain, "
            f"{BATCH * flops / step / peak:.0%} of the peak"
        )
for fused in (False, True):
    adam = torch.optim.Adam(trainer.network.parameters(), fused=fused)
    print(f"Adam step, fused={fused}: {1e3 * seconds(adam.step):.1f} ms")

torch.set_num_threads(1)
print("on one thread:")
structured = Structured().build(system)
structured.start_from(channels)
trainer = Trainer(structured, Training(), 100)
steps["structured"] = seconds(lambda: trainer.train_epoch(channels.split(256)))
print(f"structured network: {BATCH / steps['structured']:.0f} samples/s")


def write_shards(folder: str) -> Dataset:
    dataset = Dataset(Store(tempfile.mkdtemp(dir=folder)), Condition(system=system), 0, "train", 204_800)
    for index in range(dataset.shards):
        dataset.shard(index)
    return dataset


with tempfile.TemporaryDirectory() as folder:
    print(f"shards drawn, written and verified: {204_800 / seconds(lambda: write_shards(folder)):,.0f} samples/s")
    dataset = write_shards(folder)
    wait = seconds(lambda: list(dataset.epoch(0, BATCH, 0))) / (204_800 // BATCH)
print(
    f"loader: {1e3 * wait:.2f} ms a batch; "
    + ", ".join(f"{wait / step:.2%} of a {name} step" for name, step in steps.items())
)

for name, network in (("paper", Paper().build(system)), ("structured", structured)):
    print(f"latency of one sample, {name}: {1e3 * seconds(partial(hbf.score, network, channels[:1]), 21):.1f} ms")
