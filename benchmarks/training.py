"""Training speed against the machine's peak and a plain version, data speed, and latency."""

import tempfile
from functools import partial

import torch
from plain_network import PlainNetwork
from timing import seconds

import hbf
from hbf.hardware import keep_freed_memory, native_bf16
from hbf.networks.complexity import count_flops
from hbf.settings.network import Paper, Structured
from hbf.settings.training import Training
from hbf.training import Trainer
from pipeline.data.dataset import Dataset
from pipeline.storage import Store
from pipeline.study.setup import Condition

BATCH = 1024
system = hbf.System(feedback_bits=32)
channels = hbf.make_channels(system, BATCH)
precisions = {"fp32": torch.float32} | ({"bf16": torch.bfloat16} if native_bf16(torch.device("cpu")) else {})
print(
    f"{torch.cpu.get_capabilities().get('cpu_name')}, {torch.get_num_threads()} threads, native: {', '.join(precisions)}"
)

plain, dense = PlainNetwork(), channels.dense()
optimizer = torch.optim.Adam(plain.parameters())


def plain_step() -> None:
    optimizer.zero_grad()
    plain(dense).backward()
    optimizer.step()


plain_seconds = seconds(plain_step, 2)
print(f"plain paper network: {BATCH / plain_seconds:.0f} samples/s")

keep_freed_memory()
flops, steps = 3 * count_flops(Paper().build(system)), {}  # backward costs twice forward
for precision, dtype in precisions.items():
    matrix = torch.randn(2048, 2048, dtype=dtype)
    peak = 2 * 2048**3 / seconds(partial(torch.mm, matrix, matrix), 7)
    print(f"matrix product, {precision}: {peak / 1e9:.0f} GFLOP/s")
    for compiled in (False, True):
        trainer = Trainer(Paper().build(system), Training(precision=precision, compile=compiled), 100)
        step = steps["paper"] = seconds(lambda trainer=trainer: trainer.train_epoch([channels[:]]))
        print(
            f"ours, {precision}, compile={compiled}: {BATCH / step:.0f} samples/s, {plain_seconds / step:.2f} x plain, "
            f"{BATCH * flops / step / peak:.0%} of the peak by the layers' nominal FLOPs"
        )
for fused in (False, True):
    print(
        f"Adam step, fused={fused}: {1e3 * seconds(torch.optim.Adam(trainer.network.parameters(), fused=fused).step):.1f} ms"
    )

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
