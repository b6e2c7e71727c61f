"""Vectors over the antennas are held as two real planes, `[..., 2, M]`: the real parts, and then the imaginary parts.

They are the largest tensors of a step. A CPU multiplies them by real patterns several times as fast in this form, and
their gradients need no conjugated copies. Their inner products are small, and are complex again.
"""

from typing import Any

import torch
from torch import Tensor


class _Phasor(torch.autograd.Function):
    """It gives the planes of exp(j phase). They are also its derivative, so the gradient needs no cosine or sine."""

    @staticmethod
    def forward(context: Any, phase: Tensor) -> Tensor:
        planes = torch.stack([phase.cos(), phase.sin()], -2)
        context.save_for_backward(planes)
        return planes

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        cos, sin = context.saved_tensors[0].unbind(-2)
        of_cos, of_sin = gradient.unbind(-2)
        return torch.addcmul(of_sin * cos, of_cos, sin, value=-1)


def phasor_planes(phase: Tensor) -> Tensor:
    """Return exp(j phase) as `[..., 2, M]`, for `phase` of `[..., M]` in radians."""
    planes: Tensor = _Phasor.apply(phase)
    return planes


def planes_of(vectors: Tensor) -> Tensor:
    """Return a view of complex `[..., M]` vectors as planes."""
    return torch.view_as_real(vectors).mT


def with_patterns(planes: Tensor, patterns: Tensor) -> Tensor:
    """Return `[..., V, 2, M]`: each vector of `[..., 2, M]` times each real pattern of `[V, M]`, entry by entry."""
    rows = planes.reshape(-1, 1, 2 * planes.shape[-1]) * torch.cat([patterns, patterns], -1)
    return rows.view(*planes.shape[:-2], len(patterns), *planes.shape[-2:])


class _InnerProducts(torch.autograd.Function):
    """It takes one real product of all planes. Its gradients keep the planes' layout, which torch's would lose."""

    @staticmethod
    def forward(context: Any, a: Tensor, b: Tensor) -> Tensor:
        context.save_for_backward(a, b)
        with torch.autocast(a.device.type, enabled=False):
            products = a @ b.mT
        by_planes = products.view(*a.shape[:-2], a.shape[-2] // 2, 2, b.shape[-2] // 2, 2)  # [..., X, 2, Y, 2]
        by_plane = torch.view_as_complex(by_planes)  # Re(a)^T b and Im(a)^T b, as [..., X, 2, Y]
        return by_plane[..., 0, :].sub(by_plane[..., 1, :], alpha=1j)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor | None]:
        a, b = context.saved_tensors
        by_plane = torch.stack([gradient, 1j * gradient], -2)  # [..., X, 2, Y]
        of_products = torch.view_as_real(by_plane).flatten(-2).flatten(-3, -2)  # [..., 2 X, 2 Y]
        of_b = of_products.mT @ a if context.needs_input_grad[1] else None
        return of_products @ b, of_b


def inner_products(a: Tensor, b: Tensor) -> Tensor:
    """Return a_x^H b_y = Re(a_x)^T b_y - j Im(a_x)^T b_y as complex `[..., X, Y]`.

    `a` is `[..., X, 2, M]` and `b` is `[..., Y, 2, M]`.
    """
    products: Tensor = _InnerProducts.apply(a.flatten(-3, -2), b.flatten(-3, -2))
    return products
