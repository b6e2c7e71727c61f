"""Quantizers fitted to data, and integers as feedback bits."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from hbf.maths import wrap
from hbf.seeds import stream

MAX_VECTOR_BITS = 10


def pack(indices: Sequence[Tensor], widths: Sequence[int]) -> Tensor:
    """Return `[..., sum(widths)]` values of -1 or +1 that spell each index (`[...]`) in its width."""
    digits = [
        index[..., None] >> torch.arange(width, device=index.device) & 1
        for index, width in zip(indices, widths, strict=True)
    ]
    return torch.cat(digits, -1) * 2.0 - 1


def unpack(bits: Tensor, widths: Sequence[int]) -> list[Tensor]:
    """Undo `pack`."""
    fields = (bits[..., : sum(widths)] > 0).long().split(list(widths), -1)
    return [(field << torch.arange(field.shape[-1], device=bits.device)).sum(-1) for field in fields]


def nearest_level(values: Tensor, levels: Tensor) -> Tensor:
    """Return the index of the nearest of the ascending `levels`."""
    return torch.bucketize(values.contiguous(), (levels[1:] + levels[:-1]) / 2)


def lloyd_max(samples: Tensor, bits: int, iterations: int = 60) -> Tensor:
    """Return 2^bits ascending levels: thresholds midway between levels, and levels at the means of their cells."""
    ordered = samples.flatten().double().sort().values
    sums = torch.nn.functional.pad(ordered.cumsum(0), (1, 0))
    levels = torch.lerp(ordered[0], ordered[-1], (torch.arange(2**bits).to(ordered) + 0.5) / 2**bits)
    for _ in range(iterations):
        inner = torch.searchsorted(ordered, (levels[1:] + levels[:-1]) / 2)
        edges = torch.cat([inner.new_zeros(1), inner, inner.new_full((1,), len(ordered))])
        levels = torch.where(edges.diff() > 0, sums[edges].diff() / edges.diff().clamp_min(1), levels)
    return levels.float()


def _on_torus(directions: Tensor) -> Tensor:
    return torch.cat([(math.pi * directions).cos(), (math.pi * directions).sin()], -1)


def nearest_direction(directions: Tensor, centres: Tensor, array: tuple[int, int]) -> Tensor:
    """Return the index of the nearest of `[C, 2]` centres, counting each axis by the array's resolution along it."""
    weights = (torch.tensor(array, device=centres.device) ** 2 - 1).repeat(2)
    return (_on_torus(directions) @ (_on_torus(centres) * weights).T).max(-1).indices


def cluster_directions(samples: Tensor, bits: int, array: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """Return 2^bits centres for `[X, 2]` directions by k-means, and the RMS error about each, both `[C, 2]`."""
    # Lloyd's iteration moves centres only locally, so they start spread out rather than where samples crowd.
    centres = _farthest_points(samples, 2**bits, array)
    for _ in range(12):
        index = nearest_direction(samples, centres, array)
        error, counts = wrap(samples - centres[index]), index.bincount(minlength=2**bits)[:, None]
        centres = wrap(centres + torch.zeros_like(centres).index_add(0, index, error) / counts.clamp_min(1))
    squares = torch.zeros_like(centres).index_add(0, index, error.square())
    return centres, ((squares + error.square().mean(0)) / (counts + 1)).sqrt()


def _farthest_points(samples: Tensor, count: int, array: tuple[int, int]) -> Tensor:
    """Seed k-means as k-means++ does."""
    generator, pool = stream("centres"), samples[: 8 * max(count, 256)].cpu()
    weights = torch.tensor(array) ** 2 - 1.0
    distance, chosen = torch.full((len(pool),), 1e6), []
    for _ in range(count):
        chosen.append(pool[torch.multinomial(distance + 1e-12, 1, generator=generator)])
        distance = distance.minimum(wrap(pool - chosen[-1]).square() @ weights)
    return torch.cat(chosen).to(samples.device)


class DirectionCode:
    """Spends `bits` on a direction (u, v).

    With `centres` it is a vector quantizer. Without, v is uniform, and u is uniform across the visible disc at
    that v.
    """

    def __init__(self, bits: int, array: tuple[int, int], centres: Tensor | None = None) -> None:
        self.array, self.centres = array, centres
        # Halving the error along the longer side of the array is worth more.
        balanced = math.ceil((bits + math.log2(array[1] / array[0])) / 2)
        v_bits = 0 if array[1] == 1 else bits if array[0] == 1 else min(bits, max(0, balanced))
        self.u_levels, self.v_levels = 2 ** (bits - v_bits), 2**v_bits

    def _row(self, row: Tensor) -> tuple[Tensor, Tensor]:
        """Return a row's v, and the half-width of the disc along its wider edge."""
        v = (2 * row + 1) / self.v_levels - 1
        return v, (1 - (v.abs() - 1 / self.v_levels).clamp_min(0).square()).sqrt()

    def encode(self, directions: Tensor) -> Tensor:
        """Return the index `[...]` of each `[..., 2]` direction."""
        if self.centres is not None:
            return nearest_direction(directions, self.centres, self.array)
        u, v = wrap(directions).unbind(-1)
        row = ((v + 1) / 2 * self.v_levels).long().clamp(0, self.v_levels - 1)
        column = ((u / self._row(row)[1] + 1) / 2 * self.u_levels).long().clamp(0, self.u_levels - 1)
        return row * self.u_levels + column

    def decode(self, index: Tensor) -> Tensor:
        """Return the `[..., 2]` directions of indices."""
        if self.centres is not None:
            return self.centres[index]
        v, half_width = self._row(index // self.u_levels)
        return torch.stack([((2 * (index % self.u_levels) + 1) / self.u_levels - 1) * half_width, v], -1)
