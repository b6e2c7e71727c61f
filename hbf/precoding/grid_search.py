"""A search for the analog precoder on the grid of B_phase, one phase shifter at a time.

A move is judged with the digital stage made anew: by the sum rate of MMSE receivers in the dual uplink, which a
downlink of the same power also reaches. With P the projection on the columns of F, and H scaled by 1 / sqrt(K sigma^2),

    rate = -mean_n sum_k ln MSE_k[n],    MSE[n] = diag (I + H[n] P H[n]^H)^-1.

While one column f moves, let A project away from the others, and T be that inverse without f. With z = H A f,

    MSE_k = T_kk - |(T z)_k|^2 / (f^H A f + z^H T z).

The constants were chosen by hand, on 64 antennas.
"""

import math

import torch
from torch import Tensor

from hbf.channels.tensors import Channels
from hbf.link.wiring import connections, wired
from hbf.maths import phase_shifters, phasor, power
from hbf.precoding.digital import RELATIVE_RIDGE
from hbf.settings.system import System

SWEEPS = {1: (0.2, 0.1, 0.0, 0.0), 2: (0.1, 0.0), 3: (0.0,)}
"""By B_phase, up to `MAX_SEARCHED_BITS`, the allowance a of each sweep over all phase shifters.

A move by d radians is taken even if it loses up to a d^2 / M nats, which leads out of shallow optima.
"""
MIN_ENERGY = 1e-3
"""Added to f^H A f, which is about M, so that a beam that lies in the span of the others counts for nothing."""


def search_phases(analog: Tensor, channels: Channels, noise: Tensor, system: System) -> Tensor:
    """Return F (`[S, M, R]`) after the `SWEEPS` from `analog`, which is on the grid, for `noise` sigma^2 of `[S]`."""
    bits = system.phase_bits
    assert bits is not None
    step = 2 * math.pi / 2**bits
    turns = torch.tensor([step] if bits == 1 else [step, -step], dtype=torch.float64, device=analog.device)
    scale = (system.users * noise).rsqrt()[:, None, None, None]
    rows = (scale * channels.dense().conj().transpose(1, 2)).to(torch.complex128)
    beams = analog.to(torch.complex128)
    antennas_of = [joined.nonzero()[:, 0].tolist() for joined in connections(system, torch.device("cpu")).T]
    for allowance in SWEEPS[bits]:
        for chain, antennas in enumerate(antennas_of):
            beam = _Beam(beams, chain, rows)
            for antenna in antennas:
                beam.turn(antenna, turns, allowance * step**2 / system.antennas)
            beams[..., chain] = beam.entries.T
    return wired(phase_shifters(beams.angle().float(), bits), system)


class _Beam:
    """One column f of F, while the others stand still. Its tensors have the samples last, where a CPU vectorises."""

    def __init__(self, beams: Tensor, chain: int, rows: Tensor) -> None:
        """`beams` is F as `[S, M, R]`, and `rows` is the scaled H as `[S, N, K, M]`."""
        basis = _orthonormal(torch.cat([beams[..., :chain], beams[..., chain + 1 :]], -1))
        within = rows.flatten(1, 2) @ basis
        beyond = rows - (within @ basis.mH).view(rows.shape)
        within = within.unflatten(1, rows.shape[1:3])
        inverse = torch.linalg.inv_ex(torch.eye(rows.shape[2], device=rows.device) + within @ within.mH).inverse
        self.entries = beams[..., chain].T.clone()
        self._errors = inverse.diagonal(dim1=-2, dim2=-1).real.permute(2, 1, 0).contiguous()  # [K, N, S]
        # What each entry of f adds to z and T z, as [M, 2, K, N, S], and to f in the basis, as [M, R - 1, S].
        self._to_heard = torch.stack([beyond, inverse @ beyond]).permute(4, 0, 3, 2, 1).contiguous()
        self._to_shared = basis.conj().permute(1, 2, 0).contiguous()
        self._heard = (self._to_heard * self.entries[:, None, None, None]).sum(0)
        self._shared = (self._to_shared * self.entries[:, None]).sum(0)
        self._energy = power(self.entries).sum(0)
        self._rate = self._rate_of(self._heard, self._shared)

    def _rate_of(self, heard: Tensor, shared: Tensor) -> Tensor:
        """Return the rates `[..., S]` in nats, for `heard` of `[..., 2, K, N, S]` and `shared` of `[..., R - 1, S]`."""
        z, filtered = heard.unbind(-4)
        energy = (self._energy - power(shared).sum(-2)).clamp_min(0) + MIN_ENERGY
        total = energy[..., None, :] + (z.conj() * filtered).real.sum(-3)
        return -(self._errors - power(filtered) / total[..., None, :, :]).log().sum(-3).mean(-2)

    def turn(self, antenna: int, turns: Tensor, allowance: float) -> None:
        """Turn one entry by the best of the `[C]` `turns` (radians), where that loses less than `allowance` nats."""
        changes = (phasor(turns) - 1)[:, None] * self.entries[antenna]
        heard = self._heard.addcmul(changes[:, None, None, None], self._to_heard[antenna])
        shared = self._shared.addcmul(changes[:, None], self._to_shared[antenna])
        rate, best = self._rate_of(heard, shared).max(0)
        is_taken = rate > self._rate - allowance
        change = changes.gather(0, best[None])[0] * is_taken
        self.entries[antenna] += change
        self._heard.addcmul_(change, self._to_heard[antenna])
        self._shared.addcmul_(change, self._to_shared[antenna])
        self._rate = torch.where(is_taken, rate, self._rate)


def _orthonormal(beams: Tensor) -> Tensor:
    """Return `[S, M, X]` orthonormal columns that span `beams`. One that repeats the others gives a column near 0."""
    ridge = RELATIVE_RIDGE * torch.eye(beams.shape[-1], device=beams.device)
    factor = torch.linalg.cholesky_ex(beams.mH @ beams + ridge).L
    basis: Tensor = torch.linalg.solve_triangular(factor.mH, beams, upper=True, left=False)
    return basis
