"""Feedback of only what affects the rate: nothing is spent on a user's common delay and phase."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from hbf.channels.tensors import PathChannels
from hbf.feedback.allocation import FIELDS, Allocation, PathBits, best_allocation, by_path
from hbf.feedback.base import Calibration, Feedback
from hbf.feedback.directions import MAX_VECTOR_BITS, DirectionCode, cluster_directions
from hbf.feedback.quantizers import lloyd_max, nearest_level, pack, unpack
from hbf.maths import centred_indices, phasor

CLUSTERED_PATHS = 2
"""The strongest paths of each user, to whose directions the codebooks are fitted. Chosen by hand."""
MIN_SAMPLES_PER_CELL = 16
"""With fewer, a direction is quantized uniformly and not by k-means. Chosen by hand."""


def _amplitudes(paths: PathChannels) -> Tensor:
    """Return the first path's amplitude, and the others' ratios to it, as `[S, K, L]`."""
    first, others = paths.gain.abs().tensor_split([1], -1)
    return torch.cat([first, others / first.clamp_min(1e-12)], -1)


class RelativeFeedback(Feedback[PathChannels]):
    """Sends the strongest path's direction and amplitude, and other paths relative to it.

        field        path 0      path p > 0                     quantizer
        direction    (u, v)      (u, v)                         `DirectionCode`
        amplitude    |gain_0|    |gain_p / gain_0|              Lloyd-Max
        delay                    (delay_p - delay_0) mod N      uniform
        phase                    (psi_p - psi_0) mod 2 pi       uniform

    psi is the phase at the centre of the array and of the band, where an error in direction or delay changes it least.
    """

    needs_paths = True
    allocation: Allocation

    def fit(self, calibration: Calibration[PathChannels]) -> None:
        """Choose the allocation with the best validation sum rate. Quantizers are fitted as they are needed."""
        self._estimates = calibration.estimates
        self._direction_code = functools.cache(self._fit_directions)
        self._levels = functools.cache(self._fit_amplitudes)

        def sum_rate(allocation: Allocation) -> float:
            self.allocation = allocation
            return calibration.sum_rate(self)

        self.allocation = best_allocation(self.system, self._estimates.gain.shape[-1], sum_rate)

    def choices(self) -> dict[str, Any]:
        """Return the bits of each field, path by path."""
        return {field: list(self.allocation[index::FIELDS]) for index, field in enumerate(PathBits._fields)}

    def encode(self, estimates: PathChannels) -> Tensor:
        subcarriers = self.system.subcarriers
        widths = by_path(self.allocation)
        paths = estimates.strongest(len(widths))
        amplitudes = _amplitudes(paths)
        # Removing the common delay turns every gain alike, so relative phases are unchanged.
        delays = (paths.delay - paths.delay[..., :1]).remainder(subcarriers)
        indices: list[Tensor] = []
        phases: list[Tensor] = []
        for path, width in enumerate(widths):
            code = self._direction_code(width.direction)
            direction = paths.directions[..., path, :]
            cell = code.encode(direction)
            level = nearest_level(amplitudes[..., path], self._levels(path, width.amplitude))
            tap = (delays[..., path] / subcarriers * 2**width.delay).round()
            # Name the same direction and delay as the receiver will, since u + 2 and delay + N turn the centre.
            direction = direction + 2 * ((code.decode(cell) - direction) / 2).round()
            delay = delays[..., path] - subcarriers * (tap == 2**width.delay)
            phases.append(paths.gain[..., path].angle() + self._to_centre(direction, delay))
            turn = ((phases[path] - phases[0]) / (2 * math.pi) * 2**width.phase).round()
            indices += [cell, level, tap.long() % 2**width.delay, turn.long() % 2**width.phase]
        return pack(indices, self.allocation)

    def decode(self, bits: Tensor) -> PathChannels:
        system = self.system
        indices = unpack(bits, self.allocation)
        decoded = []
        for path, width in enumerate(by_path(self.allocation)):
            cell, level, tap, turn = indices[FIELDS * path : FIELDS * (path + 1)]
            direction = self._direction_code(width.direction).decode(cell)
            amplitude = self._levels(path, width.amplitude)[level]
            delay = tap * (system.subcarriers / 2**width.delay)
            phase = turn * (2 * math.pi / 2**width.phase) - self._to_centre(direction, delay)
            decoded.append((amplitude, phase, *direction.unbind(-1), delay))
        amplitude, phase, u, v, delay = (torch.stack(field, -1) for field in zip(*decoded, strict=True))
        first, ratios = amplitude.tensor_split([1], -1)
        gain = torch.cat([first, first * ratios], -1) * phasor(phase)
        return PathChannels(gain, u, v, delay, system.array, system.subcarriers)

    def _fit_directions(self, bits: int) -> DirectionCode:
        found = self._estimates.strongest(CLUSTERED_PATHS)
        samples = found.directions[found.gain != 0]
        if bits > MAX_VECTOR_BITS or len(samples) < MIN_SAMPLES_PER_CELL * 2**bits:
            return DirectionCode(bits, self.system.array)
        centres, _ = cluster_directions(samples, bits, self.system.array)
        return DirectionCode(bits, self.system.array, centres)

    def _fit_amplitudes(self, path: int, bits: int) -> Tensor:
        return lloyd_max(_amplitudes(self._estimates.strongest(path + 1))[..., path], bits)

    def _to_centre(self, directions: Tensor, delay: Tensor) -> Tensor:
        """Return the phase `[...]` that a path gains from element 0 and subcarrier 0 to the centres:

        pi (u (N_y - 1) + v (N_z - 1)) / 2 - pi delay (N - 1) / N.
        """
        subcarriers = self.system.subcarriers
        half_sides = centred_indices(self.system.array, delay.device)[:, -1]
        return directions @ half_sides - math.pi * delay * (subcarriers - 1) / subcarriers
