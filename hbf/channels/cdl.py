"""The clustered delay lines of 3GPP TR 38.901, 7.7.1, for isotropic elements of one polarisation."""

import math

import torch
from torch import Tensor

from hbf.channels.cdl_tables import PROFILES, RAY_OFFSETS, ZENITH_SPREAD_DEG
from hbf.channels.models import ChannelModel, in_sector, with_gain_spread
from hbf.channels.tensors import PathChannels
from hbf.maths import direction_cosines, phasor
from hbf.settings.channel import Cdl
from hbf.settings.system import System


class CdlModel(ChannelModel):
    """Each row of the profile is a cluster of 20 rays with one delay, equal powers and uniform phases.

    The rays' offsets in azimuth and in zenith are paired at random. The profile is moved so that its mean direction
    is the user's own (7.7.5.1); otherwise all users would share the same angles.
    """

    settings: Cdl

    def __init__(self, system: System, settings: Cdl) -> None:
        super().__init__(system, settings)
        profile = PROFILES[settings.profile]
        delay, power_db, azimuth, zenith = torch.tensor(profile.rows)[..., None].unbind(1)
        offsets = torch.tensor([sign * offset for offset in RAY_OFFSETS for sign in (1, -1)]).repeat(len(delay), 1)
        shares = torch.full_like(offsets, 1 / Cdl.rays)
        if profile.line_of_sight:
            offsets[0] = 0
            shares[0] = torch.arange(Cdl.rays) == 0
        power = shares * 10 ** (power_db / 10)
        power = power / power.sum()
        # All four are [clusters, rays].
        self.amplitude = power.sqrt()
        self.delay = (settings.delay_spread * delay).expand_as(power)
        self.theta = _about_mean((azimuth + profile.azimuth_spread_deg * offsets).deg2rad(), power)
        self.phi = _about_mean((90 - zenith - ZENITH_SPREAD_DEG * offsets).deg2rad(), power)

    def draw(self, samples: int, generator: torch.Generator) -> PathChannels:
        system = self.system
        shape = (samples, system.users, *self.amplitude.shape)
        across, up = torch.rand(2, samples, system.users, 1, 1, generator=generator)
        pairing = torch.rand(shape, generator=generator).argsort()
        theta = in_sector(across, self.settings.azimuth_deg) + self.theta
        phi = in_sector(up, self.settings.elevation_deg) + self.phi.expand(shape).gather(-1, pairing)
        gain = self.amplitude * phasor(2 * math.pi * torch.rand(shape, generator=generator))
        gain = with_gain_spread(gain.flatten(2), self.settings.gain_spread_db, generator)
        u, v = direction_cosines(theta.flatten(2), phi.flatten(2))
        delay = self.delay.flatten().repeat(samples, system.users, 1)
        return PathChannels(gain, u, v, delay, system.array, system.subcarriers, Cdl.rays)


def _about_mean(angles: Tensor, power: Tensor) -> Tensor:
    """Return `angles` less their circular mean arg sum power exp(j angle), as in TR 38.901, Annex A."""
    return angles - (power * phasor(angles)).sum().angle()
