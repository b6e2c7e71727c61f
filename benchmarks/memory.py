"""Peak memory of a training with the paper's data and with ten times as much. Each case runs in a new process.

python -m benchmarks.memory
"""

import itertools
import multiprocessing
import resource
import sys
import tempfile
from typing import Any

import torch

from hbf.training.trainer import Trainer
from pipeline.common.defaults import apply_defaults
from pipeline.data.dataset import Dataset
from pipeline.storage.store import Store
from pipeline.study.setup import Setup

SETUP: dict[str, Any] = {"system": {"feedback_bits": 32}}
NETWORKS = ("paper", "structured")
SAMPLES = (204_800, 2_048_000)
STEPS = 4


def print_peak(network: str, samples: int) -> None:
    """Stream a whole epoch, training on a few batches spread over it."""
    apply_defaults()
    torch.manual_seed(0)
    setup = Setup.model_validate(SETUP | {"network": {"name": network}})
    steps = samples // setup.training.batch_size
    with tempfile.TemporaryDirectory() as folder:
        batches = Dataset(Store(folder), setup.condition, 0, "train", samples).epoch(0, setup.training.batch_size, 0)
        trainer = Trainer(setup.network.build(setup.system), setup.training, steps)
        trainer.train_epoch(itertools.islice(batches, 0, None, steps // STEPS))
    print(f"{network}, {samples:,} samples: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")


def main() -> None:
    for network, samples in itertools.product(NETWORKS, SAMPLES):
        process = multiprocessing.get_context("spawn").Process(target=print_peak, args=(network, samples))
        process.start()
        process.join()
        if process.exitcode:
            sys.exit(f"{network} on {samples:,} samples ended with code {process.exitcode}")


if __name__ == "__main__":
    main()
