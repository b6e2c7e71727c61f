"""The base station turns beliefs into beams. Its layers look at pairs of taps, so any K takes the same weights."""

import torch
from torch import Tensor, nn

from hbf.maths import power
from hbf.networks.equivariant.decoder import TRAITS, VECTORS, Belief, Decoder
from hbf.networks.equivariant.layers import quiet_output, tempered
from hbf.networks.equivariant.planes import inner_products, phasor_planes, planes_of, with_patterns
from hbf.networks.equivariant.serving import (
    OVERLAP_FEATURES,
    Beams,
    choose_taps,
    least_leaking,
    of_others,
    on_own_antennas,
    overlap_features,
    share_power,
    side_by_side,
)
from hbf.networks.rounding import BeamRounding
from hbf.precoding.nulling import gauss_newton_step, other_users
from hbf.settings.network import Equivariant
from hbf.settings.system import System

PAIR_INPUTS = 2 * (VECTORS + TRAITS) + OVERLAP_FEATURES
"""The layers see both taps' amplitudes and traits, and their overlap."""
PAIR_OUTPUTS = (1, 1, 1, VECTORS)
"""They give a score, a share of the power, the depth of the digital null, and that of each vector's analog null."""
START_LOG_NULL = -1.5
"""Analog nulls start 13 dB shallower than the belief asks, since a new network's beliefs are wrong."""
START_DIGITAL_LEAD = 1.0
"""Digital nulls start 9 dB deeper than analog ones. Both starts were chosen by hand, and training moves them."""


class Beamformer(nn.Module):
    """It chooses each user's tap, bends its beam away from the other users' taps, and shares the power.

    In shapes, J counts the K - 1 other users, T a user's taps, and V the `VECTORS` of a tap.
    """

    def __init__(self, system: System, settings: Equivariant) -> None:
        super().__init__()
        self.system = system
        self.rounding = BeamRounding(system.phase_bits)
        hidden = settings.scaled(settings.station)
        self.decoder = Decoder(system, settings)
        self.pairs = nn.Sequential(nn.Linear(PAIR_INPUTS, hidden), nn.SiLU(), quiet_output(hidden, sum(PAIR_OUTPUTS)))

    def forward(self, belief: Belief, *, explore: bool = False) -> Beams:
        """Return the beams. With `explore`, the served taps are drawn by their scores, and else the best is served."""
        system = self.system
        others = other_users(belief.phase.shape[1], belief.phase.device)
        pairs = tempered(self.pairs(_pair_features(belief, others)))  # [S, K, T, J, T, outputs]

        # A tap's score is its sum over the other users' taps. Only the outputs of the served tap are used further.
        scores = pairs[..., 0].sum((-2, -1))
        served, log_chance = choose_taps(scores, explore)
        of_served = (pairs * served[..., None, None, None]).sum(2)  # [S, K, J, T, outputs]
        _, log_share, log_leak, log_null = of_served.split(list(PAIR_OUTPUTS), -1)
        aim = (belief.phase * served[..., None]).sum(2)

        # The analog beam points at the served tap, and is bent away from the other users' vectors.
        log_theirs = of_others(belief.log_amplitude, others)  # [S, K, J, T, V]
        log_weight = log_theirs + log_null + START_LOG_NULL
        phase = aim
        if others.numel():
            phase = aim + _nulling_step(aim, of_others(belief.phase, others), belief.patterns, log_weight, system)
        beams = self.rounding(phase, aim, lambda: _weighted_vectors(belief, others, log_weight, system))
        beams = on_own_antennas(beams, system)  # [S, K, M]

        # The digital stage avoids the same vectors, with weights of its own.
        heard, gram = _heard(belief, beams)
        leak_weight = (log_theirs + log_leak + (START_LOG_NULL + START_DIGITAL_LEAD)).exp()
        leaks = (of_others(heard, others) * leak_weight[..., None]).flatten(2, 4)  # [S, K, J T V, K]
        wanted = gram.mT if system.connection == "full" else (heard[:, :, :, 0].conj() * served[..., None]).sum(2)
        digital = share_power(least_leaking(gram, leaks, wanted), log_share.sum((2, 3, 4)))
        return Beams(beams.mT, digital, log_chance)


def _nulling_step(phase: Tensor, theirs: Tensor, patterns: Tensor, log_weight: Tensor, system: System) -> Tensor:
    """Return the `nulling_step` of `phase` (`[S, K, M]`) for the vectors w pattern exp(j theirs).

    `theirs` is `[S, K, J, T, M]`, `patterns` is `[V, M]`, and `log_weight` is ln w as `[S, K, J, T, V]`. The terms of
    a leak are pattern exp(j (phase - theirs)), and weighting a leak by w is the same as damping it by 1 / w^2.
    """
    turned = on_own_antennas(phasor_planes(phase[:, :, None, None] - theirs), system)
    terms = with_patterns(turned, patterns).flatten(2, 4)  # [S, K, J T V, 2, M]
    damping = (-2 * log_weight).exp().flatten(2)
    return gauss_newton_step(terms, damping)


@torch.no_grad()
def _weighted_vectors(belief: Belief, others: Tensor, log_weight: Tensor, system: System) -> Tensor:
    """Return the complex `[S, K, J T V, M]` vectors that each beam should avoid."""
    response = torch.complex(*belief.response.unbind(-2))[:, others]  # [S, K, J, T, M]
    weighted_patterns = log_weight.exp()[..., None] * belief.patterns  # [S, K, J, T, V, M]
    return on_own_antennas((response[..., None, :] * weighted_patterns).flatten(2, 4), system)


def _heard(belief: Belief, beams: Tensor) -> tuple[Tensor, Tensor]:
    """Return g^H F as `[S, K, T, V, K]` for every vector g of every tap, and F^H F, for `beams` of `[S, K, M]`."""
    _, users, taps, _ = belief.phase.shape
    planes = planes_of(beams).contiguous()
    responses = belief.response.flatten(1, 2)  # [S, K T, 2, M]
    # A pattern is real, so it can multiply the K beams in place of the K T responses.
    patterned_beams = with_patterns(planes, belief.patterns).flatten(1, 2)  # [S, K V, 2, M]
    heard = inner_products(responses, patterned_beams).view(-1, users, taps, users, VECTORS).mT
    return heard, inner_products(planes, planes)


def _pair_features(belief: Belief, others: Tensor) -> Tensor:
    """Return `[S, K, T, J, T, PAIR_INPUTS]`: a user's tap against each tap of each other user."""
    overlap = overlap_features(_overlap(belief, others), others)
    ours, theirs = side_by_side(torch.cat([belief.log_amplitude, belief.traits], -1), others)
    return torch.cat([ours, theirs, *overlap], -1)


def _overlap(belief: Belief, others: Tensor) -> Tensor:
    """Return |a^H b|^2 / M^2 as `[S, K, T, J, T, 1]`, for a user's response a and another user's b."""
    _, users, taps, antennas = belief.phase.shape
    responses = belief.response.detach().flatten(1, 2)
    of_all = power(inner_products(responses, responses)).view(-1, users, taps, users, taps) / antennas**2
    by_users = of_all.transpose(2, 3)  # [S, K, K, T, T]
    own = torch.arange(users, device=others.device)[:, None]
    with_others = by_users[:, own, others]  # [S, K, J, T, T]
    return with_others.transpose(2, 3)[..., None]
