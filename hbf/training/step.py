"""The loss of one batch, and how it is run: eagerly, with fused activations, or as one compiled graph."""

from collections.abc import Callable

import torch
from torch import Tensor

from hbf.channels.tensors import Channels
from hbf.link.link import Link, channels_at_data
from hbf.networks.base import Network
from hbf.networks.equivariant.network import EquivariantNetwork
from hbf.networks.layers import Mish
from hbf.networks.paper import PaperNetwork

CHECK_PERIOD = 64
"""Steps between two looks at the loss on a device. Each look drains its queue; a diverged run wastes at most these."""


def batch_loss(network: Network, batch: Channels, generator: torch.Generator | None, bf16: bool) -> Tensor:
    """Return the loss over a new link, whose noise comes from `generator` (None: the device's default one)."""
    link = Link(network, batch, generator)
    # Autocast leaves complex tensors alone, so the signal maths stays in fp32.
    with torch.autocast(batch.device.type, torch.bfloat16, enabled=bf16):
        return network.loss(link, channels_at_data(link))


def is_static(network: Network) -> bool:
    """Return whether its step runs the same operations on the same shapes, whatever the values."""
    return isinstance(network, PaperNetwork | EquivariantNetwork)


def check_period(network: Network, device: torch.device) -> int:
    """Return the steps between divergence checks. Only a static step is sure to survive weights that are NaN."""
    return CHECK_PERIOD if is_static(network) and device.type != "cpu" else 1


def compiles_whole(network: Network, device: torch.device) -> bool:
    """Return whether `training.compile` means `compiled_loss` here, and not `fuse_activations`."""
    return is_static(network) and device.type != "cpu"


def compiled_loss() -> Callable[[Network, Channels, torch.Generator | None, bool], Tensor]:
    """Return `batch_loss` as one graph, whose backward pass is compiled with it. Call it without a generator."""
    # Torch stops compiling a function after 8 variants, and a worker trains many networks.
    torch.compiler.reset()
    # With torch's own random kernels, the graph draws the noise that an eager step would.
    return torch.compile(batch_loss, dynamic=False, options={"fallback_random": True})


def fuse_activations(network: Network) -> None:
    """Compile each Mish of `network`, which works whatever the rest of it does."""
    for module in network.modules():
        if isinstance(module, Mish):
            module.compile(dynamic=True)
