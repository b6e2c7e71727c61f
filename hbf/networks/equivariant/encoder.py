"""The encoder turns a user's taps into its report."""

from typing import Any

import torch
from torch import Tensor, nn

from hbf.maths import power
from hbf.networks.delays import SILENCE
from hbf.networks.equivariant.layers import Residual, level, zero_table
from hbf.networks.equivariant.report import VALUES, Report
from hbf.settings.network import Equivariant
from hbf.settings.system import System

LEVELS = 3
"""The encoder also sees a tap's power, that power over the strongest tap's, and the noise."""


class _OuterProduct(torch.autograd.Function):
    """It gives Re C + Im C = (a + b) a^T + (b - a) b^T as `[..., U^2]`, for C = t t^H.

    The tap t = a + j b is given as `[..., U, 2]`.
    For its gradient G, that of a is G (a - b) + G^T (a + b), and that of b is G (a + b) + G^T (b - a). The batch is
    innermost throughout, so that a CPU vectorises these small products.
    """

    @staticmethod
    def forward(context: Any, parts: Tensor) -> Tensor:
        a, b = parts.movedim((-1, -2), (0, 1)).contiguous().unbind()
        total, difference = a + b, b - a
        context.save_for_backward(total, difference)
        outer = (total[:, None] * a).addcmul_(difference[:, None], b)  # [U, U, ...]
        return outer.flatten(0, 1).movedim(0, -1)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        total, difference = context.saved_tensors
        matrix = gradient.movedim(-1, 0).contiguous().unflatten(0, (len(total), -1))
        transposed = matrix.transpose(0, 1)
        of_a = (transposed * total).addcmul_(matrix, difference, value=-1).sum(1)
        of_b = (matrix * total).addcmul_(transposed, difference).sum(1)
        return torch.stack([of_a, of_b], -1).movedim(0, -2)


def tap_features(taps: Tensor, noise: Tensor) -> Tensor:
    """Return `[..., T, U^2 + LEVELS]` for `taps` t of `[..., T, U]`, and `noise` that broadcasts to `[..., T, 1]`.

    With C = U t t^H / ||t||^2, the first U^2 are Re C + Im C. That holds all of C, since Re C is symmetric and Im C is
    antisymmetric, and it does not depend on the tap's phase.
    """
    energy = power(taps).sum(-1, keepdim=True) + SILENCE
    scale = (energy / taps.shape[-1]).rsqrt()
    outer = _OuterProduct.apply(torch.view_as_real(taps) * scale[..., None])
    levels = torch.cat([energy, energy / energy[..., :1, :], noise.expand_as(energy)], -1)
    return torch.cat([outer, level(levels)], -1)


class Encoder(nn.Module):
    """One network encodes every tap of every user. It names the tap's cell, and then places the tap within it."""

    def __init__(self, system: System, settings: Equivariant) -> None:
        super().__init__()
        hidden = settings.scaled(settings.hidden)
        cells = 2 ** settings.bits_of_cell(system)
        blocks = [Residual(hidden) for _ in range(settings.depth)]
        self.trunk = nn.Sequential(nn.Linear(system.measurements**2 + LEVELS, hidden), *blocks)
        self.cell = nn.Linear(hidden, cells)
        self.gates = zero_table(cells, hidden)
        self.values = nn.Linear(hidden, VALUES)

    def forward(self, taps: Tensor, noise: Tensor) -> tuple[Report, Tensor]:
        """Return the report on `taps` (`[..., T, U]`), not yet rounded, and the cells' logits `[..., T, C]`."""
        with torch.autocast(taps.device.type, enabled=False):
            features = tap_features(taps, noise)
        hidden = self.trunk(features.flatten(0, -2))
        logits = self.cell(hidden).float()
        cell = logits.detach().max(-1).indices
        gated = torch.addcmul(hidden, hidden, self.gates(cell))  # hidden (1 + gate), so the values depend on the cell
        values = self.values(gated).float().tanh()
        lead = taps.shape[:-1]
        return Report(cell.view(lead), values.unflatten(0, lead)), logits.unflatten(0, lead)
