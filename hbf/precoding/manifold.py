"""MO-HB: alternating minimisation on the manifold of unit circles (Yu, Shen, Zhang and Letaief, 2016)."""

import torch
from torch import Tensor

from hbf.channels.tensors import Channels
from hbf.maths import matmul
from hbf.precoding.analog import digital_target, pca
from hbf.precoding.digital import ridge_solve

MAX_ALTERNATIONS = 20
GRADIENT_STEPS = 4
BACKTRACKS = 2
TOLERANCE = 1e-4
"""A sample stops when an alternation lowers J by less than this share of ||T||^2."""


def _inner(a: Tensor, b: Tensor) -> Tensor:
    return (a.conj() * b).real.sum((-2, -1), keepdim=True)


def _tangent(direction: Tensor, point: Tensor) -> Tensor:
    return direction - (direction * point.conj()).real * point


def _descend(analog: Tensor, square: Tensor, cross: Tensor) -> tuple[Tensor, Tensor]:
    """Lower Re tr(F^H (F square - 2 cross)) by Riemannian conjugate gradients. Return F and the fall, `[S]`."""

    def cost(point: Tensor) -> Tensor:
        return _inner(point, matmul(point, square) - 2 * cross)

    start = value = cost(analog)
    gradient = _tangent(2 * (matmul(analog, square) - cross), analog)
    direction = -gradient
    for _ in range(GRADIENT_STEPS):
        slope = _inner(gradient, direction).clamp_max(0)
        step = -slope / (2 * _inner(direction, matmul(direction, square))).clamp_min(1e-20)
        origin, searching = analog, torch.ones_like(value, dtype=torch.bool)
        for _ in range(BACKTRACKS):  # Armijo's rule, from the step that is exact off the manifold
            trial = torch.sgn(origin + step * direction)
            trial_value = cost(trial)
            accepted = searching & (trial_value <= value + 1e-4 * step * slope)
            analog, value = torch.where(accepted, trial, analog), torch.where(accepted, trial_value, value)
            searching, step = searching & ~accepted, step / 4
        previous, gradient = gradient, _tangent(2 * (matmul(analog, square) - cross), analog)
        polak_ribiere = _inner(gradient, gradient - _tangent(previous, analog)) / _inner(previous, previous).clamp_min(
            1e-20
        )
        direction = polak_ribiere.clamp_min(0) * _tangent(direction, analog) - gradient
    return analog, (start - value).flatten()


def manifold(channels: Channels, noise: Tensor) -> Tensor:
    """Return the F (`[S, M, K]`) that minimises J = sum_n ||T[n] - F D[n]||^2, starting from PCA-HB."""
    target, analog = digital_target(channels, noise).mT, pca(channels).clone()
    active = torch.arange(len(analog), device=analog.device)
    for _ in range(MAX_ALTERNATIONS):
        beams, wanted = analog[active], target[active]
        digital = ridge_solve(beams.mH @ beams, beams.mH @ wanted)
        analog[active], fall = _descend(beams, digital @ digital.mH, wanted @ digital.mH)
        if not len(active := active[fall > TOLERANCE * target.shape[-1]]):
            break
    return analog
