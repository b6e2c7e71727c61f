"""A path estimator that uses what SW-OMP ignores: each path has one delay across the subcarriers."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from hbf.channels.tensors import PathChannels
from hbf.estimation.dictionary import Dictionary
from hbf.maths import centred_indices, delay_ramp, power, steering, wrap

FALSE_ALARM_MARGIN = 6.0
"""A path is kept if its energy over sigma^2 exceeds ln(N M) by this much; noise alone seldom does."""


def strongest_delay(signal: Tensor, oversampling: int = 4) -> Tensor:
    """Return the delay `[...]` in [0, N) samples at which `signal` (`[..., N, U]`) has most power.

    It is the peak of a zero-padded inverse FFT, moved to the top of a parabola through its neighbours.
    """
    subcarriers = signal.shape[-2]
    bins = oversampling * subcarriers
    profile = torch.view_as_real(torch.fft.ifft(signal.mT, bins)).square().sum(-3).sum(-1).sqrt()
    peak = profile.argmax(-1, keepdim=True)
    left, top, right = (profile.gather(-1, (peak + shift) % bins) for shift in (-1, 0, 1))
    offset = 0.5 * (right - left) / (2 * top - left - right).clamp_min(1e-20)
    return ((peak + offset).squeeze(-1) / oversampling).remainder(subcarriers)


def _refine(y: Tensor, direction: Tensor, dictionary: Dictionary) -> Tensor:
    """Take a Gauss-Newton step of at most one grid cell on ||y - g phi(u, v)||^2."""
    beam = steering(direction, dictionary.array)
    slopes = 1j * centred_indices(dictionary.array, y.device)
    atom, derivatives = beam @ dictionary.sensing.T, (beam[:, None] * slopes) @ dictionary.sensing.T
    dual = atom.conj() / power(atom).sum(-1, keepdim=True).clamp_min(1e-12)
    gain = (dual * y).sum(-1, keepdim=True)
    jacobian = gain[..., None] * (derivatives - (dual[:, None] * derivatives).sum(-1, keepdim=True) * atom[:, None])
    along_u, along_v = jacobian.unbind(1)
    residual = y - gain * atom
    uu, vv = (power(along).sum(-1) * 1.001 + 1e-12 for along in (along_u, along_v))
    uv, ur, vr = (
        (a.conj() * b).real.sum(-1) for a, b in ((along_u, along_v), (along_u, residual), (along_v, residual))
    )
    step = torch.stack([vv * ur - uv * vr, uu * vr - uv * ur], -1) / (uu * vv - uv * uv)[:, None]
    return wrap(direction + step.nan_to_num().clamp(-dictionary.step, dictionary.step))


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
    y = (residual * ramp.conj()[..., None]).mean(1)
    direction = _refine(y, dictionary.directions[dictionary.correlation(y).max(-1).indices], dictionary)
    atom = dictionary.response(direction)
    gain = (atom.conj() * y).sum(-1) / power(atom).sum(-1).clamp_min(1e-12)
    return _Path(gain, direction, delay, ramp[..., None] * (gain[:, None] * atom)[:, None])


def estimate_paths(
    received: Tensor, noise: Tensor, dictionary: Dictionary, max_paths: int, sweeps: int = 2
) -> PathChannels:
    """Return the paths in whitened pilots `[S, K, N, U]` with noise variance `noise` (`[S]`), strongest first.

    Paths are added while they stand above the noise; the first is always kept. After the second and the third,
    and `sweeps` times at the end, each is fitted again to what the others leave.
    """
    subcarriers, antennas = received.shape[2], dictionary.sensing.shape[1]
    threshold = noise.repeat_interleave(received.shape[1]) * (math.log(subcarriers * antennas) + FALSE_ALARM_MARGIN)
    residual, paths = received.flatten(0, 1), list[_Path]()
    # An exported graph cannot skip work, so it fits every user and keeps the old values of the inactive.
    exporting = torch.compiler.is_exporting()

    def fit(index: int, active: Tensor) -> None:
        nonlocal residual
        if not exporting and not active.any():
            return
        rows = torch.arange(active.shape[0], device=active.device) if exporting else active.nonzero()[:, 0]
        old = paths[index]
        new = _fit_path(residual[rows] + old.signal[rows], dictionary)
        kept = (power(new.signal).sum((1, 2)) > threshold[rows]) | (index == 0)
        new = new._replace(gain=new.gain * kept, signal=new.signal * kept[:, None, None])
        paths[index] = _Path._make(
            torch.where(active.view(-1, *[1] * (now.ndim - 1)), now, before)
            if exporting
            else before.index_copy(0, rows, now)
            for now, before in zip(new, old, strict=True)
        )
        residual = residual + old.signal - paths[index].signal

    active, nothing = torch.ones_like(threshold, dtype=torch.bool), torch.zeros_like(threshold)
    while len(paths) < max_paths and (exporting or active.any()):
        paths.append(
            _Path(nothing.to(residual.dtype), nothing[:, None].repeat(1, 2), nothing, torch.zeros_like(residual))
        )
        fit(len(paths) - 1, active)
        active = paths[-1].gain != 0
        for index in range(len(paths)) if sweeps and len(paths) in (2, 3) else ():
            fit(index, active)
    for _ in range(sweeps):
        several = torch.stack([path.gain != 0 for path in paths]).sum(0) > 1
        for index in range(len(paths)):
            fit(index, several & (paths[index].gain != 0))
    found = zip(*(path[:3] for path in paths), strict=True)
    gain, direction, delay = (torch.stack(field, 1).unflatten(0, received.shape[:2]) for field in found)
    u, v = (direction * (gain != 0)[..., None]).unbind(-1)
    return PathChannels(gain, u, v, delay, dictionary.array, subcarriers).strongest(len(paths))
