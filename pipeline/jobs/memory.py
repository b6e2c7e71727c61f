"""The device memory that a job needs, measured on the CPU."""

import functools

import torch
from torch import Tensor

from hbf import Link, Network
from hbf.channels.tensors import DenseChannels
from hbf.link.scoring import BATCH
from hbf.seeds import stream
from hbf.settings.network import NetworkSettings
from hbf.settings.process import kept_switches
from hbf.settings.system import System
from pipeline.jobs.specs import ScoreJob, TrainJob

PROBE_BATCHES = (4, 8)
WEIGHT_COPIES = 5
"""The weights, their gradients, Adam's two moments and a working copy for the update."""
WORKING_FACTOR = 2
"""Over what the forward pass keeps: the gradients of those tensors, temporaries and the allocator's slack."""
CONTEXT_BYTES = 600 * 2**20
"""What CUDA and its libraries take in each process. It is a usual figure, not one measured here."""


def device_bytes(job: TrainJob | ScoreJob) -> int:
    """Return the memory for a training, or for the test of a model."""
    if isinstance(job, TrainJob):
        fixed, per_sample = _measure(job.setup.network, job.setup.system)
        batch = max(job.setup.training.batch_size, BATCH)
    else:
        assert job.network is not None
        fixed, per_sample = _measure(job.network, job.condition.system)
        batch = BATCH
    return CONTEXT_BYTES + fixed + WORKING_FACTOR * per_sample * batch


@functools.lru_cache(maxsize=1024)
def _measure(settings: NetworkSettings, system: System) -> tuple[int, int]:
    """Return the bytes that do not grow with the batch, and those that a step keeps for each sample."""
    with torch.random.fork_rng(devices=[]), kept_switches():
        network: Network = settings.build(system)
        small, large = (kept_bytes(network, batch) for batch in PROBE_BATCHES)
    weights = sum(tensor.nbytes for tensor in network.state_dict().values())
    return WEIGHT_COPIES * weights, max(0, large - small) // (PROBE_BATCHES[1] - PROBE_BATCHES[0])


def kept_bytes(network: Network, batch: int) -> int:
    """Return the size of the tensors that one forward pass keeps for the backward pass, on dense channels."""
    system = network.system
    generator = stream("memory")
    shape = (batch, system.users, system.subcarriers, system.antennas)
    channels = DenseChannels(torch.randn(shape, dtype=torch.complex64, generator=generator))
    storages = {}

    def keep(tensor: Tensor) -> Tensor:
        storage = tensor.untyped_storage()
        storages[storage.data_ptr()] = storage
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        network.loss(Link(network.train(), channels, generator), channels)
    return sum(storage.nbytes() for storage in storages.values())
