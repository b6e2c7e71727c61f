"""The digital stage: beams of best signal to leakage and noise, with learned weights and powers.

C_k = F^H E[h_k h_k^H] F / (K sigma^2) is user k's covariance behind the analog precoder, and G = F^H F. Both are
in double precision, because two users can get the same beam.
"""

import torch
from torch import Tensor, nn

from hbf.maths import matmul, power
from hbf.networks.structured.belief import TRAITS, Belief, log_feature
from hbf.precoding.digital import gram_of, ridge_solve
from hbf.precoding.nulling import other_users

FEATURES = 5 + 2 * (2 + TRAITS)
"""Five of a pair of users, and for each of them two and its traits."""
OUTPUTS = 3
"""Changes to the pair's log weight and to the user's log power, and one to the latter that grows with the overlap."""
OVERLAP_GAIN = 8
"""Scales the last output, so that one of two users on the same beam can take all the power. Chosen by hand."""


def solve(rounds: nn.ModuleList, analog: Tensor, factors: Tensor, belief: Belief) -> Tensor:
    """Return D, whose column k is sqrt(p_k) times the beam d_k of `_best_beams`.

    The weights w_kj start at 1 and the powers p = softmax(log_share) equal. Each network of `rounds` sees what the
    present beams achieve, and for each pair of users (k, j) gives three outputs x:

        ln w_kj += x_1,    log_share_k += sum_j (x_2 + OVERLAP_GAIN overlap_kj x_3),

    where overlap_kj = |f_k^H f_j|^2 / M^2.

    Args:
        rounds: networks from `FEATURES` to `OUTPUTS`.
        analog: F, `[S, M, K]`.
        factors: the vectors v of `PathCovariances`, `[S, K, Q, 3, M]`.
        belief: gives the users' traits, and the paths' phases if they are known.

    Returns:
        `[S, N, K, K]` if the phases are known, and otherwise `[S, 1, K, K]`.
    """
    samples, antennas, users = analog.shape
    by_path = (factors.conj().flatten(1, 3) @ analog).unflatten(1, factors.shape[1:4]).to(torch.complex128)
    effective = by_path.flatten(2, 3)  # rows v^H F, [S, K, 3 Q, K]
    gram = gram_of(analog)
    covariance = (effective.mH @ effective)[:, None]
    log_weight = analog.real.new_zeros(samples, users, users - 1)
    log_share = analog.real.new_zeros(samples, users)
    if users > 1:
        others = other_users(users, analog.device)
        overlap = _off_diagonal(power(gram[:, 0]).float() / antennas**2)
        # Lets two users who reported the same thing be treated differently.
        tie_break = overlap * (others - torch.arange(users, device=analog.device)[:, None]).sign()
        for network in rounds:
            beams = _best_beams(covariance, gram, log_weight, log_share)
            gains = power(matmul(effective, beams)).sum(2).float()
            features = _pair_features(gains, log_share, belief.traits, overlap, tie_break)
            weight_change, share_change, overlap_change = network(features).unbind(-1)
            log_weight = log_weight + weight_change
            log_share = log_share + (share_change + OVERLAP_GAIN * overlap * overlap_change).sum(-1)
    if belief.rotation is not None:
        covariance = _coherent_covariance(by_path, belief.rotation)
    beams = _best_beams(covariance, gram, log_weight, log_share)
    amplitude = (log_share.log_softmax(-1) / 2).exp()
    return beams * amplitude[:, None, None]


def _off_diagonal(matrix: Tensor) -> Tensor:
    """Return the entries (k, j) of `[S, K, K]` as `[S, K, K - 1]`, with j in the order of `other_users`."""
    samples, users, _ = matrix.shape
    return matrix.gather(-1, other_users(users, matrix.device).expand(samples, -1, -1))


def _pair_features(gains: Tensor, log_share: Tensor, traits: Tensor, overlap: Tensor, tie_break: Tensor) -> Tensor:
    """Return `[S, K, K - 1, FEATURES]`, where `gains` (`[S, K, K]`) holds d_j^H C_k d_j at (k, j)."""
    users = gains.shape[-1]
    signal = log_feature(gains.diagonal(dim1=1, dim2=2))
    excess_share = users * log_share.softmax(-1) - 1
    leak_in = log_feature(_off_diagonal(gains))
    leak_out = log_feature(_off_diagonal(gains.mT))
    of_user = torch.cat([signal[..., None], excess_share[..., None], traits], -1)
    of_own, of_other = torch.broadcast_tensors(of_user[:, :, None], of_user[:, other_users(users, gains.device)])
    separation = log_feature(1 - overlap.clamp_max(1))
    of_pair = torch.stack([leak_in, leak_out, overlap, separation, tie_break], -1)
    return torch.cat([of_pair, of_own, of_other], -1)


def _coherent_covariance(by_path: Tensor, rotation: Tensor) -> Tensor:
    """Return C_k[n] as `[S, N, K, K, K]` for paths whose phasors r (`rotation`, `[S, K, N, P]`) are known.

    The paths add up to m[n] = sum_p r_p[n] v_p, and only the derivatives and the background stay incoherent:

        C_k[n] = F^H (m[n] m[n]^H + sum_rest v v^H) F.

    `by_path` is v^H F, `[S, K, Q, 3, K]`.
    """
    reported, unreported = by_path.tensor_split([rotation.shape[-1]], 2)
    known = matmul(rotation.conj(), reported[:, :, :, 0]).transpose(1, 2)
    errors = torch.cat([reported[:, :, :, 1:].flatten(2, 3), unreported.flatten(2, 3)], 2)
    return known.conj()[..., None] * known[..., None, :] + (errors.mH @ errors)[:, None]


def _best_beams(covariance: Tensor, gram: Tensor, log_weight: Tensor, log_share: Tensor) -> Tensor:
    """Return `[S, N, K, K]` whose column k is d_k = A_k^-1 C_k e_k, scaled to d_k^H G d_k = 1, with

        A_k = G + K sum_{j != k} w_kj p_j C_j.

    That is one power iteration, from the user's own analog beam e_k, towards the d that maximises
    d^H C_k d / d^H A_k d. It is exact if C_k has rank 1. A user with no share p_j of the power needs no protection.

    Args:
        covariance: C, `[S, N, K, K, K]`, where N may be 1.
        gram: G, `[S, 1, K, K]`.
        log_weight: ln w, `[S, K, K - 1]`.
        log_share: ln p up to a constant, `[S, K]`.
    """
    users = gram.shape[-1]
    eye = torch.eye(users, device=gram.device)
    others = other_users(users, gram.device)
    gram = gram[:, None]
    weight = users * (log_weight + log_share.log_softmax(-1)[:, others]).exp()
    leakage = (weight[:, None, ..., None, None] * covariance[:, :, others]).sum(3)
    # A tiny multiple of e_k leaves a user with no channel its analog beam.
    own_column = (covariance * eye[:, None]).sum(-1, keepdim=True) + 1e-9 * eye[..., None]
    beams = ridge_solve(leakage + gram, own_column)
    total = (beams.conj() * matmul(gram, beams)).real.sum(-2, keepdim=True)
    return (beams * (total + 1e-60).rsqrt())[..., 0].mT
