"""Which antennas each RF chain reaches."""

import torch
from torch import Tensor

from hbf.settings.system import System


def connections(system: System, device: torch.device) -> Tensor:
    """Return `[M, R]`, true where a phase shifter joins antenna m to chain r.

    With sub-arrays that is where r = floor(m R / M): runs of consecutive antennas, whose lengths differ by at most 1.
    """
    if system.connection == "full":
        return torch.ones(system.antennas, system.chains, dtype=torch.bool, device=device)
    chain_of_antenna = torch.arange(system.antennas, device=device) * system.chains // system.antennas
    return chain_of_antenna[:, None] == torch.arange(system.chains, device=device)


def pilot_connections(system: System, rows: int, device: torch.device) -> Tensor:
    """Return `[rows, M]`, true where a row of pilots has a phase shifter.

    In TDD, row u is what chain u mod R hears. In FDD all chains send each symbol together, so a row has all antennas.
    """
    if system.duplex == "fdd":
        return torch.ones(rows, system.antennas, dtype=torch.bool, device=device)
    return connections(system, device).T[torch.arange(rows, device=device) % system.chains]


def wired(analog: Tensor, system: System) -> Tensor:
    """Return the analog precoder `[..., M, R]` with 0 wherever `system` has no phase shifter."""
    return analog if system.connection == "full" else analog * connections(system, analog.device)


def wired_pilots(pilots: Tensor, system: System) -> Tensor:
    """Return the pilots `[..., U, M]` with 0 wherever `system` has no phase shifter."""
    if system.connection == "full":
        return pilots
    return pilots * pilot_connections(system, pilots.shape[-2], pilots.device)
