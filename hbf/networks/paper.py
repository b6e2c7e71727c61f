"""The TDD and FDD networks of Gao et al.

Z. Gao, M. Wu, C. Hu, F. Gao, G. Wen, D. Zheng and J. Zhang, "Data-Driven Deep Learning Based Hybrid Beamforming
for Aerial Massive MIMO-OFDM Systems with Implicit CSI".

    each user:  pilots -> (align) -> DFT -> ResBlock -> dense layers -> B bits (FDD) or a feature vector (TDD)
    all users:  dense layers -+-> M R analog phases
                              +-> ResBlock -> convolution -> N R K digital weights -> power limit
"""

import math

import torch
from torch import Tensor, nn

from hbf.channels.tensors import Channels
from hbf.link.link import Link
from hbf.link.precoder import (
    Precoder,
    beam_rate,
    interference_discount,
    limit_power,
    roughly_limit_power,
    subcarrier_rates,
)
from hbf.link.utility import utility_of
from hbf.link.wiring import wired
from hbf.maths import phase_shifters, power
from hbf.networks.base import Network
from hbf.networks.convolution import Convolution
from hbf.networks.delays import align
from hbf.networks.layers import BatchNorm, Mish, ResBlock, dense_layers, sign_bits, use_quick_kernels
from hbf.settings.network import Paper
from hbf.settings.system import System

TRUE_RATE_SHARE = 0.3
"""The weight of the true sum rate in the loss during the interference ramp. Tuned at width 0.25 and B = 32."""


class UserFeatures(nn.Module):
    """One user's pilots `[..., N, U]`, taken to the delay domain, to `[..., widths[-1]]` features."""

    def __init__(self, system: System, settings: Paper, *widths: int) -> None:
        super().__init__()
        self.aligns = settings.align
        features = 2 * system.measurements
        self.block = ResBlock(features, settings.scaled(settings.c1), settings.scaled(settings.c2))
        self.dense = dense_layers(features * system.subcarriers, *widths)

    def forward(self, received: Tensor) -> Tensor:
        if self.aligns:
            received = align(received)
        delays = torch.fft.fft(received.flatten(0, -3), dim=1, norm="ortho")
        maps = self.block(torch.view_as_real(delays).permute(1, 0, 3, 2).contiguous().flatten(2))  # [N, X, 2 U]
        features: Tensor = self.dense(maps.transpose(0, 1).flatten(1))
        return features.unflatten(0, received.shape[:-2])


class Beamformer(nn.Module):
    """The joint layers of the HBFN: `[S, K, features]` to a precoder."""

    def __init__(self, system: System, settings: Paper, features: int) -> None:
        super().__init__()
        self.system = system
        self.rough_in_training = settings.align
        users = system.users
        maps = 2 * system.chains * users
        widths = [settings.scaled(units) for units in (settings.joint1, settings.joint2, settings.joint3)]
        self.sizes = [system.phase_shifters, system.subcarriers * maps]
        self.dense = nn.Sequential(dense_layers(users * features, *widths), nn.Linear(widths[-1], sum(self.sizes)))
        self.digital = nn.Sequential(
            BatchNorm(maps),
            Mish(),
            ResBlock(maps, settings.scaled(settings.c1), settings.scaled(settings.c2)),
            # Without this layer Mish would bound the digital weights from below.
            Convolution(maps, maps, bias=True),
        )

    def forward(self, features: Tensor) -> Precoder:
        system = self.system
        phase, maps = self.dense(features.flatten(1)).split(self.sizes, -1)
        # With sub-arrays an antenna has one phase, which `wired` puts in its chain's column.
        analog = wired(phase_shifters(phase.float().unflatten(1, (system.antennas, -1)), system.phase_bits), system)
        maps = self.digital(maps.unflatten(1, (system.subcarriers, -1)).transpose(0, 1).contiguous())
        real, imag = maps.float().transpose(0, 1).unflatten(-1, (2, system.chains, system.users)).unbind(2)
        digital = torch.complex(real, imag)
        if self.training and self.rough_in_training:
            return roughly_limit_power(analog, digital)
        return limit_power(Precoder(analog, digital))


def _plain_beams(analog: Tensor, system: System) -> Tensor:
    """Return F D as `[S, M, K]` with ||F D||_F = 1, where D gives chain r to user r mod K."""
    if system.chains == system.users:
        return analog / math.sqrt(system.phase_shifters)
    idle = -system.chains % system.users
    beams = nn.functional.pad(analog, (0, idle)).unflatten(-1, (-1, system.users)).sum(-2)
    return beams * power(beams).sum((-2, -1), keepdim=True).clamp_min(1e-12).rsqrt()


class PaperNetwork(Network):
    """HPN and TDD-HBFN, or HPN, PFN and FDD-HBFN."""

    def __init__(self, system: System, settings: Paper) -> None:
        super().__init__(system, settings)
        first, second, third = (settings.scaled(units) for units in (settings.user1, settings.user2, settings.user3))
        if system.duplex == "fdd":
            bits = system.feedback_bits
            features = UserFeatures(system, settings, first, second)
            self.feedback = nn.Sequential(features, nn.Linear(second, bits, bias=False), BatchNorm(bits))
            self.precoder: nn.Module = Beamformer(system, settings, bits)
        else:
            features = UserFeatures(system, settings, first, second, third)
            self.precoder = nn.Sequential(features, Beamformer(system, settings, third))
        if settings.align:  # the network without it keeps the rounding of its stored results
            use_quick_kernels(self)

    def encode(self, received: Tensor, noise: Tensor) -> Tensor:
        return sign_bits(self.feedback(received).float().sigmoid() - 0.5)

    def precode(self, observed: Tensor, noise: Tensor) -> Precoder:
        precoder: Precoder = self.precoder(observed)
        return precoder

    def loss(self, link: Link, channels: Channels) -> Tensor:
        """Return the negative mean sum rate R. On the interference ramp, return -(R_analog + 0.3 R).

        R_analog is the ramped rate when chain r serves user r mod K alone, and all chains have the same power. It
        tells every beam whom to point at, while R, with interference in full, trains the digital stage.
        """
        discount = interference_discount()
        if discount is None:
            return super().loss(link, channels)
        precoder = self(link)
        analog_rate = beam_rate(channels, _plain_beams(precoder.analog, self.system), link.noise)
        true_rate = utility_of(subcarrier_rates(channels, precoder, link.noise))
        # A compiled step keeps its graph after the ramp, with a discount of 1.
        return -torch.where(discount < 1, analog_rate + TRUE_RATE_SHARE * true_rate, true_rate).mean()
