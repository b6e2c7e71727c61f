"""Time for a sample of each classical method in the reference setting, batched, on one thread."""

from functools import partial

import torch
from timing import seconds

import hbf
from pipeline.common.defaults import apply_defaults

SAMPLES = 256
METHODS = [
    *({"precoder": precoder} for precoder in ("pca", "ts", "ss", "mo", "ascent", "digital")),
    {"digital": "wmmse"},
    {"csi": "sw-omp"},
    {"csi": "sw-omp", "precoder": "mo"},
    {"csi": "sw-omp", "feedback": "lloyd-max"},
    {"csi": "delay-angle"},
    {"csi": "delay-angle", "feedback": "relative"},
]

torch.set_num_threads(1)
apply_defaults()
system = hbf.System(feedback_bits=32)
channels = hbf.make_channels(system, SAMPLES)
for settings in METHODS:
    method = hbf.make_baseline(system, **settings)
    method.calibrate(hbf.make_channels(system, 512, seed=1))
    print(f"{method.settings.describe():<32}{1e3 * seconds(partial(hbf.score, method, channels)) / SAMPLES:6.2f} ms")
