"""The decoder turns a report into what the base station believes of each tap."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from hbf.networks.equivariant.layers import Residual, level, quiet_output, tempered, zero_table
from hbf.networks.equivariant.planes import phasor_planes
from hbf.networks.equivariant.report import VALUES, Report
from hbf.settings.network import Equivariant
from hbf.settings.system import System

DOUBTS = 1
"""A tap's response may be wrong along this many learned patterns."""
VECTORS = 1 + DOUBTS
TRAITS = 4
"""The decoder hands the beamformer this many numbers of no set meaning."""
START_LOG_DOUBT = -1.5
"""A doubt starts 13 dB below its tap."""


class Belief(NamedTuple):
    """Each tap of each user has the covariance sum_v exp(2 log_amplitude_v) g_v g_v^H, in units of the noise."""

    phase: Tensor
    """The phases of the tap's response a are `[S, K, T, M]`, in radians."""
    response: Tensor
    """The response a = exp(j phase) is held as the planes `[S, K, T, 2, M]`."""
    patterns: Tensor
    """They are real `[VECTORS, M]`, and the first is all 1. The vector g_v is a times pattern v, entry by entry."""
    log_amplitude: Tensor
    """The logarithms of the vectors' amplitudes are `[S, K, T, VECTORS]`."""
    traits: Tensor
    """What else the decoder tells the beamformer of a tap is `[S, K, T, TRAITS]`."""


class Decoder(nn.Module):
    """One network decodes every tap of every user. The phases of a tap's response are

        table[cell] + W (values + correction),

    where the table starts uniformly random. All cells share W, so an offset that is learned in one serves in all.
    """

    def __init__(self, system: System, settings: Equivariant) -> None:
        super().__init__()
        hidden = settings.scaled(settings.station)
        cells = 2 ** settings.bits_of_cell(system)
        self.table = nn.Embedding(cells, system.antennas)
        nn.init.uniform_(self.table.weight, 0, 2 * math.pi)
        self.offset = nn.Linear(VALUES, system.antennas, bias=False)
        self.doubts = nn.Parameter(torch.randn(DOUBTS, system.antennas) / 2)
        self.cells = zero_table(cells, hidden)
        self.inputs = nn.Linear(VALUES + 2, hidden)  # the values, the tap's rank and the noise
        self.outputs = nn.Sequential(Residual(hidden), quiet_output(hidden, VALUES + VECTORS + TRAITS))

    def forward(self, report: Report, noise: Tensor) -> Belief:
        """Decode the reports of `[S, K, T]` taps, with sigma^2 as `[S]`."""
        noise = noise[:, None, None, None].expand(*report.cell.shape, 1)
        users, taps = report.cell.shape[1:]
        rank = torch.arange(taps, device=noise.device)[:, None].expand_as(noise)
        features = torch.cat([2 * report.values, rank, level(noise)], -1)
        hidden = self.inputs(features) + self.cells(report.cell)
        outputs = tempered(self.outputs(hidden.flatten(0, 2))).unflatten(0, hidden.shape[:3])
        correction, log_gain, log_doubt, traits = outputs.split([VALUES, 1, DOUBTS, TRAITS], -1)
        with torch.autocast(noise.device.type, enabled=False):  # phases need more digits than bf16 has
            phase = self.table(report.cell) + self.offset(report.values + correction)
        # A tap starts with an even share of its user's power, and a user with an even share of the station's.
        of_response = log_gain.sub((noise * (users * taps)).log(), alpha=0.5)
        of_doubts = of_response + log_doubt + START_LOG_DOUBT
        log_amplitude = torch.cat([of_response, of_doubts], -1)
        patterns = nn.functional.pad(self.doubts, (0, 0, 1, 0), value=1.0)  # a row of ones, then the doubts
        return Belief(phase, phasor_planes(phase), patterns, log_amplitude, traits)
