"""Hybrid precoders, their power and their sum rate. The power of a subcarrier, P_t / N_c, is 1."""

import contextlib
import threading
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from hbf.channels.tensors import Channels
from hbf.link.utility import utility_of
from hbf.maths import batch_innermost, matmul, power, quadratic_form

SAFE_ROUNDING = 2e-5
"""A relative error of ||F D|| that needs no room: it moves the power by 4e-5, within the scorer's tolerance of 1e-4."""


class Precoder(NamedTuple):
    """Subcarrier n sends `analog @ digital[n] @ symbols`. A precoder unpacks as a tuple of these two."""

    analog: Tensor | None
    """F is complex `[S, M, R]`, of modulus 1, or 0 outside a chain's sub-array. A fully digital method has None."""
    digital: Tensor
    """D is complex `[S, N, R, K]`, or `[S, N, M, K]` when fully digital. Its column k serves user k."""


def transmit_power(precoder: Precoder) -> Tensor:
    """Return ||F D[n]||_F^2 as `[S, N]`."""
    if precoder.analog is None:
        return power(precoder.digital).sum((-2, -1))
    # trace(D^H F^H F D) cancels badly when two beams nearly coincide, hence double precision.
    analog = precoder.analog.to(torch.complex128)
    digital = batch_innermost(precoder.digital).to(torch.complex128)
    weighted = matmul((analog.mH @ analog)[:, None], digital)
    return (weighted * digital.conj()).sum((-2, -1)).real.to(precoder.digital.real.dtype)


def _power_to_scale(precoder: Precoder) -> Tensor:
    """Return `transmit_power`, with room for the rounding of a scaled D where that could break the limit.

    When two beams coincide, D can be huge in a direction that F cancels, and F does not cancel its rounding errors.
    They add at most e = (eps / 2) ||F||_F ||D||_F to the amplitude a = ||F D||_F, and so e (2 a + e) to the power.
    """
    total = transmit_power(precoder)
    if precoder.analog is None:
        return total
    with torch.no_grad():
        amplitude = total.clamp_min(0).sqrt()
        entries = precoder.analog.shape[-2] * precoder.analog.shape[-1]
        error = torch.finfo(total.dtype).eps / 2 * (entries * power(precoder.digital).sum((-2, -1))).sqrt()
        room = torch.where(error > SAFE_ROUNDING * amplitude, error * (2 * amplitude + error), 0)
    return total + room


def limit_power(precoder: Precoder) -> Precoder:
    """Scale each D[n] down until ||F D[n]||_F <= 1, and never up: the paper's power step."""
    scale = _power_to_scale(precoder).clamp_min(1).rsqrt()
    return Precoder(precoder.analog, precoder.digital * scale[..., None, None])


def roughly_limit_power(analog: Tensor, digital: Tensor) -> Precoder:
    """Return `limit_power` in single precision, for training. Where beams coincide it can miss the scorer's limit."""
    digital = batch_innermost(digital)
    total = quadratic_form((analog.mH @ analog)[:, None], digital)
    return Precoder(analog, digital * total.clamp_min(1).rsqrt()[..., None, None])


def full_power(precoder: Precoder) -> Precoder:
    """Scale each D[n] so that ||F D[n]||_F = 1. A zero D[n] stays zero."""
    scale = _power_to_scale(precoder).clamp_min(1e-24).rsqrt()
    return Precoder(precoder.analog, precoder.digital * scale[..., None, None])


class _Discount(threading.local):
    weight: Tensor | None = None


_discount = _Discount()


@contextlib.contextmanager
def discounted_interference(weight: Tensor | None) -> Iterator[None]:
    """Within this, `sum_rate` and `beam_rate` count interference times the scalar `weight` (None: in full).

    Like autocast it is ambient, so that it reaches any network's own loss. It never reaches the scorer.
    """
    previous = _discount.weight
    _discount.weight = weight
    try:
        yield
    finally:
        _discount.weight = previous


def interference_discount() -> Tensor | None:
    """Return the weight that `discounted_interference` has set. Training is on its ramp while that is below 1."""
    return _discount.weight


def _rates(amplitudes: Tensor, noise: Tensor, weight: Tensor | None) -> Tensor:
    """Return log2(1 + SINR) as `[S, N, K]`. In `amplitudes[s, n, k, j]` user k hears the stream of user j."""
    gains = batch_innermost(power(amplitudes))
    others = 1 - torch.eye(gains.shape[-1], device=gains.device)
    if weight is not None:
        others = weight * others
    sinr = gains.diagonal(dim1=-2, dim2=-1) / ((gains * others).sum(-1) + noise[:, None, None])
    return torch.log2(1 + sinr)


def _amplitudes(channels: Channels, precoder: Precoder) -> Tensor:
    """Return h[k, n]^H F d_j[n] as `[S, N, K, K]`."""
    if precoder.analog is None:
        return matmul(channels.dense().conj().transpose(1, 2), precoder.digital)
    return matmul(channels.effective(precoder.analog), precoder.digital)


def subcarrier_rates(channels: Channels, precoder: Precoder, noise: Tensor) -> Tensor:
    """Return log2(1 + SINR[k, n]) as `[S, N, K]`, with interference always counted in full.

    SINR[k, n] = |h^H F d_k|^2 / (sum_{j != k} |h^H F d_j|^2 + sigma^2), with h = h[k, n] and
    `noise` the `[S]` variances sigma^2.
    """
    return _rates(_amplitudes(channels, precoder), noise, None)


def user_rates(channels: Channels, precoder: Precoder, noise: Tensor) -> Tensor:
    """Return (1 / N) sum_n log2(1 + SINR[k, n]) as `[S, K]`, in bit/s/Hz: what a metric takes."""
    return subcarrier_rates(channels, precoder, noise).mean(1)


def sum_rate(channels: Channels, precoder: Precoder, noise: Tensor) -> Tensor:
    """Return (1 / N) sum_{k, n} log2(1 + SINR[k, n]) as `[S]`, in bit/s/Hz, for `[S]` noise variances sigma^2.

    Called from a network's loss, it follows `training.interference_ramp` and `training.utility`.
    """
    return utility_of(_rates(_amplitudes(channels, precoder), noise, _discount.weight))


def beam_rate(channels: Channels, beams: Tensor, noise: Tensor) -> Tensor:
    """Return the `sum_rate` of F D = `beams` (`[S, M, K]`) on every subcarrier, without a product for each."""
    return utility_of(_rates(channels.effective(beams), noise, _discount.weight))
