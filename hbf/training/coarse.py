"""How the fast recipe trains a network whose phase shifters have B_phase bits.

Gradients follow the exact phases (`aimed_rounding`), the pilots settle on the grid, and a network that knows whom its
beams disturb searches the grid when it is scored (`BeamRounding`).
"""

from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from hbf.channels.tensors import Channels
from hbf.link.wiring import pilot_connections
from hbf.maths import phase_shifters, phasor, power
from hbf.networks.base import Network, Pilots, part_of, was_transferred
from hbf.networks.rounding import BeamRounding

LEARNING_SHARE = 0.5
"""Of the run, in which pilots learn before they are held. The rest lets the network adapt to the last that flipped."""
MAX_HELD_BITS = 3
"""Trained pilots are held from the first step on grids up to this. On finer ones a flip disturbs little."""
FIT_BATCHES = 8
"""The first batches, whose channels say how trained pilots are best put on the grid."""
FIT_SWEEPS = 6
FIT_RIDGE = 0.05
"""Share of its mean diagonal added to the covariance, so that a few channels do not decide alone."""


class CoarsePhases:
    """Decides at which steps a network's pilots learn, and puts them on the grid."""

    def __init__(self, network: Network, frozen: Collection[str]) -> None:
        """The parts named in `frozen` are left as they are."""
        bits = network.system.phase_bits
        assert bits is not None
        modules = [module for name, module in network.named_modules() if part_of(name) not in frozen]
        self._pilots = [module for module in modules if isinstance(module, Pilots) and module.bits is not None]
        self._roundings = [module for module in modules if isinstance(module, BeamRounding)]
        self.holds_from_start = bits <= MAX_HELD_BITS and was_transferred(network, "pilots")

    def pilots_learn(self, step: int, steps: int) -> bool:
        """Return whether the pilots move at `step` of `steps`."""
        return not self.holds_from_start and step < LEARNING_SHARE * steps

    @torch.no_grad()
    def fit_pilots(self, batches: Sequence[Channels]) -> None:
        """Replace trained pilots by those on the grid that hear these channels most alike."""
        covariance = torch.stack([_covariance(batch) for batch in batches]).sum(0).cpu()
        for pilots in self._pilots:
            assert pilots.bits is not None
            # A row cannot move its error to antennas that it does not hear.
            joined = pilot_connections(pilots.system, len(pilots.phase), covariance.device)
            heard_together = joined.T.float() @ joined.float() > 0
            pilots.phase.copy_(closest_on_grid(pilots.phase.cpu(), covariance * heard_together, pilots.bits))

    @torch.no_grad()
    def end_epoch(self, step: int, steps: int) -> None:
        """Switch the search on. Once the pilots are held, store them as they are sent, to serve at any finer grid."""
        for rounding in self._roundings:
            rounding.start_searching()
        if not self.pilots_learn(step, steps):
            for pilots in self._pilots:
                pilots.phase.copy_(phase_shifters(pilots.phase, pilots.bits).angle())


def _covariance(channels: Channels) -> Tensor:
    """Return the `[M, M]` sum over users of sum_n h h^H, each scaled to trace 1 so that weak users count alike."""
    roots = channels.covariance_root()
    rows = (roots * power(roots).sum((-2, -1), keepdim=True).clamp_min(1e-30).rsqrt()).flatten(0, -2)
    return rows.mT @ rows.conj()


def closest_on_grid(phase: Tensor, covariance: Tensor, bits: int) -> Tensor:
    """Return `[U, M]` phases on the grid whose rows q measure most nearly what the rows w = exp(j `phase`) do.

    From plain rounding it lowers E|(q - c w) h|^2 = (q - c w) R (q - c w)^H, entry by entry, where R = E[h h^H] is the
    `[M, M]` `covariance` up to a factor. That moves the rounding error to directions from which little arrives. The
    scale c = q R q^H / Re(w R q^H) is the one that leaves the error uncorrelated with the measurement.
    """
    antennas = len(covariance)
    ridge = FIT_RIDGE * covariance.diagonal().real.mean() + 1e-30
    covariance = (covariance / ridge + torch.eye(antennas)).to(torch.complex128)
    exact = phasor(phase.double())
    rounded = phase_shifters(phase.double(), bits)
    for _ in range(FIT_SWEEPS):
        heard = rounded @ covariance
        scale = (heard * rounded.conj()).real.sum(-1) / (heard * exact.conj()).real.sum(-1).clamp_min(1e-30)
        target = scale[..., None] * exact
        for m in range(antennas):
            best = rounded[..., m] * covariance[m, m] - (rounded - target) @ covariance[:, m]
            rounded[..., m] = phase_shifters(best.angle(), bits)
    return rounded.angle().to(phase.dtype)
