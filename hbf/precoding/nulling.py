"""Analog beams that avoid other users, by changing only their phases.

A beam is f = exp(j phase). The X vectors v_x that it should avoid are scaled so that |v_x^H f|^2 is a cost: M times
the leaked power over the noise, times any weight.
"""

import math

import torch
from torch import Tensor

from hbf.maths import phase_shifters, phasor, power

ROTATIONS = 16
"""Common phases of a beam that are tried within one step of the phase grid. Chosen by hand."""
RELATIVE_RIDGE = 1e-5
"""Share of its diagonal added to J J^T: about 100 fp32 epsilons, so it survives where rounding loses the identity."""


def other_users(users: int, device: torch.device) -> Tensor:
    """Return `[K, K - 1]` indices whose row k is k + 1, ..., k + K - 1, modulo K."""
    return (torch.arange(users, device=device)[:, None] + torch.arange(1, users, device=device)) % users


def nulling_step(phase: Tensor, nulled: Tensor) -> Tensor:
    """Return the Gauss-Newton change d of each beam's phases towards

        min_d ||d||^2 + sum_x |v_x^H exp(j (phase + d))|^2.

    The first term keeps the beam's gain. With r the 2 X real and imaginary parts of v_x^H f, and J (`[2 X, M]`)
    their derivatives by the phases, the linearised problem is min ||d||^2 + ||r + J d||^2, and so

        d = -J^T (I + J J^T)^-1 r.

    Args:
        phase: `[..., M]`, in radians.
        nulled: the vectors v_x, complex `[..., X, M]`.

    Returns:
        d as `[..., M]`, in radians, with gradients to both arguments.
    """
    terms = nulled.conj() * phasor(phase)[..., None, :]
    jacobian = torch.cat([-terms.imag, terms.real], -2)
    leak = terms.sum(-1)
    residual = torch.cat([leak.real, leak.imag], -1)
    with torch.autocast(phase.device.type, enabled=False):
        square = jacobian @ jacobian.mT
        ridge = 1 + RELATIVE_RIDGE * square.diagonal(dim1=-2, dim2=-1)
        solution = torch.linalg.solve_ex(square + ridge.diag_embed(), residual[..., None]).result
    return -(solution * jacobian).sum(-2)


@torch.no_grad()
def best_common_phase(phase: Tensor, nulled: Tensor, bits: int) -> Tensor:
    """Return the phase c to add to all of a beam's phases before they are rounded to `bits`.

    It changes no rate of the exact beam f, but does change the rounded beam q = round(exp(j c) f). Of `ROTATIONS`
    values within one step of the grid, c maximises the ratio of kept gain to noise and leakage,

        |f^H q|^2 / (M + sum_x |v_x^H q|^2).

    Args:
        phase: `[..., M]`, in radians.
        nulled: the vectors v_x, complex `[..., X, M]`. X may be 0.
        bits: B_phase.

    Returns:
        c as `[..., 1]`, in radians, without a gradient.
    """
    antennas = phase.shape[-1]
    candidates = torch.arange(ROTATIONS, device=phase.device) * (2 * math.pi / 2**bits / ROTATIONS)
    rounded = phase_shifters(phase[..., None, :] + candidates[:, None], bits)
    gain = power((rounded * phasor(-phase)[..., None, :]).sum(-1))
    leak = power(rounded @ nulled.mH).sum(-1)
    return candidates[(gain / (antennas + leak)).argmax(-1, keepdim=True)]
