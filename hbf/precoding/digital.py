"""Digital stages. Each works on the effective channels E[n] = H[n] F and the Gram matrix G = F^H F.

E is `[S, N, K, R]` with rows h_k^H F, G is `[S, 1 or N, R, R]`, and `noise` is sigma^2 as `[S, 1, 1, 1]`.
All are in double precision, because two users can get the same beam.
"""

import torch
from torch import Tensor

from hbf.channels.tensors import Channels
from hbf.link.precoder import Precoder, full_power
from hbf.maths import batch_innermost, matmul, power, quadratic_form
from hbf.settings.baseline import DigitalStage

WMMSE_ITERATIONS = 6
"""Chosen by hand."""
RELATIVE_RIDGE = 1e-6
"""About 10 fp32 epsilons, so that a matrix made of fp32 values is regular even when two beams are equal."""


def ridge_solve(matrix: Tensor, right: Tensor) -> Tensor:
    """Return (A + RELATIVE_RIDGE mean(diag A) I)^-1 right, for a positive semi-definite `matrix` A."""
    ridge = RELATIVE_RIDGE * matrix.diagonal(dim1=-2, dim2=-1).real.mean(-1)[..., None, None] + 1e-30
    if matrix.shape[-1] == 2:
        return matmul(_inverse_of_pair(matrix, ridge[..., 0, 0]), right)
    return torch.linalg.solve_ex(matrix + ridge * torch.eye(matrix.shape[-1], device=matrix.device), right).result


def _inverse_of_pair(matrix: Tensor, ridge: Tensor) -> Tensor:
    """Return (A + ridge I)^-1 for a Hermitian A of `[..., 2, 2]` by Cramer's rule, far faster than a factorisation."""
    first, second = matrix[..., 0, 0].real + ridge, matrix[..., 1, 1].real + ridge
    corner = matrix[..., 0, 1]
    adjugate = torch.stack([second, -corner, -corner.conj(), first]).unflatten(0, (2, 2))
    return (adjugate * (first * second - power(corner)).reciprocal()).movedim((0, 1), (-2, -1))


def regularized(effective: Tensor, gram: Tensor, loading: Tensor | float) -> Tensor:
    """Return (E^H E + loading G)^-1 E^H at unit power: RZF for a loading of K sigma^2, and ZF for 0.

    Users get equal power. Scaling only the whole matrix would spend most of it on the weakest user.
    """
    users, chains = effective.shape[-2:]
    if chains > users:
        # The same matrix as G^-1 E^H (E G^-1 E^H + loading I)^-1, which is also regular at a loading of 0.
        matched = ridge_solve(gram, effective.mH)
        square = matmul(effective, matched) + loading * torch.eye(users, device=gram.device)
        digital = ridge_solve(square, matched.mH).mH
    else:
        digital = ridge_solve(matmul(effective.mH, effective) + loading * gram, effective.mH)
    return unit_power(_unit_columns(digital, gram), gram)


def _unit_columns(digital: Tensor, gram: Tensor) -> Tensor:
    """Scale each column d of D so that d^H G d = 1."""
    total = (matmul(gram, digital) * digital.conj()).sum(-2, keepdim=True).real
    return digital * total.clamp_min(1e-200).rsqrt()


def unit_power(digital: Tensor, gram: Tensor) -> Tensor:
    """Scale D so that tr(D^H G D) = 1."""
    return digital * quadratic_form(gram, digital)[..., None, None].clamp_min(1e-200).rsqrt()


