"""The network of Sohrabi, Attiah and Yu for narrowband FDD, as a fully digital plug-in.

Written from the layer sizes of their release (foadsohrabi/DL-DSC-FDD-Massive-MIMO). Two things differ, as for every
network here: pilots have modulus 1, and the users share one encoder. `hbf run examples/sohrabi.yaml` trains it.
"""

import math
from itertools import pairwise

import torch
from pydantic import Field
from torch import Tensor, nn

import hbf

USER_WIDTHS = (1024, 512, 256)
STATION_WIDTHS = (1024, 512, 512)
MAX_SLOPE = 10.0


def dense_network(inputs: int, hidden: list[int], outputs: int) -> nn.Sequential:
    """Return dense layers with batch norm before each, and ReLU between them."""
    layers: list[nn.Module] = []
    for before, after in pairwise([inputs, *hidden, outputs]):
        layers += [nn.BatchNorm1d(before), nn.Linear(before, after), nn.ReLU()]
    return nn.Sequential(*layers[:-1])


class Encoder(nn.Module):
    """Sends the signs of a dense network. Their gradient is that of tanh(slope x), and the slope grows each step."""

    slope: Tensor

    def __init__(self, layers: nn.Module, slope_growth: float) -> None:
        super().__init__()
        self.layers = layers
        self.slope_growth = slope_growth
        self.register_buffer("slope", torch.ones(()))  # a buffer, so that a resumed training goes on from it

    def forward(self, features: Tensor) -> Tensor:
        if self.training:
            self.slope = (self.slope * self.slope_growth).clamp_max(MAX_SLOPE)
        return hbf.sign_bits((self.slope * self.layers(features).float()).tanh())


class Sohrabi(hbf.Network):
    """Learned pilots, a dense encoder at each user, and one dense network from all bits to the precoder."""

    fully_digital = True  # so `precode` gives no analog stage, and a digital one for every antenna

    class Settings(hbf.NetworkSettings):
        slope_growth: float = Field(1.0001, ge=1, le=2)

        def check(self, system: hbf.System) -> None:
            if system.duplex != "fdd" or system.subcarriers != 1:
                raise hbf.InputError("this network needs system.duplex: fdd and system.subcarriers: 1")

    def __init__(self, system: hbf.System, settings: Settings) -> None:
        super().__init__(system, settings)
        # The pilots start as evenly spaced rows of the DFT matrix.
        turns = torch.outer(torch.arange(system.pilots) / system.pilots, torch.arange(system.antennas))
        self.pilots.phase = nn.Parameter(2 * math.pi * turns)
        user = [settings.scaled(units) for units in USER_WIDTHS]
        station = [settings.scaled(units) for units in STATION_WIDTHS]
        self.feedback = Encoder(dense_network(2 * system.pilots, user, system.feedback_bits), settings.slope_growth)
        self.precoder = dense_network(system.users * system.feedback_bits, station, 2 * system.antennas * system.users)

    def encode(self, received: Tensor, noise: Tensor) -> Tensor:
        return self.feedback(torch.view_as_real(received).flatten(1))

    def precode(self, observed: Tensor, noise: Tensor) -> hbf.Precoder:
        parts = self.precoder(observed.flatten(1)).float()
        digital = torch.view_as_complex(parts.view(-1, 1, self.system.antennas, self.system.users, 2))
        return hbf.full_power(hbf.Precoder(None, digital))  # [samples, 1, M, K]
