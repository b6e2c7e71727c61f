"""The oversampled DFT beams of 5G NR. Beam (l, m) is the steering vector of u = 2 l / (O1 N1), v = 2 m / (O2 N2)."""

import torch
from torch import Tensor

from hbf.channels.tensors import Channels
from hbf.maths import power
from hbf.settings.nr import oversampling

CHUNK_VALUES = 2**20
"""Beam gains held at once, to bound the memory."""


def beam_grid(array: tuple[int, int]) -> tuple[int, int]:
    """Return (O1 N1, O2 N2)."""
    first, second = oversampling(array)
    return first * array[0], second * array[1]


def beam_directions(along_y: Tensor, along_z: Tensor, array: tuple[int, int]) -> Tensor:
    """Return the `[..., 2]` directions (u, v) of beams with the indices l and m (`[...]`)."""
    rows, columns = beam_grid(array)
    return torch.stack([2 * along_y / rows, 2 * along_z / columns], -1)


def beam_energies(channels: Channels, array: tuple[int, int]) -> Tensor:
    """Return sum_n |b^H h[n]|^2 of every beam b, as `[S, K, O1 N1, O2 N2]`. It is a zero-padded FFT over the array."""
    grid = beam_grid(array)
    rows = channels.covariance_root().unflatten(-1, array)
    users = max(1, CHUNK_VALUES // (rows.shape[2] * grid[0] * grid[1]))
    energies = [power(torch.fft.fft2(part, grid)).sum(1) for part in rows.flatten(0, 1).split(users)]
    return torch.cat(energies).unflatten(0, rows.shape[:2])
