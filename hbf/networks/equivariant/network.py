"""The equivariant network describes each tap as a plane wave, unless `subspaces` is set.

    each user:  learned pilots -> strongest taps -> a learned cell and three values for each -> B bits (FDD)
    all users:  a response for each tap -> the tap to serve -> analog beams bent from the others -> digital stage

All taps and users share its weights, and a tap's delay and phase change nothing.
"""

from torch import Tensor

from hbf.channels.tensors import Channels
from hbf.errors import InputError
from hbf.link.link import Link
from hbf.link.precoder import Precoder, beam_rate
from hbf.maths import phasor
from hbf.networks.base import Network
from hbf.networks.delays import tap_filters
from hbf.networks.equivariant.beamformer import Beamformer
from hbf.networks.equivariant.encoder import Encoder
from hbf.networks.equivariant.guides import cell_loss, choice_loss, fit_loss, full_snr, true_taps
from hbf.networks.equivariant.report import BitLayout
from hbf.networks.equivariant.serving import Beams
from hbf.settings.network import Equivariant
from hbf.settings.system import System

CELL_WEIGHT = 4.0
"""It weights `cell_loss` against the sum rate. It was tuned, like all below, at B = 32 in the reference setting."""
FIT_WEIGHT = 4.0
CHOICE_WEIGHT = 1.0
LEARNING_RATE_FACTORS = {"table.weight": 30.0, "gates.weight": 10.0, "cells.weight": 3.0, "doubts": 5.0}
"""The keys are ends of parameters' names. A row of a table is seen seldom, and a phase must travel whole radians."""


class EquivariantNetwork(Network):
    """Its encoder is the part `feedback` in FDD. In TDD it runs at the base station, as `estimator`."""

    settings: Equivariant

    def __init__(self, system: System, settings: Equivariant) -> None:
        if settings.subspaces:
            raise InputError(f"'subspaces' needs a network that extends SubspaceNetwork, not {type(self).__name__}")
        super().__init__(system, settings)
        self.taps = settings.reported_taps(system)
        if system.duplex == "fdd":
            self.feedback = Encoder(system, settings)
            self.layout = BitLayout(system.feedback_bits, self.taps, settings.bits_of_cell(system))
        else:
            self.estimator = Encoder(system, settings)
        self.precoder = Beamformer(system, settings)

    def encode(self, received: Tensor, noise: Tensor) -> Tensor:
        report, _ = self.feedback(tap_filters(received, self.taps) @ received, noise[:, None, None])
        return self.layout.pack(report)

    def precode(self, observed: Tensor, noise: Tensor) -> Precoder:
        if self.system.duplex == "fdd":
            report = self.layout.unpack(observed)
        else:
            report, _ = self.estimator(tap_filters(observed, self.taps) @ observed, noise[:, None, None, None])
        belief = self.precoder.decoder(report, noise)
        beams: Beams = self.precoder(belief)
        return beams.as_precoder(self.system.subcarriers)

    def loss(self, link: Link, channels: Channels) -> Tensor:
        """Return the negative mean sum rate, with the gradient of that plus the three terms of `guides`."""
        noise = link.noise
        decoder = self.precoder.decoder
        received = link.sound(self.pilots())
        filters = tap_filters(received, self.taps)
        if self.system.duplex == "fdd":
            report, logits = self.feedback(filters @ received, noise[:, None, None, None])
            report = self.layout.send(report, link)
        else:
            report, logits = self.estimator(filters @ received, noise[:, None, None, None])
        belief = decoder(report, noise)
        beams = self.precoder(belief, explore=True)
        sum_rates = beam_rate(channels, beams.sent(), noise)

        truth = true_taps(channels, filters, noise)
        full = full_snr(truth)
        guides = (
            CELL_WEIGHT * cell_loss(logits, phasor(decoder.table.weight), truth)
            + FIT_WEIGHT * fit_loss(belief.response, truth, full)
            + CHOICE_WEIGHT * choice_loss(beams.log_chance, sum_rates, full)
        )
        # The guides add their gradient and no value, so that the curve of the loss shows the rate alone.
        return (guides - guides.detach()) - sum_rates.mean()

    def learning_rate_factor(self, parameter: str) -> float:
        for end, factor in LEARNING_RATE_FACTORS.items():
            if parameter.endswith(end):
                return factor
        return 1.0
