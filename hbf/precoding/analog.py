"""Analog stages that need no iteration: each returns F as `[S, M, R]`, wired and not yet on a phase grid."""

from collections.abc import Callable

import torch
from torch import Tensor

from hbf.channels.tensors import Channels
from hbf.estimation.dictionary import direction_grid, oversampled
from hbf.link.wiring import connections, wired
from hbf.maths import phase_shifters, phasor, power, principal_vector, steering
from hbf.precoding.digital import fully_digital, ridge_solve
from hbf.precoding.rounding import common_phases, heard_when_rounded
from hbf.settings.system import System

CODEBOOK_OVERSAMPLING = 4
"""Beams for each element along each axis, as in the codebooks of 5G NR."""
ROTATIONS = 8
"""Common phases of a beam that are tried within one step of the phase grid. 16 gave no more, even at 1 bit."""
CHUNK_SAMPLES = 16
"""Samples that are matched against the whole codebook at once, to bound the memory."""


def on_phase_grid(analog: Tensor, system: System) -> Tensor:
    """Round each beam f of `[S, M, R]` to q = round(exp(j c) f) on the system's grid of phases, if it has one.

    The common phase c is free, so it is the one of `ROTATIONS` that keeps the most gain |q^H f|.
    """
    bits = system.phase_bits
    if bits is None:
        return analog
    turns = common_phases(bits, ROTATIONS, analog.device)
    phase = analog.mT.angle()
    best = heard_when_rounded(phase, analog.mT[..., None, :], bits, turns).argmax(-2)
    return wired(phase_shifters(phase + turns[best], bits).mT, system)


def _outside(analog: Tensor, rows: Tensor) -> Tensor:
    """Return `rows` (`[S, X, M]`) less their projection on the columns of `analog` (`[S, M, R]`)."""
    return rows - (analog @ ridge_solve(analog.mH @ analog, analog.mH @ rows.mT)).mT


def _user_by_user(channels: Channels, system: System, beams_for: Callable[[Tensor], Tensor]) -> Tensor:
    """Return F in which chain r serves user r mod K, with what the earlier chains leave of it on its own antennas.

    `beams_for` maps the `covariance_root` of J users, `[S, J, X, M]`, to their beams `[S, M, J]`.
    """
    roots = left = channels.covariance_root()
    analog = roots.new_zeros(len(roots), system.antennas, 0)
    for joined in connections(system, channels.device).split(system.users, -1):
        if analog.shape[-1]:
            left = _outside(analog, roots.flatten(1, 2)).view(roots.shape)
        analog = torch.cat([analog, joined * beams_for(left[:, : joined.shape[-1]] * joined.T[:, None])], -1)
    return analog


def pca(channels: Channels, system: System) -> Tensor:
    """PCA-HB, one user at a time: f_k has the phases of the top eigenvector of sum_n h_k[n] h_k[n]^H."""
    return _user_by_user(channels, system, lambda roots: phasor(principal_vector(roots).angle()).mT)


def _codebook(array: tuple[int, int], device: torch.device) -> Tensor:
    return steering(direction_grid(oversampled(array, CODEBOOK_OVERSAMPLING), device), array)


def _beam_power(rows: Tensor, codebook: Tensor) -> Tensor:
    """Return sum_x |a_g^H r_x|^2 as `[S, ..., G]` for `rows` of `[S, ..., X, M]`, a few samples at a time."""
    return torch.cat([power(part @ codebook.mH).sum(-2) for part in rows.split(CHUNK_SAMPLES)])


def two_stage(channels: Channels, system: System) -> Tensor:
    """TS-HB: repeatedly give the largest sum_n |h_k[n]^H a_g|^2 its beam, then strike out that user and that beam.

    Sub-arrays share no antennas, so each takes its own best beam.
    """
    codebook = _codebook(system.array, channels.device)

    def beams_for(roots: Tensor) -> Tensor:
        scores = _beam_power(roots, codebook)
        return codebook[_assign(scores) if system.connection == "full" else scores.argmax(-1)].mT

    return _user_by_user(channels, system, beams_for)


def _assign(scores: Tensor) -> Tensor:
    """Return the beam `[S, K]` of each user, taken greedily from `scores` (`[S, K, G]`), which it overwrites."""
    samples, users, beams = scores.shape
    rows = torch.arange(samples, device=scores.device)
    chosen = scores.new_zeros(samples, users, dtype=torch.long)
    for _ in range(users):
        best = scores.flatten(1).argmax(-1)
        user, beam = best // beams, best % beams
        chosen[rows, user] = beam
        # A taken beam ranks above a served user, so users share a beam only when none is left.
        scores[rows, :, beam] = -1
        scores[rows, user] = -2
    return chosen


def digital_target(channels: Channels, noise: Tensor) -> Tensor:
    """Return the N K fully digital RZF beams as `[S, N K, M]`, each of norm 1 so that every user counts alike."""
    beams = fully_digital(channels, noise).digital.mT.flatten(1, 2)
    return beams / beams.norm(dim=-1, keepdim=True).clamp_min(1e-20)


def spatially_sparse(channels: Channels, noise: Tensor, system: System) -> Tensor:
    """SS-HB: choose R steering vectors by orthogonal matching pursuit on the fully digital precoder T.

    Each step adds the a_g with the largest sum_n ||a_g^H E[n]||^2 on its chain's antennas. The residual E[n] is T[n]
    less its projection on the beams so far, scaled to ||E[n]||_F = 1.
    """
    codebook = _codebook(system.array, channels.device)
    residual = target = digital_target(channels, noise)
    chosen: list[Tensor] = []
    for joined in connections(system, channels.device).T:
        chosen.append(joined * codebook[_beam_power(joined * residual, codebook).argmax(-1)])
        analog = torch.stack(chosen, -1)
        by_subcarrier = _outside(analog, target).reshape(len(target), system.subcarriers, -1)
        residual = (by_subcarrier / by_subcarrier.norm(dim=-1, keepdim=True).clamp_min(1e-20)).reshape(target.shape)
    return analog
