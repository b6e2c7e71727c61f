"""A new network starts from cells, pilots and a code that are fitted to training channels without the rate."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from hbf.channels.tensors import Channels
from hbf.estimation.descent import descend
from hbf.link.link import Link
from hbf.link.wiring import wired_pilots
from hbf.maths import aimed_rounding, phase_shifters, power
from hbf.networks.base import Network, Pilots
from hbf.networks.delays import SILENCE
from hbf.networks.equivariant.subspaces.cells import CHUNK, fit_cells
from hbf.networks.equivariant.subspaces.code import Code
from hbf.networks.equivariant.subspaces.estimator import Estimate, Estimator, Form, orthonormal_filters
from hbf.networks.equivariant.subspaces.fit_code import fit_code
from hbf.networks.equivariant.subspaces.vectors import as_real, unit_power
from hbf.seeds import stream

BATCH = 256
"""This many samples are made dense at once."""
WHOLE_TAPS = 6
"""This many orthonormal taps stand for a user's whole channel."""
USERS_PER_CELL = 2
"""A site has at most one cell for this many distinct users. With more cells, the fit learns its users by heart."""
PROBES = 4
SAME_USER = 0.01
"""Users who hear all the `PROBES` with the same power, to within this share, count as one."""
PILOT_STEPS = 250
PILOT_BATCH = 192
PILOT_RATE = 0.25
"""Adam's first step on the pilots is in radians, and falls linearly to 0."""
ESTIMATOR_PACE = 0.16
"""The logarithms of the estimator's trust and ridge take steps of this share of the pilots'."""
MISS_FLOOR = 0.02
"""The pilots gain little by missing less than this share of a user's power."""


class Users(NamedTuple):
    """It holds X users of the training channels."""

    taps: Tensor
    """The true taps that the estimator would take are `[X, T, M]`."""
    whole: Tensor
    """The outer products of these `[X, WHOLE_TAPS, M]` taps sum to nearly all of a user's covariance."""
    noise: Tensor
    """The variance of the noise in a received tap is `[X]`."""


def forms_to_try(channels: Channels, cell_bits: int) -> list[Form]:
    """Return a form with a cell for each tap, and one with a shared cell, of at most 2^`cell_bits` cells."""
    supported = math.floor(math.log2(max(2, _distinct_users(channels) / USERS_PER_CELL)))
    cell_bits = min(cell_bits, supported)
    # A shared cell is wider and has more to be fitted, so there are half as many.
    return [Form(shared=False, cell_bits=cell_bits), Form(shared=True, cell_bits=max(1, cell_bits - 1))]


def _distinct_users(channels: Channels) -> int:
    """Return about how many users differ in more than a common phase and delay. An imported site repeats its few.

    Users are told apart by the power with which they hear a few random beams.
    """
    antennas = channels.shape[-1]
    beams = torch.randn(PROBES, antennas, dtype=torch.complex64, generator=stream("probes")).to(channels.device)
    heard = [power(batch.project(beams)).mean(-2).flatten(0, 1).cpu() for batch in channels.split(BATCH)]
    signatures = ((torch.cat(heard) + SILENCE).log() / SAME_USER).round()
    return len(signatures.unique(dim=0))


@torch.no_grad()
def fit(network: Network, code: Code, channels: Channels, form: Form, generator: torch.Generator) -> None:
    """Fit the pilots of `network` and its `code` to `channels`, in the given `form`."""
    estimator = code.estimator
    estimator.set_form(form)
    users = _users(network, estimator, channels, generator)
    roots = fit_cells(users.taps, 2**form.cell_bits, form.shared, generator)
    estimator.roots[: len(roots)] = as_real(roots)
    code.reference[: len(roots)] = as_real(unit_power(roots[:, 0]))
    _design_pilots(network.pilots, estimator, users, generator)

    pilots = network.pilots()
    received = _received(users.taps, users.noise, pilots, generator)
    estimates = [estimator.strongest(chunk, pilots) for chunk in received.split(CHUNK)]
    responses, cells = zip(*estimates, strict=True)
    estimate = Estimate(torch.cat(responses), torch.cat(cells))
    fit_code(code, estimate, roots, users.whole)


def _users(network: Network, estimator: Estimator, channels: Channels, generator: torch.Generator) -> Users:
    _, users, subcarriers, _ = channels.shape
    taps, whole, noise = [], [], []
    for batch in channels.split(BATCH):
        h = batch.dense().flatten(0, 1)
        taps.append(estimator.taps_of(h))
        whole.append(orthonormal_filters(h, min(WHOLE_TAPS, subcarriers)) @ h)
        noise.append(Link(network, batch, generator).noise.repeat_interleave(users) / subcarriers)
    return Users(torch.cat(taps), torch.cat(whole), torch.cat(noise))


def _received(taps: Tensor, noise: Tensor, pilots: Tensor, generator: torch.Generator) -> Tensor:
    """Return `[X, T, U]`: true `taps` through the `pilots`, with white `noise` of the variances `[X]`."""
    heard = taps @ pilots.mT * pilots.shape[-1] ** -0.5
    draws = torch.randn(heard.shape, dtype=heard.dtype, generator=generator).to(heard.device)
    return heard + draws * noise.sqrt()[:, None, None]


def _design_pilots(pilots: Pilots, estimator: Estimator, users: Users, generator: torch.Generator) -> None:
    """Descend on the mean of ln(`MISS_FLOOR` + the share of a user's power that lies off its estimated taps).

    The changes of the estimator's trust and ridge are packed behind the phases, and descend with them.
    """
    sizes = [pilots.phase.numel(), len(estimator.log_trust), 1]

    def split(packed: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        phase, trust, ridge = packed.split(sizes)
        weights = {
            "log_trust": estimator.log_trust.detach() + ESTIMATOR_PACE * trust,
            "log_ridge": estimator.log_ridge.detach() + ESTIMATOR_PACE * ridge[0],
        }
        return phase.view_as(pilots.phase), weights

    def loss(packed: Tensor) -> Tensor:
        phase, weights = split(packed)
        sent = wired_pilots(phase_shifters(phase, pilots.bits), pilots.system)
        drawn = torch.randint(len(users.taps), (PILOT_BATCH,), generator=generator).to(phase.device)
        taps = users.taps[drawn]
        received = _received(taps, users.noise[drawn], sent, generator)
        estimated, _ = torch.func.functional_call(estimator, weights, (received, sent))
        found = power((unit_power(estimated).conj() * taps).mean(-1)).sum(-1)
        total = power(taps).mean(-1).sum(-1) + SILENCE
        return (MISS_FLOOR + 1 - found / total).log().mean()

    start = nn.functional.pad(pilots.phase.flatten(), (0, sum(sizes[1:])))
    with aimed_rounding(True):
        phase, weights = split(descend(start, loss, PILOT_STEPS, PILOT_RATE))
    pilots.phase.copy_(phase)
    for name, value in weights.items():
        estimator.get_parameter(name).copy_(value)
