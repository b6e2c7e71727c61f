"""Small tensor operations shared by channels, networks and baselines.

Shape letters everywhere in `hbf`: S samples, K users, N subcarriers, M antennas, L paths,
U pilot observations, B feedback bits, R RF chains (K, or M when fully digital).

A tiny bare number, such as the 1e-12 in `x / (y + 1e-12)`, only keeps a quotient, root or logarithm finite at 0.
"""

import math

import torch
from torch import Tensor

TINY_PRODUCT = 4
"""The longest inner axis for which `matmul` sums outer products. Chosen by hand, for speed on a CPU."""
SQUARINGS = 7
"""Of a Gram matrix, which leaves the second eigenvector (lambda_2 / lambda_1)^128 of its weight. Chosen by hand."""


def phasor(phase: Tensor) -> Tensor:
    """Return exp(j phase), with `phase` in radians."""
    return torch.complex(phase.cos(), phase.sin())


def power(x: Tensor) -> Tensor:
    """Return |x|^2 of a complex tensor, with a gradient at 0."""
    return x.real.square() + x.imag.square()


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """Return `a @ b`. Batches of tiny complex products are far faster as sums of outer products."""
    if a.shape[-1] > TINY_PRODUCT:
        return a @ b
    first, *rest = (x.unsqueeze(-1) * y.unsqueeze(-2) for x, y in zip(a.unbind(-1), b.unbind(-2), strict=True))
    return sum(rest, first)


def principal_vector(rows: Tensor) -> Tensor:
    """Return the top eigenvector `[..., M]` of sum_x g g^H, unnormalised, for `rows` g of `[..., X, M]`.

    It is sum_x c_x g_x, where c is the top eigenvector of the X x X Gram matrix of entries g_x^H g_y. Squaring that
    matrix again and again turns its columns into multiples of c, and is much faster than a batched SVD.
    """
    gram = rows.conj() @ rows.mT
    for _ in range(SQUARINGS):
        gram = gram / gram.diagonal(dim1=-2, dim2=-1).real.sum(-1).clamp_min(1e-30)[..., None, None]
        gram = matmul(gram, gram)
    strongest = gram.diagonal(dim1=-2, dim2=-1).real.argmax(-1)
    return matmul(gram.take_along_dim(strongest[..., None, None], -1).mT, rows).squeeze(-2)


def straight_through(value: Tensor, surrogate: Tensor) -> Tensor:
    """Return exactly `value`, with the gradient of `surrogate`."""
    return value.detach() + (surrogate - surrogate.detach())


def phase_shifters(phase: Tensor, bits: int | None) -> Tensor:
    """Return exp(j phase), the phase rounded to a multiple of 2 pi / 2^bits with gradient 1 (None: not rounded)."""
    if bits is None:
        return phasor(phase)
    step = 2 * math.pi / 2**bits
    return phasor(straight_through((phase / step).round().remainder(2**bits) * step, phase))


def direction_cosines(theta: Tensor, phi: Tensor) -> tuple[Tensor, Tensor]:
    """Return u = sin(theta) cos(phi) and v = sin(phi), for azimuths theta and elevations phi in radians."""
    return theta.sin() * phi.cos(), phi.sin()


def steering(directions: Tensor, array: tuple[int, int]) -> Tensor:
    """Return `[..., M]` responses of a half-wavelength planar array to `[..., 2]` directions (u, v).

    Element m = i_y N_z + i_z is exp(j pi (i_y u + i_z v)), where u and v are the `direction_cosines`.
    """
    along_y = steering_along(directions[..., 0], array[0])
    along_z = steering_along(directions[..., 1], array[1])
    return (along_y[..., :, None] * along_z[..., None, :]).flatten(-2)


def steering_along(cosines: Tensor, elements: int) -> Tensor:
    """Return the `[..., elements]` responses exp(j pi i u) of one axis of the array to direction cosines u `[...]`."""
    return phasor(math.pi * cosines[..., None] * torch.arange(elements, device=cosines.device))


def delay_ramp(delay: Tensor, subcarriers: int) -> Tensor:
    """Return `[..., N]` values exp(-j 2 pi n delay / N) for n = 0 ... N - 1, with `delay` in samples."""
    return phasor(delay[..., None] * torch.arange(subcarriers, device=delay.device) * (-2 * math.pi / subcarriers))


def wrap(x: Tensor) -> Tensor:
    """Return direction cosines in [-1, 1). The array cannot tell u from u + 2."""
    return (x + 1).remainder(2) - 1


def centred_indices(array: tuple[int, int], device: torch.device) -> Tensor:
    """Return `[2, M]`: pi i_y and pi i_z of each element, measured from the centre of the array."""
    along_y, along_z = (math.pi * (torch.arange(side, device=device) - (side - 1) / 2) for side in array)
    return torch.cartesian_prod(along_y, along_z).T


def centred_steering(directions: Tensor, array: tuple[int, int]) -> Tensor:
    """Return `steering` of `[..., 2]` directions (u, v), with phase 0 at the centre of the array."""
    along_y, along_z = centred_indices(array, directions.device)
    return phasor(directions[..., :1] * along_y + directions[..., 1:] * along_z)
