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
        fault: Literal["none", "nan", "memory", "crash", "modulus"] = "none"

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
