"""What the base station believes of a user's channel, and the small networks that shape it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

TRAITS = 4


class Belief(NamedTuple):
    """P paths of each user, the one to serve first."""

    direction: Tensor
    """(u, v) as `[S, K, P, 2]`."""
    spread: Tensor
    """The standard deviation of the direction, `[S, K, P, 2]`."""
    log_power: Tensor
    """ln |gain|^2 as `[S, K, P]`."""
    traits: Tensor
    """`[S, K, TRAITS]` learned features of the user."""
    taper: Tensor | None = None
    """`[S, K, M]` phases that reshape the user's beam."""
    rotation: Tensor | None = None
    """`[S, K, N, P]` phasors of each path at the array's centre, if they are known."""


class Correction(nn.Sequential):
    """Two hidden layers whose output starts at 0, so that the network starts as its closed forms."""

    def __init__(self, inputs: int, hidden: int, outputs: int) -> None:
        last = nn.Linear(hidden, outputs)
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
        super().__init__(nn.Linear(inputs, hidden), nn.SiLU(), nn.Linear(hidden, hidden), nn.SiLU(), last)

    def forward(self, input: Tensor) -> Tensor:
        return super().forward(input).float()


def log_feature(x: Tensor) -> Tensor:
    """Return ln(x) scaled to about [-1, 1] for the powers and ratios that occur."""
    return (x + 1e-4).log() / 4


class Decoder(nn.Module):
    """Corrects the nominal spread and power of each path, and gives the user's traits."""

    def __init__(self, paths: int, hidden: int) -> None:
        super().__init__()
        self.layers = Correction(8 * paths + 1, hidden, 3 * paths + TRAITS)

    def forward(self, direction: Tensor, spread: Tensor, log_power: Tensor, noise: Tensor) -> Belief:
        angles, radius = math.pi * direction, direction.norm(dim=-1, keepdim=True)
        features = torch.cat([angles.cos(), angles.sin(), radius, log_feature(spread), log_power[..., None] / 4], -1)
        level = log_feature(noise)[:, None, None].expand(-1, direction.shape[1], 1)
        output = self.layers(torch.cat([features.flatten(2), level], -1))
        by_path = output[..., TRAITS:].unflatten(-1, (-1, 3))
        return Belief(direction, spread * by_path[..., :2].exp(), log_power + by_path[..., 2], output[..., :TRAITS])
