"""Digital stages. Each works on the effective channels E[n] = H[n] F and the Gram matrix G = F^H F.

E is `[S, N, K, R]` with rows h_k^H F, G is `[S, 1 or N, R, R]`, and `noise` is sigma^2 as `[S, 1, 1, 1]`.
All are in double precision, because two users can get the same beam.
"""

import torch
from torch import Tensor

from hbf.channels.tensors import Channels
from hbf.link.precoder import Precoder, full_power
from hbf.maths import matmul, power
from hbf.settings.baseline import DigitalStage

WMMSE_ITERATIONS = 6


def ridge_solve(matrix: Tensor, right: Tensor) -> Tensor:
    """Return matrix^-1 right for a positive semi-definite matrix, with a ridge of 1e-6 of its mean eigenvalue."""
    ridge = 1e-6 * matrix.diagonal(dim1=-2, dim2=-1).real.mean(-1)[..., None, None] + 1e-30
    return torch.linalg.solve_ex(matrix + ridge * torch.eye(matrix.shape[-1], device=matrix.device), right).result


def regularized(effective: Tensor, gram: Tensor, loading: Tensor | float) -> Tensor:
    """Return (E^H E + loading G)^-1 E^H at unit power: RZF for a loading of K sigma^2, and ZF for 0.

    Users get equal power. Scaling only the whole matrix would spend most of it on the weakest user.
    """
    digital = ridge_solve(matmul(effective.mH, effective) + loading * gram, effective.mH)
    return _unit_power(_unit_power(digital, gram, over=(-2,)), gram)


def _unit_power(digital: Tensor, gram: Tensor, over: tuple[int, ...] = (-2, -1)) -> Tensor:
    total = (digital.conj() * matmul(gram, digital)).real.sum(over, keepdim=True)
    return digital * total.clamp_min(1e-200).rsqrt()


def _receive(effective: Tensor, digital: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Return each user's wanted amplitude and total received power, `[S, N, K]`."""
    received = matmul(effective, digital)
    return received.diagonal(dim1=-2, dim2=-1), power(received).sum(-1) + noise[..., 0]


def _rate(effective: Tensor, digital: Tensor, noise: Tensor) -> Tensor:
    wanted, total = _receive(effective, digital, noise)
    return (total / (total - power(wanted))).log().sum(-1)[..., None, None]


def wmmse_step(effective: Tensor, gram: Tensor, digital: Tensor, noise: Tensor) -> Tensor:
    """Return the next WMMSE iterate, at unit power, from `digital` at unit power."""
    wanted, total = _receive(effective, digital, noise)
    receiver, weight = wanted / total, total / (total - power(wanted))
    priority = (weight * power(receiver))[..., None]
    matrix = matmul(effective.mH, priority * effective) + noise * priority.sum(-2, keepdim=True) * gram
    return _unit_power(ridge_solve(matrix, effective.mH * (weight * receiver)[..., None, :]), gram)


def wmmse(effective: Tensor, gram: Tensor, noise: Tensor) -> Tensor:
    """Iterate WMMSE from the best of RZF and RZF without one user, since it cannot part two equal users itself."""
    users = effective.shape[-2]
    best = regularized(effective, gram, users * noise)
    best_rate = _rate(effective, best, noise)
    for served in 1 - torch.eye(users, device=gram.device) if users > 1 else ():
        start = regularized(effective * served[:, None], gram, (users - 1) * noise)
        rate = _rate(effective, start, noise)
        best, best_rate = torch.where(rate > best_rate, start, best), rate.maximum(best_rate)
    for _ in range(WMMSE_ITERATIONS):
        best = wmmse_step(effective, gram, best, noise)
    return best


def solve_stage(stage: DigitalStage, effective: Tensor, gram: Tensor, noise: Tensor) -> Tensor:
    """Return D of any stage but `ls` as `[S, N, R, K]`, at unit power, for `noise` of `[S]`."""
    effective, gram, noise = (
        effective.to(torch.complex128),
        gram.to(torch.complex128),
        noise.double()[:, None, None, None],
    )
    if stage == "wmmse":
        return wmmse(effective, gram, noise)
    return regularized(effective, gram, 0 if stage == "zf" else effective.shape[-2] * noise)


def gram_of(analog: Tensor) -> Tensor:
    """Return G for `[S, M, R]` analog precoders."""
    precise = analog.to(torch.complex128)
    return (precise.mH @ precise)[:, None]


def fully_digital(channels: Channels, noise: Tensor, stage: DigitalStage = "rzf") -> Precoder:
    """Return the precoder with a chain for each antenna. It lies in the span of the users' channels."""
    basis = channels.dense().permute(0, 2, 3, 1).to(torch.complex128)
    gram = basis.mH @ basis
    return full_power(Precoder(None, matmul(basis, solve_stage(stage, gram, gram, noise)).to(torch.complex64)))


def complete(analog: Tensor, channels: Channels, noise: Tensor, stage: DigitalStage) -> Precoder:
    """Add the digital stage to `analog`, at full power. `ls` is the least-squares fit of fully digital RZF."""
    gram = gram_of(analog)
    if stage == "ls":
        target = fully_digital(channels, noise).digital
        digital = ridge_solve(gram, (analog.mH[:, None] @ target).to(gram.dtype))
    else:
        digital = solve_stage(stage, channels.effective(analog), gram, noise)
    return full_power(Precoder(analog, digital.to(analog.dtype)))
