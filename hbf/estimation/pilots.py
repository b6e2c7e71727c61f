"""Fixed pilots: random, or designed so that no two directions look alike. The constants were chosen by hand."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from hbf.estimation.descent import descend
from hbf.estimation.dictionary import whiten
from hbf.link.wiring import wired_pilots
from hbf.maths import direction_cosines, phase_shifters, power, steering
from hbf.seeds import stream
from hbf.settings.system import System

DESIGN_STEPS = 400
DESIGN_DIRECTIONS = 256
"""Drawn afresh for each step."""
DESIGN_LEARNING_RATE = 0.3
"""Adam's first step, in radians, which falls linearly to 0."""
MIN_GAIN_LOSS = 1e-3
"""Gives a direction a risk even against itself, which keeps the logarithm finite."""
ENERGY_FLOOR = 0.05
"""Bounds the risk of two atoms that look the same. An atom of random pilots has a mean energy of U."""


def random_phases(system: System, seed: int = 0) -> Tensor:
    """Return `[U, M]` uniform phases, the same on every call with one `seed`."""
    # Stored results rest on the name of the stream of seed 0.
    generator = stream("pilots", seed) if seed else stream("pilots")
    return 2 * math.pi * torch.rand(system.measurements, system.antennas, generator=generator)


def pilots_of(phases: Tensor, system: System) -> Tensor:
    """Return the `[U, M]` pilots that the system's phase shifters make of `phases`, in radians."""
    return wired_pilots(phase_shifters(phases, system.phase_bits), system)


def confusion(pilots: Tensor, directions: Tensor, system: System) -> Tensor:
    """Return a scalar that is large when `pilots` give distant ones of the `[G, 2]` directions similar or weak atoms.

    The risk of taking direction g for g' is the share of beam gain that is lost, over the energy of g's atom phi
    that the other atom cannot explain:

        risk(g, g') = (1 - |a^H a'|^2 / M^2) / (||phi||^2 - |phi^H phi'|^2 / ||phi'||^2 + ENERGY_FLOOR).

    The result is mean_g ln (mean_g' risk^4)^(1/4), in which the fourth power stresses each direction's worst pairs.
    `pilots` is `[U, M]`, from `pilots_of`.
    """
    beams = steering(directions, system.array)
    gain_loss = (1 - power(beams.conj() @ beams.T) / system.antennas**2).clamp_min(MIN_GAIN_LOSS)
    _, sensing = whiten(pilots, system)
    atoms = beams @ sensing.T
    energy = power(atoms).sum(-1) + 1e-6
    unexplained = (energy[:, None] - power(atoms.conj() @ atoms.T) / energy).clamp_min(0)
    risk = gain_loss / (unexplained + ENERGY_FLOOR)
    return risk.square().square().mean(-1).log().mean() / 4


def designed_phases(system: System, seed: int = 0) -> Tensor:
    """Return `[U, M]` phases that minimise `confusion` over the paper's law of directions.

    Gradient descent starts from the `random_phases` of `seed`.
    """
    # Systems that differ only in what the design does not read share it.
    shape = system.model_dump(include={"duplex", "array", "pilots", "phase_bits"})
    if system.duplex == "tdd":
        shape |= {"rf_chains": system.chains, "connection": system.connection}
    return _design(System(**shape, users=1), seed).clone()


def phases_designed_for(directions: Tensor, system: System, seed: int = 0) -> Tensor:
    """Return `designed_phases` for the law of which `directions` (`[X, 2]`) are samples."""
    samples = directions.cpu()

    def draw(generator: torch.Generator) -> Tensor:
        return samples[torch.randint(len(samples), (DESIGN_DIRECTIONS,), generator=generator)]

    return _descend(system, seed, draw).to(directions.device)


@functools.cache
def _design(system: System, seed: int) -> Tensor:
    return _descend(system, seed, _paper_directions)


def _paper_directions(generator: torch.Generator) -> Tensor:
    theta, phi = math.pi * (torch.rand(2, DESIGN_DIRECTIONS, generator=generator) - 0.5)
    return torch.stack(direction_cosines(theta, phi), -1)


def _descend(system: System, seed: int, draw_directions: Callable[[torch.Generator], Tensor]) -> Tensor:
    generator = stream("pilot design")

    def loss(phases: Tensor) -> Tensor:
        return confusion(pilots_of(phases, system), draw_directions(generator), system)

    return descend(random_phases(system, seed), loss, DESIGN_STEPS, DESIGN_LEARNING_RATE)
