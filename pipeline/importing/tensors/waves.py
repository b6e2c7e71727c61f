"""The phases of a tensor tell which of its axes hold plane waves, and how long the rows of a panel are.

Along a row of antennas, and along the subcarriers, a path turns the phase by equal steps. From user to user it does
not, and neither from the end of one row to the start of the next. Each function takes complex
`[users, anything, entries]` and looks along the entries.
"""

import math
from typing import NamedTuple

import numpy as np

FEWEST_ENTRIES = 3
"""Two entries have only one phase step, which is regular whatever it is."""
_SIGNIFICANT = 4
"""An effect counts if it is this many standard errors."""
_LEAST_REGULARITY = 0.05
_SEAM = 0.25
"""Rows end where the steps agree worse than within rows by this share, or more."""
_PLAIN_SEAM = 0.7
"""Rows of two and a third side must lose this share, since a strong reflection makes a line look a bit like either."""
_WHOLE_SEAM = 0.9
"""Rows of two that lose this share are believed whatever their magnitudes do."""
_UNEVEN_ROWS = 1.1
"""Magnitudes alternate if they differ this many times as much between neighbours as between every other entry."""
_NEARLY_DEEPEST = 0.75
"""Of the rows whose drop reaches this share of the largest, the shortest are taken."""
_SHORT_SIDE = 4
"""Up to this many rows of two are taken for a panel, even if nothing shows that they form one line."""
_NO_SEAM = 0.12
"""Steps that lose less than this share of their agreement may lie within one row."""
_LATEST_DELAY = 0.25
"""Delays look like delays if they lie within this share of the symbol."""
_DELAY_SLACK = 0.02
"""A delay may be negative by this share of the symbol."""
_NEARLY_ALL_USERS = 0.9


def _steps(h: np.ndarray) -> np.ndarray:
    """Return exp(j phase step) from each entry to the next, and 0 where one of them is 0."""
    products = h[..., 1:] * h[..., :-1].conj()
    return products / np.maximum(np.abs(products), np.finfo(float).tiny)


def _agreement(steps: np.ndarray, lag: int) -> np.ndarray:
    """Return `[users, steps - lag]`: the mean cosine of the difference between a step and the one `lag` later."""
    return (steps[..., lag:] * steps[..., :-lag].conj()).real.mean(1)


def _row_lengths(entries: int) -> list[int]:
    """Return the lengths of the rows that some entries could form, besides a single line."""
    return [length for length in range(2, entries) if entries % length == 0]


def regularity(h: np.ndarray) -> float:
    """Return how equal the phase steps are: 1 for one plane wave, less for many, and 0 if chance explains it.

    The entries may form rows, so it is the best agreement within rows of any length.
    """
    entries = h.shape[-1]
    if entries < FEWEST_ENTRIES:
        return 0.0
    steps = _steps(h)
    neighbours = _agreement(steps, 1)
    best = 0.0
    for length in [*_row_lengths(entries), entries]:
        within, _ = _within_and_across(steps, neighbours, length)
        by_chance = _SIGNIFICANT / math.sqrt(within.size * h.shape[1])
        if within.mean() > max(_LEAST_REGULARITY, by_chance):
            best = max(best, float(within.mean()))
    return best


def circularity(h: np.ndarray) -> float:
    """Return near 1 if each user's values circle about 0, as waves do, and 0 if they lie on a line.

    Real and imaginary parts that are wrongly paired give ellipses, which lie between.
    """
    return float(1 - np.abs((h**2).sum((1, 2))).sum() / (np.abs(h) ** 2).sum())


def looks_like_delays(h: np.ndarray) -> bool:
    """Return whether nearly all users' phases turn slowly and the same way, as short delays make them."""
    turns = np.angle(_steps(h).sum((1, 2))) / (2 * math.pi)
    shares = [np.mean((delays > -_DELAY_SLACK) & (delays < _LATEST_DELAY)) for delays in (turns, -turns)]
    return bool(max(shares) >= _NEARLY_ALL_USERS)


class _Drop(NamedTuple):
    """The steps agree less across a supposed seam than `within` rows, by `size` with a standard `error` over users."""

    within: float
    size: float
    error: float

    @classmethod
    def of(cls, within: np.ndarray, across: np.ndarray) -> "_Drop":
        """Return the drop between two agreements, each `[users, pairs of steps]`."""
        sizes = within.mean(1) - across.mean(1)
        return cls(within.mean(), sizes.mean(), sizes.std(ddof=1) / math.sqrt(len(sizes)))

    def exceeds(self, share: float) -> bool:
        """Return whether the drop is significant, and more than a share of the agreement within rows."""
        return self.size > max(share * self.within, _LEAST_REGULARITY, _SIGNIFICANT * self.error)

    @property
    def is_surely_no_seam(self) -> bool:
        """Return whether the drop is slight and surely under half, where a true seam takes nearly all agreement."""
        return not self.exceeds(_NO_SEAM) and self.size + 2 * self.error < self.within / 2


def find_sides(h: np.ndarray, seam: float = _SEAM) -> list[int] | None:
    """Return the sides of the grid that the entries form, the fastest last, or None if the data cannot tell.

    A line has one side and a panel two. A third is a second polarization, or several panels. `seam` is the
    share of their agreement that the steps must lose between rows.
    """
    entries = h.shape[-1]
    lengths = _row_lengths(entries)
    if not lengths:
        return [entries]
    best = regularity(h)
    if len(h) < 2 or not best:
        return None
    steps = _steps(h)
    neighbours = _agreement(steps, 1)
    drops = {length: _Drop.of(*_within_and_across(steps, neighbours, length)) for length in lengths}
    seams = {}
    for length, drop in drops.items():
        if drop.within > best / 2 and drop.exceeds(_PLAIN_SEAM if length == 2 else seam):
            seams[length] = drop.size
    # Two paths whose steps differ by half a turn are rows of two in all but their magnitudes.
    if 2 in seams and not drops[2].exceeds(_WHOLE_SEAM) and _alternates_in_magnitude(h):
        return None
    if not seams:
        return [entries] if all(drop.is_surely_no_seam for drop in drops.values()) else None
    # Every seam of doubled rows is a true one too, while only every other seam of halved rows is.
    length = min(length for length, size in seams.items() if size >= _NEARLY_DEEPEST * max(seams.values()))
    rows = entries // length
    columns = h.reshape(len(h), -1, rows, length).swapaxes(2, 3).reshape(len(h), -1, rows)
    slow = find_sides(columns, _PLAIN_SEAM)
    if slow is None and length == 2 and rows > _SHORT_SIDE:  # two polarizations of a panel whose rows do not show
        return None
    fast = find_sides(h.reshape(len(h), -1, length), _PLAIN_SEAM)
    return (slow or [rows]) + (fast or [length])


def _alternates_in_magnitude(h: np.ndarray) -> bool:
    near, far = (np.mean((np.abs(h[..., lag:]) - np.abs(h[..., :-lag])) ** 2) for lag in (1, 2))
    return bool(near > _UNEVEN_ROWS * far)


def _within_and_across(steps: np.ndarray, neighbours: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Return `[users, pairs]` for the pairs of steps within rows of some length, and for those across a seam."""
    if length > 2:
        is_across = np.arange(neighbours.shape[1]) % length >= length - 2
        return neighbours[:, ~is_across], neighbours[:, is_across]
    # In rows of two, the even steps lie within rows and the odd ones between them.
    even_lag, odd_lag = (4, 3) if steps.shape[-1] > 4 else (2, 1)
    return _agreement(steps, even_lag)[:, ::2], _agreement(steps, odd_lag)
