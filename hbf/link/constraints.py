"""The limits that every scored method must keep."""

import math

import torch
from torch import Tensor

from hbf.errors import ConstraintError, DivergedError
from hbf.link.precoder import Precoder, transmit_power
from hbf.link.wiring import connections, pilot_connections
from hbf.settings.system import System

TOLERANCE = 1e-4
"""Room for fp32 rounding in modulus, phase (radians) and power."""


def _check_tensor(what: str, values: object, shape: tuple[int, ...]) -> Tensor:
    if not isinstance(values, Tensor) or not values.is_complex() or values.shape != shape:
        found = f"{values.dtype} {list(values.shape)}" if isinstance(values, Tensor) else type(values).__name__
        raise ConstraintError(f"{what} must be a complex tensor {list(shape)}, not {found}")
    if not values.isfinite().all():
        raise DivergedError(f"NaN or infinity in {what}")
    return values


def _check_phase_shifters(what: str, values: Tensor, system: System, joined: Tensor) -> None:
    """Raise unless `values` has modulus 1 and a phase on the grid where `joined` is true, and 0 elsewhere."""
    entries = values.detach()
    if system.connection == "subarray":
        if (stray := (entries.abs() * ~joined).max()) > TOLERANCE:
            raise ConstraintError(f"{what} must be 0 outside each chain's sub-array, not {stray:.3g}; see hbf.wired")
        entries = torch.where(joined, entries, 1)
    if (error := (entries.abs() - 1).abs().max()) > TOLERANCE:
        raise ConstraintError(f"every entry of {what} must have modulus 1; one is off by {error:.3g}")
    if (bits := system.phase_bits) is not None:
        step = 2 * math.pi / 2**bits
        phase = entries.angle()
        if (error := (phase - step * (phase / step).round()).abs().max()) > TOLERANCE:
            raise ConstraintError(f"the phases of {what} must lie on the {bits}-bit grid; one is {error:.3g} rad off")


def check_pilots(pilots: Tensor, system: System) -> None:
    """Raise unless the `[..., U, M]` pilots have the connections, the modulus and the phase grid of `system`."""
    _check_tensor("the pilots", pilots, (*pilots.shape[:-1], system.antennas))
    _check_phase_shifters("the pilots", pilots, system, pilot_connections(system, pilots.shape[-2], pilots.device))


def check_precoder(precoder: Precoder, system: System, samples: int, *, fully_digital: bool = False) -> None:
    """Raise unless `precoder` has the right shapes, connections, modulus, phase grid and power for `system`."""
    if not isinstance(precoder, Precoder):
        raise ConstraintError(f"a method must return an hbf.Precoder, not {type(precoder).__name__}")
    chains = system.antennas if fully_digital else system.chains
    if not fully_digital:
        shape = (samples, system.antennas, chains)
        analog = _check_tensor("the analog precoder", precoder.analog, shape)
        _check_phase_shifters("the analog precoder", analog, system, connections(system, analog.device))
    _check_tensor("the digital precoder", precoder.digital, (samples, system.subcarriers, chains, system.users))
    if (peak := torch.max(transmit_power(precoder))) > 1 + TOLERANCE:
        raise ConstraintError(f"the power ||F D[n]||^2 must be at most 1, but reaches {peak:.5g}; see hbf.limit_power")
