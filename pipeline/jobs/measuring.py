"""A method's size, its latencies and the proof of its link. A worker finds each once for all jobs that share it."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch

from hbf import Channels, Method, Network
from hbf.errors import Leak
from hbf.link.leaks import PROOF_SAMPLES
from hbf.link.scoring import leak_of
from hbf.networks.complexity import Counts, count_sides, layer_flops
from hbf.networks.metering import latencies
from hbf.training.step import is_static
from pipeline.common.text import digest
from pipeline.data.dataset import Dataset
from pipeline.storage.records import Record

Finding = TypeVar("Finding")

_found: dict[str, Any] = {}
"""The findings of this process, by the digest of all that they depend on."""


def _once(depends_on: list[Any], find: Callable[[], Finding]) -> Finding:
    key = digest(depends_on)
    if key not in _found:
        _found[key] = find()
    finding: Finding = _found[key]
    return finding


def _design(method: Method) -> list[Any]:
    """Return the settings of a method, its system but for the SNR, and the names of its weights."""
    system = method.system.model_dump(mode="json", exclude={"snr_db"})
    return [method.settings.model_dump(mode="json"), system, list(method.state_dict())]


def _first_samples(test: Dataset, device: torch.device) -> Channels:
    return test.head(PROOF_SAMPLES).to(device)


def size_of(network: Network, device: torch.device) -> tuple[int, Counts]:
    """Return the results' `flops`, and `count_sides`. Only those of a static built-in are the same for any weights.

    The first are the `layer_flops` of a built-in network, and the `total_flops` of a plug-in.
    """

    def count() -> tuple[int, Counts]:
        counts = count_sides(network)
        return counts.total_flops if network.settings.plugin else layer_flops(network), counts

    if network.settings.plugin or not is_static(network):
        return count()
    return _once(["size", _design(network), str(device)], count)


def shared_latencies(method: Method, test: Dataset, record: Record, device: torch.device) -> list[tuple[float, float]]:
    """Return the `latencies` of the first model of this design that the worker tested in the record's condition."""
    condition = record.job.as_written()["condition"]
    depends_on = ["latencies", _design(method), record.sources, record.choices, condition, str(device)]
    return list(_once(depends_on, lambda: latencies(method, _first_samples(test, device))))


def shared_leak(method: Method, test: Dataset, record: Record, device: torch.device) -> Leak | None:
    """Return `leak_of` a method. A model of a built-in network is proved once for all its SNRs and channels.

    Its code takes the same route through the link in each. A plug-in's might not, so it is proved in every test.
    """

    def prove() -> Leak | None:
        return leak_of(method, _first_samples(test, device))

    if method.settings.plugin or record.inputs.weights is None:
        return prove()
    impairments = test.impairments.model_dump(mode="json")
    return _once(["leak", _design(method), record.inputs.weights, impairments, str(device)], prove)
