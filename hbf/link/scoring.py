"""The one scorer of learned and classical methods."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hbf.channels.tensors import Channels, DenseChannels, as_tensor
from hbf.link.constraints import check_precoder
from hbf.link.link import Link, channels_at_data
from hbf.link.method import Method
from hbf.link.placement import full_fp32, placed_for
from hbf.link.precoder import Precoder, subcarrier_rates
from hbf.seeds import stream

BATCH = 256
"""Samples scored at once. Noise is seeded by batch, so this is part of the numerics."""

Part = Channels | Tensor | np.ndarray
"""Channels on any device and in any precision. A bare array is h, `[S, K, N, M]`."""


@dataclass(frozen=True, eq=False)
class Score:
    """Sum rates of `[S]` samples, in bit/s/Hz."""

    rates: Tensor
    user_rates: Tensor | None = None
    """`[S, K]`, each user's mean over the subcarriers. None for a difference of two scores."""

    @property
    def mean(self) -> float:
        """The mean over samples."""
        return self.rates.double().mean().item()

    @property
    def ci95(self) -> float:
        """Half the width of the mean's 95% interval, 1.96 s / sqrt(S). NaN for one sample."""
        samples = len(self.rates)
        return 1.96 * self.rates.double().std().item() / math.sqrt(samples) if samples > 1 else math.nan

    def __sub__(self, other: "Score") -> "Score":
        """The paired difference of two methods on the same channels."""
        return Score(self.rates - other.rates)

    def __repr__(self) -> str:
        return f"{self.mean:.2f} +- {self.ci95:.2f}"


def _batches(channels: Part | Iterable[Part]) -> Iterator[Channels]:
    parts = [channels] if isinstance(channels, Channels | Tensor | np.ndarray) else channels
    for part in parts:
        whole = part if isinstance(part, Channels) else DenseChannels(as_tensor(part))
        yield from whole.split(BATCH)


@torch.no_grad()
def _run(method: Method, channels: Part | Iterable[Part], seed: int) -> Iterator[tuple[Precoder, Score]]:
    """Yield the checked precoders and the rates of each batch, with `method` in evaluation mode."""
    method.eval()
    for index, given in enumerate(_batches(channels)):
        batch = placed_for(method, given)
        link = Link(method, batch, stream(seed, "noise", index))
        noise = link.noise.clone()
        with full_fp32(batch.device):
            precoder = method(link)
            check_precoder(precoder, method.system, len(batch), fully_digital=method.fully_digital)
            rates = subcarrier_rates(channels_at_data(link), precoder, noise)
        yield precoder, Score(rates.sum(-1).mean(-1).cpu(), rates.mean(1).cpu())


def _joined(parts: Sequence[Score]) -> Score:
    user_rates = [part.user_rates for part in parts if part.user_rates is not None]
    return Score(torch.cat([part.rates for part in parts]), torch.cat(user_rates))


def score(method: Method, channels: Part | Iterable[Part], seed: int = 0) -> Score:
    """Return the rates of `method` at its system's SNR. One `seed` gives every method the same noise.

    It runs in fp32 on the method's device, to which the channels are moved batch by batch.

    Raises:
        ConstraintError: it broke the modulus, the phase grid, the power, or the pilot or feedback budget.
        DivergedError: its output is not finite.
    """
    return _joined([part for _, part in _run(method, channels, seed)])


def precode(method: Method, channels: Part | Iterable[Part], seed: int = 0) -> tuple[Precoder, Score]:
    """Return the precoders that `score` rates, on the method's device, and that score."""
    precoders, scores = zip(*_run(method, channels, seed), strict=True)
    analog = None if method.fully_digital else torch.cat([part.analog for part in precoders])
    return Precoder(analog, torch.cat([part.digital for part in precoders])), _joined(scores)
