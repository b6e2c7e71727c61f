"""Muon: momentum whose step is orthogonalised, so that a layer learns along all its directions at one pace.

K. Jordan et al., "Muon: An optimizer for hidden layers in neural networks", 2024. `torch.optim.Muon` takes only
two-dimensional weights, and iterates in bf16, which most CPUs emulate slowly.
"""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

MOMENTUM = 0.95
"""Jordan's default."""
QUINTIC = (3.4445, -4.775, 2.0315)
"""Jordan's a, b and c, which trade the accuracy of the fixed point for a steep slope at 0."""
TINY = 1e-20
"""Keeps a zero gradient from a division by 0."""
ITERATIONS = 3
"""They raise singular values from 1/50 of the largest to about 1. Jordan takes 5; tuned for the time to a sum rate."""


def orthogonalise(matrix: Tensor) -> Tensor:
    """Return about U V^T for the `matrix` U S V^T: all but its tiny singular values move to between 0.6 and 1.2.

    The Newton-Schulz iteration is X <- (a I + b A + c A^2) X with A = X X^T. It starts from the matrix divided by
    ||A||_F^(1/2), which bounds the largest singular value more tightly than its own norm does.
    """
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalise(matrix.T).T
    a, b, c = QUINTIC
    x = matrix / matrix.norm().clamp_min(TINY)
    gram = x @ x.T
    bound = gram.norm().clamp_min(TINY)
    x = x * bound.rsqrt()
    gram = gram / bound
    for iteration in range(ITERATIONS):
        if iteration > 0:
            gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x


class Muon(torch.optim.Optimizer):
    """W <- (1 - lr weight_decay) W - lr sqrt(max(1, outputs / inputs)) orthogonalise(Nesterov momentum).

    A group's `output_axis` says which axis of its weights counts the outputs. All other axes are inputs.
    """

    def __init__(self, groups: Iterable[dict[str, Any]]) -> None:
        super().__init__(groups, {"lr": 0.02, "weight_decay": 0.0, "output_axis": 0})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        """Move each weight that has a gradient."""
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is not None:
                    self._move(weight, group)

    def _move(self, weight: Any, group: dict[str, Any]) -> None:
        state = self.state[weight]
        if not state:
            state["momentum"] = torch.zeros_like(weight)
        state["momentum"].lerp_(weight.grad, 1 - MOMENTUM)
        direction = weight.grad.lerp(state["momentum"], MOMENTUM).movedim(group["output_axis"], 0)
        matrix = direction.flatten(1)
        outputs, inputs = matrix.shape
        step = orthogonalise(matrix).reshape(direction.shape).movedim(0, group["output_axis"])
        weight.mul_(1 - group["lr"] * group["weight_decay"])
        weight.sub_(step, alpha=group["lr"] * math.sqrt(max(1, outputs / inputs)))
