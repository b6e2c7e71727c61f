"""A network of your own: each user sends sign bits, and one dense network turns them into its beam."""

import torch
from pydantic import Field
from torch import nn

import hbf


class SharedMlp(hbf.Network):
    class Settings(hbf.NetworkSettings):
        hidden: int = Field(128, ge=1)  # validated, and searchable as network.hidden

    def __init__(self, system: hbf.System, settings: Settings) -> None:
        super().__init__(system, settings)  # makes self.pilots
        hidden, bits = settings.scaled(settings.hidden), system.feedback_bits
        self.feedback = nn.Sequential(nn.Linear(2 * system.pilots**2, hidden), nn.SiLU(), nn.Linear(hidden, bits))
        self.precoder = nn.Sequential(nn.Linear(bits, hidden), nn.SiLU(), nn.Linear(hidden, system.antennas))

    def encode(self, received: torch.Tensor, noise: torch.Tensor) -> torch.Tensor:
        covariance = received.mH @ received / received.shape[1]  # [users, Q, Q], free of delay and phase
        return hbf.sign_bits(self.feedback(torch.view_as_real(covariance).flatten(1)).float().tanh())

    def precode(self, observed: torch.Tensor, noise: torch.Tensor) -> hbf.Precoder:
        system = self.system
        analog = hbf.phase_shifters(self.precoder(observed).float().mT, system.phase_bits)  # [samples, M, K]
        analog = hbf.wired(analog, system)  # for sub-arrays
        identity = torch.eye(system.users, dtype=analog.dtype, device=analog.device)
        return hbf.full_power(hbf.Precoder(analog, identity.expand(len(analog), system.subcarriers, -1, -1)))
