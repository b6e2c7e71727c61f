"""Time for a sample of each classical method in the reference setting, batched, on one thread.

python -m benchmarks.baselines
"""

from functools import partial
from typing import Any

import torch

import hbf
from benchmarks.timing import seconds
from pipeline.common.defaults import apply_defaults

SYSTEM = hbf.System(feedback_bits=32)
SAMPLES = 256
CALIBRATION_SAMPLES = 512
METHODS: list[dict[str, Any]] = [
    *({"precoder": precoder} for precoder in ("pca", "ts", "ss", "mo", "ascent", "digital")),
    {"digital": "wmmse"},
    {"csi": "sw-omp"},
    {"csi": "sw-omp", "precoder": "mo"},
    {"csi": "sw-omp", "feedback": "lloyd-max"},
    {"csi": "delay-angle"},
    {"csi": "delay-angle", "feedback": "relative"},
]


def main() -> None:
    torch.set_num_threads(1)
    apply_defaults()
    channels = hbf.make_channels(SYSTEM, SAMPLES)
    for settings in METHODS:
        method = hbf.make_baseline(SYSTEM, **settings)
        method.calibrate(hbf.make_channels(SYSTEM, CALIBRATION_SAMPLES, seed=1))
        each = seconds(partial(hbf.score, method, channels)) / SAMPLES
        print(f"{method.settings.describe():<32}{1e3 * each:6.2f} ms")


if __name__ == "__main__":
    main()
