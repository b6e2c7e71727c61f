"""The one scorer of learned and classical methods."""

import itertools
import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hbf.channels.tensors import Channels, DenseChannels, as_tensor
from hbf.errors import Leak
from hbf.link.constraints import check_precoder
from hbf.link.leaks import PROOF_SAMPLES, find_leak
from hbf.link.link import RecordingLink, channels_at_data
from hbf.link.method import Method
from hbf.link.placement import full_fp32, placed_for
from hbf.link.precoder import Precoder, subcarrier_rates
from hbf.seeds import stream
from hbf.settings.system import gain_warnings

BATCH = 256
"""Samples scored at once. Noise is seeded by batch, so this is part of the numerics."""

Part = Channels | Tensor | np.ndarray
"""Channels on any device and in any precision. A bare array is h, `[S, K, N, M]`."""


@dataclass(frozen=True, eq=False)
class Score:
    """A score holds a method's rates on S samples, in bit/s/Hz. It prints as its mean and 95% interval."""

    rates: Tensor
    """These are the `[S]` sum rates."""
    user_rates: Tensor | None = None
    """These `[S, K]` terms add up to the sum rates. A difference of two scores has None."""
    leak: Leak | None = None
    """This says how a network used more than its link gave it, which makes it a bound. It is None if it did not."""

    @property
    def mean(self) -> float:
        """This is the mean of `rates`."""
        return self.rates.double().mean().item()

    @property
    def ci95(self) -> float:
        """This is half the width of the mean's 95% interval, 1.96 s / sqrt(S). It is NaN for one sample."""
        samples = len(self.rates)
        return 1.96 * self.rates.double().std().item() / math.sqrt(samples) if samples > 1 else math.nan

    def __sub__(self, other: "Score") -> "Score":
        """Return `self - other` sample by sample, for two methods that were scored on the same channels."""
        return Score(self.rates - other.rates)

    def __repr__(self) -> str:
        return f"{self.mean:.2f} +- {self.ci95:.2f}" + (" (a bound)" if self.leak else "")


def _batches(channels: Part | Iterable[Part]) -> Iterator[Channels]:
    parts = [channels] if isinstance(channels, Channels | Tensor | np.ndarray) else channels
    for part in parts:
        whole = part if isinstance(part, Channels) else DenseChannels(as_tensor(part))
        yield from whole.split(BATCH)


class Transmission(NamedTuple):
    """One scored batch."""

    channels: Channels
    link: RecordingLink
    precoder: Precoder
    score: Score


@torch.no_grad()
def transmit(method: Method, channels: Part | Iterable[Part], seed: int) -> Iterator[Transmission]:
    """Yield each batch with its checked precoders and its rates, with `method` in evaluation mode."""
    method.eval()
    for index, given in enumerate(_batches(channels)):
        batch = placed_for(method, given)
        link = RecordingLink(method, batch, stream(seed, "noise", index))
        noise = link.noise.clone()
        with full_fp32(batch.device):
            precoder = method(link)
            check_precoder(precoder, method.system, len(batch), fully_digital=method.fully_digital)
            rates = subcarrier_rates(channels_at_data(link), precoder, noise)
        yield Transmission(batch, link, precoder, Score(rates.sum(-1).mean(-1).cpu(), rates.mean(1).cpu()))


def joined(parts: Sequence[Score], leak: Leak | None = None) -> Score:
    """Return the scores of several batches as one."""
    user_rates = [part.user_rates for part in parts if part.user_rates is not None]
    return Score(torch.cat([part.rates for part in parts]), torch.cat(user_rates), leak)


def score_only(method: Method, channels: Part | Iterable[Part], seed: int = 0) -> Score:
    """Return what `score` does, without its proof and its warnings. A training calls this after every epoch."""
    return joined([batch.score for batch in transmit(method, channels, seed)])


def leak_of(method: Method, channels: Channels) -> Leak | None:
    """Return how a network uses more than its link. Baselines are not checked, nor those that declare perfect CSI."""
    if not method._is_learned or method.perfect_csi:
        return None
    return find_leak(method.eval(), placed_for(method, channels[:PROOF_SAMPLES]))


def inspect_scoring(method: Method, channels: Channels) -> Leak | None:
    """Warn of what makes a method's rates on these channels misleading, and return its leak if it has one."""
    warn_of_gain(channels)
    leak = leak_of(method, channels)
    if leak:
        warnings.warn(f"{type(method).__name__} {leak}, so its rate is only a bound.", stacklevel=3)
    return leak


def warn_of_gain(channels: Channels) -> None:
    """Warn if the first channels are far from the mean |h|^2 of 1 for which a system states its SNR."""
    h = channels[:PROOF_SAMPLES].dense()
    for warning in gain_warnings(h.abs().double().square().mean().item()):
        warnings.warn(f"{warning}.", stacklevel=3)


def score(method: Method, channels: Part | Iterable[Part], seed: int = 0) -> Score:
    """Return the rates of `method` at its system's SNR. One `seed` gives every method the same noise.

    Arrays are complex `[S, K, N, M]`. It runs in fp32 on the method's device, to which the channels are moved batch by
    batch. It also checks that a network keeps to its link; if it does not, there is a warning and the score has a
    `leak`.

    Raises:
        ConstraintError: it broke the modulus, the phase grid, the power, or the pilot or feedback budget.
        DivergedError: its output is not finite.
    """
    batches = transmit(method, channels, seed)
    first = next(batches)
    scores = [first.score, *(batch.score for batch in batches)]
    return joined(scores, inspect_scoring(method, first.channels))


def precode(method: Method, channels: Part | Iterable[Part], seed: int = 0) -> tuple[Precoder, Score]:
    """Do what `score` does, and return the precoders too, on the method's device."""
    batches = transmit(method, channels, seed)
    first = next(batches)
    outputs = [(batch.precoder, batch.score) for batch in itertools.chain([first], batches)]
    precoders, scores = zip(*outputs, strict=True)
    analog = None if method.fully_digital else torch.cat([part.analog for part in precoders])
    precoder = Precoder(analog, torch.cat([part.digital for part in precoders]))
    return precoder, joined(scores, inspect_scoring(method, first.channels))
