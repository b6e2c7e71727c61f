"""What a GPU gains over this machine's CPU: a training step, jobs that share it, and the quickstart.

python -m benchmarks.gpu [--seconds 10] [--study studies/quickstart.yaml]

It prints three tables. Without a GPU they have only the CPU's figures. The machine should be idle.
"""

import argparse
import multiprocessing
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from threading import Barrier
from typing import Any

import hbf  # before torch, which would else need a C compiler on a GPU

# isort: split
import torch

from benchmarks.study import run
from benchmarks.tables import print_header, print_row
from hbf.errors import InputError
from hbf.training.hardware import native_bf16
from hbf.training.trainer import Trainer
from pipeline.cluster.connection import this_machine
from pipeline.cluster.hardware import gpu_problem
from pipeline.cluster.packing import MAX_JOBS_PER_GPU
from pipeline.common.defaults import apply_defaults
from pipeline.jobs.memory import CONTEXT_BYTES, device_bytes
from pipeline.jobs.specs import TrainJob
from pipeline.study.load import load_study
from pipeline.study.setup import Setup

ROOT = Path(__file__).parents[1]
SYSTEM = hbf.System(feedback_bits=32)
NETWORKS: dict[str, dict[str, Any]] = {
    "equivariant": {"network": {"name": "equivariant"}, "training": {"recipe": "fast"}},
    "structured": {"network": {"name": "structured"}, "training": {"batch_size": 256}},
    "paper": {},
}
SHARED = "equivariant"
"""The network with which sharing is measured."""
START_SECONDS = 600
"""Jobs wait this long for each other to start, so that one that fails does not hold the others for ever."""


def setup_of(name: str) -> Setup:
    return Setup(system=SYSTEM, **NETWORKS[name])


def samples_per_second(name: str, device: str, seconds: float, start_together: Barrier | None = None) -> float:
    """Train on one thread for `seconds`, as a worker does, after one step to warm up."""
    torch.set_num_threads(1)
    setup = setup_of(name)
    trainer = Trainer(setup.network.build(setup.system).to(device), setup.training, 1000)
    batch = hbf.make_channels(setup.system, setup.training.batch_size)
    trainer.train_epoch([batch[:]])
    if start_together:
        start_together.wait(START_SECONDS)
    start = time.perf_counter()
    steps = 0

    def batches() -> Iterator[hbf.Channels]:
        nonlocal steps
        while not steps or time.perf_counter() - start < seconds:
            steps += 1
            yield batch[:]

    trainer.train_epoch(batches())
    return steps * len(batch) / (time.perf_counter() - start)


def print_steps(devices: list[str], seconds: float) -> None:
    memory_titles = ["GPU memory in GB, estimated", *(["At the peak"] if "cuda" in devices else [])]
    print()
    print_header(
        "Training, one job on one thread", "Batch", *(f"Samples/s, {device}" for device in devices), *memory_titles
    )
    for name in NETWORKS:
        if "cuda" in devices:
            torch.cuda.empty_cache()
            torch.cuda.reset_peak_memory_stats()
        speeds = [f"{samples_per_second(name, device, seconds):,.0f}" for device in devices]
        sizes = [device_bytes(TrainJob(seed=0, setup=setup_of(name), repeat=0)) - CONTEXT_BYTES]
        if "cuda" in devices:
            sizes.append(torch.cuda.max_memory_reserved())
        print_row(name, setup_of(name).training.batch_size, *speeds, *(f"{size / 1e9:.2f}" for size in sizes))
    if "cuda" in devices:
        torch.cuda.empty_cache()  # for the jobs of the other tables


def print_packing(devices: list[str], seconds: float) -> None:
    print()
    print_header(f"Jobs of {SHARED} at once", *(f"Samples/s in all, {device}" for device in devices))
    context = multiprocessing.get_context("spawn")
    jobs = 1
    while jobs <= min(MAX_JOBS_PER_GPU, this_machine().cpus):
        totals = []
        for device in devices:
            with context.Manager() as manager, context.Pool(jobs) as pool:
                tasks = [(SHARED, device, seconds, manager.Barrier(jobs))] * jobs
                totals.append(sum(pool.starmap(samples_per_second, tasks, chunksize=1)))
        print_row(jobs, *(f"{total:,.0f}" for total in totals))
        jobs *= 2


def study_seconds(study: Path, device: str) -> float:
    gpus = "auto" if device == "cuda" else "0"
    with tempfile.TemporaryDirectory(prefix="hbf-") as folder:
        start, end = run(study, ROOT, Path(folder), ["--set", f"resources.gpus={gpus}"])
    return end - start


def bf16_support(device: str) -> str:
    """Say whether `device` has bf16, in which case the paper's network trains in it there."""
    return "with bf16" if native_bf16(torch.device(device)) else "without bf16"


def print_study(devices: list[str], study: Path) -> None:
    print()
    print_header("Study", *(f"Seconds, {device}" for device in devices))
    print_row(study.stem, *(f"{study_seconds(study, device):.0f}" for device in devices))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seconds", type=float, default=10, help="of each timing")
    parser.add_argument("--study", type=Path, default=ROOT / "studies/quickstart.yaml", help="a study file")
    arguments = parser.parse_args()
    apply_defaults()
    study = arguments.study.resolve()
    try:  # now, and not after minutes of timing
        load_study(str(study), check=False)
    except InputError as error:
        parser.error(str(error))
    problem = gpu_problem(torch.device("cuda", 0))
    devices = ["cpu"] if problem else ["cpu", "cuda"]
    print(f"CPU: {torch.cpu.get_capabilities().get('cpu_name')}, {this_machine().cpus:g} cores, {bf16_support('cpu')}.")
    print(f"No GPU: {problem}" if problem else f"GPU: {torch.cuda.get_device_name()}, {bf16_support('cuda')}.")
    print_steps(devices, arguments.seconds)
    print_packing(devices, arguments.seconds)
    print_study(devices, study)


if __name__ == "__main__":
    main()
