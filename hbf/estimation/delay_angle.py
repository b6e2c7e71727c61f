"""A path estimator that uses what SW-OMP ignores: each path has one delay across the subcarriers.

The whitened pilots of a user are y[n] = sum_l gain_l phi(u_l, v_l) exp(-j 2 pi n delay_l / N) + noise, where phi is
an atom of the `Dictionary`. The squared error of this model is lowered one path at a time.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from hbf.channels.tensors import PathChannels
from hbf.estimation.dictionary import Dictionary
from hbf.maths import delay_ramp, in_cached_parts, power, steering, wrap

FALSE_ALARM_MARGIN = 6.0
"""A path is kept if its energy over sigma^2 exceeds ln(N M) by this much.

That ratio is exponential for noise, so the largest of N M independent cells passes with a probability of about
exp(-6) = 0.25%. The search between the cells makes it somewhat more.
"""
DELAY_OVERSAMPLING = 4
"""Delays tried for each sample. Chosen by hand, like all below."""
DAMPING = 1.001
"""Multiplies the diagonal of the Gauss-Newton matrix, to keep it regular."""
SWEEPS = 2
EARLY_SWEEPS_AT = (2, 3)
"""The numbers of paths at which all are fitted again before another is added."""


def strongest_delay(signal: Tensor, oversampling: int = DELAY_OVERSAMPLING) -> Tensor:
    """Return the delay `[...]` in [0, N) samples at which `signal` (`[..., N, U]`) has most power.

    It maximises ||sum_n signal[n] exp(j 2 pi n delay / N)||: the peak of a zero-padded inverse FFT, moved to the
    top of a parabola through its neighbours.
    """
    return peak_delay(delay_profile(signal, oversampling * signal.shape[-2]), oversampling)


def peak_delay(profile: Tensor, oversampling: int) -> Tensor:
    """Return the delay `[...]` at the peak of a `delay_profile` with `oversampling` bins for each sample."""
    bins = profile.shape[-1]
    peak = profile.max(-1, keepdim=True).indices
    around = (peak + torch.arange(-1, 2, device=peak.device)) % bins
    left, top, right = profile.gather(-1, around).sqrt().split(1, -1)
    curvature = ((top - left) + (top - right)).clamp_min(1e-20)
    return torch.addcdiv(peak, right - left, curvature, value=0.5).squeeze(-1).remainder(bins) / oversampling


def delay_profile(signal: Tensor, bins: int) -> Tensor:
    """Return the power of `signal` (`[..., N, U]`) at `bins` >= 2 N delays across [0, N), as `[..., bins]`.

    It is 2 N / bins times ||sum_n signal[n] exp(j 2 pi n delay / N)||^2.
    The power has no frequency above N - 1, so 2 N samples of it give all others by interpolation.
    """
    subcarriers, observations = signal.shape[-2:]

    def sampled(rows: Tensor) -> Tensor:
        spectrum = torch.view_as_real(torch.fft.ifft(rows.mT, 2 * subcarriers, norm="forward"))
        return spectrum.square().flatten(-2).sum(-2)  # the squares of real and imaginary parts, in turn

    squares = in_cached_parts(sampled, signal.reshape(-1, subcarriers, observations), 4 * subcarriers * observations)
    profile = (squares[:, ::2] + squares[:, 1::2]).view(*signal.shape[:-2], 2 * subcarriers)
    return profile if bins == 2 * subcarriers else torch.fft.irfft(torch.fft.rfft(profile), bins).clamp_min(0)


def best_direction(y: Tensor, dictionary: Dictionary) -> Tensor:
    """Return the `[X, 2]` directions whose atoms best explain `y` (`[X, U]`), off the grid."""
    on_grid = dictionary.directions[dictionary.best_atom(y)]
    return _refine(y, on_grid, dictionary)


def _refine(y: Tensor, direction: Tensor, dictionary: Dictionary) -> Tensor:
    """Return `direction` (`[X, 2]`) after a Gauss-Newton step on min_g ||y - g phi(u, v)||^2, for `y` of `[X, U]`.

    With the best gain g = phi^H y / ||phi||^2, and P the projection away from phi,

        J = g P [d phi / du, d phi / dv],    step = Re(J^H J)^-1 Re(J^H (y - g phi)).

    The step is at most one grid cell along each axis.
    """
    beam = steering(direction, dictionary.array)
    atom = beam @ dictionary.sensing.T
    # Taking them about the centre changes the derivatives by a multiple of phi, which P removes.
    derivatives = (beam[:, None] * dictionary.slopes) @ dictionary.sensing.T
    pseudo_inverse = atom.conj() / power(atom).sum(-1, keepdim=True).clamp_min(1e-12)
    gain = (pseudo_inverse * y).sum(-1, keepdim=True)
    along_atom = (pseudo_inverse[:, None] * derivatives).sum(-1, keepdim=True) * atom[:, None]
    jacobian = gain[..., None] * (derivatives - along_atom)
    step = _real_least_squares(jacobian, y - gain * atom)
    return wrap(direction + step.nan_to_num().clamp(-dictionary.step, dictionary.step))


def _real_least_squares(jacobian: Tensor, residual: Tensor) -> Tensor:
    """Return the real x (`[X, 2]`) that minimises ||residual - x jacobian|| (`[X, U]`), by Cramer's rule."""
    along_u, along_v = jacobian.unbind(1)
    uu = power(along_u).sum(-1) * DAMPING + 1e-12
    vv = power(along_v).sum(-1) * DAMPING + 1e-12
    uv = (along_u.conj() * along_v).real.sum(-1)
    ur = (along_u.conj() * residual).real.sum(-1)
    vr = (along_v.conj() * residual).real.sum(-1)
    return torch.stack([vv * ur - uv * vr, uu * vr - uv * ur], -1) / (uu * vv - uv * uv)[:, None]


