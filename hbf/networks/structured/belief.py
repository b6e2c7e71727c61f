"""What the base station believes of a user's channel, and the small networks that shape it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

TRAITS = 4
"""Learned features of each user. Chosen by hand, like the next two."""
LOG_SCALE = 4
"""Divides the logarithms that networks read, so that +-17 dB becomes +-1."""
LOG_FLOOR = 1e-4
"""Powers and ratios below -40 dB look alike to the networks."""
PATH_FEATURES = 8
"""The cosines and sines of pi u and pi v, the radius |(u, v)|, two log spreads and the log power."""
PATH_OUTPUTS = 3
"""Changes to the two log spreads and the log power."""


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
    return (x + LOG_FLOOR).log() / LOG_SCALE


class Decoder(nn.Module):
    """Corrects the nominal spread and power of each path, and gives the user's traits."""

    def __init__(self, paths: int, hidden: int) -> None:
        super().__init__()
        self.layers = Correction(PATH_FEATURES * paths + 1, hidden, PATH_OUTPUTS * paths + TRAITS)

    def forward(self, direction: Tensor, spread: Tensor, log_power: Tensor, noise: Tensor) -> Belief:
        """Return the belief for `direction` and `spread` `[S, K, P, 2]`, `log_power` `[S, K, P]` and sigma^2 `[S]`."""
        angles = math.pi * direction
        radius = direction.norm(dim=-1, keepdim=True)
        features = [angles.cos(), angles.sin(), radius, log_feature(spread), log_power[..., None] / LOG_SCALE]
        noise_level = log_feature(noise)[:, None, None].expand(-1, direction.shape[1], 1)
        output = self.layers(torch.cat([torch.cat(features, -1).flatten(2), noise_level], -1))
        change = output[..., TRAITS:].unflatten(-1, (-1, PATH_OUTPUTS))
        return Belief(direction, spread * change[..., :2].exp(), log_power + change[..., 2], output[..., :TRAITS])
