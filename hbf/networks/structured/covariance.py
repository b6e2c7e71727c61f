"""The covariance of each user's channel that a belief implies, kept as a few vectors."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from hbf.maths import centred_indices, centred_steering
from hbf.networks.structured.background import Background
from hbf.networks.structured.belief import Belief
from hbf.settings.system import System


class PathCovariances(NamedTuple):
    """The P reported paths of each user. With the background's groups there are Q >= P."""

    steering: Tensor
    """a as `[S, K, P, M]`."""
    snr: Tensor
    """|gain|^2 / (K sigma^2) as `[S, K, P]`: the SNR at an equal share of the power, without the array's gain."""
    factors: Tensor
    """`[S, K, Q, 3, M]` vectors v, with E[h h^H] / (K sigma^2) = sum v v^H over a user's 3 Q."""


def path_covariances(belief: Belief, noise: Tensor, system: System, background: Background | None) -> PathCovariances:
    """Expand each path to first order in the errors of its direction, whose standard deviations are s_u and s_v:

        E[h h^H] = |gain|^2 (a a^H + s_u^2 a_u a_u^H + s_v^2 a_v a_v^H),

    where a_u and a_v are the derivatives of the steering vector a. Nulling all three vectors makes a null as wide
    as the uncertainty. `noise` is sigma^2, `[S]`.
    """
    indices = centred_indices(system.array, noise.device)
    steering = centred_steering(belief.direction, system.array)
    snr = (belief.log_power - noise.log()[:, None, None]).exp() / system.users
    # Rows 1, s_u pi i_y and s_v pi i_z. The derivatives' factor j cancels in v v^H.
    scales = nn.functional.pad(belief.spread[..., None] * indices, (0, 0, 1, 0), value=1.0)
    factors = steering[..., None, :] * (scales * (snr[..., None, None] + 1e-12).sqrt())
    if background is not None:
        factors = torch.cat([factors, background(snr[..., 0])], 2)
    return PathCovariances(steering, snr, factors)
