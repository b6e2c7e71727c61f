"""The code turns a response into coordinates within its cell, and back."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from hbf.maths import power, straight_through
from hbf.networks.delays import SILENCE
from hbf.networks.equivariant.report import Report
from hbf.networks.equivariant.subspaces.estimator import Estimate, Estimator
from hbf.networks.equivariant.subspaces.layout import DigitLayout
from hbf.networks.equivariant.subspaces.vectors import as_complex, as_real, rows_at, unit_power
from hbf.settings.network import Equivariant
from hbf.settings.system import System

AXES = 32
"""A response has this many real coordinates, of which B decides how many are sent. Its power is one more value."""
DOUBTS = 8
"""For each reported response, this many vectors stand for what the report leaves out."""
COMPANDING = 1.6
"""Equal steps of tanh(x / 1.6) lie near the levels of the Lloyd-Max quantizer of a standard Gaussian x."""
LARGEST_VALUE = 0.999
"""It keeps atanh finite, and so limits a coordinate to six standard deviations."""
ATANH_SLOPE = 1.3
"""The gradient takes atanh for a line of about its mean slope. Its own is huge at the outer levels."""
FAINT_ENTRY = 1e-3
"""An entry of a response with less power than this is not raised further by `flatness`."""


class Belief(NamedTuple):
    """A user's covariance is taken as sum_t p_t a_t a_t^H + (sum_t p_t) sum_{t, d} e_td e_td^H."""

    response: Tensor
    """The responses a are complex `[..., T, M]`, and their entries have a mean power of 1."""
    log_power: Tensor
    """The logarithms of the powers p are `[..., T]`."""
    doubts: Tensor
    """The vectors e are complex `[..., T, DOUBTS, M]`."""


class Code(nn.Module):
    """It holds all that is indexed by a cell, at both ends, so that a stage carries it over whole or not at all.

    A response is scaled to unit power and turned to the phase of its cell's `reference`. As 2 M real numbers x, it then
    has the coordinates z_i = axis_i . (x - mean) / spread_i, and the values tanh(z_i / `COMPANDING`). The tables have a
    row for each pair of a tap's rank and a cell.
    """

    reference: Tensor
    spread: Tensor
    power_mean: Tensor
    power_spread: Tensor

    def __init__(self, system: System, settings: Equivariant) -> None:
        super().__init__()
        taps, cell_bits = settings.reported_taps(system), settings.bits_of_cell(system)
        self.cells = 2**cell_bits
        rows, parts = taps * self.cells, 2 * system.antennas
        self.estimator = Estimator(system.antennas, system.subcarriers, taps, cell_bits)
        self.layout = None
        if system.duplex == "fdd":
            self.layout = DigitLayout(system.feedback_bits, taps, AXES + 1, self.estimator.form)
        self.mean = nn.Parameter(torch.randn(rows, parts) / 2)
        self.axes = nn.Parameter(torch.randn(rows, AXES, parts) / parts**0.5)
        self.doubts = nn.Parameter(torch.randn(rows, DOUBTS, parts) / parts**0.5)
        self.log_range = nn.Parameter(torch.zeros(taps, AXES + 1))
        self.log_gain = nn.Parameter(torch.zeros(taps, AXES + 1))
        self.flatness = nn.Parameter(torch.zeros(()))
        """A decoded entry is divided by this power of its modulus. At 1 it has modulus 1, as in a plane wave."""
        self.register_buffer("reference", torch.randn(self.cells, parts))
        self.register_buffer("spread", torch.ones(rows, AXES))
        self.register_buffer("power_mean", torch.zeros(taps))
        self.register_buffer("power_spread", torch.ones(taps))

    def forward(self, received: Tensor, pilots: Tensor) -> Report:
        """Return the report, not yet rounded, on `[..., N, U]` that was `received` through the `[U, M]` `pilots`."""
        with torch.autocast(received.device.type, enabled=False):
            return self.describe(self.estimator.strongest(self.estimator.taps_of(received), pilots))

    def describe(self, estimate: Estimate) -> Report:
        """Return the cells, and `[..., T, AXES + 1]` values: the coordinates and then the power."""
        row = self._rows(estimate.cell)
        offset = self.aligned(estimate) - rows_at(self.mean, row)
        coordinates = (offset[..., None, :] @ rows_at(self.axes, row).mT).squeeze(-2) / rows_at(self.spread, row)
        strength = (log_power_of(estimate.response) - self.power_mean) / self.power_spread
        standard = torch.cat([coordinates, strength[..., None]], -1)
        return Report(estimate.cell, (standard / (COMPANDING * self.log_range.exp())).tanh())

    def aligned(self, estimate: Estimate) -> Tensor:
        """Return x as `[..., T, 2 M]`, which depends on neither the scale nor the phase of a response."""
        response = unit_power(estimate.response)
        reference = as_complex(rows_at(self.reference, estimate.cell))
        turn = unit_power((reference * response.conj()).sum(-1, keepdim=True))
        return as_real(response * turn)

    def decode(self, report: Report) -> Belief:
        """Return what the base station believes of the users who sent `report`."""
        row = self._rows(report.cell)
        values = report.values.clamp(-LARGEST_VALUE, LARGEST_VALUE)
        standard = straight_through(values.atanh(), ATANH_SLOPE * values) * (COMPANDING * self.log_gain.exp())
        coordinates = standard[..., :-1] * rows_at(self.spread, row)
        with torch.autocast(values.device.type, enabled=False):
            offset = (coordinates[..., None, :] @ rows_at(self.axes, row)).squeeze(-2)
        response = as_complex(rows_at(self.mean, row) + offset)
        response = response * (power(response) + FAINT_ENTRY) ** (-self.flatness / 2)
        log_power = self.power_mean + self.power_spread * standard[..., -1]
        return Belief(unit_power(response), log_power, as_complex(rows_at(self.doubts, row)))

    def _rows(self, cell: Tensor) -> Tensor:
        """Return the row of the tables for each of `[..., T]` cells. Of a shared cell only the first is read."""
        rank = torch.arange(cell.shape[-1], device=cell.device)
        if self.estimator.form.shared:
            cell = cell[..., :1]
        return rank * self.cells + cell


def log_power_of(response: Tensor) -> Tensor:
    """Return the logarithm of the mean power of the entries of `[..., M]`."""
    return (power(response).mean(-1) + SILENCE).log()