class _Path(NamedTuple):
    """One path of each of X users."""

    gain: Tensor  # [X]
    direction: Tensor  # [X, 2]
    delay: Tensor  # [X]
    signal: Tensor  # [X, N, U], what it adds to the pilots


def _fit_path(residual: Tensor, dictionary: Dictionary) -> _Path:
    """Find the strongest delay in `[X, N, U]`, collapse the subcarriers at it, and match the result to an atom."""
    delay = strongest_delay(residual)
    ramp = delay_ramp(delay, residual.shape[1])
    y = (ramp.conj()[:, None] @ residual)[:, 0] / residual.shape[1]
    direction = best_direction(y, dictionary)
    atom = dictionary.response(direction)
    gain = (atom.conj() * y).sum(-1) / power(atom).sum(-1).clamp_min(1e-12)
    return _Path(gain, direction, delay, ramp[..., None] * (gain[:, None] * atom)[:, None])


class _Search:
    """The paths found so far for X users, and the residual `[X, N, U]` that they leave."""

    def __init__(self, received: Tensor, threshold: Tensor, dictionary: Dictionary) -> None:
        """`threshold` (`[X]`) is the energy that any path but the first needs."""
        self.residual = received
        self.threshold = threshold
        self.dictionary = dictionary
        self.paths: list[_Path] = []

    def add(self, active: Tensor) -> Tensor:
        """Look for one more path of the `active` users (`[X]`), and return who has it."""
        zeros = torch.zeros_like(self.threshold)
        gain = zeros.to(self.residual.dtype)
        self.paths.append(_Path(gain, zeros[:, None].repeat(1, 2), zeros, torch.zeros_like(self.residual)))
        self.refit(len(self.paths) - 1, active)
        return self.paths[-1].gain != 0

    def refit(self, index: int, active: Tensor) -> None:
        """Fit path `index` of the `active` users to what their other paths leave. One that is too weak gets gain 0."""
        if _can_skip(active):
            return
        # An exported graph fits every user, and keeps the old values of the inactive.
        exporting = torch.compiler.is_exporting()
        rows = torch.arange(active.shape[0], device=active.device) if exporting else active.nonzero()[:, 0]
        old = self.paths[index]
        new = _fit_path(self.residual[rows] + old.signal[rows], self.dictionary)
        kept = (power(new.signal).sum((1, 2)) > self.threshold[rows]) | (index == 0)
        new = new._replace(gain=new.gain * kept, signal=new.signal * kept[:, None, None])

        def merged(before: Tensor, now: Tensor) -> Tensor:
            if exporting:
                return torch.where(active.view(-1, *[1] * (now.ndim - 1)), now, before)
            return before.index_copy(0, rows, now)

        self.paths[index] = _Path._make(map(merged, old, new))
        self.residual = self.residual + old.signal - self.paths[index].signal


def _can_skip(active: Tensor) -> bool:
    """Return whether no user is `active`. An exported graph cannot branch on data, so it skips nothing."""
    return not torch.compiler.is_exporting() and not active.any()


def estimate_paths(
    received: Tensor, noise: Tensor, dictionary: Dictionary, max_paths: int, sweeps: int = SWEEPS
) -> PathChannels:
    """Return the paths in whitened pilots `[S, K, N, U]` with noise variance `noise` (`[S]`), strongest first.

    Paths are added while they stand above the noise; the first is always kept. A sweep fits each again to what the
    others leave. There are `sweeps` at the end and, unless that is 0, one at each of `EARLY_SWEEPS_AT`.
    """
    _, users, subcarriers, _ = received.shape
    antennas = dictionary.sensing.shape[1]
    threshold = noise.repeat_interleave(users) * (math.log(subcarriers * antennas) + FALSE_ALARM_MARGIN)
    search = _Search(received.flatten(0, 1), threshold, dictionary)
    paths = search.paths
    active = torch.ones_like(threshold, dtype=torch.bool)
    while len(paths) < max_paths and not _can_skip(active):
        active = search.add(active)
        if sweeps and len(paths) in EARLY_SWEEPS_AT:
            for index in range(len(paths)):
                search.refit(index, active)
    for _ in range(sweeps):
        has_several = torch.stack([path.gain != 0 for path in paths]).sum(0) > 1
        for index in range(len(paths)):
            search.refit(index, has_several & (paths[index].gain != 0))

    gain = torch.stack([path.gain for path in paths], 1).unflatten(0, received.shape[:2])
    direction = torch.stack([path.direction for path in paths], 1).unflatten(0, received.shape[:2])
    delay = torch.stack([path.delay for path in paths], 1).unflatten(0, received.shape[:2])
    u, v = (direction * (gain != 0)[..., None]).unbind(-1)
    return PathChannels(gain, u, v, delay, dictionary.array, subcarriers).strongest(len(paths))
