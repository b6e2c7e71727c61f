"""Where each analog beam starts, and how deeply it should null each path of the other users.

A pair is one of a user's P paths with one of the Q paths of another user, so pairs are `[S, K, P, K - 1, Q]`.
The constants were chosen by hand. They fix the untrained network, and the scale on which learning corrects it.
"""

import torch
from torch import Tensor, nn

from hbf.maths import phasor, power
from hbf.networks.structured.belief import LOG_SCALE, TRAITS, Belief, log_feature
from hbf.networks.structured.covariance import PathCovariances
from hbf.precoding.nulling import other_users

FEATURES = 3 + 2 * (3 + TRAITS)
"""Three of the pair, and for each of its paths three and the user's traits."""
OUTPUTS = 3
"""A correction to the own path's score, and log weights for the other path's steering vector and derivatives."""
UNREPORTED = -1.0
"""Every feature of a background group, which marks it as no path."""
SHARPNESS = 4
"""Untrained, a path's share of the beam goes with this power of its |gain|^2."""
CAUTIOUS_SHARPNESS = 4
"""Multiplies SHARPNESS under `caution`, because a blend of two paths is worse than either."""
LARGE_LEAK = 8
"""A leak above this multiple of the noise matters less than in proportion, and is left to the digital stage."""
BACKGROUND_LOG_WEIGHT = -1.5
"""The background is too broad to null, so it starts by doing little more than steer the choice of path."""


def aim(network: nn.Module, belief: Belief, paths: PathCovariances, caution: float) -> tuple[Tensor, Tensor]:
    """Return each beam's starting phases `[S, K, M]`, and the vectors w v (`[S, K, 3 Q (K - 1), M]`) to null.

    A beam on own path p would leak into path q of user j, relative to the noise,

        leak[p, j, q] = sum_r |v[j, q, r]^H a_p|^2 / M.

    `network` maps the features of each pair to its `OUTPUTS`. With the shares c_p of `_path_shares`, the beam has
    the phases of sum_p c_p a_p, and ln w = sum_p c_p ln w_p, with the w_p of `_log_null_weights`.
    """
    _, users, reported, antennas = paths.steering.shape
    others = other_users(users, paths.steering.device)
    beams = paths.steering
    if belief.taper is not None:
        beams = beams * phasor(belief.taper)[:, :, None]
    avoided = paths.factors[:, others]  # [S, K, K - 1, Q, 3, M]
    leak = power(beams @ avoided.flatten(2, 4).mH).unflatten(-1, avoided.shape[2:5]).sum(-1) / antennas
    relative_power = (belief.log_power - belief.log_power[..., :1]) / LOG_SCALE
    features = _pair_features(belief, paths, relative_power, leak)
    score_change, steering_weight, derivative_weight = network(features).unbind(-1)
    shares = _path_shares(relative_power, score_change, leak, caution)
    target = (shares[..., None] * beams).sum(2)
    log_weight = _log_null_weights(steering_weight, derivative_weight, leak, reported)
    weight = (shares[..., None, None, None] * log_weight).sum(2).exp()
    return torch.atan2(target.imag, target.real + 1e-9), (avoided * weight[..., None]).flatten(2, 4)


def _pair_features(belief: Belief, paths: PathCovariances, relative_power: Tensor, leak: Tensor) -> Tensor:
    """Return `[S, K, P, K - 1, Q, FEATURES]`.

    A pair has its leak, and its overlap: the leak over its largest value, about |a^H a'|^2 / M^2. A path has its
    SNR, its power relative to the user's first (`[S, K, P]`), its spread and the user's traits.
    """
    _, users, reported, antennas = paths.steering.shape
    groups = paths.factors.shape[2] - reported
    others = other_users(users, leak.device)
    of_path = torch.stack([log_feature(paths.snr), relative_power, log_feature(belief.spread.sum(-1))], -1)
    of_path = torch.cat([of_path, belief.traits[:, :, None].expand(-1, -1, reported, -1)], -1)
    with_groups = nn.functional.pad(of_path, (0, 0, 0, groups), value=UNREPORTED)
    of_own, of_other = torch.broadcast_tensors(of_path[:, :, :, None, None], with_groups[:, others][:, :, None])
    snr = torch.cat([paths.snr, paths.snr[..., :1].expand(-1, -1, groups)], -1)
    overlap = leak / (antennas * snr[:, others][:, :, None] + 1e-9)
    of_pair = torch.stack([log_feature(leak), log_feature(overlap), overlap], -1)
    return torch.cat([of_pair, of_own, of_other], -1)


def _path_shares(relative_power: Tensor, score_change: Tensor, leak: Tensor, caution: float) -> Tensor:
    """Return the shares c = softmax(score) of a user's paths in its beam, `[S, K, P]`.

        score_p = SHARPNESS (ln |gain_p / gain_0|^2 + sum_{j, q} score_change) - [p > 0]

    With `caution`, which training alone finds in only some runs, it becomes

        CAUTIOUS_SHARPNESS (score_p - SHARPNESS ln(1 + caution sum_{j, q} leak)).
    """
    is_later = torch.arange(relative_power.shape[-1], device=leak.device).sign()
    score = SHARPNESS * LOG_SCALE * relative_power + SHARPNESS * score_change.sum((-2, -1)) - is_later
    if caution:
        score = CAUTIOUS_SHARPNESS * (score - SHARPNESS * (1 + caution * leak.sum((-2, -1))).log())
    return score.softmax(-1)


def _log_null_weights(steering_weight: Tensor, derivative_weight: Tensor, leak: Tensor, reported: int) -> Tensor:
    """Return ln w_p for the three vectors of each pair, `[S, K, P, K - 1, Q, 3]`.

    ln w_p = learned - ln(1 + leak / LARGE_LEAK) / 2 + BACKGROUND_LOG_WEIGHT [q is a background group]
    """
    learned = torch.stack([steering_weight, derivative_weight, derivative_weight], -1)
    log_weight = learned - (1 + leak / LARGE_LEAK).log()[..., None] / 2
    is_background = torch.arange(leak.shape[-1], device=leak.device) >= reported
    return log_weight + BACKGROUND_LOG_WEIGHT * is_background[:, None]
