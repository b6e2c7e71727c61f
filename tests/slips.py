"""Plug-ins with ordinary slips, and some that only look as if they had one."""

import hashlib
import random
from pathlib import Path

import numpy as np
import torch
from pydantic import model_validator
from torch import nn

import hbf
from tests.own_networks import Honest

DRAWN_ON_IMPORT = np.random.default_rng().normal(size=8).astype("f4")
OF_THE_MODULE = np.random.default_rng(42)
STEPS = []


class Mixing(Honest):
    """Its features, of which a system with 2 pilots has 8, are weighted by `mix`."""

    mix = 1

    def features(self, received):
        return super().features(received) * self.mix


class Buffer(Mixing):
    def __init__(self, system, settings):
        super().__init__(system, settings)
        self.register_buffer("drawn", torch.randn(8))
        self.constant = torch.linspace(1, 2, 8)
        self.unused = torch.randn(8)

    mix = property(lambda self: self.drawn * self.constant)


class Attribute(Mixing):
    def __init__(self, system, settings):
        super().__init__(system, settings)
        self.mix = torch.randn(8)


class NotPersistent(Mixing):
    def __init__(self, system, settings):
        super().__init__(system, settings)
        self.register_buffer("drawn", torch.randn(8), persistent=False)

    mix = property(lambda self: self.drawn)


class ListOfLayers(Honest):
    def __init__(self, system, settings):
        super().__init__(system, settings)
        self.layers = [nn.Linear(8, 8)]

    def features(self, received):
        return self.layers[0](super().features(received))


class Global(Mixing):
    mix = torch.from_numpy(DRAWN_ON_IMPORT)


class Started(Mixing):
    def start_from(self, channels):
        self.mix = -channels.dense().abs().mean()


class Annealed(Mixing):
    def loss(self, link, channels):
        self.mix -= 0.5
        return super().loss(link, channels)


class FromNumPy(Honest):
    def __init__(self, system, settings):
        super().__init__(system, settings)
        self.feedback.weight.data = torch.tensor(np.random.randn(*self.feedback.weight.shape)).float()

    def loss(self, link, channels):
        return super().loss(link, channels) + np.random.rand() * random.random() * self.feedback.weight.sum()


class Untidy(Honest):
    """Counts its steps in a global, and leaves torch changed."""

    def __init__(self, system, settings):
        super().__init__(system, settings)
        torch.set_default_dtype(torch.float64)

    def loss(self, link, channels):
        STEPS.append(1)
        torch.use_deterministic_algorithms(True, warn_only=True)
        torch.set_float32_matmul_precision("high")
        return super().loss(link, channels) + len(STEPS)


class Table(Honest):
    def __init__(self, system, settings):
        super().__init__(system, settings)
        self.table = nn.Parameter(torch.ones(8))

    def features(self, received):
        return super().features(received) * self.table


class Scribbles(Honest):
    def start_from(self, channels):
        channels.dense().zero_()

    def precode(self, observed, noise):
        noise.zero_()
        return super().precode(observed, noise)


class Matched(hbf.Method):
    perfect_csi = True

    def directions(self, link):
        return link.perfect_csi().dense()

    def forward(self, link):
        beams = torch.sgn(self.directions(link)[:, :, 0]).mT
        digital = torch.eye(self.system.users, dtype=beams.dtype).expand(len(beams), self.system.subcarriers, -1, -1)
        return hbf.full_power(hbf.Precoder(beams, digital))


class InPlace(Matched):
    def calibrate(self, validation):
        validation.dense().zero_()
        return {}

    def directions(self, link):
        link.noise *= 0
        if isinstance(channels := link.perfect_csi(), hbf.PathChannels):
            channels.gain.mul_(4)
        return channels.dense().mul_(4)


class Right(hbf.ChannelModel):
    def rng(self, generator):
        return np.random.default_rng(int(torch.randint(2**62, (), generator=generator)))

    def draw(self, samples, generator):
        system = self.system
        parts = self.rng(generator).normal(0, 0.5**0.5, (samples, system.users, system.subcarriers, system.antennas, 2))
        return hbf.DenseChannels(parts @ [1, 1j])


class Constant(Right):
    def draw(self, samples, generator):
        return hbf.DenseChannels(super().draw(1, torch.Generator()).h.expand(samples, -1, -1, -1))


class FixedSeed(Right):
    def rng(self, generator):
        return np.random.default_rng(42)


class SeededWhenBuilt(Right):
    def __init__(self, system, settings):
        super().__init__(system, settings)
        np.random.seed(42)

    def rng(self, generator):
        return np.random


class SeededOnImport(Right):
    def rng(self, generator):
        return OF_THE_MODULE


class Unseeded(Right):
    def rng(self, generator):
        return np.random


class FixedSet(Right):
    def draw(self, samples, generator):
        return super().draw(1000, torch.Generator())[torch.randint(1000, (samples,), generator=generator)]


class PathLoss(Right):
    def draw(self, samples, generator):
        return hbf.DenseChannels(10**-1.5 * super().draw(samples, generator).h)


class FromFile(Right):
    class Settings(hbf.ChannelSettings):
        gains: str

    def draw(self, samples, generator):
        return hbf.DenseChannels(float(Path(self.settings.gains).read_text()) * super().draw(samples, generator).h)


class FileInKey(FromFile):
    class Settings(hbf.ChannelSettings):
        gains: str
        digest: str

        @model_validator(mode="before")
        @classmethod
        def _add_digest(cls, keys):
            return keys | {"digest": hashlib.sha256(Path(keys["gains"]).read_bytes()).hexdigest()[:8]}
