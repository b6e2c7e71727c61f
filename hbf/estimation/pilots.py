"""Fixed pilots: random, or designed so that no two directions look alike."""

import functools
import math

import torch
from torch import Tensor

from hbf.estimation.dictionary import whiten
from hbf.maths import phase_shifters, power, steering
from hbf.seeds import stream
from hbf.settings.system import System

DESIGN_STEPS = 400


def random_phases(system: System) -> Tensor:
    """Return `[U, M]` uniform phases, the same on every call."""
    return 2 * math.pi * torch.rand(system.measurements, system.antennas, generator=stream("pilots"))


def confusion(pilots: Tensor, directions: Tensor, system: System) -> Tensor:
    """Return a scalar that is large when `pilots` give distant ones of the `[G, 2]` directions similar or weak atoms.

    For a pair, the risk is the share of beam gain lost by confusing them, 1 - |a^H a'|^2 / M^2, over the energy
    that tells them apart, ||phi||^2 (1 - cos^2(phi, phi')). The result is the mean log 4-norm of each one's risks.
    """
    beams = steering(directions, system.array)
    lost = (1 - power(beams.conj() @ beams.T) / system.antennas**2).clamp_min(1e-3)
    atoms = beams @ whiten(pilots, system)[1].T
    energy = power(atoms).sum(-1) + 1e-6
    apart = (energy[:, None] - power(atoms.conj() @ atoms.T) / energy).clamp_min(0)
    return (lost / (apart + 0.05)).square().square().mean(-1).log().mean() / 4


def designed_phases(system: System) -> Tensor:
    """Return `[U, M]` phases that minimise `confusion` over the paper's law of directions, by gradient descent."""
    shape = system.model_dump(include={"duplex", "array", "pilots", "phase_bits"})
    return _design(System(**shape, users=system.users if system.duplex == "tdd" else 1)).clone()


@functools.cache
def _design(system: System) -> Tensor:
    generator = stream("pilot design")
    phases = random_phases(system).requires_grad_()
    optimizer = torch.optim.Adam([phases])
    with torch.enable_grad():
        for step in range(DESIGN_STEPS):
            theta, phi = math.pi * (torch.rand(2, 256, generator=generator) - 0.5)
            directions = torch.stack([theta.sin() * phi.cos(), phi.sin()], -1)
            optimizer.param_groups[0]["lr"] = 0.3 * (1 - step / DESIGN_STEPS)
            optimizer.zero_grad()
            confusion(phase_shifters(phases, system.phase_bits), directions, system).backward()
            optimizer.step()
    return phases.detach()
