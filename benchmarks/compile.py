"""What compilation gains on one CPU thread: python -m benchmarks.compile [paper] [equivariant]"""

import argparse
import os
import statistics
import tempfile
import time
from collections.abc import Iterable
from unittest import mock

import torch

import hbf
from hbf.settings.network import Equivariant, NetworkSettings, Paper
from hbf.settings.training import Training
from hbf.training.trainer import Trainer
from pipeline.common.defaults import apply_defaults

NETWORKS: dict[str, NetworkSettings] = {
    "paper": Paper(width=0.25, c1=32, c2=32, align=True),
    "equivariant": Equivariant(),
}
SYSTEM = hbf.System(feedback_bits=32)
BATCH = 256
STEPS = 5
ROUNDS = 9


def make_trainer(settings: NetworkSettings, *, compiled: bool, whole: bool) -> Trainer:
    torch.manual_seed(0)
    recipe = Training(recipe="fast", batch_size=BATCH, precision="fp32", compile=compiled, interference_ramp=0)
    with mock.patch("hbf.training.trainer.compiles_whole", return_value=whole):
        return Trainer(settings.build(SYSTEM), recipe, STEPS * ROUNDS)


def cpu_seconds(trainer: Trainer, batches: Iterable[hbf.Channels]) -> float:
    """Return the CPU time of the steps, that of the C++ compiler included."""

    def now() -> float:
        times = os.times()
        return time.process_time() + times.children_user + times.children_system

    start = now()
    trainer.train_epoch(batches)
    return now() - start


def gradient(trainer: Trainer) -> torch.Tensor:
    return torch.cat([weight.grad.flatten() for weight in trainer.network.parameters() if weight.grad is not None])


def compare(name: str) -> None:
    settings = NETWORKS[name]
    channels = hbf.make_channels(SYSTEM, BATCH * STEPS)
    trainers = {"eager": make_trainer(settings, compiled=False, whole=False)}
    if name == "paper":  # the other has no Mish
        trainers["fused Mish"] = make_trainer(settings, compiled=True, whole=False)
    trainers["whole step"] = make_trainer(settings, compiled=True, whole=True)
    first_step = {way: cpu_seconds(trainer, [channels[:BATCH]]) for way, trainer in trainers.items()}

    same_noise = make_trainer(settings, compiled=False, whole=False)
    same_noise._is_one_graph = True
    same_noise.train_epoch([channels[:BATCH]])
    error = (gradient(trainers["whole step"]) - gradient(same_noise)).norm() / gradient(same_noise).norm()
    print(f"{name}: the graph's first gradient is within {error:.1e} of the eager one")

    steps: dict[str, list[float]] = {way: [] for way in trainers}
    for _ in range(ROUNDS):  # in turns, so that all meet the same load
        for way, trainer in trainers.items():
            steps[way].append(1e3 * cpu_seconds(trainer, channels.split(BATCH)) / STEPS)
    for way, times in steps.items():
        low, median, high = statistics.quantiles(times)
        print(f"{name}, {way}: {median:.1f} ms a step (quartiles {low:.1f}, {high:.1f}); first {first_step[way]:.0f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("networks", nargs="*", default=list(NETWORKS))
    names = parser.parse_args().networks
    if not set(names) <= NETWORKS.keys():
        parser.error(f"the networks are {' and '.join(NETWORKS)}")
    apply_defaults()
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as cold_cache:
        os.environ.update(TORCHINDUCTOR_CACHE_DIR=cold_cache, TORCHINDUCTOR_COMPILE_THREADS="1")
        for name in names:
            compare(name)


if __name__ == "__main__":
    main()
