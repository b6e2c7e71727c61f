"""A report is what a user says of its taps, and a layout turns it into bits."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from hbf.feedback.quantizers import allocate_bits
from hbf.link.link import Link
from hbf.maths import straight_through

VALUES = 3
"""This many numbers refine a tap's cell. Their meaning is learned; a path's offset and power need three."""
VALUE_LAGS = (0.0, 0.0, 1.5)
"""Each value trails the first by these bits. They were tuned, like `TAP_LAG`, at B = 16 and 32."""
TAP_LAG = 1.25
"""A tap's values trail those of the tap before by these bits."""
MAX_VALUE_BITS = 12
"""Finer steps would lie far below the noise of the pilots. Bits that are left over carry nothing."""


class Report(NamedTuple):
    """It describes each of T taps as one of C cells, and some values that refine it."""

    cell: Tensor
    """The cells are integers in [0, C), `[..., T]`."""
    values: Tensor
    """The values lie in [-1, 1], and are `[..., T, VALUES]`. With `subspaces` there are more."""


def value_bits(bits: int, taps: int) -> list[int]:
    """Return the bits of each of the `taps * VALUES` values. Each goes to the value whose bits plus lag are fewest."""
    lags = [TAP_LAG * tap + lag for tap in range(taps) for lag in VALUE_LAGS]
    return allocate_bits(bits, [[bit + lag for bit in range(MAX_VALUE_BITS)] for lag in lags])


class BitLayout(nn.Module):
    """It spends B bits on binary numbers: the cell of each tap, then the level of each value. It has no weights.

    A value with b bits takes the middle of one of 2^b equal parts of [-1, 1]. With no bits that is 0.
    """

    levels: Tensor
    field: Tensor
    place: Tensor

    def __init__(self, bits: int, taps: int, cell_bits: int) -> None:
        super().__init__()
        self.taps = taps
        widths = [cell_bits] * taps + value_bits(bits - taps * cell_bits, taps)
        self.spare = bits - sum(widths)
        levels = [2.0**width for width in widths[taps:]]
        field, place = [], []
        for index, width in enumerate(widths):
            field += [index] * width
            place += [2**digit for digit in reversed(range(width))]
        self.register_buffer("levels", torch.tensor(levels).view(taps, VALUES), persistent=False)
        self.register_buffer("field", torch.tensor(field), persistent=False)  # the number that each bit belongs to
        self.register_buffer("place", torch.tensor(place), persistent=False)  # what the bit is worth in it

    def pack(self, report: Report) -> Tensor:
        """Return `[..., B]` values of -1 or +1."""
        level = ((report.values.detach() + 1) / 2 * self.levels).floor().minimum(self.levels - 1)
        numbers = torch.cat([report.cell, level.flatten(-2).long()], -1)
        digits = (numbers.index_select(-1, self.field) & self.place) > 0
        return nn.functional.pad(torch.where(digits, 1.0, -1.0), (0, self.spare), value=-1.0)

    def unpack(self, bits: Tensor) -> Report:
        """Return the report in `[..., B]` values of -1 or +1."""
        worth = (bits[..., : len(self.place)] > 0) * self.place
        numbers = worth.new_zeros(*bits.shape[:-1], self.taps * (1 + VALUES)).index_add(-1, self.field, worth)
        level = numbers[..., self.taps :].unflatten(-1, (self.taps, VALUES))
        return Report(numbers[..., : self.taps], (2 * level + 1) / self.levels - 1)

    def send(self, report: Report, link: Link) -> Report:
        """Return the report that arrives over `link`, with gradient 1 for each value that has bits."""
        arrived = self.unpack(link.feed_back(self.pack(report)))
        return Report(arrived.cell, straight_through(arrived.values, report.values * (self.levels > 1)))
