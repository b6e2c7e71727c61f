"""Reconstructions of the paper's two learned TDD rivals, from their descriptions. No code of theirs is public.

Both learn the analog beams from the first pilots, measure the equivalent channel with the last ones, and solve the
digital stage in closed form.
"""

import math

import torch
from torch import Tensor, nn

from hbf.channels.tensors import Channels
from hbf.estimation.dictionary import direction_grid, oversampled, whiten
from hbf.estimation.sw_omp import least_squares
from hbf.link.link import Link
from hbf.link.precoder import Precoder, full_power
from hbf.link.utility import utility_of
from hbf.maths import phase_shifters, phasor, power, principal_vector, steering
from hbf.networks.base import Network, Pilots
from hbf.networks.layers import dense_layers
from hbf.precoding.digital import gram_of, solve_stage
from hbf.settings.network import TanhQuantizer, TwoPhase, TwoPhaseSensing
from hbf.settings.system import System

BEAMSPACE_OVERSAMPLING = 2
"""Beamspace directions for each antenna, along each axis of the array. Our choice."""
NEAREST_EDGES = (-0.5, 0.5, 1.5)
"""The staircase's edges, in steps from the level below a phase. The settings' least sharpness saturates the rest."""


class _TwoPhaseSensing(Network):
    """In the second phase the combiner is F^H / sqrt(M), so its pilots measure h^H F up to a conjugate and sqrt(M)."""

    def __init__(self, system: System, settings: TwoPhaseSensing) -> None:
        super().__init__(system, settings)
        self.rows = (system.pilots - settings.second_phase) * system.users
        self.pilots = Pilots(system, self.rows)

    def phases(self, received: Tensor) -> Tensor:
        """Map first-phase pilots `[S, K, N, U]` to each user's beam phases `[S, K, M]`."""
        raise NotImplementedError

    def forward(self, link: Link) -> Precoder:
        system = self.system
        symbols = self.settings.second_phase
        analog = phase_shifters(self.phases(link.sound(self.pilots())), system.phase_bits).mT
        measured = link.sound(analog.mH.repeat(1, symbols, 1)).unflatten(-1, (symbols, system.users)).mean(-2)
        effective = math.sqrt(system.antennas) * measured.conj().transpose(1, 2)
        digital = solve_stage(self.settings.digital, effective, gram_of(analog), link.noise)
        return full_power(Precoder(analog, digital.to(analog.dtype)))


def _own_gain(channels: Channels, beams: Tensor) -> Tensor:
    """Return |h_k[n]^H f_k|^2 as `[S, N, K]` for `beams` of `[S, K, M]`."""
    return power(channels.effective(beams.mT).diagonal(dim1=-2, dim2=-1))


class TwoPhaseNetwork(_TwoPhaseSensing):
    """Attiah, Sohrabi and Yu (2022): one dense network for every user, trained on the rate without interference."""

    def __init__(self, system: System, settings: TwoPhase) -> None:
        super().__init__(system, settings)
        widths = [2 * self.rows * system.subcarriers, *map(settings.scaled, settings.hidden)]
        self.precoder = nn.Sequential(
            dense_layers(*widths, activation=nn.ReLU), nn.Linear(widths[-1], 2 * system.antennas)
        )

    def phases(self, received: Tensor) -> Tensor:
        # The original's pooling of subcarriers is unknown. Referring each user's pilots to their strongest
        # direction and phase spares the network from learning that delay and phase do not matter.
        principal = principal_vector(received)
        reference = (received * principal[..., None, :].conj()).sum(-1, keepdim=True) * principal[..., None, :1].conj()
        aligned = received * torch.sgn(reference).conj()
        real, imag = self.precoder(torch.view_as_real(aligned).flatten(2)).float().chunk(2, -1)
        return torch.atan2(imag, real)

    def loss(self, link: Link, channels: Channels) -> Tensor:
        """Return -mean sum_k log2(1 + |h_k^H f_k|^2 / (M K sigma^2)). It has no interference for a ramp to weigh."""
        system = self.system
        beams = phase_shifters(self.phases(link.sound(self.pilots())), system.phase_bits)
        snr = _own_gain(channels, beams) / (system.antennas * system.users * link.noise[:, None, None])
        return -utility_of(torch.log2(1 + snr)).mean()