def _receive(effective: Tensor, digital: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Return each user's wanted amplitude and total received power, `[S, N, K]`."""
    received = matmul(effective, digital)
    return received.diagonal(dim1=-2, dim2=-1), power(received).sum(-1) + noise[..., 0]


def rate_in_nats(effective: Tensor, digital: Tensor, noise: Tensor) -> Tensor:
    """Return sum_k ln(1 + SINR_k) as `[S, N, 1, 1]`."""
    wanted, total = _receive(effective, digital, noise)
    return (total / (total - power(wanted))).log().sum(-1)[..., None, None]


def wmmse_step(effective: Tensor, gram: Tensor, digital: Tensor, noise: Tensor) -> Tensor:
    """Return the next WMMSE iterate from `digital` (Christensen, Agarwal, de Carvalho and Cioffi, 2008).

    The sum rate under tr(D^H G D) = 1 has the stationary points of sum_k (w_k MSE_k - ln w_k), which is minimised
    over the receivers u, the weights w and D in turn. With e_k the row k of E:

        u_k = e_k d_k / (sum_j |e_k d_j|^2 + sigma^2)
        w_k = 1 / MSE_k = 1 + SINR_k
        D   = (sum_k w_k |u_k|^2 (e_k^H e_k + sigma^2 G))^-1 E^H diag(w u), scaled to unit power.

    `digital` and the result are `[S, N, R, K]`, at unit power.
    """
    wanted, total = _receive(effective, digital, noise)
    receiver = wanted * total.reciprocal()
    weight = total / (total - power(wanted))
    row_weight = (weight * power(receiver))[..., None]
    matrix = matmul(effective.mH, row_weight * effective) + noise * row_weight.sum(-2, keepdim=True) * gram
    return unit_power(ridge_solve(matrix, effective.mH * (weight * receiver)[..., None, :]), gram)


def wmmse(effective: Tensor, gram: Tensor, noise: Tensor) -> Tensor:
    """Iterate WMMSE from the best of RZF and RZF without one user, since it cannot part two equal users itself."""
    users = effective.shape[-2]
    best = regularized(effective, gram, users * noise)
    if users > 1:
        best_rate = rate_in_nats(effective, best, noise)
        for served in 1 - torch.eye(users, device=gram.device):
            start = regularized(effective * served[:, None], gram, (users - 1) * noise)
            start_rate = rate_in_nats(effective, start, noise)
            best = torch.where(start_rate > best_rate, start, best)
            best_rate = start_rate.maximum(best_rate)
    for _ in range(WMMSE_ITERATIONS):
        best = wmmse_step(effective, gram, best, noise)
    return best


def solve_stage(stage: DigitalStage, effective: Tensor, gram: Tensor, noise: Tensor) -> Tensor:
    """Return D of any stage but `ls` as `[S, N, R, K]`, at unit power, for `noise` of `[S]`."""
    effective = batch_innermost(effective).to(torch.complex128)
    gram = gram.to(torch.complex128)
    noise = noise.double()[:, None, None, None]
    if stage == "wmmse":
        return wmmse(effective, gram, noise)
    return regularized(effective, gram, 0 if stage == "zf" else effective.shape[-2] * noise)


def gram_of(analog: Tensor) -> Tensor:
    """Return G for `[S, M, R]` analog precoders."""
    precise = analog.to(torch.complex128)
    return (precise.mH @ precise)[:, None]


def fully_digital(channels: Channels, noise: Tensor, stage: DigitalStage = "rzf") -> Precoder:
    """Return the precoder with a chain for each antenna.

    It lies in the span of the users' channels, so it is the digital stage behind F = H[n]^H, where E = G = H H^H.
    """
    basis = channels.dense().permute(0, 2, 3, 1).to(torch.complex128)
    gram = basis.mH @ basis
    return full_power(Precoder(None, (basis @ solve_stage(stage, gram, gram, noise)).to(torch.complex64)))


def complete(analog: Tensor, channels: Channels, noise: Tensor, stage: DigitalStage) -> Precoder:
    """Add the digital stage to `analog` (`[S, M, R]`), at full power, for `noise` of `[S]`.

    `ls` is the least-squares fit D[n] = G^-1 F^H T[n] of the fully digital RZF precoder T.
    """
    gram = gram_of(analog)
    if stage == "ls":
        target = fully_digital(channels, noise).digital
        digital = ridge_solve(gram, (analog.mH[:, None] @ target).to(gram.dtype))
    else:
        digital = solve_stage(stage, channels.effective(analog), gram, noise)
    return full_power(Precoder(analog, digital.to(analog.dtype)))
