"""Networks as a newcomer might write them: an honest one, ways to cheat, and ways to look like a cheat."""

import random

import numpy as np
import torch
from pydantic import Field
from torch import nn

import hbf


class Honest(hbf.Network):
    class Settings(hbf.NetworkSettings):
        hidden: int = Field(16, ge=1)

    def __init__(self, system, settings):
        super().__init__(system, settings)
        inputs = 2 * system.measurements**2
        carried = system.feedback_bits if system.duplex == "fdd" else inputs
        if system.duplex == "fdd":
            self.feedback = nn.Linear(inputs, carried)
        self.precoder = nn.Sequential(
            nn.Linear(carried, settings.hidden), nn.SiLU(), nn.Linear(settings.hidden, system.antennas)
        )

    def features(self, received):
        return torch.view_as_real(received.mH @ received / received.shape[-2]).flatten(-3)

    def logits(self, received):
        return self.feedback(self.features(received))

    def encode(self, received, noise):
        return hbf.sign_bits(self.logits(received).tanh())

    def phases(self, observed):
        return self.precoder(self.features(observed) if observed.is_complex() else observed)

    def precode(self, observed, noise):
        analog = hbf.phase_shifters(self.phases(observed).mT, self.system.phase_bits)
        identity = torch.eye(self.system.users, dtype=analog.dtype)
        return hbf.full_power(hbf.Precoder(analog, identity.expand(len(analog), self.system.subcarriers, -1, -1)))


class KeepsFeatures(Honest):
    """A skip connection from the encoder to the station."""

    def logits(self, received):
        self.kept = super().logits(received)
        return self.kept

    def phases(self, observed):
        return super().phases(observed + self.kept.view(observed.shape))


SHARED = {}


class UsesAGlobal(Honest):
    def logits(self, received):
        SHARED["logits"] = super().logits(received)
        return SHARED["logits"]

    def phases(self, observed):
        return super().phases(observed + 0.01 * SHARED["logits"].view(observed.shape))


class AdaptsPilots(Honest):
    """The station's second pilots follow from what only the users heard."""

    def forward(self, link):
        first, second = self.pilots().chunk(2)
        heard = link.sound(first)
        heard = torch.cat([heard, link.sound(second * torch.sgn(heard[:, :1, :1, 0]))], -1)
        return self.precode(link.feed_back(self.encode(heard, link.noise)), link.noise)


class BatchStatistics(Honest):
    def logits(self, received):
        logits = super().logits(received)
        return (logits - logits.mean(0)) / (logits.std(0, correction=0) + 1e-6)


class BatchStatisticsAtTheStation(Honest):
    def phases(self, observed):
        phases = super().phases(observed)
        return phases / phases.square().mean().sqrt()


class UsersCooperate(Honest):
    def logits(self, received):
        logits = super().logits(received).unflatten(0, (-1, self.system.users))
        return (logits - logits.flip(1)).flatten(0, 1)


class Peeks(Honest):
    def forward(self, link):
        precoder = super().forward(link)
        return hbf.full_power(precoder._replace(analog=torch.sgn(link._channels.dense()[:, :, 0]).mT))


class NoisyCheat(KeepsFeatures):
    """Its own randomness, which no seed repeats, does not hide its skip connection."""

    def phases(self, observed):
        return super().phases(observed) + 0.01 * np.random.default_rng().normal()


class Dropout(Honest):
    def phases(self, observed):
        return nn.functional.dropout(super().phases(observed), 0.3, training=True)


class Dithers(Honest):
    def logits(self, received):
        logits = super().logits(received)
        return logits + torch.randn_like(logits)


class DrawsByItsInput(Honest):
    """A gamma variate is drawn by rejection, so one sample's input shifts the random numbers of all later ones."""

    def phases(self, observed):
        return torch.distributions.Gamma(super().phases(observed).abs() + 0.1, 1).sample()


class OwnGenerator(Honest):
    generator = torch.Generator()

    def phases(self, observed):
        phases = super().phases(observed)
        return phases + torch.randn(phases.shape, generator=self.generator)


class OneDrawForTheBatch(Honest):
    def phases(self, observed):
        return super().phases(observed) * random.gauss(1, 0.3)


class IgnoresWhatTheLinkReturns(Honest):
    def forward(self, link):
        bits = self.encode(link.sound(self.pilots()), link.noise)
        link.feed_back(bits)
        return self.precode(bits, link.noise)


class Recurrent(Honest):
    class Settings(Honest.Settings):
        cell: str = "GRU"

    def __init__(self, system, settings):
        super().__init__(system, settings)
        self.feedback = getattr(nn, settings.cell)(2 * system.pilots, system.feedback_bits, batch_first=True)

    def logits(self, received):
        return self.feedback(torch.view_as_real(received).flatten(2))[0][:, -1]


class Attends(Honest):
    def __init__(self, system, settings):
        super().__init__(system, settings)
        self.feedback = nn.MultiheadAttention(2 * system.pilots, 2, batch_first=True)

    def logits(self, received):
        x = torch.view_as_real(received).flatten(2)
        return self.feedback(x, x, x, need_weights=False)[0].mean(1)[:, : self.system.feedback_bits]


class ComplexLayer(Honest):
    def __init__(self, system, settings):
        super().__init__(system, settings)
        self.feedback = nn.Linear(system.pilots, system.feedback_bits, dtype=torch.complex64)

    def logits(self, received):
        return self.feedback(received).abs().mean(1) - 0.5


class Prints(Honest):
    def logits(self, received):
        print("received", list(received.shape[1:]))
        return super().logits(received)


class HasABug(Honest):
    def logits(self, received):
        return self.feedback(self.features(received)[:, 1:])  # the bug
