"""The sizes of 5G NR's rank-1 reports (TS 38.214, 5.2.2.2; TS 38.212, 6.3.2.1.2), for one polarisation."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

OVERSAMPLING = 4
"""O1 and O2: beams for each element along an axis that has more than one."""
AMPLITUDE_BITS = 3
PHASE_BITS = 4
MAX_FREE_SUBBANDS = 19
"""With more subbands, the taps must lie in a window of twice their number."""
MAX_SUBBANDS = 38
SUBBAND_CHOICES = (4, 8, 16, 32)
"""The values of N3 that are tried when none is given."""


class Combination(NamedTuple):
    """A row of TS 38.214, Table 5.2.2.2.5-1."""

    beams: int
    """L."""
    tap_share: float
    """p_v, the taps for each subband."""
    coefficient_share: float
    """beta, the share of the beams times the taps that may be reported."""
    min_antennas: int


COMBINATIONS = {
    1: Combination(2, 1 / 4, 1 / 4, 2),
    2: Combination(2, 1 / 4, 1 / 2, 2),
    3: Combination(4, 1 / 4, 1 / 4, 4),
    4: Combination(4, 1 / 4, 1 / 2, 4),
    5: Combination(4, 1 / 4, 3 / 4, 4),
    6: Combination(4, 1 / 2, 1 / 2, 4),
    7: Combination(6, 1 / 4, 1 / 2, 16),
    8: Combination(6, 1 / 4, 3 / 4, 16),
}
COMBINATION_CHOICES = (2, 5, 6, 8)
"""Those that are tried when none is given. Each other one is one of these with fewer coefficients."""


def index_bits(choices: int) -> int:
    """Return ceil(log2(choices))."""
    return (choices - 1).bit_length()


def oversampling(array: tuple[int, int]) -> tuple[int, int]:
    """Return (O1, O2)."""
    first, second = (OVERSAMPLING if side > 1 else 1 for side in array)
    return first, second


def type1_widths(array: tuple[int, int]) -> list[int]:
    """Return the bits of a Type I report's two beam indices."""
    return [index_bits(factor * side) for factor, side in zip(oversampling(array), array, strict=True)]


class Widths(NamedTuple):
    """The bits of an eType II report's indices, with their names in the standard."""

    offset: int  # i_1,1
    beams: int  # i_1,2
    window: int  # i_1,5
    taps: int  # i_1,6
    strongest: int  # i_1,8


@dataclass(frozen=True)
class Layout:
    """The shape of an eType II report."""

    array: tuple[int, int]
    combination: int
    subbands: int
    """N3."""
    coefficients: int
    """The most that are reported, K <= K0."""

    @classmethod
    def largest(cls, array: tuple[int, int], combination: int, subbands: int) -> "Layout":
        """Return the layout with K0 = ceil(beta L M) coefficients."""
        smallest = cls(array, combination, subbands, coefficients=1)
        share = COMBINATIONS[combination].coefficient_share
        return replace(smallest, coefficients=math.ceil(share * smallest.beams * smallest.taps))

    @property
    def beams(self) -> int:
        """L."""
        return COMBINATIONS[self.combination].beams

    @property
    def taps(self) -> int:
        """M = ceil(p_v N3)."""
        return math.ceil(COMBINATIONS[self.combination].tap_share * self.subbands)

    @property
    def window(self) -> int:
        """The number of taps among which the M are chosen."""
        return self.subbands if self.subbands <= MAX_FREE_SUBBANDS else 2 * self.taps

    @property
    def window_starts(self) -> int:
        """The number of places that the window can have."""
        return 1 if self.subbands <= MAX_FREE_SUBBANDS else self.window

    @property
    def widths(self) -> Widths:
        """The bits of the indices."""
        return Widths(
            offset=index_bits(math.prod(oversampling(self.array))),
            beams=index_bits(math.comb(math.prod(self.array), self.beams)),
            window=index_bits(self.window_starts),
            taps=index_bits(math.comb(self.window - 1, self.taps - 1)),
            strongest=index_bits(self.coefficients),
        )

    @property
    def bits(self) -> int:
        """The indices, a bitmap of L M bits, and an amplitude and a phase for all coefficients but the strongest."""
        return sum(self.widths) + self.beams * self.taps + (AMPLITUDE_BITS + PHASE_BITS) * (self.coefficients - 1)

    def within(self, bits: int) -> "Layout":
        """Return it with as many of its coefficients as `bits` hold, and at least one."""
        layout = self
        while layout.bits > bits and layout.coefficients > 1:
            layout = replace(layout, coefficients=layout.coefficients - 1)
        return layout


def layouts(array: tuple[int, int], subcarriers: int, combination: int | None, subbands: int | None) -> list[Layout]:
    """Return the largest layouts that an array and a band allow. A `combination` or `subbands` of None is any."""
    combinations = [combination] if combination else COMBINATION_CHOICES
    counts = [subbands] if subbands else sorted({min(count, subcarriers) for count in SUBBAND_CHOICES})
    return [
        Layout.largest(array, number, count)
        for number in combinations
        for count in counts
        if COMBINATIONS[number].min_antennas <= math.prod(array) and count <= subcarriers and is_subband_count(count)
    ]


def is_subband_count(count: int) -> bool:
    """Return whether N3 can be `count`. Above 19 it is even, so that no window is longer than the band."""
    return count <= MAX_FREE_SUBBANDS or count % 2 == 0
