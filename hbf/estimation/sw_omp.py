"""Simultaneous weighted orthogonal matching pursuit (Rodriguez-Fernandez et al., 2018)."""

import torch
from torch import Tensor

from hbf.channels.tensors import DenseChannels, PathChannels
from hbf.estimation.delay_angle import strongest_delay
from hbf.estimation.dictionary import Dictionary
from hbf.maths import delay_ramp, power, steering

CHUNK_VALUES = 2**20
"""Correlations held at once, so that they stay in cache."""
RELATIVE_RIDGE = 1e-5
"""Share of its diagonal added to the atoms' Gram matrix: about 100 fp32 epsilons, which admits equal atoms."""
DELAY_OVERSAMPLING = 16
"""Delays tried for each sample when an atom's gains become a path. Chosen by hand."""


def sw_omp(
    received: Tensor, noise: Tensor, dictionary: Dictionary, max_atoms: int, *, normalize: bool = True
) -> tuple[Tensor, Tensor]:
    """Return the chosen directions `[S, K, L, 2]` and their gains on each subcarrier `[S, K, N, L]`.

    The model is y[n] = sum_l x_l[n] phi_l + noise, with the same atoms phi_l on every subcarrier. Each step adds
    the atom with the largest sum_n |phi^H r[n]| / ||phi|| (without `normalize`, not divided), and refits all x by
    least squares. It stops when the residual r has a mean power of at most sigma^2. It takes at least one atom and
    fewer than U. Unused atoms have gain 0.

    `received` is whitened, `[S, K, N, U]`, and `noise` is sigma^2, `[S]`.
    """
    y = received.flatten(0, 1)
    floor = noise.repeat_interleave(received.shape[1])
    users, subcarriers, observations = y.shape
    atoms = max(1, min(max_atoms, observations - 1))
    support = torch.zeros(users, atoms, dtype=torch.long, device=y.device)
    gains = y.new_zeros(users, subcarriers, atoms)
    active = torch.arange(users, device=y.device)
    residual = y
    chunk = max(1, CHUNK_VALUES // (subcarriers * len(dictionary.atoms)))
    for count in range(1, atoms + 1):
        scores = torch.cat([dictionary.correlation(part).sqrt_().sum(1) for part in residual.split(chunk)])
        support[active, count - 1] = (scores if normalize else scores * dictionary.norms).argmax(-1)
        chosen = dictionary.atoms[support[active, :count]]
        gains[active, :, :count] = least_squares(chosen, y[active])
        residual = y[active] - gains[active, :, :count] @ chosen
        unfinished = power(residual).mean((1, 2)) > floor[active]
        active, residual = active[unfinished], residual[unfinished]
        if not len(active):
            break
    lead = received.shape[:2]
    return dictionary.directions[support[:, :count]].unflatten(0, lead), gains[..., :count].unflatten(0, lead)


def least_squares(atoms: Tensor, y: Tensor) -> Tensor:
    """Return the `[..., N, L]` x that minimises ||y - x atoms||, for `atoms` `[..., L, U]` and `y` `[..., N, U]`."""
    gram = atoms @ atoms.mH
    ridge = RELATIVE_RIDGE * gram.diagonal(dim1=-2, dim2=-1).real + 1e-12
    return torch.linalg.solve(gram + ridge.diag_embed(), y @ atoms.mH, left=False)


def as_channels(directions: Tensor, gains: Tensor, array: tuple[int, int]) -> DenseChannels:
    """Return the estimate h[n] = sum_l x_l[n] a(u_l, v_l) that `sw_omp` describes."""
    return DenseChannels(gains @ steering(directions, array))


def as_paths(directions: Tensor, gains: Tensor, array: tuple[int, int]) -> PathChannels:
    """Return one path for each atom, at the delay that best explains its gains x[n].

    Its gain is mean_n x[n] exp(j 2 pi n delay / N).
    """
    series = gains.mT
    subcarriers = gains.shape[2]
    delay = strongest_delay(series[..., None], DELAY_OVERSAMPLING)
    gain = (series * delay_ramp(delay, subcarriers).conj()).mean(-1)
    return PathChannels(gain, directions[..., 0], directions[..., 1], delay, array, subcarriers)
