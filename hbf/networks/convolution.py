"""A 1 x 5 convolution that takes a third of the multiplications on a CPU."""

import functools
import math

import torch
from torch import Tensor, nn

TAPS = 5
"""The paper's kernel length."""
WIDE = 64
"""The feature maps and samples from which `spectral` is the fastest form. Tuned on an AVX2 CPU."""


class Convolution(nn.Module):
    """y[n] = sum_t w[t] x[n + t - 2] + bias with zero padding, from `[N, S, inputs]` to `[N, S, outputs]`."""

    quick = False
    """Whether a narrow layer may use `direct`, which is faster than `shifted` and rounds otherwise."""

    def __init__(self, inputs: int, outputs: int, *, bias: bool = False) -> None:
        super().__init__()
        bound = 1 / math.sqrt(TAPS * inputs)
        self.weight = nn.Parameter(torch.empty(TAPS, inputs, outputs).uniform_(-bound, bound))
        self.bias = nn.Parameter(torch.empty(outputs).uniform_(-bound, bound)) if bias else None

    def forward(self, x: Tensor) -> Tensor:
        if x.device.type != "cpu" or torch.is_autocast_enabled("cpu") or torch.compiler.is_exporting():
            y = direct(x, self.weight)
        elif min(*self.weight.shape[1:], x.shape[1]) >= max(WIDE, 2 * len(x)):
            # The transforms cost N for each feature map, so they pay in wide layers over many samples.
            y = spectral(x, self.weight)
        elif self.quick:
            y = direct(x, self.weight)
        else:
            y = shifted(x, self.weight)
        return y if self.bias is None else y + self.bias


def direct(x: Tensor, weight: Tensor) -> Tensor:
    """Convolve `[N, S, inputs]` with `[5, inputs, outputs]`, seen as one channels-last image of N x S."""
    image = x[None].permute(0, 3, 1, 2)
    kernel = weight.permute(2, 1, 0)[..., None]
    if 1 in weight.shape:  # the strides are then ambiguous, and torch's CPU kernel refuses its own gradient
        kernel = kernel.clone(memory_format=torch.contiguous_format)
    return nn.functional.conv2d(image, kernel, padding=(TAPS // 2, 0)).squeeze(0).permute(1, 2, 0)


def shifted(x: Tensor, weight: Tensor) -> Tensor:
    """Return what `direct` does, from one matrix product and shifts of the narrower side."""
    length = len(x)
    _, inputs, outputs = weight.shape
    padding = (0, 0, 0, 0, TAPS // 2, TAPS // 2)
    if inputs <= outputs:
        padded = nn.functional.pad(x, padding)
        return torch.cat([padded[tap : tap + length] for tap in range(TAPS)], -1) @ weight.flatten(0, 1)
    products = nn.functional.pad(x @ weight.transpose(0, 1).flatten(1), padding).split(outputs, -1)
    first, *rest = (product[tap : tap + length] for tap, product in enumerate(products))
    return sum(rest, first)


def spectral(x: Tensor, weight: Tensor) -> Tensor:
    """Return what `direct` does, from about 1.5 N matrix products in place of 5 N."""
    to_input, to_weight, to_output = (matrix.to(x.dtype) for matrix in _transforms(len(x)))
    return _transform(to_output, _transform(to_input, x) @ _transform(to_weight, weight))


def _transform(matrix: Tensor, x: Tensor) -> Tensor:
    return (matrix @ x.flatten(1)).unflatten(1, x.shape[1:])


@functools.cache
@torch.inference_mode(False)  # or training could not use those that were made while scoring
def _transforms(length: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return A, G and C such that y = C ((A x) * (G w)).

    This is a real DFT of period N + 2, which keeps the padding from wrapping. A bin's product
    (a + jb)(c + jd) is made of three real ones: c (a + b), a (d - c) and b (c + d).
    """
    period = length + TAPS // 2
    frequency = 2 * math.pi / period * torch.arange(period // 2 + 1, dtype=torch.float64)[:, None]
    along_input = frequency * torch.arange(length)
    along_taps = frequency * (torch.arange(TAPS) - TAPS // 2)
    rows = []
    for index, (position, tap) in enumerate(zip(along_input, along_taps, strict=True)):
        a, b = position.cos(), -position.sin()
        c, d = tap.cos(), tap.sin()
        if 2 * index % period == 0:  # a real bin: b = d = 0
            rows.append((a, c, a / period))
        else:
            real, imag = 2 * a / period, 2 * b / period
            rows += [(a + b, c, real + imag), (a, d - c, imag), (b, c + d, -real)]
    to_input, to_weight, to_output = (torch.stack(matrix) for matrix in zip(*rows, strict=True))
    return to_input, to_weight, to_output.T.contiguous()
