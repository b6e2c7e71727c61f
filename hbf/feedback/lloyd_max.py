"""The paper's parametric feedback: five reals for each path, with the bits shared evenly."""

from typing import Any

import torch
from torch import Tensor

from hbf.channels.tensors import PathChannels
from hbf.feedback.quantizers import lloyd_max, nearest_level, pack, unpack
from hbf.settings.system import System

MAX_FIELD_BITS = 16


def _parameters(paths: PathChannels) -> Tensor:
    """Return phi, theta, delay, Re(gain) and Im(gain) of each path as `[S, K, L, 5]`."""
    phi = paths.v.clamp(-1, 1).asin()
    theta = (paths.u / phi.cos().clamp_min(1e-6)).clamp(-1, 1).asin()
    delay = paths.delay.remainder(paths.subcarriers)
    return torch.stack([phi, theta, delay, paths.gain.real, paths.gain.imag], -1)


class LloydMaxFeedback:
    """Sends L_p paths, or as many as can have one bit for each parameter. Spare bits go to the first parameters."""

    def __init__(self, system: System, estimates: PathChannels, paths: int) -> None:
        """Fit a Lloyd-Max quantizer to each parameter of the `estimates`."""
        self.system, self.paths = system, max(1, min(paths, system.feedback_bits // 5))
        even, spare = divmod(system.feedback_bits, 5 * self.paths)
        self.widths = [min(MAX_FIELD_BITS, even + (field < spare)) for field in range(5 * self.paths)]
        found = estimates.strongest(self.paths)
        samples = _parameters(found)[(found.gain != 0) | (torch.arange(self.paths, device=found.device) == 0)]
        self.levels = [lloyd_max(samples[:, field % 5], width) for field, width in enumerate(self.widths)]

    def choices(self) -> dict[str, Any]:
        """Return the bits of each parameter."""
        return {"paths": self.paths, "bits": self.widths}

    def encode(self, estimates: PathChannels) -> Tensor:
        """Return `[S, K, b]` bits."""
        fields = _parameters(estimates.strongest(self.paths)).flatten(-2).unbind(-1)
        return pack([nearest_level(*pair) for pair in zip(fields, self.levels, strict=True)], self.widths)

    def decode(self, bits: Tensor) -> PathChannels:
        """Rebuild the channels."""
        fields = [levels[index] for levels, index in zip(self.levels, unpack(bits, self.widths), strict=True)]
        phi, theta, delay, real, imag = torch.stack(fields, -1).unflatten(-1, (self.paths, 5)).unbind(-1)
        # Below five bits the gain is not sent at all, and its mean of 0 would erase the path.
        gain = torch.complex(real if self.widths[3] else torch.ones_like(real), imag)
        return PathChannels(gain, theta.sin() * phi.cos(), phi.sin(), delay, self.system.array, self.system.subcarriers)