def tanh_staircase(phase: Tensor, bits: int, sharpness: float) -> Tensor:
    """Return d sum_i (1 + tanh(sharpness (phase / d - i + 1/2))) / 2, a smooth rounding to steps d = 2 pi / 2^bits."""
    step = 2 * math.pi / 2**bits
    position = phase / step
    below = position.floor()
    climbed = sum(((sharpness * (position - below - edge)).tanh() + 1) / 2 for edge in NEAREST_EDGES)
    return step * (below - 1 + climbed)


class TanhQuantizerNetwork(_TwoPhaseSensing):
    """Ma, Qi, Zhang and Cheng (2020): predict beamspace amplitudes, rebuild the channel, then map it to phases.

    It trains through `tanh_staircase` and rounds only when it is scored, the mismatch that the paper criticises.
    """

    codebook: Tensor

    def __init__(self, system: System, settings: TanhQuantizer) -> None:
        super().__init__(system, settings)
        grid = direction_grid(oversampled(system.array, BEAMSPACE_OVERSAMPLING), torch.device("cpu"))
        self.register_buffer("codebook", steering(grid, system.array), persistent=False)
        hidden = settings.scaled(settings.hidden)
        maps = settings.scaled(settings.maps)
        antennas = system.antennas
        self.beamspace = nn.Sequential(
            dense_layers(len(grid), hidden, hidden, activation=nn.ReLU), nn.Linear(hidden, len(grid))
        )
        self.precoder = nn.Sequential(
            *(nn.Conv1d(2, maps, 3, padding=1), nn.ReLU(), nn.Flatten()),
            *(dense_layers(maps * antennas, hidden, activation=nn.ReLU), nn.Linear(hidden, antennas)),
        )

    def _predict(self, received: Tensor) -> tuple[Tensor, Tensor]:
        """Return the beamspace amplitudes `[S, K, G]` and the phases `[S, K, M]`.

        The first network sees sqrt(phi^H C phi) / ||phi|| for each atom phi, with C the covariance of the whitened
        pilots. The channel is fitted on its strongest outputs, and the second network corrects that fit's phases.
        """
        whitener, sensing = whiten(self.pilots(), self.system)
        received = received @ whitener.T
        atoms = self.codebook @ sensing.T
        covariance = received.mT @ received.conj() / received.shape[2]
        correlation = ((atoms.conj() @ covariance) * atoms).real.sum(-1) / power(atoms).sum(-1).clamp_min(1e-6)
        amplitudes = self.beamspace((correlation.clamp_min(0) + 1e-9).sqrt()).float()
        with torch.no_grad():
            support = amplitudes.topk(min(self.settings.beams, self.rows, len(atoms))).indices
            beam = principal_vector(least_squares(atoms[support], received) @ self.codebook[support])
            start = beam.angle() - beam[..., :1].angle()
        correction = self.precoder(torch.stack([start.cos(), start.sin()], -2).flatten(0, 1))
        return amplitudes, start + correction.float().view(start.shape)

    def phases(self, received: Tensor) -> Tensor:
        return self._predict(received)[1]

    def loss(self, link: Link, channels: Channels) -> Tensor:
        """Return mean ||amplitudes - truth||^2 - mean |h_k^H f_k| / M, with truth = rms_n |a^H h[n]| / M for each a.

        It has no interference for a ramp to weigh, and a utility takes the users' |h_k^H f_k| / M for their rates.
        """
        system = self.system
        amplitudes, phases = self._predict(link.sound(self.pilots()))
        if system.phase_bits is not None:
            phases = tanh_staircase(phases, system.phase_bits, self.settings.sharpness)
        beamspace_energy = power(channels.covariance_root() @ self.codebook.mH).sum(-2)
        truth = (beamspace_energy / system.subcarriers).sqrt() / system.antennas
        amplitude = (_own_gain(channels, phasor(phases)) + 1e-9).sqrt() / system.antennas
        gain = utility_of(amplitude).mean() / system.users
        return (amplitudes - truth).square().sum(-1).mean() - gain
