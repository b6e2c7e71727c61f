"""The two ends of a network as separate modules."""

import copy
from typing import Any

import torch
from torch import Tensor, nn
from torch.export import Dim, ExportedProgram
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from hbf.errors import InputError, expect
from hbf.networks.base import Network

EXAMPLE_SAMPLES = 3
"""torch.export would take 0 or 1 for a constant."""


class _Side(nn.Module):
    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network


class UserSide(_Side):
    """Maps received pilots (complex `[X, N, Q]`) and sigma^2 (`[X]`) to `[X, B]` values of -1 or +1."""

    def forward(self, received: Tensor, noise: Tensor) -> Tensor:
        return self.network.encode(received, noise)


class StationSide(_Side):
    """Maps what it observes and sigma^2 (`[S]`) to the analog `[S, M, K]` and digital `[S, N, K, K]` precoders.

    It observes bits (`[S, K, B]`) in FDD, and received pilots (complex `[S, K, N, U]`) in TDD.
    """

    def forward(self, bits: Tensor, noise: Tensor) -> tuple[Tensor | None, Tensor]:
        analog, digital = self.network.precode(bits, noise)
        return analog, digital


def split_sides(network: Network) -> tuple[UserSide | None, StationSide]:
    """Return the user's and the base station's side, in evaluation mode. The station sends `network.pilots()`.

    Both are torch modules. `user(received, noise)` is the network's `encode`, and `station(observed, noise)` is its
    `precode`, which gives `(analog, digital)`. A TDD network runs at the station alone, so its user's side is None.
    """
    expect("network", network, Network)
    if type(network).precode is Network.precode:
        raise InputError(f"{type(network).__name__} adapts its pilots within `forward`, so it has no separate sides")
    user = UserSide(network).eval() if network.system.duplex == "fdd" else None
    return user, StationSide(network).eval()


def export_sides(network: Network) -> tuple[ExportedProgram | None, ExportedProgram]:
    """Return `split_sides` from `torch.export`, for any number of samples. Each holds only the weights that it uses."""
    user, station = split_sides(network)
    system = network.system
    device = next(network.parameters()).device
    shape = (EXAMPLE_SAMPLES, system.users, system.subcarriers, system.measurements)
    received = torch.ones(shape, dtype=torch.complex64, device=device)
    noise = torch.ones(EXAMPLE_SAMPLES, device=device)
    with torch.no_grad():
        if user is None:
            return None, _export(station, received, noise)
        one_user = received[:, 0].clone()
        bits = user(one_user, noise)[:, None].repeat(1, system.users, 1)
        return _export(user, one_user, noise), _export(station, bits, noise)


def _export(side: _Side, *example: Tensor) -> ExportedProgram:
    """Export a copy of the side that has only the weights which it computes with."""
    with _Operands() as operands:
        side(*example)
    tensors = side.state_dict(keep_vars=True)
    lean = copy.deepcopy(side, {id(tensor): tensor for tensor in tensors.values()})
    for name, tensor in tensors.items():
        owner, _, attribute = name.rpartition(".")
        if id(tensor) not in operands.seen:
            # As a plain attribute it still tells its shape and its device, and is not exported.
            delattr(lean.get_submodule(owner), attribute)
            setattr(lean.get_submodule(owner), attribute, tensor.detach())
    return torch.export.export(lean, example, dynamic_shapes=({0: Dim.AUTO}, {0: Dim.AUTO}))


class _Operands(TorchDispatchMode):
    """Notes the identity of each tensor that an operation takes."""

    def __init__(self) -> None:
        super().__init__()
        self.seen: set[int] = set()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.seen.update(map(id, tree_leaves((args, kwargs))))
        return func(*args, **(kwargs or {}))
