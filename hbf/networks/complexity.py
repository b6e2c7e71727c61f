"""The arithmetic and the weights that a network needs for one sample."""

import contextlib
import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import flop_registry

from hbf.channels.tensors import DenseChannels
from hbf.link.link import Link
from hbf.networks.base import Network, evaluating
from hbf.networks.layers import weighted_layers
from hbf.networks.metering import spending
from hbf.seeds import stream

REAL_PRODUCTS_IN_A_COMPLEX = 4


class Counts(NamedTuple):
    """The size of a network by one rule, for built-ins and plug-ins alike.

    FLOPs are twice the real multiply-adds of all matrix products and convolutions for one sample, with those of
    recurrent and attention layers. They leave out the link's own simulation, and whatever is no such product:
    transforms, solves, decompositions, searches, activations and other work entry by entry.
    """

    total_flops: int
    """K times a user's, and the station's."""
    user_flops: int
    """Of one user. They are 0 in TDD."""
    station_flops: int
    user_parameters: int
    """Those that a side computes with, so a shared codebook counts on both. The pilots are the station's."""
    station_parameters: int


def count_sides(network: Network) -> Counts:
    """Return the FLOPs and the parameters of a user and of the station."""
    sample = _one_sample(network)
    with evaluating(network), torch.no_grad(), _unfused_layers():
        network(Link(network, sample, stream("flops")))  # tables that are built on first use are no cost of a sample
        with _UntracedCounter() if "torch._dynamo" in sys.modules else _Counter() as counter:
            users, station = spending(network, sample, counter.since_last)

    def parameters(stretches: list[_Work]) -> int:
        used = set().union(*(work.operands for work in stretches))
        return sum(parameter.numel() for parameter in network.parameters() if id(parameter) in used)

    of_users = sum(work.flops for work in users)
    of_station = sum(work.flops for work in station)
    of_user = of_users // network.system.users
    return Counts(of_users + of_station, of_user, of_station, parameters(users), parameters(station))


def layer_flops(network: Network) -> int:
    """Return twice the multiply-adds of the dense and convolution layers.

    A convolution counts as its definition, however it is computed. Signal maths between layers is not counted.
    """
    total = 0

    def count(layer: Any, inputs: Any, output: Tensor) -> None:
        nonlocal total
        outputs = getattr(layer, "out_channels", output.shape[-1])
        total += 2 * layer.weight.numel() * output.numel() // outputs

    with contextlib.ExitStack() as hooks, evaluating(network), torch.no_grad():
        for layer, _ in weighted_layers(network):
            hooks.enter_context(layer.register_forward_hook(count))
        network(Link(network, _one_sample(network), stream("flops")))
    return total


@dataclass
class _Work:
    flops: int = 0
    operands: set[int] = field(default_factory=set)
    """The identity of each tensor that an operation took."""


class _Counter(TorchDispatchMode):
    """Counts by torch's formulas. Torch's own counter would import the compiler, which takes each worker seconds."""

    supports_higher_order_operators = True

    def __init__(self) -> None:
        super().__init__()
        self._work = _Work()

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False

    def since_last(self) -> _Work:
        work = self._work
        self._work = _Work()
        return work

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is torch.ops.higher_order.cond:
            condition, if_true, if_false, inputs = args
            with self:
                return (if_true if condition else if_false)(*inputs)
        if isinstance(func, torch._ops.HigherOrderOperator):
            return func(*args, **kwargs)
        formula = flop_registry.get(func.overloadpacket) or _OTHER_PRODUCTS.get(func.overloadpacket)
        if formula is None:
            with self:  # in inference mode, a layer arrives whole
                if (output := func.decompose(*args, **kwargs)) is not NotImplemented:
                    return output
        output = func(*args, **kwargs)
        operands = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        self._work.operands.update(map(id, operands))
        if formula:
            self._work.flops += round(formula(*args, **kwargs, out_val=output) * _real_share(operands))
        return output


class _UntracedCounter(_Counter):
    """For a process that has the compiler already, which must not trace the counting."""

    __torch_dispatch__ = _Counter.__torch_dispatch__

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return True


def _one_sample(network: Network) -> DenseChannels:
    system = network.system
    shape = (1, system.users, system.subcarriers, system.antennas)
    h = torch.randn(shape, dtype=torch.complex64, generator=stream("flops"))
    return DenseChannels(h.to(next(network.parameters()).device))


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


def _real_share(operands: list[Tensor]) -> float:
    """Return the real multiply-adds behind each one of a formula: 4 if complex, and fewer for a sparse matrix."""
    density = math.prod(tensor._nnz() / tensor.numel() for tensor in operands if tensor.layout != torch.strided)
    return density * (REAL_PRODUCTS_IN_A_COMPLEX if any(tensor.is_complex() for tensor in operands) else 1)


def _added_product(_sum: Tensor, left: Tensor, right: Tensor, *_: Any, **__: Any) -> int:
    return 2 * left.numel() * right.shape[-1]


_OTHER_PRODUCTS: dict[Any, Callable[..., int]] = {
    torch.ops.aten.mv: lambda matrix, *_, **__: 2 * matrix.numel(),
    torch.ops.aten.addmv: lambda _bias, matrix, *_, **__: 2 * matrix.numel(),
    torch.ops.aten.dot: lambda vector, *_, **__: 2 * vector.numel(),
    torch.ops.aten.vdot: lambda vector, *_, **__: 2 * vector.numel(),
    torch.ops.aten._trilinear: lambda rows, weight, *_, **__: 2 * len(rows) * weight.numel(),  # nn.Bilinear
    torch.ops.aten.addbmm: _added_product,
    torch.ops.aten.addbmm_: _added_product,
    torch.ops.aten.addmm_: _added_product,
    torch.ops.aten.baddbmm_: _added_product,
    torch.ops.aten._sparse_addmm: _added_product,
}
"""The products for which torch has no formula."""
