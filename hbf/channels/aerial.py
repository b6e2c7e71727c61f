"""A platform that looks straight down on a disc of users."""

import math

import torch
from torch import Tensor

from hbf.channels.models import ChannelModel, with_gain_spread
from hbf.channels.tensors import PathChannels
from hbf.maths import direction_cosines, phasor
from hbf.settings.channel import Aerial
from hbf.settings.mix import draw


class AerialModel(ChannelModel):
    """A line of sight with the share K / (K + 1) of a user's power, and Rayleigh rays about it with the rest.

    A user at (y, z) on the ground, at the distance d, is seen at u = y / d and v = z / d. Its power falls as in free
    space, and is 1 on average over a disc of radius R under a height H:

        power = R^2 / (d^2 ln(1 + R^2 / H^2)).
    """

    settings: Aerial

    def draw(self, samples: int, generator: torch.Generator) -> PathChannels:
        system = self.system
        settings = self.settings
        theta, phi, power = self._users(samples, generator)
        k_factor = 10 ** (draw(settings.k_factor_db, samples, generator)[:, None, None] / 10)
        phase, delay = torch.rand(2, *power.shape, generator=generator)
        delay = delay * (system.subcarriers if settings.max_delay is None else settings.max_delay)

        rays = (samples, system.users, settings.rays)
        direct = k_factor.sqrt() * phasor(2 * math.pi * phase)
        scattered = torch.randn(rays, dtype=torch.complex64, generator=generator) / math.sqrt(settings.rays)
        gain = torch.cat([direct, scattered], -1) * (power / (k_factor + 1)).sqrt()
        across, up = math.radians(settings.angle_spread_deg) * torch.randn(2, *rays, generator=generator)
        excess = settings.delay_spread * torch.empty(rays).exponential_(generator=generator)
        gain = with_gain_spread(gain, settings.gain_spread_db, generator)
        u, v = direction_cosines(_with_rays(theta, across), _with_rays(phi, up))
        return PathChannels(gain, u, v, _with_rays(delay, excess), system.array, system.subcarriers)

    def _users(self, samples: int, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
        """Return theta, phi and the mean power of users that are uniform on the disc, each `[S, K, 1]`."""
        # Lengths are in units of the height.
        radius = self.settings.radius_m / draw(self.settings.height_m, samples, generator)[:, None, None]
        area, turn = torch.rand(2, samples, self.system.users, 1, generator=generator)
        place = radius * area.sqrt() * phasor(2 * math.pi * turn)
        squared_distance = 1 + radius.square() * area
        theta = place.real.atan()
        phi = (place.imag / (1 + place.real.square()).sqrt()).atan()
        return theta, phi, radius.square() / (squared_distance * radius.square().log1p())


def _with_rays(direct: Tensor, offsets: Tensor) -> Tensor:
    """Return the line of sight's value `[S, K, 1]`, followed by those of rays at `offsets` from it."""
    return torch.cat([direct, direct + offsets], -1)
