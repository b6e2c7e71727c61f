"""The check that a network is the same once it is built anew and given its weights, as for a test or a stage."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from hbf.channels.tensors import Channels
from hbf.link.link import Link, true_noise
from hbf.link.placement import full_fp32, placed_for
from hbf.link.precoder import subcarrier_rates
from hbf.networks.base import Network, evaluating
from hbf.seeds import derive_seed, seeded, stream
from hbf.settings.channel import Sparse
from hbf.settings.importer import own_modules
from hbf.settings.network import NETWORKS
from hbf.settings.plugins import Origin, class_from, origin_of
from hbf.settings.process import kept_switches
from hbf.settings.system import System

SAMPLES = 16
TOLERANCE = 1e-3
"""Of the relative change of a rate. Rounding stays below it."""
QUANTILE = 0.75
"""The change is that of this quantile of the samples, since rounding may flip a bit in one or two."""
ROUNDS = 20
"""A network with random numbers that no seed repeats raises a false alarm with a chance of 2^-20 at most."""
COMPARED_VALUES = 4096
"""Of each attribute, in the search for the cause."""


def rebuild(section: dict[str, Any], system: System, origin: Origin | None) -> Network:
    """Return a new network with the settings in `section`, from the code of `origin` if there is one."""
    if origin is None:
        return NETWORKS.parse(section).build(system)
    kind = class_from(origin)
    settings = NETWORKS.settings_of(kind, origin.name).model_validate(section)
    settings.check(system)
    with kept_switches():
        return kind(system, settings)


def lost_in_reloading(network: Network) -> str | None:
    """Return what is wrong with a plug-in whose weights give other rates in a new instance, and None for any other.

    It runs both on a few sparse channels. An error in that is left to a real use to report.
    """
    if not network.settings.plugin:
        return None
    system = network.system
    device = next(network.parameters()).device
    with contextlib.suppress(Exception), evaluating(network), seeded(derive_seed("twin"), device), own_modules():
        twin = rebuild(network.settings.model_dump(mode="json"), system, origin_of(type(network))).to(device).eval()
        twin.load_state_dict(network.state_dict())
        channels = Sparse().build(system).draw(SAMPLES, stream("twin"))
        if all(_differs(network, twin, channels, seed) for seed in range(ROUNDS)):
            suspects = ", ".join(f"self.{name}" for name in _unsaved(network, twin)) or "some of its state"
            return (
                f"{type(network).__name__} gives other rates once it is saved and loaded, because its state_dict lacks "
                f"{suspects}. Keep tensors and numbers that are drawn or that change with register_buffer, and lists "
                "of layers in an nn.ModuleList"
            )
    return None


@torch.no_grad()
def _differs(network: Network, twin: Network, channels: Channels, seed: int) -> bool:
    """Return whether the twin's rates are further from the network's than those of its own second run."""
    channels = placed_for(network, channels)

    def rates(method: Network) -> Tensor:
        link = Link(method, channels, stream("twin", seed))
        with seeded(seed, channels.device), full_fp32(channels.device):
            return subcarrier_rates(channels, method(link), true_noise(link)).sum((1, 2)).cpu()

    def change(method: Network) -> float:
        return float(((rates(method) - first).abs() / first.mean()).quantile(QUANTILE))

    first = rates(network)
    difference = change(twin)
    return difference > TOLERANCE and difference > change(network)


def _unsaved(network: Network, twin: Network) -> Iterator[str]:
    """Yield the names of the attributes and buffers that differ between the two."""
    for (path, ours), theirs in zip(network.named_modules(), twin.modules(), strict=False):
        for name, value in (vars(ours) | ours._buffers).items():
            if _numbers(value) != _numbers(getattr(theirs, name, None)):
                yield f"{path}.{name}".lstrip(".")


def _numbers(value: object) -> object:
    """Return the numbers in an attribute as plain data that can be compared."""
    if isinstance(value, nn.Module):
        value = list(value.parameters())
    if isinstance(value, list | tuple):
        return [_numbers(item) for item in value]
    if isinstance(value, Tensor | np.ndarray):
        return value.flatten()[:COMPARED_VALUES].tolist()
    return value if isinstance(value, int | float | np.number) else None
