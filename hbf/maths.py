"""Small tensor operations shared by channels, networks and baselines.

Shape letters everywhere in `hbf`: S samples, K users, N subcarriers, M antennas, L paths,
U pilot observations, B feedback bits, R RF chains (M when fully digital).

A tiny bare number, such as the 1e-12 in `x / (y + 1e-12)`, only keeps a quotient, root or logarithm finite at 0.
"""

import contextlib
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

TINY_PRODUCT = 4
"""The longest inner axis for which `matmul` sums outer products. Chosen by hand, for speed on a CPU."""
CACHED_VALUES = 2**18
"""Real numbers that a CPU works on at once, so that they stay in its cache."""
ARGMAX_BLOCK = 128
SQUARINGS = 7
"""Of a Gram matrix, which leaves the second eigenvector (lambda_2 / lambda_1)^128 of its weight. Chosen by hand."""


def phasor(phase: Tensor) -> Tensor:
    """Return exp(j phase), with `phase` in radians."""
    return torch.complex(phase.cos(), phase.sin())


def _squared_parts(x: Tensor) -> Tensor:
    squares = torch.view_as_real(x.resolve_conj()).square()
    return squares[..., 0] + squares[..., 1]


class _Power(torch.autograd.Function):
    """|x|^2 with the gradient 2 x as one product. Through the real and imaginary parts it takes ten operations."""

    @staticmethod
    def forward(context: Any, x: Tensor) -> Tensor:
        context.save_for_backward(x)
        return _squared_parts(x)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        (x,) = context.saved_tensors
        return x * (2 * gradient)


def power(x: Tensor) -> Tensor:
    """Return |x|^2 of a complex tensor, with a gradient at 0."""
    # A plug-in may call the rate under `torch.func`, which takes no gradient that is written in this way.
    if x.requires_grad and not torch._C._are_functorch_transforms_active():
        return _Power.apply(x)
    return _squared_parts(x)


def batch_innermost(matrices: Tensor) -> Tensor:
    """Return the same `[..., I, J]` values, stored entry by entry with the batch innermost.

    A CPU vectorises only along the innermost axis, which a tiny matrix cannot fill. Results of elementwise operations
    keep this layout, so a chain of them pays for one copy.
    """
    return _entries_first(matrices).movedim((0, 1), (-2, -1))


def _entries_first(matrices: Tensor) -> Tensor:
    return matrices.movedim((-2, -1), (0, 1)).contiguous()


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """Return `a @ b`. Large batches of tiny complex products are far faster as sums of outer products."""
    if a.shape[-1] > TINY_PRODUCT:
        return a @ b
    axes = max(a.ndim, b.ndim)
    left, right = (_entries_first(x[(None,) * (axes - x.ndim)]) for x in (a, b))
    return (left[:, :, None] * right).sum(1).movedim((0, 1), (-2, -1))


class _QuadraticForm(torch.autograd.Function):
    """tr(D^H G D) for a Hermitian G, whose gradients are 2 G D and D D^H."""

    @staticmethod
    def forward(context: Any, gram: Tensor, matrices: Tensor) -> Tensor:
        matrices = batch_innermost(matrices)
        weighted = matmul(gram, matrices)
        context.save_for_backward(matrices, weighted)
        context.gram_shape = gram.shape
        return (weighted * matrices.conj()).sum((-2, -1)).real.contiguous()

    @staticmethod
    @once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        matrices, weighted = context.saved_tensors
        gradient = gradient[..., None, None].to(matrices.dtype)
        of_gram = matmul(matrices * gradient, matrices.mH).sum_to_size(context.gram_shape)
        return of_gram, weighted * (2 * gradient)


def quadratic_form(gram: Tensor, matrices: Tensor) -> Tensor:
    """Return tr(D^H G D) as `[...]`, for `matrices` D of `[..., R, K]` and a Hermitian `gram` G that broadcasts."""
    total: Tensor = _QuadraticForm.apply(gram, matrices)
    return total


def in_cached_parts(function: Callable[[Tensor], Tensor], rows: Tensor, values_of_row: int) -> Tensor:
    """Return `function(rows)` for a function that treats each row alone, and makes `values_of_row` numbers on the way.

    On a CPU it takes as many rows at a time as stay in the cache. A GPU, or a graph for any number of rows, takes all.
    """
    at_once = max(1, CACHED_VALUES // values_of_row)
    if rows.device.type != "cpu" or torch.compiler.is_compiling() or len(rows) <= at_once:
        return function(rows)
    return torch.cat([function(part) for part in rows.split(at_once)])


def argmax(values: Tensor) -> Tensor:
    """Return the index of the first largest value along the last axis.

    A CPU vectorises a maximum but not its index, so a long axis is searched for its best block, and then that block.
    """
    length = values.shape[-1]
    if length % ARGMAX_BLOCK or length < 2 * ARGMAX_BLOCK:
        return values.max(-1).indices
    blocks = values.unflatten(-1, (-1, ARGMAX_BLOCK))
    best = blocks.amax(-1).max(-1).indices
    within = blocks.gather(-2, best[..., None, None].expand(*best.shape, 1, ARGMAX_BLOCK)).max(-1).indices
    return best * ARGMAX_BLOCK + within[..., 0]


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
    return (gram.take_along_dim(strongest[..., None, None], -1).mT @ rows).squeeze(-2)


def straight_through(value: Tensor, surrogate: Tensor) -> Tensor:
    """Return exactly `value`, with the gradient of `surrogate`."""
    return value.detach() + (surrogate - surrogate.detach())


class _Rounding(threading.local):
    is_aimed = False


_rounding = _Rounding()


@contextlib.contextmanager
def aimed_rounding(enabled: bool) -> Iterator[None]:
    """Within this, if `enabled`, `phase_shifters` has the gradient of exp(j phase) at the exact phase.

    Otherwise it has that at the rounded phase, which is the same all across a step of the grid. It drives a phase to
    the edge of its step, where it flips back and forth, whereas this one vanishes where the phase is the one wanted.
    Like autocast it is ambient, so that it reaches any network.
    """
    previous = _rounding.is_aimed
    _rounding.is_aimed = enabled
    try:
        yield
    finally:
        _rounding.is_aimed = previous


def phase_shifters(phase: Tensor, bits: int | None) -> Tensor:
    """Return exp(j phase), the phase rounded to a multiple of 2 pi / 2^bits (None: not rounded).

    The rounding has gradient 1. While `recipe: fast` trains, the gradient is that of the exact exp(j phase).
    """
    if bits is None:
        return phasor(phase)
    step = 2 * math.pi / 2**bits
    rounded = (phase.detach() / step).round().remainder(2**bits) * step
    if _rounding.is_aimed:
        return straight_through(phasor(rounded), phasor(phase))
    return phasor(straight_through(rounded, phase))


def direction_cosines(theta: Tensor, phi: Tensor) -> tuple[Tensor, Tensor]:
    """Return u = sin(theta) cos(phi) and v = sin(phi), for azimuths theta and elevations phi in radians."""
    return theta.sin() * phi.cos(), phi.sin()


def steering(directions: Tensor, array: tuple[int, int]) -> Tensor:
    """Return `[..., M]` responses of a half-wavelength planar array to `[..., 2]` directions (u, v).

    Element m = i_y N_z + i_z is exp(j pi (i_y u + i_z v)), where u = sin(azimuth) cos(elevation) and
    v = sin(elevation).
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
