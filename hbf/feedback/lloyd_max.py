"""The paper's parametric feedback: five reals for each path, with the bits shared evenly."""

import math
from typing import Any

import torch
from torch import Tensor

from hbf.channels.tensors import PathChannels
from hbf.feedback.base import Calibration, Feedback
from hbf.feedback.quantizers import lloyd_max, nearest_level, pack, unpack
from hbf.maths import direction_cosines

PARAMETERS = ("phi", "theta", "delay", "real gain", "imaginary gain")
MAX_FIELD_BITS = 16
"""Bounds the table of a quantizer's levels. Chosen by hand."""


def _parameters(paths: PathChannels) -> Tensor:
    """Return the PARAMETERS of each path as `[S, K, L, 5]`, with angles in radians and delays in samples."""
    phi = paths.v.clamp(-1, 1).asin()
    theta = (paths.u / phi.cos().clamp_min(1e-6)).clamp(-1, 1).asin()
    delay = paths.delay.remainder(paths.subcarriers)
    return torch.stack([phi, theta, delay, paths.gain.real, paths.gain.imag], -1)


class LloydMaxFeedback(Feedback[PathChannels]):
    """Sends L = min(L_p, floor(B / 5)) paths, and at least one. Each parameter has floor(B / 5 L) bits.

    Spare bits go to the first parameters of the strongest paths.
    """

    needs_paths = True
    tunes_loading = False  # the paper's scheme has none

    def fit(self, calibration: Calibration[PathChannels]) -> None:
        """Share the bits, and fit a Lloyd-Max quantizer to each parameter."""
        bits = self.system.feedback_bits
        # The paper takes L_p as known. Channels without paths get as many as the estimator finds.
        counted = calibration.channels if isinstance(calibration.channels, PathChannels) else calibration.estimates
        mean_paths = math.ceil((counted.gain != 0).sum(-1).float().mean() - 0.5)
        self.paths = max(1, min(mean_paths, self.settings.max_paths, bits // len(PARAMETERS)))

        fields = len(PARAMETERS) * self.paths
        even, spare = divmod(bits, fields)
        self.widths = [min(MAX_FIELD_BITS, even + 1 if field < spare else even) for field in range(fields)]

        found = calibration.estimates.strongest(self.paths)
        is_first = torch.arange(self.paths, device=found.device) == 0
        samples = _parameters(found)[(found.gain != 0) | is_first]
        self.levels = [lloyd_max(samples[:, field % len(PARAMETERS)], width) for field, width in enumerate(self.widths)]

    def choices(self) -> dict[str, Any]:
        """Return the number of paths, and the bits of each parameter."""
        return {"paths": self.paths, "bits": self.widths}

    def encode(self, estimates: PathChannels) -> Tensor:
        fields = _parameters(estimates.strongest(self.paths)).flatten(-2).unbind(-1)
        indices = [nearest_level(values, levels) for values, levels in zip(fields, self.levels, strict=True)]
        return pack(indices, self.widths)

    def decode(self, bits: Tensor) -> PathChannels:
        fields = [levels[index] for levels, index in zip(self.levels, unpack(bits, self.widths), strict=True)]
        phi, theta, delay, real, imag = torch.stack(fields, -1).unflatten(-1, (self.paths, -1)).unbind(-1)
        if self.widths[PARAMETERS.index("real gain")] == 0:
            # The gain is not sent at all, and its mean of 0 would erase the path.
            real = torch.ones_like(real)
        u, v = direction_cosines(theta, phi)
        return PathChannels(torch.complex(real, imag), u, v, delay, self.system.array, self.system.subcarriers)
