"""The base station turns beliefs into beams, for responses whose entries differ in strength.

In shapes, J counts the K - 1 other users, T a user's responses, and V a response and its doubts. X is J T V.
"""

import torch
from torch import Tensor, nn

from hbf.maths import power
from hbf.networks.equivariant.layers import level, quiet_output, tempered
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
from hbf.networks.equivariant.subspaces.code import DOUBTS, Belief
from hbf.networks.rounding import BeamRounding
from hbf.precoding.nulling import RELATIVE_RIDGE, nulling_step, other_users
from hbf.settings.network import Equivariant
from hbf.settings.system import System

PAIR_INPUTS = 2 * 4 + OVERLAP_FEATURES + 2
"""The layers see four numbers on each response, their overlap, and the leaks into the other response and its doubts."""
PAIR_OUTPUTS = (1, 1, 2, 2)
"""They give a score, a share of the power, and the depths of analog and digital nulls on a response and its doubts."""
START_LOG_NULL = 1.2
"""Nulls start 10 dB deeper than the belief asks, since one step falls short of them. It was tuned on CDL-C."""
FAINT_LEAK = 0.1
"""Leaks this far below the noise are all alike."""


class Beamformer(nn.Module):
    """It chooses each user's response, bends its beam away from the other users' vectors, and shares the power."""

    def __init__(self, system: System, settings: Equivariant) -> None:
        super().__init__()
        self.system = system
        self.rounding = BeamRounding(system.phase_bits)
        hidden = settings.scaled(settings.station)
        self.pairs = nn.Sequential(
            nn.Linear(PAIR_INPUTS, hidden),
            nn.SiLU(),
            nn.Linear(hidden, hidden),
            nn.SiLU(),
            quiet_output(hidden, sum(PAIR_OUTPUTS)),
        )

    def forward(self, belief: Belief, noise: Tensor, *, explore: bool = False) -> Beams:
        """Return the beams for sigma^2 of `[S]`. With `explore`, the served responses are drawn by their scores."""
        _, users, _, antennas = belief.response.shape
        others = other_users(users, noise.device)
        # With this power, |g^H f|^2 is the SNR under a beam f of modulus 1 that has 1 / K of the station's power.
        log_snr = belief.log_power - (noise * (users * antennas)).log()[:, None, None]
        theirs = of_others(_vectors(belief, log_snr), others)  # [S, K, J, T, V, M]

        pairs = tempered(self.pairs(_pair_features(belief, log_snr, theirs, others)))  # [S, K, T, J, T, outputs]
        served, log_chance = choose_taps(pairs[..., 0].sum((-2, -1)), explore)
        of_served = (pairs * served[..., None, None, None]).sum(2)
        _, log_share, log_analog_depth, log_digital_depth = of_served.split(list(PAIR_OUTPUTS), -1)
        aim = (belief.response * served[..., None]).sum(2)

        avoided = on_own_antennas(_weighted(theirs, log_analog_depth), self.system)
        phase = _bent_phase(aim, avoided)
        beams = on_own_antennas(self.rounding(phase, aim.angle(), avoided.detach), self.system)  # [S, K, M]

        # `least_leaking` counts the noise as ||F d||^2, which is M for a beam of modulus 1.
        leaks = _weighted(theirs, log_digital_depth).conj() @ beams.mT[:, None] * antennas**0.5
        gram = beams.conj() @ beams.mT
        digital = least_leaking(gram, leaks, gram.mT if self.system.connection == "full" else aim @ beams.mH)
        return Beams(beams.mT, share_power(digital, log_share.sum((2, 3, 4))), log_chance)


def _vectors(belief: Belief, log_snr: Tensor) -> Tensor:
    """Return `[S, K, T, V, M]` vectors whose outer products sum to each user's covariance over the noise."""
    response = belief.response * (log_snr / 2).exp()[..., None]
    doubts = belief.doubts * (log_snr.logsumexp(-1) / 2).exp()[..., None, None, None]
    return torch.cat([response[..., None, :], doubts], -2)


def _weighted(theirs: Tensor, log_depth: Tensor) -> Tensor:
    """Return `theirs` as `[S, K, X, M]`, scaled by the `[S, K, J, T, 2]` depths of a response and of its doubts."""
    of_response, of_doubts = (log_depth + START_LOG_NULL).exp().split(1, -1)
    weight = torch.cat([of_response, of_doubts.expand(-1, -1, -1, -1, DOUBTS)], -1)
    return (theirs * weight[..., None]).flatten(2, 4)


def _bent_phase(aim: Tensor, avoided: Tensor) -> Tensor:
    """Return the `[S, K, M]` phases of beams towards `aim` that leak little into the `[S, K, X, M]` `avoided` v.

    They start as those of (I + sum_x v v^H)^-1 aim, which would be the best beam if its modulus were free. One
    `nulling_step` then restores the nulls that taking the phases has filled.
    """
    if avoided.shape[-2] == 0:
        return aim.angle()
    gram = avoided.conj() @ avoided.mT
    damping = 1 + RELATIVE_RIDGE * gram.diagonal(dim1=-2, dim2=-1).real
    shares = torch.linalg.solve_ex(gram + damping.diag_embed(), avoided.conj() @ aim[..., None]).result
    phase = (aim - (shares.mT @ avoided).squeeze(-2)).angle()
    return phase + nulling_step(phase, avoided)


@torch.no_grad()
def _pair_features(belief: Belief, log_snr: Tensor, theirs: Tensor, others: Tensor) -> Tensor:
    """Return `[S, K, T, J, T, PAIR_INPUTS]`: a user's response against each response of each other user."""
    _, _, taps, antennas = belief.response.shape
    strength = log_snr / 2 + 1
    evenness = 4 * belief.response.abs().mean(-1) - 3.5  # 0.5 for a plane wave, and about 0 for Gaussian entries
    doubt = level(power(belief.doubts).mean(-1).sum(-1) + 1e-4) + 1
    rank = torch.arange(taps, device=log_snr.device).expand_as(log_snr)
    alone = torch.stack([strength, evenness, doubt, rank], -1)

    plain_beams = belief.response.sgn()
    leaks = power(plain_beams @ theirs.flatten(2, 4).mH).unflatten(-1, theirs.shape[2:5])  # [S, K, T, J, T, V]
    into_response = leaks[..., :1]
    into_doubts = leaks[..., 1:].sum(-1, keepdim=True)
    largest_leak = antennas**2 * of_others(log_snr, others).exp()[:, :, None, :, :, None]
    overlap = overlap_features(into_response / largest_leak, others)
    leak_levels = [level(into_response + FAINT_LEAK), level(into_doubts + FAINT_LEAK)]
    return torch.cat([*side_by_side(alone, others), *overlap, *leak_levels], -1)
