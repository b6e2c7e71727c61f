"""Muon: momentum whose step is orthogonalised, so that a layer learns along all its directions at one pace.

K. Jordan et al., "Muon: An optimizer for hidden layers in neural networks", 2024. `torch.optim.Muon` takes only
two-dimensional weights, and iterates in bf16, which most CPUs emulate slowly.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from hbf.training.adam import Optimizer

QUINTIC = (3.4445, -4.775, 2.0315)
"""Jordan's a, b and c, which trade the accuracy of the fixed point for a steep slope at 0."""
TINY = 1e-30
TINY_NORM = 1e-6
"""They keep a zero gradient from a division by 0. Any other Gram matrix of trace 1 has a norm above 1 / sqrt(rows)."""
WIDE = 1.5
"""From this ratio of columns to rows on, iterating on the Gram matrix takes fewer multiplications."""
STRIPS = 4
MIRRORED_ROWS = 256
"""From this size on, a CPU saves more by the symmetry of a product than the mirroring costs."""
ITERATIONS = 3
"""They raise singular values from 1/50 of the largest to about 1. Jordan takes 5; tuned for the time to a sum rate."""
CPU_PADDING = 2**19
DEVICE_PADDING = 2**24
"""Multiply-adds of a product that padding may waste on a matrix: about what the calls of one more batch would cost."""


def orthogonalise(matrices: Tensor) -> Tensor:
    """Return about U V^T for each U S V^T of `[X, rows, columns]` matrices, fastest with rows <= columns.

    All but the tiny singular values move to between 0.6 and 1.2, and rows and columns of zeros stay 0. The
    Newton-Schulz iteration is X <- P X, with P = a I + b A + c A^2 and A = X X^T. It starts from the matrix divided by
    ||A||_F^(1/2), which bounds the largest singular value more tightly than its own norm does. For wide matrices it
    runs on the smaller A <- P A P, and multiplies X only once.
    """
    _, rows, columns = matrices.shape
    gram = _symmetric_product(matrices, matrices.mT)
    # First by the trace, so that the squares in the norm neither overflow nor vanish.
    trace = gram.diagonal(dim1=-2, dim2=-1).sum(-1).clamp_min(TINY).view(-1, 1, 1)
    norm = torch.linalg.vector_norm(gram.div_(trace), dim=(-2, -1), keepdim=True).clamp_min(TINY_NORM)
    factor = _quintic_factor(gram.div_(norm))
    pending = factor * (trace * norm).rsqrt()  # what the matrices are still to be multiplied by
    for _ in range(ITERATIONS - 1):
        if columns < WIDE * rows:
            matrices = pending.bmm(matrices)
            pending = _quintic_factor(_symmetric_product(matrices, matrices.mT))
        else:
            gram = _symmetric_product(_symmetric_product(factor, gram), factor)
            factor = _quintic_factor(gram)
            pending = _symmetric_product(factor, pending)
    return pending.bmm(matrices)


def _quintic_factor(gram: Tensor) -> Tensor:
    """Return P = a I + b A + c A^2 for each A of `[X, rows, rows]`."""
    a, b, c = QUINTIC
    if _is_mirrored(gram):
        factor = _symmetric_product(gram, gram).mul_(c).add_(gram, alpha=b)
    else:
        factor = torch.baddbmm(gram, gram, gram, beta=b, alpha=c)
    factor.diagonal(dim1=-2, dim2=-1).add_(a)
    return factor


def _is_mirrored(matrices: Tensor) -> bool:
    return matrices.shape[1] >= MIRRORED_ROWS and matrices.device.type == "cpu"


