"""The arithmetic that a network's layers cost."""

from typing import Any

import torch
from torch import Tensor

from hbf.channels.tensors import DenseChannels
from hbf.link.link import Link
from hbf.networks.base import Network
from hbf.networks.layers import weighted_layers


@torch.no_grad()
def count_flops(network: Network) -> int:
    """Return twice the multiply-adds of the dense and convolution layers for one sample, all users included.

    A convolution counts as its definition, however it is computed. Signal maths between layers is not counted.
    """
    total = 0

    def count(layer: Any, inputs: Any, output: Tensor) -> None:
        nonlocal total
        outputs = getattr(layer, "out_channels", output.shape[-1])
        total += 2 * layer.weight.numel() * output.numel() // outputs

    hooks = [layer.register_forward_hook(count) for layer, _ in weighted_layers(network)]
    system = network.system
    was_training = network.training
    shape = (1, system.users, system.subcarriers, system.antennas)
    channels = DenseChannels(torch.ones(shape, dtype=torch.complex64, device=next(network.parameters()).device))
    try:
        with torch.random.fork_rng(devices=[]):
            network(Link(network.eval(), channels, torch.Generator()))
    finally:
        network.train(was_training)
        for hook in hooks:
            hook.remove()
    return total
