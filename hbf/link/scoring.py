"""The one scorer of learned and classical methods."""

import itertools
import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from hbf.channels.given import Given, checked_parts
from hbf.channels.tensors import Channels
from hbf.errors import ArgumentError, Leak, expect
from hbf.link.constraints import check_precoder
from hbf.link.leaks import PROOF_SAMPLES, find_leak
from hbf.link.link import RecordingLink, channels_at_data, true_noise
from hbf.link.method import Method
from hbf.link.placement import full_fp32, placed_for
from hbf.link.precoder import Precoder, subcarrier_rates
from hbf.seeds import stream
from hbf.settings.system import gain_warnings

BATCH = 256
"""Samples scored at once. Noise is seeded by batch, so this is part of the numerics."""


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
        """This is half the width of the mean's 95% interval, t s / sqrt(S) with Student's t. One sample gives NaN."""
        from scipy.special import stdtrit  # here, since a served model does without SciPy

        samples = len(self.rates)
        if samples < 2:
            return math.nan
        return float(stdtrit(samples - 1, 0.975)) * self.rates.double().std().item() / math.sqrt(samples)

    def __sub__(self, other: "Score") -> "Score":
        """Return `self - other` sample by sample, for two methods that were scored on the same channels."""
        expect("what is subtracted", other, Score)
        if len(self.rates) != len(other.rates):
            raise ArgumentError(f"scores of {len(self.rates)} and {len(other.rates)} samples cannot be paired")
        return Score(self.rates - other.rates)

    def __repr__(self) -> str:
        return f"{self.mean:.2f} +- {self.ci95:.2f}" + (" (a bound)" if self.leak else "")


class Transmission(NamedTuple):
    """One scored batch."""

    channels: Channels
    link: RecordingLink
    precoder: Precoder
    score: Score


def _is_built_in_network(method: Method) -> bool:
    """Return whether `method` can take the quicker inference mode. Other code may descend, or keep what it made."""
    modules = list(method.modules())
    has_hooks = any(module._forward_hooks or module._forward_pre_hooks for module in modules)
    is_built_in = all(type(module).__module__.startswith(("hbf.", "torch.")) for module in modules)
    return method._is_learned and is_built_in and not has_hooks


@torch.no_grad()
def transmit(method: Method, parts: Iterable[Channels], seed: int) -> Iterator[Transmission]:
    """Yield each batch with its checked precoders and its rates, with `method` in evaluation mode."""
    method.eval()
    is_built_in = _is_built_in_network(method)
    for index, given in enumerate(batch for part in parts for batch in part.split(BATCH)):
        batch = placed_for(method, given)
        link = RecordingLink(method, batch, stream(seed, "noise", index))
        without_autograd = torch.inference_mode if is_built_in and batch.device.type == "cpu" else torch.no_grad
        with without_autograd(), full_fp32(batch.device):
            precoder = method(link)
            link.noise = true_noise(link)
            check_precoder(precoder, method.system, len(batch), fully_digital=method.fully_digital)
            rates = subcarrier_rates(channels_at_data(link), precoder, link.noise)
        yield Transmission(batch, link, precoder, Score(rates.sum(-1).mean(-1).cpu(), rates.mean(1).cpu()))


def joined(parts: Sequence[Score], leak: Leak | None = None) -> Score:
    """Return the scores of several batches as one."""
    user_rates = [part.user_rates for part in parts if part.user_rates is not None]
    return Score(torch.cat([part.rates for part in parts]), torch.cat(user_rates), leak)


def score_only(method: Method, channels: Channels | Iterable[Channels], seed: int = 0) -> Score:
    """Return what `score` does, without its checks of the channels and its proof, as a training needs it each epoch."""
    parts = [channels] if isinstance(channels, Channels) else channels
    return joined([batch.score for batch in transmit(method, parts, seed)])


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


def score(method: Method, channels: Given, seed: int = 0) -> Score:
    """Return the rates of `method` at its system's SNR. One `seed` gives every method the same noise.

    Arrays are complex `[S, K, N, M]`. It runs in fp32 on the method's device, to which the channels are moved batch by
    batch. It also checks that a network keeps to its link; if it does not, there is a warning and the score has a
    `leak`.

    Raises:
        InputError: the channels are empty, are not finite, or do not fit the method's system.
        ConstraintError: it broke the modulus, the phase grid, the power, or the pilot or feedback budget.
        DivergedError: its output is not finite.
    """
    expect("method", method, Method)
    batches = transmit(method, checked_parts(channels, method.system), seed)
    first = next(batches)
    scores = [first.score, *(batch.score for batch in batches)]
    return joined(scores, inspect_scoring(method, first.channels))


def precode(method: Method, channels: Given, seed: int = 0) -> tuple[Precoder, Score]:
    """Do what `score` does, and return the precoders too, on the method's device."""
    expect("method", method, Method)
    batches = transmit(method, checked_parts(channels, method.system), seed)
    first = next(batches)
    outputs = [(batch.precoder, batch.score) for batch in itertools.chain([first], batches)]
    precoders, scores = zip(*outputs, strict=True)
    analog = None if method.fully_digital else torch.cat([part.analog for part in precoders])
    precoder = Precoder(analog, torch.cat([part.digital for part in precoders]))
    return precoder, joined(scores, inspect_scoring(method, first.channels))