def _symmetric_product(left: Tensor, right: Tensor) -> Tensor:
    """Return `left @ right`, which must be symmetric. A CPU computes a large one from its diagonal on, in strips."""
    if not _is_mirrored(left):
        return left.bmm(right)
    batch, rows, _ = left.shape
    product = left.new_empty(batch, rows, rows)
    edges = [rows * strip // STRIPS for strip in range(STRIPS + 1)]
    for whole, a, b in zip(product.unbind(), left.unbind(), right.unbind(), strict=True):
        for start, end in pairwise(edges):
            torch.mm(a[start:], b[:, start:end], out=whole[start:, start:end])
    for start, end in pairwise(edges[:-1]):
        product[:, start:end, end:] = product[:, end:, start:end].mT
    return product


@functools.cache
def batches_by_shape(shapes: tuple[tuple[int, int], ...], padding: int) -> list[list[int]]:
    """Return the indices of `shapes` (rows <= columns) in batches, each of which is padded to one shape.

    From the largest down, a matrix joins the last batch unless that wastes more than `padding` multiply-adds.
    """

    def work(batch: list[int]) -> int:
        rows, columns = _padded_shape([shapes[index] for index in batch])
        return len(batch) * rows**2 * columns

    batches: list[list[int]] = []
    for index in sorted(range(len(shapes)), key=lambda index: -work([index])):
        if batches and work([*batches[-1], index]) - work(batches[-1]) - work([index]) <= padding:
            batches[-1].append(index)
        else:
            batches.append([index])
    return batches


def _padded_shape(shapes: Sequence[tuple[int, int]]) -> tuple[int, int]:
    return max(rows for rows, _ in shapes), max(columns for _, columns in shapes)


def orthogonalise_all(matrices: Sequence[Tensor]) -> list[Tensor]:
    """Return `orthogonalise` of matrices of any shapes, in a few batches."""
    wide = [matrix.T if matrix.shape[0] > matrix.shape[1] else matrix for matrix in matrices]
    shapes = tuple((matrix.shape[0], matrix.shape[1]) for matrix in wide)
    results: dict[int, Tensor] = {}
    for batch in batches_by_shape(shapes, CPU_PADDING if wide[0].device.type == "cpu" else DEVICE_PADDING):
        sizes = [shapes[index] for index in batch]
        members = [wide[index] for index in batch]
        if len(set(sizes)) == 1:
            results |= zip(batch, orthogonalise(torch.stack(members)).unbind(), strict=True)
        else:
            padded = members[0].new_zeros(len(batch), *_padded_shape(sizes))
            torch._foreach_copy_(_corners(padded, sizes), members)
            results |= zip(batch, _corners(orthogonalise(padded), sizes), strict=True)
    return [results[index] if wide[index] is matrix else results[index].T for index, matrix in enumerate(matrices)]


def _corners(padded: Tensor, shapes: Sequence[tuple[int, int]]) -> list[Tensor]:
    """Return a view of the first rows and columns of each matrix."""
    return [matrix.as_strided(shape, matrix.stride()) for matrix, shape in zip(padded.unbind(), shapes, strict=True)]


def _outputs_first(weight: Tensor, group: dict[str, Any]) -> Tensor:
    return weight.movedim(group["output_axis"], 0) if group["output_axis"] else weight


class Muon(Optimizer):
    """W <- (1 - lr weight_decay) W - lr sqrt(max(1, outputs / inputs)) orthogonalise(Nesterov momentum).

    A group's `output_axis` says which axis of its weights counts the outputs. All other axes are inputs. With `fan_in`,
    the factor is sqrt(outputs / inputs), also below 1, so a step moves a layer's outputs as far at any width.
    """

    def __init__(self, groups: Iterable[dict[str, Any]], momentum: float = 0.95, *, fan_in: bool = False) -> None:
        self._momentum = momentum
        self._least_aspect = 0 if fan_in else 1
        super().__init__(groups, {"lr": 0.02, "weight_decay": 0.0, "output_axis": 0})

    @torch.no_grad()
    def step(self) -> None:
        moving = [
            (weight, group) for group in self.param_groups for weight in group["params"] if weight.grad is not None
        ]
        if not moving:
            return
        weights = [weight for weight, _ in moving]
        groups = [group for _, group in moving]
        directions = map(_outputs_first, self._nesterov(weights), groups)
        steps = orthogonalise_all([direction.flatten(1) for direction in directions])
        aspects = (max(self._least_aspect, step.shape[0] / step.shape[1]) for step in steps)
        torch._foreach_mul_(steps, [g["lr"] * math.sqrt(x) for g, x in zip(groups, aspects, strict=True)])
        if any(group["weight_decay"] for group in groups):
            torch._foreach_mul_(weights, [1 - group["lr"] * group["weight_decay"] for group in groups])
        targets = list(map(_outputs_first, weights, groups))
        shaped = [step if x.ndim == 2 else step.reshape(x.shape) for step, x in zip(steps, targets, strict=True)]
        torch._foreach_sub_(targets, shaped)

    def _nesterov(self, weights: list[Any]) -> Sequence[Tensor]:
        """Add the gradients to the momenta, and return the directions that look one step ahead."""
        for weight in weights:
            if not self.state[weight]:
                self.state[weight]["momentum"] = torch.zeros_like(weight)
        momenta = [self.state[weight]["momentum"] for weight in weights]
        gradients = [weight.grad for weight in weights]
        torch._foreach_lerp_(momenta, gradients, 1 - self._momentum)
        return torch._foreach_lerp(gradients, momenta, self._momentum)
