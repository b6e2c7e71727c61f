"""Plug-ins for the tests: a network that can be watched, held and broken, a channel model and a baseline."""

import os
import time
from pathlib import Path
from typing import Literal

import torch
from pydantic import Field

import hbf
from hbf.networks.paper import PaperNetwork
from hbf.settings.network import Paper


class Watched(PaperNetwork):
    """Logs each step in the folder `control`, and waits after `hold_after` steps while that has a file `hold`."""

    class Settings(Paper):
        implementation = None
        name: str
        control: str = ""
        hold_after: int = 5
        fault: Literal["none", "nan", "memory", "crash", "modulus", "starve"] = "none"

    steps = 0

    def loss(self, link, channels):
        settings, control = self.settings, Path(self.settings.control)
        if settings.control:
            if self.steps >= settings.hold_after and (control / "hold").exists():
                (control / f"held-{os.getpid()}").touch()
                while (control / "hold").exists():
                    time.sleep(0.05)
            with (control / "steps").open("a") as log:
                log.write(".")
        self.steps += 1
        if settings.fault == "memory" and (control / "short").exists():
            torch.empty(2**46)
        if settings.fault == "crash" and (control / "short").exists():
            os._exit(1)
        return super().loss(link, channels) * (torch.nan if settings.fault == "nan" else 1)

    def precode(self, observed, noise):
        precoder = super().precode(observed, noise)
        if self.settings.fault == "starve":
            return precoder._replace(digital=precoder.digital * torch.tensor([1, 0]))
        return precoder._replace(analog=precoder.analog * (0.9 if self.settings.fault == "modulus" else 1))


class Rayleigh(hbf.ChannelModel):
    class Settings(hbf.ChannelSettings):
        scale: float = 1.0
        tags: list[str] = Field(default_factory=list)  # settings need not be hashable

    def draw(self, samples, generator):
        shape = (samples, self.system.users, self.system.subcarriers, self.system.antennas)
        return hbf.DenseChannels(self.settings.scale * torch.randn(shape, dtype=torch.complex64, generator=generator))


class Broadside(hbf.Method):
    class Settings(hbf.BaselineSettings):
        power: float = 1.0

    def forward(self, link):
        system, samples = self.system, len(link.noise)
        analog = torch.ones(samples, system.antennas, system.users, dtype=torch.complex64)
        digital = torch.zeros(samples, system.subcarriers, system.users, system.users, dtype=torch.complex64)
        digital[..., 0, 0] = (self.settings.power / system.antennas) ** 0.5
        return hbf.Precoder(analog, digital)


class Peeking(Broadside):
    """Matches its beams to the true channels."""

    perfect_csi = True

    def forward(self, link):
        beams = torch.sgn(link.perfect_csi().dense()[:, :, 0]).mT
        digital = torch.eye(self.system.users, dtype=beams.dtype).expand(len(beams), self.system.subcarriers, -1, -1)
        return hbf.full_power(hbf.Precoder(beams, digital))


class Overhearing(Broadside):
    """Uses what the users received, without any feedback."""

    def forward(self, link):
        link.sound(torch.ones(self.system.measurements, self.system.antennas, dtype=torch.complex64))
        return super().forward(link)


class Shadowed(Rayleigh):
    """Its gain depends on the duplex mode."""

    def draw(self, samples, generator):
        return hbf.DenseChannels(super().draw(samples, generator).h * (0.1 if self.system.duplex == "tdd" else 1))


class ShadowedWithItsSystem(Shadowed):
    class Settings(Rayleigh.Settings):
        system_keys = ("duplex",)


class Drifting(PaperNetwork):
    """Starts from the pilot phase in the file `start`, so that the same settings can give other weights."""

    class Settings(Paper):
        implementation = None
        name: str
        start: str

    def start_from(self, channels):
        self.pilots.phase.data[0, 0] = float(Path(self.settings.start).read_text())
