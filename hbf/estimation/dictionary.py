"""Steering vectors on a grid, as a set of pilots sees them."""

import math

import numpy as np
import torch
from torch import Tensor

from hbf.link.link import noise_factor
from hbf.maths import ARGMAX_BLOCK, argmax, centred_indices, in_cached_parts, power, steering
from hbf.settings.system import System

OVERSAMPLING = 8
"""Directions for each element along each axis. Chosen by hand; docs/baselines.md gives the cost of 2."""


def direction_grid(sides: tuple[int, ...], device: torch.device) -> Tensor:
    """Return `[G, 2]` values (u, v) of a uniform grid with `sides` points, without those far outside u^2 + v^2 <= 1."""
    # In NumPy, so that torch.export sees a constant.
    axes = [(np.arange(side) - side // 2) * (2 / side) for side in sides]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)
    return torch.tensor(grid[np.hypot(*grid.T) <= 1 + 1 / max(sides)], dtype=torch.float32, device=device)


def oversampled(array: tuple[int, int], factor: int) -> tuple[int, ...]:
    """Return the sides of a grid with `factor` points for each element. An axis of one element has one point."""
    return tuple(side * factor if side > 1 else 1 for side in array)


def whiten(pilots: Tensor, system: System) -> tuple[Tensor, Tensor]:
    """Return T (`[U, U]`) such that T y has white noise, and the sensing matrix T W (`[U, M]`).

    W = pilots / sqrt(M). In FDD T = I, and in TDD T = C^-1 for the C of `noise_factor`.
    """
    combiner = pilots / math.sqrt(system.antennas)
    whitener = torch.eye(len(pilots), dtype=pilots.dtype, device=pilots.device)
    if system.duplex == "tdd":
        whitener = torch.linalg.solve_triangular(noise_factor(combiner, system.chains), whitener, upper=False)
    return whitener, whitener @ combiner


def _grid_sides(array: tuple[int, int], grid: int | None) -> tuple[int, ...]:
    return oversampled(array, OVERSAMPLING) if grid is None else tuple(grid if side > 1 else 1 for side in array)


def atoms_near(directions: Tensor, array: tuple[int, int], grid: int | None = None) -> Tensor:
    """Return which `[G]` atoms of a `Dictionary` are in or beside a cell that holds one of `[X, 2]` directions."""
    sides = _grid_sides(array, grid)
    counts = torch.tensor(sides, device=directions.device)

    def cells(of: Tensor) -> tuple[Tensor, ...]:
        return ((of * counts / 2).round().long() % counts).unbind(-1)

    occupied = torch.zeros(sides, dtype=torch.bool, device=directions.device)
    occupied[cells(directions)] = True
    for axis in (0, 1):
        occupied = occupied | occupied.roll(1, axis) | occupied.roll(-1, axis)
    return occupied[cells(direction_grid(sides, directions.device))]


class Dictionary:
    """The atoms phi_g = sensing @ a(u_g, v_g) of G directions."""

    def __init__(
        self, sensing: Tensor, array: tuple[int, int], grid: int | None = None, allowed: Tensor | None = None
    ) -> None:
        """`grid` is the number of directions along each axis; None is 8 for each element.

        An atom that is not `allowed` (`[G]`; None allows all) correlates with nothing.
        """
        self.sensing = sensing
        self.array = array
        sides = _grid_sides(array, grid)
        self.step = 2 / torch.tensor(sides, device=sensing.device)
        self.slopes = 1j * centred_indices(array, sensing.device)
        """`[2, M]`, the factors that turn a steering vector into its derivatives by u and v, about the centre."""
        self.directions = direction_grid(sides, sensing.device)
        self.atoms = self.response(self.directions)
        self.norms = power(self.atoms).sum(-1).sqrt().clamp_min(1e-6)
        unit = self.atoms / self.norms[:, None]
        if allowed is not None:
            unit = unit * allowed[:, None]
        unit = torch.nn.functional.pad(unit, (0, 0, 0, -len(unit) % ARGMAX_BLOCK))  # atoms that correlate with nothing
        # phi^H y as two real products, for the real and imaginary parts of y side by side.
        self._real = torch.cat([unit.real, unit.imag], -1).T
        self._imag = torch.cat([-unit.imag, unit.real], -1).T

    @classmethod
    def of_every_antenna(cls, array: tuple[int, int], device: torch.device, grid: int | None = None) -> "Dictionary":
        """Return the dictionary that explains channels themselves: its atoms are the steering vectors."""
        return cls(torch.eye(math.prod(array), dtype=torch.complex64, device=device), array, grid)

    def response(self, directions: Tensor) -> Tensor:
        """Return the `[..., U]` atoms of any `[..., 2]` directions."""
        return steering(directions, self.array) @ self.sensing.T

    def correlation(self, y: Tensor) -> Tensor:
        """Return |phi_g^H y|^2 / ||phi_g||^2 as `[..., G]` for `y` of `[..., U]`."""
        return self._padded_correlation(y)[..., : len(self.atoms)]

    def _padded_correlation(self, y: Tensor) -> Tensor:
        stacked = torch.cat([y.real, y.imag], -1)
        imag = stacked @ self._imag
        return (stacked @ self._real).square_().addcmul_(imag, imag)

    def best_atom(self, y: Tensor) -> Tensor:
        """Return the index `[X]` of the largest `correlation` for `y` of `[X, U]`."""
        return in_cached_parts(lambda part: argmax(self._padded_correlation(part)), y, len(self.atoms))
