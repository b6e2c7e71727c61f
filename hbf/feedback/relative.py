"""Feedback of only what affects the rate: nothing is spent on a user's common delay and phase."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from hbf.channels.tensors import PathChannels
from hbf.feedback.quantizers import (
    MAX_VECTOR_BITS,
    DirectionCode,
    cluster_directions,
    lloyd_max,
    nearest_level,
    pack,
    unpack,
)
from hbf.maths import centred_indices, phasor
from hbf.settings.system import System

FIELDS = ("direction", "amplitude", "delay", "phase")
MAX_BITS = (24, 10, 16, 10)
MAX_PATHS = 6
SWAPS = 4

Allocation = tuple[int, ...]
"""The bits of the four FIELDS of each path in turn. The first path's delay and phase have none."""


class RelativeFeedback:
    """Sends the strongest path's direction and amplitude, and other paths relative to it.

    Phases refer to the centre of the array and of the band, where an error in direction or delay changes them least.
    """

    def __init__(self, system: System, estimates: PathChannels) -> None:
        """The quantizers are fitted to `estimates` as they are needed. Call `allocate` next."""
        self.system, self._estimates = system, estimates
        self.allocation: Allocation = ()
        self._direction_code = functools.cache(self._fit_directions)
        self._levels = functools.cache(self._fit_amplitudes)

    def _fit_directions(self, bits: int) -> DirectionCode:
        found = self._estimates.strongest(2)
        samples = found.directions[found.gain != 0]
        enough = bits <= MAX_VECTOR_BITS and len(samples) >= 16 * 2**bits
        centres = cluster_directions(samples, bits, self.system.array)[0] if enough else None
        return DirectionCode(bits, self.system.array, centres)

    def _fit_amplitudes(self, path: int, bits: int) -> Tensor:
        return lloyd_max(self._amplitudes(self._estimates.strongest(path + 1))[..., path], bits)

    @staticmethod
    def _amplitudes(paths: PathChannels) -> Tensor:
        """Return the first path's amplitude, and the others' ratios to it."""
        first, others = paths.gain.abs().tensor_split([1], -1)
        return torch.cat([first, others / first.clamp_min(1e-12)], -1)

    def _to_centre(self, directions: Tensor, delay: Tensor) -> Tensor:
        """Return the phase that a path gains from element 0 and subcarrier 0 to the centres."""
        subcarriers = self.system.subcarriers
        half_sides = centred_indices(self.system.array, delay.device)[:, -1]
        return directions @ half_sides - math.pi * delay * (subcarriers - 1) / subcarriers

    def _paths(self) -> list[tuple[int, ...]]:
        return [self.allocation[start : start + 4] for start in range(0, len(self.allocation), 4)]

    def encode(self, estimates: PathChannels) -> Tensor:
        """Return `[S, K, b]` bits."""
        paths, subcarriers = estimates.strongest(len(self._paths())), self.system.subcarriers
        directions, amplitudes = paths.directions, self._amplitudes(paths)
        # Removing the common delay turns every gain alike, so relative phases are unchanged.
        delays = (paths.delay - paths.delay[..., :1]).remainder(subcarriers)
        indices, phases = [], []
        for path, (direction_bits, amplitude_bits, delay_bits, phase_bits) in enumerate(self._paths()):
            code, direction, delay = self._direction_code(direction_bits), directions[..., path, :], delays[..., path]
            cell, tap = code.encode(direction), (delay / subcarriers * 2**delay_bits).round()
            # Name the same direction and delay as the receiver will, since u + 2 and delay + N turn the centre.
            direction = direction + 2 * ((code.decode(cell) - direction) / 2).round()
            delay = delay - subcarriers * (tap == 2**delay_bits)
            phases.append(paths.gain[..., path].angle() + self._to_centre(direction, delay))
            turn = ((phases[-1] - phases[0]) / (2 * math.pi) * 2**phase_bits).round()
            level = nearest_level(amplitudes[..., path], self._levels(path, amplitude_bits))
            indices += [cell, level, tap.long() % 2**delay_bits, turn.long() % 2**phase_bits]
        return pack(indices, self.allocation)

    def decode(self, bits: Tensor) -> PathChannels:
        """Rebuild the channels, up to each user's common delay and phase."""
        system, indices, decoded = self.system, unpack(bits, self.allocation), []
        for path, (direction_bits, amplitude_bits, delay_bits, phase_bits) in enumerate(self._paths()):
            cell, level, tap, turn = indices[4 * path : 4 * path + 4]
            direction, delay = (
                self._direction_code(direction_bits).decode(cell),
                tap * (system.subcarriers / 2**delay_bits),
            )
            phase = turn * (2 * math.pi / 2**phase_bits) - self._to_centre(direction, delay)
            decoded.append((self._levels(path, amplitude_bits)[level], phase, *direction.unbind(-1), delay))
        amplitude, phase, u, v, delay = (torch.stack(field, -1) for field in zip(*decoded, strict=True))
        amplitude = torch.cat([amplitude[..., :1], amplitude[..., :1] * amplitude[..., 1:]], -1)
        return PathChannels(amplitude * phasor(phase), u, v, delay, system.array, system.subcarriers)

    def choices(self) -> dict[str, Any]:
        """Return the bits of each field, path by path."""
        return {field: list(self.allocation[index::4]) for index, field in enumerate(FIELDS)}

    def allocate(self, rate: Callable[[], float]) -> None:
        """Choose the allocation with the best validation `rate`: the best of a family, then single bits moved."""

        @functools.cache
        def value(allocation: Allocation) -> float:
            self.allocation = allocation
            return rate()

        best = max(self._family(), key=value)
        for _ in range(SWAPS):
            fields = [index for index in range(len(best)) if index not in (2, 3)]
            takers = [index for index in fields if best[index] < MAX_BITS[index % 4]]
            if not takers:
                break
            giver = max((index for index in fields if best[index]), key=lambda at: value(_moved(best, at, -1)))
            moved = max((_moved(_moved(best, giver, -1), index, 1) for index in takers), key=value)
            if value(moved) <= value(best):
                break
            best = moved
        self.allocation = best

    def _family(self) -> Iterator[Allocation]:
        """Yield reverse water-fillings: each bit goes to the field whose error is largest against its resolution."""
        system = self.system
        resolved = (math.log2(system.antennas), 0, math.log2(system.subcarriers), 1.5)
        for paths in range(1, min(MAX_PATHS, self._estimates.gain.shape[-1]) + 1):
            if paths > 1 and system.feedback_bits < paths * (resolved[0] + 2):
                return
            for tilt in (0.5, 1.5) if paths > 1 else (0,):
                queue = sorted(
                    ((bit - resolved[field]) / (1 if field else 2) + tilt * (path > 0) + (field == 1), 4 * path + field)
                    for path in range(paths)
                    for field in range(4 if path else 2)
                    for bit in range(MAX_BITS[field])
                )
                taken = [index for _, index in queue[: system.feedback_bits]]
                yield tuple(taken.count(index) for index in range(4 * paths))


def _moved(allocation: Allocation, index: int, change: int) -> Allocation:
    return (*allocation[:index], allocation[index] + change, *allocation[index + 1 :])
