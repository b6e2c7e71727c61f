"""How `relative` feedback shares B bits among the fields of its paths.

The constants were chosen by hand. They only bound and start a search, which the validation sum rate decides.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from hbf.feedback.quantizers import allocate_bits
from hbf.settings.system import System


class PathBits(NamedTuple):
    """The bits of each field of one path."""

    direction: int
    amplitude: int
    delay: int
    phase: int


Allocation = tuple[int, ...]
"""The `PathBits` of each path in turn."""

FIELDS = len(PathBits._fields)
MAX_BITS = PathBits(direction=24, amplitude=10, delay=16, phase=10)
MAX_FIRST_BITS = MAX_BITS._replace(delay=0, phase=0)
"""The first path is the reference for delay and phase."""
MAX_PATHS = 6
SPARE_BITS = 2
"""Several paths are tried only if each can have this many bits more than name a beam."""
AMPLITUDE_RESOLUTION = -1
PHASE_RESOLUTION = 1.5
"""The bits that count as resolving an amplitude and a phase."""
LATER_PATH_LAGS = (0.5, 1.5)
"""The ranks by which later paths follow the first, in the starting allocations."""
MAX_MOVES = 4


def by_path(allocation: Allocation) -> list[PathBits]:
    """Return the bits of each path."""
    return [PathBits(*allocation[start : start + FIELDS]) for start in range(0, len(allocation), FIELDS)]


def best_allocation(system: System, max_paths: int, sum_rate: Callable[[Allocation], float]) -> Allocation:
    """Return a local maximum of `sum_rate` over allocations of B bits to at most `max_paths` paths.

    It starts from the best of `_water_fillings`. A move takes a bit from the field that misses it least and gives
    it to the one that gains most. The search ends after `MAX_MOVES`, or at a move that gains nothing.
    """
    value = functools.cache(sum_rate)
    best = max(_water_fillings(system, max_paths), key=value)
    limits = MAX_FIRST_BITS + MAX_BITS * (len(best) // FIELDS - 1)
    for _ in range(MAX_MOVES):
        with_room = [field for field, limit in enumerate(limits) if best[field] < limit]
        if not with_room:
            break
        reduced = max((_changed(best, field, -1) for field, bits in enumerate(best) if bits), key=value)
        moved = max((_changed(reduced, field, +1) for field in with_room), key=value)
        if value(moved) <= value(best):
            break
        best = moved
    return best


def _water_fillings(system: System, max_paths: int) -> Iterator[Allocation]:
    """Yield reverse water-fillings for each number of paths and each of the `LATER_PATH_LAGS`."""
    bits = system.feedback_bits
    first = _ranks(system, MAX_FIRST_BITS, lag=0)
    yield tuple(allocate_bits(bits, first))
    for paths in range(2, min(MAX_PATHS, max_paths) + 1):
        if bits < paths * (math.log2(system.antennas) + SPARE_BITS):
            return
        for lag in LATER_PATH_LAGS:
            yield tuple(allocate_bits(bits, first + _ranks(system, MAX_BITS, lag) * (paths - 1)))


def _ranks(system: System, limits: PathBits, lag: float) -> list[list[float]]:
    """Return the rank of each bit b of each field of a path, so that a bit goes where the error is largest.

    A field of d dimensions that r bits resolve has, with b bits, an error of 2^(-(b - r) / d) resolutions. So

        rank = (b - r) / d + lag.

    A direction has d = 2 and r = log2 M, as there are M beams. A delay has r = log2 N, as there are N taps.
    """
    return [
        [(bit - math.log2(system.antennas)) / 2 + lag for bit in range(limits.direction)],
        [bit - AMPLITUDE_RESOLUTION + lag for bit in range(limits.amplitude)],
        [bit - math.log2(system.subcarriers) + lag for bit in range(limits.delay)],
        [bit - PHASE_RESOLUTION + lag for bit in range(limits.phase)],
    ]


def _changed(allocation: Allocation, field: int, change: int) -> Allocation:
    return (*allocation[:field], allocation[field] + change, *allocation[field + 1 :])
