"""What the proof that a network kept to its link adds to a test, on one thread: python -m benchmarks.link_proof"""

import statistics
import time
from collections.abc import Callable
from functools import partial

import torch

import hbf
from hbf.link.scoring import leak_of, score_only

SYSTEM = hbf.System(feedback_bits=32)
SAMPLES = 4096
"""A test of 2,048 samples, and as many for its validation rate."""


def processor_seconds(action: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        action()
        times.append(time.process_time() - start)
    return statistics.median(times)


def main() -> None:
    torch.set_num_threads(1)
    channels = hbf.make_channels(SYSTEM, SAMPLES)
    for name in ("equivariant", "structured", "paper"):
        network = hbf.make_network(SYSTEM, name=name)
        proof = processor_seconds(partial(leak_of, network, channels), 5)
        test = processor_seconds(partial(score_only, network, channels), 3)
        print(f"{name}: {1e3 * proof:.0f} ms, which is {proof / test:.1%} of scoring {SAMPLES:,} samples")


if __name__ == "__main__":
    main()
