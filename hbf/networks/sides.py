"""The two ends of an FDD network as separate modules."""

import torch
from torch import Tensor, nn
from torch.export import Dim, ExportedProgram

from hbf.errors import InputError
from hbf.networks.base import Network


class _Side(nn.Module):
    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network


class UserSide(_Side):
    """Maps received pilots (complex `[X, N, Q]`) and sigma^2 (`[X]`) to `[X, B]` values of -1 or +1."""

    def forward(self, received: Tensor, noise: Tensor) -> Tensor:
        return self.network.encode(received, noise)


class StationSide(_Side):
    """Maps bits (`[S, K, B]`) and sigma^2 (`[S]`) to the analog `[S, M, K]` and digital `[S, N, K, K]` precoders."""

    def forward(self, bits: Tensor, noise: Tensor) -> tuple[Tensor | None, Tensor]:
        analog, digital = self.network.precode(bits, noise)
        return analog, digital


def split_sides(network: Network) -> tuple[UserSide, StationSide]:
    """Return the user's and the base station's side, in evaluation mode. The station sends `network.pilots()`."""
    if network.system.duplex != "fdd":
        raise InputError("a TDD network runs at the base station alone, so it has no user side")
    return UserSide(network).eval(), StationSide(network).eval()


def export_sides(network: Network) -> tuple[ExportedProgram, ExportedProgram]:
    """Return both sides from `torch.export`, for any number of samples."""
    user, station = split_sides(network)
    system = network.system
    device = next(network.parameters()).device
    samples = 3  # torch.export would take 0 or 1 for a constant
    received = torch.ones(samples, system.subcarriers, system.pilots, dtype=torch.complex64, device=device)
    noise = torch.ones(samples, device=device)
    batch = ({0: Dim.AUTO}, {0: Dim.AUTO})
    with torch.no_grad():
        bits = user(received, noise)[:, None].repeat(1, system.users, 1)
        return (
            torch.export.export(user, (received, noise), dynamic_shapes=batch),
            torch.export.export(station, (bits, noise), dynamic_shapes=batch),
        )
