"""MO-HB: alternating minimisation on the manifold of unit circles (Yu, Shen, Zhang and Letaief, 2016).

It minimises J = ||T - F D||_F^2 over F of modulus 1 where it is wired and any D, where T (`[M, N K]`) holds the fully
digital beams of all subcarriers. The constants were chosen by hand, unless they say otherwise.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from hbf.channels.tensors import Channels
from hbf.maths import matmul
from hbf.precoding.analog import digital_target, pca
from hbf.precoding.digital import ridge_solve
from hbf.settings.system import System

MAX_ALTERNATIONS = 20
GRADIENT_STEPS = 4
BACKTRACKS = 2
BACKTRACK_DIVISOR = 4
SUFFICIENT_DECREASE = 1e-4
"""The share of the fall promised by its slope that a step must achieve: the textbook value for Armijo's rule."""
TOLERANCE = 1e-4
"""A sample stops when an alternation lowers J by less than this share of ||T||^2."""


def _inner(a: Tensor, b: Tensor) -> Tensor:
    """Return <a, b> = Re tr(a^H b) as `[S, 1, 1]`."""
    return (a.conj() * b).real.sum((-2, -1), keepdim=True)


def _tangent(direction: Tensor, point: Tensor) -> Tensor:
    """Return the part of `direction` that keeps the moduli of `point`: z - Re(z conj(f)) f, or 0 where f is 0."""
    return (direction - (direction * point.conj()).real * point) * (point != 0)


class _Objective(NamedTuple):
    """J - ||T||^2 = <F, F A - 2 B> as a function of F (`[S, M, R]`), for a fixed D."""

    square: Tensor
    """A = D D^H, `[S, R, R]`."""
    cross: Tensor
    """B = T D^H, `[S, M, R]`."""

    def value(self, analog: Tensor) -> Tensor:
        return _inner(analog, matmul(analog, self.square) - 2 * self.cross)

    def gradient(self, analog: Tensor) -> Tensor:
        """Return the Riemannian gradient, the tangent part of 2 (F A - B)."""
        return _tangent(2 * (matmul(analog, self.square) - self.cross), analog)


def _line_search(
    objective: _Objective, origin: Tensor, value: Tensor, gradient: Tensor, direction: Tensor
) -> tuple[Tensor, Tensor]:
    """Return F = sgn(origin + t Z) along the `direction` Z, and its value. A sample that finds no step stays.

    Armijo's rule shortens t from -<gradient, Z> / (2 <Z, Z A>), which is the exact minimum off the manifold.
    """
    slope = _inner(gradient, direction).clamp_max(0)
    step = -slope / (2 * _inner(direction, matmul(direction, objective.square))).clamp_min(1e-20)
    analog = origin
    searching = torch.ones_like(value, dtype=torch.bool)
    for _ in range(BACKTRACKS):
        trial = torch.sgn(origin + step * direction)
        trial_value = objective.value(trial)
        accepted = searching & (trial_value <= value + SUFFICIENT_DECREASE * step * slope)
        analog = torch.where(accepted, trial, analog)
        value = torch.where(accepted, trial_value, value)
        searching = searching & ~accepted
        step = step / BACKTRACK_DIVISOR
    return analog, value


def _descend(objective: _Objective, analog: Tensor) -> tuple[Tensor, Tensor]:
    """Lower `objective` by conjugate gradients. Return F and the fall of J, `[S]`.

    With g the gradient, g' the one before and P the new point's `_tangent`, Polak and Ribiere's direction is

        Z = max(0, <g, g - P g'> / <g', g'>) P Z' - g.
    """
    start = value = objective.value(analog)
    gradient = objective.gradient(analog)
    direction = -gradient
    for _ in range(GRADIENT_STEPS):
        analog, value = _line_search(objective, analog, value, gradient, direction)
        previous = gradient
        gradient = objective.gradient(analog)
        change = gradient - _tangent(previous, analog)
        momentum = _inner(gradient, change) / _inner(previous, previous).clamp_min(1e-20)
        direction = momentum.clamp_min(0) * _tangent(direction, analog) - gradient
    return analog, (start - value).flatten()


def manifold(channels: Channels, noise: Tensor, system: System) -> Tensor:
    """Return F (`[S, M, R]`): from PCA-HB, alternate the best D = (F^H F)^-1 F^H T and a descent on F."""
    target = digital_target(channels, noise).mT
    target_energy = target.shape[-1]  # each column has norm 1
    analog = pca(channels, system)
    active = torch.arange(len(analog), device=analog.device)
    for _ in range(MAX_ALTERNATIONS):
        beams = analog[active]
        wanted = target[active]
        digital = ridge_solve(beams.mH @ beams, beams.mH @ wanted)
        analog[active], fall = _descend(_Objective(digital @ digital.mH, wanted @ digital.mH), beams)
        active = active[fall > TOLERANCE * target_energy]
        if not len(active):
            break
    return analog
