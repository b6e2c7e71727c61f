"""A code that describes the strongest paths, and spends bits in a fixed order so that one model serves any B.

The constants were chosen by hand, unless they say otherwise.
"""

import math

import torch
from torch import Tensor

from hbf.channels.tensors import PathChannels
from hbf.feedback.directions import MAX_VECTOR_BITS, DirectionCode, cluster_directions
from hbf.feedback.quantizers import allocate_bits, pack, unpack
from hbf.networks.structured.belief import Belief, Decoder
from hbf.networks.structured.codes.base import Code
from hbf.settings.network import Structured
from hbf.settings.system import System

MAX_DIRECTION_BITS = 20
MAX_POWER_BITS = 6
FIRST_POWER_LAG = 6.5
"""Direction bits, beyond those that name a beam, that go before the first path's power."""
LATER_POWER_LAG = 1.5
"""The same for a later path."""
POWER_BIT_SPACING = 3
"""Direction bits between two bits of a power."""
COARSEST_CELL = 4
"""A later path whose direction cell covers more beams than this says next to nothing."""
ABSENT = 1e-3
"""Scales the power of such a path."""
MEAN_ROW_WIDTH = 0.7
"""The mean of sqrt(1 - v^2), which is 2 / pi for a uniform elevation and pi / 4 for a uniform v."""
UNFITTED_SPREAD = 0.1
"""Stands until `start_from` or stored weights replace it."""


def allocation(bits: int, system: System, settings: Structured) -> list[int]:
    """Return the bits of each path's direction and power, in turn. One more bit never takes one from a field.

    Bit b = 0, 1, ... of each field has a rank, and the `bits` lowest ranks are sent. With r = log2 M, the bits
    that name a beam, and lag = tilt sqrt(p), the ranks are

        path     direction              power
        0        b                      r + FIRST_POWER_LAG + POWER_BIT_SPACING b
        p > 0    max(b, r + 1) + lag    r + LATER_POWER_LAG + lag + POWER_BIT_SPACING b

    A direction coarser than a beam says almost nothing, so a later path's first bits share one rank.
    """
    beam_bits = math.log2(system.antennas)
    ranks: list[list[float]] = []
    for path in range(settings.paths):
        if path == 0:
            ranks.append(list(range(MAX_DIRECTION_BITS)))
            power_lag = FIRST_POWER_LAG
        else:
            lag = settings.tilt * math.sqrt(path)
            ranks.append([max(bit, beam_bits + 1) + lag for bit in range(MAX_DIRECTION_BITS)])
            power_lag = LATER_POWER_LAG + lag
        ranks.append([beam_bits + power_lag + POWER_BIT_SPACING * bit for bit in range(MAX_POWER_BITS)])
    return allocate_bits(bits, ranks)


def _rows(bits: int) -> slice:
    """Return where the codebook of 2^bits directions lies in a table of all sizes."""
    return slice(2**bits, 2 ** (bits + 1))


class OrderedCode(Code):
    """Sends the directions and powers of the strongest paths. The weights do not depend on B.

    A direction goes through a `DirectionCode`. A power is sent as a value x in [0, 1], on uniform levels:
    x = 1 - exp(-|gain_0|) for the first path, and x = |gain_p / gain_0| for the others.
    """

    centres: Tensor
    spreads: Tensor

    def __init__(self, system: System, settings: Structured) -> None:
        super().__init__()
        self.array = system.array
        self.paths = settings.paths
        self.widths = allocation(system.feedback_bits, system, settings)
        self.decoder = Decoder(settings.paths, settings.scaled(settings.hidden))
        rows = _rows(MAX_VECTOR_BITS).stop
        self.register_buffer("centres", 2 * torch.rand(rows, 2) - 1)
        self.register_buffer("spreads", torch.full((rows, 2), UNFITTED_SPREAD))

    def start_from(self, estimates: PathChannels) -> None:
        """Fit the direction codebooks of every size."""
        samples = estimates.directions[estimates.gain != 0]
        for bits in range(MAX_VECTOR_BITS + 1):
            self.centres[_rows(bits)], self.spreads[_rows(bits)] = cluster_directions(samples, bits, self.array)

    def encode(self, estimates: PathChannels) -> Tensor:
        paths = estimates.strongest(self.paths)
        amplitude = paths.gain.abs()
        first = amplitude[..., 0]
        indices = []
        for path in range(self.paths):
            direction_bits, power_bits = self.widths[2 * path : 2 * path + 2]
            value = 1 - (-first).exp() if path == 0 else amplitude[..., path] / (first + 1e-12)
            indices.append(self._direction_code(direction_bits).encode(paths.directions[..., path, :]))
            indices.append((value * 2**power_bits).long().clamp_max(2**power_bits - 1))
        return pack(indices, self.widths)

    def decode(self, bits: Tensor, noise: Tensor) -> Belief:
        indices = unpack(bits, self.widths)
        directions: list[Tensor] = []
        spreads: list[Tensor] = []
        log_powers: list[Tensor] = []
        for path in range(self.paths):
            direction_bits, power_bits = self.widths[2 * path : 2 * path + 2]
            cell, level = indices[2 * path : 2 * path + 2]
            direction, spread = self._decode_direction(cell, direction_bits)
            value = (level + 0.5) / 2**power_bits
            if path == 0:
                log_power = 2 * (-(1 - value).log()).log()
            else:
                log_power = log_powers[0] + 2 * value.log()
                if 2**direction_bits < math.prod(self.array) / COARSEST_CELL:
                    log_power = log_power + math.log(ABSENT)
            directions.append(direction)
            spreads.append(spread)
            log_powers.append(log_power)
        return self.decoder(torch.stack(directions, 2), torch.stack(spreads, 2), torch.stack(log_powers, 2), noise)

    def _direction_code(self, bits: int) -> DirectionCode:
        centres = self.centres[_rows(bits)] if bits <= MAX_VECTOR_BITS else None
        return DirectionCode(bits, self.array, centres)

    def _decode_direction(self, cell: Tensor, bits: int) -> tuple[Tensor, Tensor]:
        """Return the direction of each `[S, K]` cell and the standard deviation of its error, both `[S, K, 2]`."""
        code = self._direction_code(bits)
        direction = code.decode(cell)
        if bits <= MAX_VECTOR_BITS:
            return direction, self.spreads[_rows(bits)][cell]
        # An error that is uniform on +-x has the standard deviation x / sqrt(3).
        half_cell = direction.new_tensor([MEAN_ROW_WIDTH / code.u_levels, 1 / code.v_levels])
        return direction, (half_cell / math.sqrt(3)).expand_as(direction)
