"""These small operations work on complex vectors, and on the real tables that hold them."""

import torch
from torch import Tensor

from hbf.maths import power
from hbf.networks.delays import SILENCE


def as_real(vectors: Tensor) -> Tensor:
    """Return complex `[..., M]` vectors as `[..., 2 M]`, in which real and imaginary parts alternate."""
    return torch.view_as_real(vectors.resolve_conj()).flatten(-2)


def as_complex(parts: Tensor) -> Tensor:
    """Return the complex `[..., M]` vectors that `as_real` turned into `parts`."""
    return torch.view_as_complex(parts.unflatten(-1, (-1, 2)))


def unit_power(vectors: Tensor) -> Tensor:
    """Return `[..., M]` vectors scaled so that their entries have a mean power of 1. A zero vector stays zero."""
    return vectors * (power(vectors).mean(-1, keepdim=True) + SILENCE).rsqrt()


def rows_at(table: Tensor, index: Tensor) -> Tensor:
    """Return `table[index]`, in the way whose gradient a CPU finds fastest."""
    return table.index_select(0, index.flatten()).unflatten(0, index.shape)


def principal_axes(rows: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the `count` largest eigenvalues of sum_x g g^H, and their eigenvectors as the rows of `[count, M]`.

    `rows` holds the vectors g as `[X, M]`, real or complex. Where they span fewer dimensions, the rest is 0.
    """
    if len(rows) < rows.shape[1]:  # the Gram matrix is then the smaller problem
        values, mixtures = torch.linalg.eigh(rows @ rows.mH)
        axes = torch.nn.functional.normalize(mixtures.mH @ rows, dim=-1)
    else:
        values, columns = torch.linalg.eigh(rows.mT @ rows.conj())
        axes = columns.mT
    values, axes = values.flip(0)[:count], axes.flip(0)[:count]
    # Below this an eigenvalue is a rounding error, and its vector is arbitrary.
    is_resolved = values > rows.shape[1] * torch.finfo(values.dtype).eps * values[0]
    missing = count - len(values)
    values = torch.cat([values * is_resolved, values.new_zeros(missing)])
    axes = torch.cat([axes * is_resolved[:, None], axes.new_zeros(missing, axes.shape[1])])
    return values, axes


def covariance_root(rows: Tensor, count: int) -> Tensor:
    """Return the `[count, M]` vectors whose outer products sum most nearly to those of the `[X, M]` `rows`."""
    values, axes = principal_axes(rows, count)
    return axes * values.sqrt()[:, None]
