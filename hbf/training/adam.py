"""The base of the optimizers, and AdamW.

Torch's own classes import its compiler, which costs every worker more than a second. These store the same state.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from hbf.estimation.descent import adam_step


class Optimizer(ABC):
    """Groups of parameters, each with its `params`, its `lr` and other options, and tensors of state for each one."""

    def __init__(self, groups: Iterable[dict[str, Any]], defaults: dict[str, Any]) -> None:
        self.param_groups = [defaults | group for group in groups]
        self.state: dict[Tensor, dict[str, Tensor]] = defaultdict(dict)
        self._parameters = [parameter for group in self.param_groups for parameter in group["params"]]

    @abstractmethod
    def step(self) -> None:
        """Move each parameter that has a gradient."""

    def state_dict(self) -> dict[str, Any]:
        """Return the state by the index of its parameter. The options come from the settings, and are not in it."""
        return {"state": {index: self.state[p] for index, p in enumerate(self._parameters) if p in self.state}}

    def load_state_dict(self, stored: dict[str, Any]) -> None:
        """Go on from `state_dict`, or from that of torch's optimizer with the same groups."""
        self.state.clear()
        for index, state in stored["state"].items():
            parameter = self._parameters[index]
            self.state[parameter] = {name: value.to(parameter.device, copy=True) for name, value in state.items()}


class AdamW(Optimizer):
    """Adam with decoupled weight decay, in one fused operation for each group."""

    def __init__(self, groups: Iterable[dict[str, Any]]) -> None:
        super().__init__(groups, {"lr": 1e-3, "weight_decay": 0.0})

    @torch.no_grad()
    def step(self) -> None:
        for group in self.param_groups:
            moving = [parameter for parameter in group["params"] if parameter.grad is not None]
            states = [self._state_of(parameter) for parameter in moving]
            means, squares, counts = ([state[name] for state in states] for name in ("exp_avg", "exp_avg_sq", "step"))
            weights = [_as_real(parameter) for parameter in moving]
            gradients = [_as_real(parameter.grad.resolve_conj()) for parameter in moving]
            adam_step(
                *(weights, gradients, means, squares, [], counts),
                lr=group["lr"],
                weight_decay=group["weight_decay"],
                decoupled_weight_decay=True,
                fused=True,
            )

    def _state_of(self, parameter: Tensor) -> dict[str, Tensor]:
        state = self.state[parameter]
        if not state:
            state["step"] = torch.zeros((), device=parameter.device)
            state["exp_avg"] = torch.zeros_like(_as_real(parameter))
            state["exp_avg_sq"] = torch.zeros_like(_as_real(parameter))
        return state


def _as_real(values: Tensor) -> Tensor:
    """Return a complex tensor as a view of its real and imaginary parts, since the fused step takes no other."""
    return torch.view_as_real(values) if values.is_complex() else values
