"""Hybrid precoders, their power and their sum rate. The power of a subcarrier, P_t / N_c, is 1."""

from typing import NamedTuple

import torch
from torch import Tensor

from hbf.channels.tensors import Channels
from hbf.maths import matmul, power


class Precoder(NamedTuple):
    """Subcarrier n sends `analog @ digital[n] @ symbols`."""

    analog: Tensor | None
    """F, `[S, M, K]` of modulus 1. None for a fully digital bound."""
    digital: Tensor
    """D, `[S, N, K, K]`, whose column k serves user k. `[S, N, M, K]` when fully digital."""


def transmit_power(precoder: Precoder) -> Tensor:
    """Return ||F D[n]||_F^2 as `[S, N]`."""
    if precoder.analog is None:
        return power(precoder.digital).sum((-2, -1))
    # trace(D^H F^H F D) cancels badly when two beams nearly coincide, hence double precision.
    analog, digital = precoder.analog.to(torch.complex128), precoder.digital.to(torch.complex128)
    weighted = matmul((analog.mH @ analog)[:, None], digital)
    return (digital.conj() * weighted).real.sum((-2, -1)).to(precoder.digital.real.dtype)


def _power_to_scale(precoder: Precoder) -> Tensor:
    """Return `transmit_power`, with room for the rounding of a scaled D where that could break the limit.

    When two beams coincide, D can be huge in a direction that F cancels, and F does not cancel its rounding errors.
    """
    total = transmit_power(precoder)
    if precoder.analog is None:
        return total
    with torch.no_grad():
        amplitude, entries = total.clamp_min(0).sqrt(), precoder.analog.shape[-2] * precoder.analog.shape[-1]
        error = torch.finfo(total.dtype).eps / 2 * (entries * power(precoder.digital).sum((-2, -1))).sqrt()
        room = torch.where(error > 2e-5 * amplitude, error * (2 * amplitude + error), 0)
    return total + room


def limit_power(precoder: Precoder) -> Precoder:
    """Scale each D[n] down until ||F D[n]||_F <= 1, and never up: the paper's power step."""
    scale = _power_to_scale(precoder).clamp_min(1).rsqrt()
    return Precoder(precoder.analog, precoder.digital * scale[..., None, None])


def full_power(precoder: Precoder) -> Precoder:
    """Scale each D[n] so that ||F D[n]||_F = 1. A zero D[n] stays zero."""
    scale = _power_to_scale(precoder).clamp_min(1e-24).rsqrt()
    return Precoder(precoder.analog, precoder.digital * scale[..., None, None])


def subcarrier_rates(channels: Channels, precoder: Precoder, noise: Tensor) -> Tensor:
    """Return log2(1 + SINR[k, n]) as `[S, N, K]`, in bit/s/Hz.

    SINR[k, n] = |h^H F d_k|^2 / (sum_{j != k} |h^H F d_j|^2 + sigma^2), with h = h[k, n] and
    `noise` the `[S]` variances sigma^2.
    """
    if precoder.analog is None:
        effective = channels.dense().conj().transpose(1, 2)
    else:
        effective = channels.effective(precoder.analog)
    gains = power(matmul(effective, precoder.digital))
    others = 1 - torch.eye(gains.shape[-1], device=gains.device)
    sinr = gains.diagonal(dim1=-2, dim2=-1) / ((gains * others).sum(-1) + noise[:, None, None])
    return torch.log2(1 + sinr)


def sum_rate(channels: Channels, precoder: Precoder, noise: Tensor) -> Tensor:
    """Return (1 / N) sum_{k, n} log2(1 + SINR[k, n]) as `[S]`, in bit/s/Hz, for `[S]` noise variances sigma^2."""
    return subcarrier_rates(channels, precoder, noise).sum(-1).mean(-1)
