"""These steps of the base station do not depend on the form of the report.

In shapes, J counts the K - 1 other users, and T the taps of a user.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from hbf.link.precoder import Precoder, full_power
from hbf.link.wiring import connections
from hbf.networks.equivariant.layers import level
from hbf.settings.system import System

OVERLAP_FEATURES = 3
"""`overlap_features` returns this many."""
NO_OVERLAP = 1e-4
"""Overlaps below -40 dB are all alike."""
RANK_PENALTY = 3.0
"""At first each tap is drawn e^-3 = 5% as often as the one before it."""
CHOICE_GAIN = 2.0
"""It lets outputs of about 1 overturn `RANK_PENALTY`."""
RIDGE = 1e-5
"""This share of the trace is added to the digital solve: about 100 fp32 epsilons, for beams that coincide."""


class Beams(NamedTuple):
    """They make a precoder that is the same on every subcarrier."""

    analog: Tensor
    """F has the shape `[S, M, K]`."""
    digital: Tensor
    """D has the shape `[S, K, K]`, and ||F D||_F = 1 up to rounding."""
    log_chance: Tensor
    """The logarithm of the chance that these taps were chosen to be served has the shape `[S]`."""

    def sent(self) -> Tensor:
        """Return F D as `[S, M, K]`."""
        return (self.digital.mT @ self.analog.mT).mT  # this order is the faster on a CPU

    def as_precoder(self, subcarriers: int) -> Precoder:
        """Return the beams at exactly full power, repeated on each of the `subcarriers`."""
        digital = full_power(Precoder(self.analog, self.digital[:, None])).digital
        return Precoder(self.analog, digital.expand(-1, subcarriers, -1, -1))


def of_others(values: Tensor, others: Tensor) -> Tensor:
    """Return `values[:, others]`, `[S, K, J, ...]`, in the way whose gradient a CPU finds fastest."""
    return values.index_select(1, others.flatten()).unflatten(1, others.shape)


def on_own_antennas(values: Tensor, system: System) -> Tensor:
    """Return `[S, K, ..., M]` `values` with 0 wherever user k's chain has no phase shifter."""
    if system.connection == "full":
        return values
    own = connections(system, values.device).T
    return values * own.reshape(system.chains, *[1] * (values.ndim - 3), system.antennas)


def side_by_side(features: Tensor, others: Tensor) -> tuple[Tensor, Tensor]:
    """Return the `[S, K, T, X]` `features` of our tap and of theirs in each pair, both as `[S, K, T, J, T, X]`."""
    ours = features[:, :, :, None, None]
    theirs = of_others(features, others)[:, :, None]
    ours, theirs = torch.broadcast_tensors(ours, theirs)
    return ours, theirs


def overlap_features(overlap: Tensor, others: Tensor) -> list[Tensor]:
    """Return three views of the `overlap` of pairs of taps, which lies in [0, 1]. All are `[S, K, T, J, T, 1]`.

    They are the overlap itself, its logarithm, and the overlap with the sign of the two users' order. Only that sign
    tells apart two users who sent the same bits, so that one of them can be given the power.
    """
    own = torch.arange(len(others), device=others.device)[:, None]
    order = (others - own).sign()[:, None, :, None, None]
    doubled = 2 * overlap
    return [doubled, level(overlap + NO_OVERLAP) + 1, doubled * order]


def choose_taps(scores: Tensor, explore: bool) -> tuple[Tensor, Tensor]:
    """Return a one-hot choice among `[S, K, T]` taps, and the logarithm of its chance as `[S]`.

    With `explore`, each user's tap is drawn by its score. Otherwise the best is taken.
    """
    rank = torch.arange(scores.shape[-1], device=scores.device)
    log_chances = (CHOICE_GAIN * scores).sub(rank, alpha=RANK_PENALTY).log_softmax(-1)
    drawn = log_chances.detach()
    if explore:  # the Gumbel-max trick
        drawn = drawn - torch.empty_like(drawn).exponential_().log()
    served = rank == drawn.argmax(-1, keepdim=True)
    return served, (log_chances * served).sum((1, 2))


def share_power(digital: Tensor, log_share: Tensor) -> Tensor:
    """Return `digital` (`[S, K, K]`) with column k scaled to the power softmax(`log_share`)_k, for `[S, K]` logits."""
    amplitude = (log_share.log_softmax(-1) / 2).exp()
    return digital * amplitude[:, None]


def least_leaking(gram: Tensor, leaks: Tensor, wanted: Tensor) -> Tensor:
    """Return `[S, K, K]` whose column k is the d with ||F d|| = 1 and the best ratio of signal to leakage and noise,

        |a_k^H F d|^2 / (||E_k d||^2 + ||F d||^2),   which is   d ~ (E_k^H E_k + G)^-1 F^H a_k.

    `gram` is G = F^H F, and row k of `wanted` (`[S, K, K]`) is F^H a_k. A fully connected station takes the user's
    own beam for a_k. With sub-arrays it takes the served response, so that the other chains add to the signal.
    `leaks` holds each E_k as `[S, K, X, K]`: the rows g^H F of the weighted vectors that user k should avoid.
    """
    cost = leaks.mH @ leaks + gram[:, None]
    trace = cost.diagonal(dim1=-2, dim2=-1).real.sum(-1)
    ridge = RIDGE * trace[..., None, None] * torch.eye(gram.shape[-1], device=gram.device)
    columns = torch.linalg.solve_ex(cost + ridge, wanted[..., None]).result.squeeze(-1).mT
    sent_power = (columns.conj() * (gram @ columns)).real.sum(-2, keepdim=True)
    return columns * sent_power.clamp_min(1e-30).rsqrt()
