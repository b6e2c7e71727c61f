"""The bits of a report are the B most useful binary digits of its cells and values."""

import math

import torch
from torch import Tensor, nn

from hbf.link.link import Link
from hbf.maths import straight_through
from hbf.networks.equivariant.report import MAX_VALUE_BITS, Report
from hbf.networks.equivariant.subspaces.estimator import Form

DIGITS = MAX_VALUE_BITS
"""Every number of a report has this many digits, which also holds the largest cell."""
LEVELS = 2**DIGITS


class DigitLayout(nn.Module):
    """It sends the cells, and then digits of the values in the order of their worth, until the B bits are spent.

    Each digit halves a value's error, so digit d of a value has the worth log2(importance) - d: reverse water-filling.
    The order does not depend on B, and so the bits for a smaller B are a prefix of those for a larger one. A value
    with b digits arrives as the middle of one of 2^b equal parts of [-1, 1].
    """

    field: Tensor
    place: Tensor

    def __init__(self, bits: int, taps: int, values: int, form: Form) -> None:
        super().__init__()
        self.bits = bits
        self.taps = taps
        digits = taps * (1 + values) * DIGITS
        self.register_buffer("field", torch.zeros(digits, dtype=torch.long))  # the number that each digit belongs to
        self.register_buffer("place", torch.zeros(digits, dtype=torch.long))  # what the digit is worth in it
        self.arrange(form, torch.zeros(taps, values))

    def arrange(self, form: Form, log_importance: Tensor) -> None:
        """Put the digits in order, for `[T, values]` logarithms to the base 2 of how much each value matters."""
        digit = torch.arange(DIGITS, device=log_importance.device)
        tap = torch.arange(self.taps, device=log_importance.device)[:, None]
        named_cells = 1 if form.shared else self.taps
        is_named = (tap < named_cells) & (digit < form.cell_bits)
        cell_worth = torch.where(is_named, math.inf, -math.inf)
        cell_place = 2**digit * is_named
        value_worth = log_importance.reshape(-1, 1) - digit
        value_place = (2 ** (DIGITS - 1 - digit)).expand_as(value_worth)
        order = torch.cat([cell_worth, value_worth]).flatten().argsort(descending=True, stable=True)
        self.field.copy_(order // DIGITS)
        self.place.copy_(torch.cat([cell_place, value_place]).flatten()[order])

    def pack(self, report: Report) -> Tensor:
        """Return `[..., B]` values of -1 or +1. Bits that are left over are -1."""
        level = ((report.values.detach() + 1) * (LEVELS / 2)).floor().clamp(0, LEVELS - 1)
        numbers = torch.cat([report.cell, level.flatten(-2).long()], -1)
        is_set = (numbers.index_select(-1, self.field[: self.bits]) & self.place[: self.bits]) > 0
        spare = self.bits - is_set.shape[-1]
        return nn.functional.pad(torch.where(is_set, 1.0, -1.0), (0, spare), value=-1.0)

    def unpack(self, bits: Tensor) -> Report:
        """Return the report in `[..., B]` values of -1 or +1. A cell that was not sent is 0."""
        numbers = self._numbers(bits[..., : len(self.place)] > 0)
        lowest = numbers[..., self.taps :].unflatten(-1, (self.taps, -1))
        return Report(numbers[..., : self.taps], (2 * lowest + self.steps()) / LEVELS - 1)

    def send(self, report: Report, link: Link) -> Report:
        """Return the report that arrives over `link`, with gradient 1 for each value that has bits."""
        arrived = self.unpack(link.feed_back(self.pack(report)))
        has_bits = self.steps() < LEVELS
        return Report(arrived.cell, straight_through(arrived.values, report.values * has_bits))

    def steps(self) -> Tensor:
        """Return `[T, values]`: how many of the `LEVELS` of each value share the same bits."""
        largest = self._numbers(torch.ones_like(self.place[: self.bits]))
        return LEVELS - largest[self.taps :].view(self.taps, -1)

    def _numbers(self, is_set: Tensor) -> Tensor:
        """Return the cells and then the levels whose sent digits are `is_set`, and whose other digits are 0."""
        worth = is_set * self.place[: self.bits]
        numbers = worth.new_zeros(*worth.shape[:-1], len(self.place) // DIGITS)
        return numbers.index_add(-1, self.field[: self.bits], worth)
