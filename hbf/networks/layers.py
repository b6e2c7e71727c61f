"""Real-valued layers. Features are always the last axis."""

from itertools import pairwise

import torch
from torch import Tensor, nn

from hbf.maths import straight_through
from hbf.networks.convolution import Convolution


class BatchNorm(nn.BatchNorm1d):
    """Batch normalisation of `[..., features]`."""

    def forward(self, input: Tensor) -> Tensor:
        return super().forward(input.flatten(0, -2)).view(input.shape)


class Mish(nn.Module):
    """x tanh(log(1 + exp(x)))."""

    def forward(self, x: Tensor) -> Tensor:
        if not torch.compiler.is_compiling():
            return nn.functional.mish(x)
        # The same function from one exponential, which is faster once it is fused.
        exponential = x.clamp_max(20).exp()
        numerator = exponential * (exponential + 2)
        return x * (numerator / (numerator + 2))


def dense_layers(*widths: int, activation: type[nn.Module] = Mish) -> nn.Sequential:
    """Return dense layers through `widths`, each followed by batch norm and the activation."""
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(widths):
        layers += [nn.Linear(inputs, outputs, bias=False), BatchNorm(outputs), activation()]
    return nn.Sequential(*layers)


class ResBlock(nn.Module):
    """Three 1 x 5 convolutions of c1, c2 and `features` maps and a skip connection, on `[N, S, features]`."""

    def __init__(self, features: int, c1: int, c2: int) -> None:
        super().__init__()
        self.body = nn.Sequential(
            *(Convolution(features, c1), BatchNorm(c1), Mish()),
            *(Convolution(c1, c2), BatchNorm(c2), Mish()),
            *(Convolution(c2, features), BatchNorm(features)),
        )

    def forward(self, x: Tensor) -> Tensor:
        return nn.functional.mish(x + self.body(x))


def sign_bits(x: Tensor) -> Tensor:
    """Return the sign of `x` as -1 or +1, never 0, with gradient 1."""
    return straight_through(torch.where(x > 0, 1.0, -1.0), x)
