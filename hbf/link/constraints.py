"""The limits that every scored method must keep."""

import math

import torch
from torch import Tensor

from hbf.errors import ConstraintError, DivergedError
from hbf.link.precoder import Precoder, transmit_power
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


def check_phase_shifters(what: str, values: object, shape: tuple[int, ...], bits: int | None) -> None:
    """Raise unless `values` has `shape`, modulus 1, and phases on the grid of 2^bits (None: any phase)."""
    entries = _check_tensor(what, values, shape).detach()
    if (error := (entries.abs() - 1).abs().max()) > TOLERANCE:
        raise ConstraintError(f"every entry of {what} must have modulus 1; one is off by {error:.3g}")
    if bits is not None:
        step = 2 * math.pi / 2**bits
        phase = entries.angle()
        if (error := (phase - step * (phase / step).round()).abs().max()) > TOLERANCE:
            raise ConstraintError(f"the phases of {what} must lie on the {bits}-bit grid; one is {error:.3g} rad off")


def check_precoder(precoder: Precoder, system: System, samples: int, *, fully_digital: bool = False) -> None:
    """Raise unless `precoder` has the right shapes, modulus, phase grid and power for `system`."""
    if not isinstance(precoder, Precoder):
        raise ConstraintError(f"a method must return an hbf.Precoder, not {type(precoder).__name__}")
    chains = system.antennas if fully_digital else system.users
    if not fully_digital:
        shape = (samples, system.antennas, chains)
        check_phase_shifters("the analog precoder", precoder.analog, shape, system.phase_bits)
    _check_tensor("the digital precoder", precoder.digital, (samples, system.subcarriers, chains, system.users))
    if (peak := torch.max(transmit_power(precoder))) > 1 + TOLERANCE:
        raise ConstraintError(f"the power ||F D[n]||^2 must be at most 1, but reaches {peak:.5g}; see hbf.limit_power")
