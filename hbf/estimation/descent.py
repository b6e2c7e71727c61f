"""A short gradient descent on phases, for the design of pilots and of beams."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor
from torch.optim.adam import adam

adam_step = functools.partial(adam, beta1=0.9, beta2=0.999, eps=1e-8, amsgrad=False, maximize=False)
"""Torch's Adam with its defaults, as a function. The class imports torch's compiler, which outlasts most descents."""


def descend(start: Tensor, loss: Callable[[Tensor], Tensor], steps: int, learning_rate: float) -> Tensor:
    """Return `start` after `steps` of Adam on the scalar `loss`, at a `learning_rate` that falls linearly to 0."""
    point = start.detach().clone().requires_grad_()
    mean, square, count = torch.zeros_like(point), torch.zeros_like(point), torch.zeros(())
    for step in range(steps):
        with torch.enable_grad():
            (gradient,) = torch.autograd.grad(loss(point), point)
        scheduled = learning_rate * (1 - step / steps)
        with torch.no_grad():
            adam_step([point], [gradient], [mean], [square], [], [count], lr=scheduled, weight_decay=0.0)
    return point.detach()
