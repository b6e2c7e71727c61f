"""Random channel models. Each has E||h[k, n]||^2 = M."""

import math
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from hbf.channels.tensors import Channels, PathChannels
from hbf.errors import expect
from hbf.maths import direction_cosines
from hbf.settings.channel import ChannelSettings, Cluster, OneRing, Sparse
from hbf.settings.mix import Mix, draw, largest
from hbf.settings.system import System


class ChannelModel(ABC):
    """A channel model draws channels for a system. Extend it, and define `draw`, to add one."""

    Settings: type[ChannelSettings] = ChannelSettings
    """A subclass declares its own keys in a nested class of this name."""

    def __init__(self, system: System, settings: Any) -> None:
        expect("system", system, System)
        self.system = system
        """The channels must fit this `System`."""
        self.settings = settings
        """This is the validated instance of `Settings`."""

    @abstractmethod
    def draw(self, samples: int, generator: torch.Generator) -> Channels:
        """Return `samples` independent channels on the CPU, using no randomness but `generator`."""


def in_sector(fraction: Tensor, sector_deg: tuple[float, float]) -> Tensor:
    """Return the angles, in radians, that lie each `fraction` of the way across a sector."""
    low, high = sector_deg
    return math.radians(high - low) * (fraction - 0.5) + math.radians(low + high) / 2


def with_gain_spread(gain: Tensor, spread_db: float | Mix[float], generator: torch.Generator) -> Tensor:
    """Return the `[S, K, L]` path gains with each user's power times a draw of mean 1 that is uniform in dB.

    With a = spread_db ln(10) / 10 and x uniform on [0, 1), that draw is a exp(a x) / (exp(a) - 1).
    """
    if largest(spread_db) == 0:
        return gain
    samples, users, _ = gain.shape
    width = (draw(spread_db, samples, generator)[:, None, None] * math.log(10) / 10).clamp_min(1e-12)
    power = width * (width * torch.rand(samples, users, 1, generator=generator)).exp() / width.expm1()
    return gain * power.sqrt()


class _MultipathModel(ChannelModel):
    def _scatterers(
        self, count: int | Mix[int], samples: int, generator: torch.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return theta and phi, uniform on their sectors, and a uniform delay, each `[S, K, largest(count)]`."""
        settings = self.settings
        theta, phi, delay = torch.rand(3, samples, self.system.users, largest(count), generator=generator)
        limit = self.system.subcarriers if settings.max_delay is None else settings.max_delay
        return in_sector(theta, settings.azimuth_deg), in_sector(phi, settings.elevation_deg), limit * delay

    def _channels(
        self, theta: Tensor, phi: Tensor, delay: Tensor, present: Tensor, generator: torch.Generator
    ) -> PathChannels:
        """Give the L paths that are `present` (`[S, L]`) independent CN(0, 1 / L) gains."""
        scale = present / present.sum(-1, keepdim=True).sqrt()
        gain = torch.randn(theta.shape, dtype=torch.complex64, generator=generator) * scale[:, None]
        gain = with_gain_spread(gain, self.settings.gain_spread_db, generator)
        u, v = direction_cosines(theta, phi)
        return PathChannels(gain, u, v, delay, self.system.array, self.system.subcarriers)


def _present(count: int | Mix[int], samples: int, generator: torch.Generator) -> Tensor:
    """Return a `[S, largest(count)]` mask. The users of a sample share its count."""
    return torch.arange(largest(count)) < draw(count, samples, generator)[:, None]


class SparseModel(_MultipathModel):
    """h[n] = sum_l gain_l a(theta_l, phi_l) exp(-j 2 pi n delay_l / N) over L_p independent paths."""

    settings: Sparse

    def draw(self, samples: int, generator: torch.Generator) -> PathChannels:
        theta, phi, delay = self._scatterers(self.settings.paths, samples, generator)
        return self._channels(theta, phi, delay, _present(self.settings.paths, samples, generator), generator)


class ClusterModel(_MultipathModel):
    """J_c centres drawn as sparse paths are, each with J_p rays at Gaussian offsets in both angles and delay."""

    settings: OneRing

    def draw(self, samples: int, generator: torch.Generator) -> PathChannels:
        settings = self.settings
        clusters = settings.clusters if isinstance(settings, Cluster) else 1
        centres = self._scatterers(clusters, samples, generator)
        angle = math.radians(settings.angle_spread_deg)
        theta, phi, delay = (
            (centre[..., None] + spread * torch.randn(*centre.shape, largest(settings.rays), generator=generator))
            for centre, spread in zip(centres, (angle, angle, settings.delay_spread), strict=True)
        )
        has_cluster = _present(clusters, samples, generator)
        has_ray = _present(settings.rays, samples, generator)
        present = has_cluster[..., None] & has_ray[:, None]
        return self._channels(theta.flatten(2), phi.flatten(2), delay.flatten(2), present.flatten(1), generator)
