"""The tables of a `Code` are fitted in closed form to the estimates of training users."""

import torch
from torch import Tensor

from hbf.maths import power
from hbf.networks.equivariant.subspaces.cells import CHUNK, members_by_cell
from hbf.networks.equivariant.subspaces.code import AXES, DOUBTS, Code, log_power_of
from hbf.networks.equivariant.subspaces.estimator import Estimate
from hbf.networks.equivariant.subspaces.vectors import as_complex, as_real, covariance_root, principal_axes, unit_power

PRIOR_RESPONSES = 3.0
"""A cell's axes are fitted as if this many more responses had been drawn from its Gaussian."""
PRIOR_MEAN = 0.1
"""A cell's mean is fitted as if this many more responses were its reference."""
LEAST_SPREAD = 0.01
POWER_EXPONENT = 0.75
"""A response's values matter in proportion to this power of its strength. It was tuned on CDL-C and sparse paths."""
POWER_IMPORTANCE = 0.57
"""An error of 1 in the logarithm of a power matters as much as one of this size in a coordinate."""
FLATNESSES = (0.0, 0.5, 1.0)
"""The one that misses least of the first `JUDGED_USERS` is taken."""
JUDGED_USERS = 2048
SPAN_RIDGE = 0.008
"""It bounds the least-squares fit by two responses that nearly coincide."""


def fit_code(code: Code, estimate: Estimate, roots: Tensor, whole: Tensor) -> None:
    """Fit `code` to the `estimate` of X users, whose true taps are `whole` (`[X, R, M]`).

    `roots` holds those of the covariances of the C cells in use, as `[C, RANK, M]`.
    """
    log_power = log_power_of(estimate.response)
    code.power_mean.copy_(log_power.mean(0))
    code.power_spread.copy_(log_power.std(0, correction=0) + LEAST_SPREAD)
    strength = log_power.exp().mean(0)
    # The estimate of a weak response is mostly noise, and counts less.
    weights = (log_power.exp() / strength).clamp_max(1)
    of_modulus, of_phase = _fit_axes(code, estimate, weights, roots)

    def flatten(flatness: float) -> None:
        """Give the bits to the values that matter most, where flattening repairs part of an error in modulus."""
        code.flatness.fill_(flatness)
        spreads = (of_phase + (1 - flatness) ** 2 * of_modulus + LEAST_SPREAD**2).sqrt()
        spreads = torch.cat([spreads, POWER_IMPORTANCE * code.power_spread[:, None]], 1)
        if code.layout is not None:
            code.layout.arrange(code.estimator.form, (spreads * strength[:, None] ** POWER_EXPONENT).log2())

    whole = whole * (-log_power.logsumexp(-1) / 2).exp()[:, None, None]
    judged = Estimate(estimate.response[:JUDGED_USERS], estimate.cell[:JUDGED_USERS])
    missed_power = {}
    for flatness in FLATNESSES:
        flatten(flatness)
        missed_power[flatness] = float(power(_missed(code, judged, whole[:JUDGED_USERS])).sum().cpu())
    flatten(min(FLATNESSES, key=missed_power.__getitem__))
    _fit_doubts(code, _missed(code, estimate, whole), estimate.cell, len(roots))


def _fit_axes(code: Code, estimate: Estimate, weights: Tensor, roots: Tensor) -> tuple[Tensor, Tensor]:
    """Fit each cell's mean, axes and spreads to the responses in it, which have the `[X, T]` `weights`.

    Return the mean variance along each axis as `[T, AXES]`, in two parts: what changes the moduli of the mean's
    entries, and what changes their phases.
    """
    aligned = code.aligned(estimate)
    of_modulus, of_phase = aligned.new_zeros(2, aligned.shape[1], AXES)
    for tap, cell_of_user in enumerate(estimate.cell.unbind(1)):
        responses_by_cell = members_by_cell(aligned[:, tap], cell_of_user, len(roots))
        weights_by_cell = members_by_cell(weights[:, tap, None], cell_of_user, len(roots))
        total_weight = weights[:, tap].sum()
        for cell, (responses, weight) in enumerate(zip(responses_by_cell, weights_by_cell, strict=True)):
            mean, variance, axes = _axes_of(responses, weight, code.reference[cell], roots[cell])
            row = tap * code.cells + cell
            code.mean[row] = mean
            code.axes[row] = axes
            code.spread[row] = (variance + LEAST_SPREAD**2).sqrt()
            relative = as_complex(axes) * as_complex(mean).sgn().conj()
            weighted = variance * (weight.sum() / total_weight)
            of_modulus[tap] += weighted * relative.real.square().sum(-1)
            of_phase[tap] += weighted * relative.imag.square().sum(-1)
    return of_modulus, of_phase


def _axes_of(responses: Tensor, weight: Tensor, reference: Tensor, root: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the mean, the `AXES` largest variances and their axes, for a cell's aligned `responses` of `[X, 2 M]`.

    `weight` is `[X, 1]`. The cell's `reference` and the `root` of its covariance stand in where responses are few.
    """
    mean = ((weight * responses).sum(0) + PRIOR_MEAN * reference) / (weight.sum() + PRIOR_MEAN)
    weaker = root[1:] * (PRIOR_RESPONSES / 2) ** 0.5
    rows = torch.cat([(responses - mean) * weight.sqrt(), as_real(weaker), as_real(1j * weaker)])
    variance, axes = principal_axes(rows * (weight.sum() + PRIOR_RESPONSES).rsqrt(), AXES)
    return mean, variance, axes


def _fit_doubts(code: Code, missed: Tensor, cell_of_tap: Tensor, cells: int) -> None:
    """Fit each cell's doubts to the `[X, R, M]` taps that its users' reports `missed`. `cell_of_tap` is `[X, T]`.

    The doubts of each tap are fitted to what those of the taps before it leave.
    """
    for tap, cell_of_user in enumerate(cell_of_tap.unbind(1)):
        everyone = covariance_root(missed.flatten(0, 1), 4 * DOUBTS) * len(missed) ** -0.5
        doubts = code.doubts[tap * code.cells :]
        for cell, group in enumerate(members_by_cell(missed, cell_of_user, cells)):
            rows = torch.cat([group.flatten(0, 1), everyone]) * (len(group) + 1) ** -0.5
            doubts[cell] = as_real(covariance_root(rows, DOUBTS))
        missed = _outside(missed, unit_power(as_complex(doubts[cell_of_user])))


def _missed(code: Code, estimate: Estimate, whole: Tensor) -> Tensor:
    """Return the part of the users' `whole` taps that lies outside the responses that the station would decode."""
    decoded = []
    for response, cell in zip(estimate.response.split(CHUNK), estimate.cell.split(CHUNK), strict=True):
        report = code.describe(Estimate(response, cell))
        if code.layout is not None:
            report = code.layout.unpack(code.layout.pack(report))
        decoded.append(code.decode(report).response)
    return _outside(whole, torch.cat(decoded))


def _outside(rows: Tensor, span: Tensor) -> Tensor:
    """Return `[X, R, M]` `rows` less their least-squares fit by the `[X, V, M]` vectors of unit power in `span`."""
    _, count, antennas = span.shape
    gram = span @ span.mH + SPAN_RIDGE * antennas * torch.eye(count, device=span.device)
    return rows - (rows @ span.mH) @ torch.linalg.inv_ex(gram).inverse @ span
