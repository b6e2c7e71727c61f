"""The cells are fitted to true taps, by hard expectation-maximisation of a mixture of Gaussians."""

import torch
from torch import Tensor

from hbf.maths import power
from hbf.networks.equivariant.subspaces.estimator import RANK
from hbf.networks.equivariant.subspaces.vectors import covariance_root, unit_power

ROUNDS = 6
SHARED_RANK = 8
"""While the cells are found, one that holds whole users has this many eigenvectors, and one of single taps has one."""
FLOOR = 0.3
"""While the cells are found, each has this variance along every axis, where a member has the power M in all."""
PRIOR_MEMBERS = 0.5
"""Each cell also holds this many members with the covariance of all, so that an empty cell has one too."""
SHRINKAGE = 0.02
"""This share of the covariance of all is added to each finished cell, for users unlike those it was fitted to."""
CHUNK = 1024
"""This many members are compared with all cells at once."""


def members_by_cell(members: Tensor, cell: Tensor, cells: int) -> list[Tensor]:
    """Return for each of the `cells` those `members` (`[X, ...]`) that `cell` (`[X]`) puts in it."""
    cell = cell.cpu()
    counts = torch.bincount(cell, minlength=cells).tolist()
    order = cell.argsort(stable=True).to(members.device)
    return list(members[order].split(counts))


def fit_cells(taps: Tensor, cells: int, shared: bool, generator: torch.Generator) -> Tensor:
    """Return `[cells, RANK, M]` roots of the cells' covariances, strongest first, for true `taps` of `[X, T, M]`.

    A member of a cell is a user with all its taps if they are `shared`, and otherwise a single tap.
    """
    members = taps if shared else taps.flatten(0, 1)[:, None]
    members = unit_power(members.flatten(1)).view_as(members) * members.shape[1] ** -0.5
    everyone = covariance_root(members.flatten(0, 1), 4 * RANK) * len(members) ** -0.5
    first = torch.randint(len(members), (cells,), generator=generator).to(taps.device)
    roots = unit_power(members[first, :1])
    for done in range(1, ROUNDS + 1):
        groups = members_by_cell(members, _likeliest_cells(members, roots), cells)
        if done == ROUNDS:
            rank, shrinkage = RANK, SHRINKAGE
        else:  # a rank that grows slowly keeps a few wide cells from taking all members
            rank, shrinkage = min(2 * done, SHARED_RANK if shared else 1), 0.0
        roots = torch.stack([_root_of(group, everyone, rank, shrinkage) for group in groups])
    return roots


def _root_of(group: Tensor, everyone: Tensor, rank: int, shrinkage: float) -> Tensor:
    """Return the `[rank, M]` root of the covariance of a `group` of members, drawn towards that of `everyone`."""
    count = len(group) + PRIOR_MEMBERS
    own = group.flatten(0, 1) * count**-0.5
    prior = everyone * (PRIOR_MEMBERS / count + shrinkage) ** 0.5
    return covariance_root(torch.cat([own, prior]), rank)


def _likeliest_cells(members: Tensor, roots: Tensor) -> Tensor:
    """Return the cell under which each of `[X, T, M]` members is likeliest, for orthogonal `roots` g of `[C, R, M]`.

    With v = ||g||^2, the log-likelihood is sum_r (sum_t |g^H h|^2 / (FLOOR (v + FLOOR)) - ln(1 + v / FLOOR)).
    """
    variance = power(roots).sum(-1)
    matched = (roots * (FLOOR * (variance + FLOOR)).rsqrt()[..., None]).flatten(0, 1)
    volume = (variance / FLOOR).log1p().sum(-1)
    cells = []
    for chunk in members.split(CHUNK):
        fit = power(chunk @ matched.mH).sum(1).unflatten(-1, variance.shape).sum(-1)
        cells.append((fit - volume).argmax(-1))
    return torch.cat(cells)
