"""Scalar quantizers, the sharing of bits among fields, and integers as feedback bits."""

from collections.abc import Sequence

import torch
from torch import Tensor

LLOYD_ITERATIONS = 60
"""Chosen by hand. It reaches the tabulated Gaussian levels of up to 3 bits within 0.03."""


def allocate_bits(bits: int, ranks: Sequence[Sequence[float]]) -> list[int]:
    """Return how many of the `bits` lowest ranks each field has, where `ranks[field]` ranks each bit it can take.

    Ties go to the earlier field. Bits that no field can take are left over.
    """
    queue = sorted((rank, field) for field, of_field in enumerate(ranks) for rank in of_field)
    taken = [field for _, field in queue[:bits]]
    return [taken.count(field) for field in range(len(ranks))]


def pack(indices: Sequence[Tensor], widths: Sequence[int]) -> Tensor:
    """Return `[..., sum(widths)]` values of -1 or +1 that spell each index (`[...]`) in its width, lowest bit first."""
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


def lloyd_max(samples: Tensor, bits: int) -> Tensor:
    """Return `[2^bits]` ascending levels c at a local minimum of sum_x min_i (x - c_i)^2 over the `samples` x.

    From uniform levels it alternates the two conditions of a minimum: thresholds t_i = (c_i + c_{i+1}) / 2, and
    c_i = the mean of the samples in [t_{i-1}, t_i). A level with no samples stays.
    """
    ordered = samples.flatten().double().sort().values
    sums = torch.nn.functional.pad(ordered.cumsum(0), (1, 0))
    levels = torch.lerp(ordered[0], ordered[-1], (torch.arange(2**bits).to(ordered) + 0.5) / 2**bits)
    for _ in range(LLOYD_ITERATIONS):
        inner = torch.searchsorted(ordered, (levels[1:] + levels[:-1]) / 2)
        edges = torch.cat([inner.new_zeros(1), inner, inner.new_full((1,), len(ordered))])
        counts = edges.diff()
        levels = torch.where(counts > 0, sums[edges].diff() / counts.clamp_min(1), levels)
    return levels.float()
