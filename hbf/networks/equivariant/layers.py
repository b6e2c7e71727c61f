"""Both ends are made of these layers."""

import torch
from torch import Tensor, nn

QUIET_START = 0.1
"""It scales the starting weights of an output layer, so that what it corrects starts near its plain value."""


class Residual(nn.Module):
    """It maps x of `[..., features]` to x + W_2 silu(W_1 x + b_1) + b_2."""

    def __init__(self, features: int) -> None:
        super().__init__()
        self.body = nn.Sequential(nn.Linear(features, features), nn.SiLU(), nn.Linear(features, features))

    def forward(self, x: Tensor) -> Tensor:
        return x + self.body(x)


def quiet_output(inputs: int, outputs: int) -> nn.Linear:
    """Return a dense layer whose outputs start near 0."""
    layer = nn.Linear(inputs, outputs)
    with torch.no_grad():
        layer.weight.mul_(QUIET_START)
        layer.bias.zero_()
    return layer


def zero_table(rows: int, features: int) -> nn.Embedding:
    """Return a learned table that starts at 0."""
    table = nn.Embedding(rows, features)
    nn.init.zeros_(table.weight)
    return table


def tempered(outputs: Tensor) -> Tensor:
    """Return asinh(outputs) in fp32, for use as logarithms: their exponential then grows only linearly.

    On the interference ramp every null is a cost, which would drive a plain logarithm far down, and later to overflow.
    """
    return outputs.float().asinh()


def level(power: Tensor) -> Tensor:
    """Return a power as the input of a layer: ln(power) / 3, which moves by 1 for 13 dB."""
    return power.log() / 3
