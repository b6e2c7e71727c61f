"""The arithmetic that a network costs for one sample, all users included."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode, flop_registry

from hbf.channels.tensors import DenseChannels
from hbf.link.link import Link
from hbf.networks.base import Network
from hbf.networks.layers import weighted_layers
from hbf.seeds import stream

REAL_PRODUCTS_IN_A_COMPLEX = 4


def count_flops(network: Network) -> int:
    """Return `layer_flops` for a built-in network, and `product_flops` for a plug-in, which may have any layers."""
    return product_flops(network) if network.settings.plugin else layer_flops(network)


def layer_flops(network: Network) -> int:
    """Return twice the multiply-adds of the dense and convolution layers.

    A convolution counts as its definition, however it is computed. Signal maths between layers is not counted.
    """
    total = 0

    def count(layer: Any, inputs: Any, output: Tensor) -> None:
        nonlocal total
        outputs = getattr(layer, "out_channels", output.shape[-1])
        total += 2 * layer.weight.numel() * output.numel() // outputs

    with contextlib.ExitStack() as hooks, _evaluating(network):
        for layer, _ in weighted_layers(network):
            hooks.enter_context(layer.register_forward_hook(count))
        network(Link(network, _one_sample(network), stream("flops")))
    return total


def product_flops(network: Network) -> int:
    """Return twice the real multiply-adds of all matrix products and convolutions, by torch's counter.

    It counts recurrent and attention layers and plain products too. It leaves out the link's own simulation, and
    whatever is no product, such as transforms, solves and activations.
    """
    formulas = {operation: _in_real_terms(formula) for operation, formula in (flop_registry | _VECTOR_PRODUCTS).items()}
    counter = FlopCounterMode(display=False, custom_mapping=formulas)
    with _evaluating(network), _unfused_layers(), counter:
        link = _CountedLink(network, counter)
        network(link)
    return counter.get_total_flops() - link.flops


class _CountedLink(Link):
    """A link over one sample, which notes how much of a count is its own."""

    def __init__(self, network: Network, counter: FlopCounterMode) -> None:
        super().__init__(network, _one_sample(network), stream("flops"))
        self._counter = counter
        self.flops = 0

    def sound(self, pilots: Tensor) -> Tensor:
        before = self._counter.get_total_flops()
        received = super().sound(pilots)
        self.flops += self._counter.get_total_flops() - before
        return received


def _one_sample(network: Network) -> DenseChannels:
    system = network.system
    shape = (1, system.users, system.subcarriers, system.antennas)
    h = torch.randn(shape, dtype=torch.complex64, generator=stream("flops"))
    return DenseChannels(h.to(next(network.parameters()).device))


@contextlib.contextmanager
def _evaluating(network: Network) -> Iterator[None]:
    """Within this the network is in evaluation mode. Its mode and the random numbers are restored afterwards."""
    was_training = network.training
    network.eval()
    try:
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            yield
    finally:
        network.train(was_training)


@contextlib.contextmanager
def _unfused_layers() -> Iterator[None]:
    """Within this, recurrent and attention layers are made of products. The counter would miss their fused kernels."""
    backends: Any = torch.backends
    earlier = (backends.mha.get_fastpath_enabled(), backends.mkldnn.enabled, backends.cudnn.enabled)

    def enable(attention: bool, mkldnn: bool, cudnn: bool) -> None:
        backends.mha.set_fastpath_enabled(attention)
        backends.mkldnn.enabled = mkldnn
        backends.cudnn.enabled = cudnn

    enable(False, False, False)
    try:
        with sdpa_kernel(SDPBackend.MATH):
            yield
    finally:
        enable(*earlier)


def _in_real_terms(formula: Callable[..., int]) -> Callable[..., int]:
    """Return a formula of the counter's that counts a complex multiply-add as the real ones that it takes."""

    def count(*operands: Any, **options: Any) -> int:
        is_complex = any(isinstance(operand, Tensor) and operand.is_complex() for operand in operands)
        return formula(*operands, **options) * (REAL_PRODUCTS_IN_A_COMPLEX if is_complex else 1)

    count._get_raw = True  # type: ignore[attr-defined]  # so that it is given tensors, and not only their shapes
    return count


_VECTOR_PRODUCTS: dict[Any, Callable[..., int]] = {
    torch.ops.aten.mv: lambda matrix, *_, **__: 2 * matrix.numel(),
    torch.ops.aten.addmv: lambda _bias, matrix, *_, **__: 2 * matrix.numel(),
    torch.ops.aten.dot: lambda vector, *_, **__: 2 * vector.numel(),
    torch.ops.aten.vdot: lambda vector, *_, **__: 2 * vector.numel(),
}
"""The products with a vector, for which torch has no formula."""
