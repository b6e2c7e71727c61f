"""How a user's paths become a Belief in TDD, where the base station has the estimates themselves."""

import torch
from torch import Tensor, nn

from hbf.channels.tensors import PathChannels
from hbf.maths import centred_steering, delay_ramp, power
from hbf.networks.structured.belief import Belief, Decoder
from hbf.settings.network import Structured

LARGEST_SPREAD = 1 / 4
"""The spread of a path that is lost in the noise, times the array's longer side. Chosen by hand."""


class Direct(nn.Module):
    """Keeps the strongest paths with their phases. The error of a direction falls with its SNR and the aperture:

    spread = LARGEST_SPREAD / (max(N_y, N_z) sqrt(1 + N |gain|^2 / sigma^2)), which the decoder corrects.
    """

    def __init__(self, settings: Structured) -> None:
        super().__init__()
        self.paths = settings.paths
        self.decoder = Decoder(settings.paths, settings.scaled(settings.hidden))

    def forward(self, estimates: PathChannels, noise: Tensor) -> Belief:
        """Return the belief for `estimates` made at the noise variances sigma^2 (`[S]`)."""
        paths = estimates.strongest(self.paths)
        variance = noise[:, None, None]
        path_power = power(paths.gain) + 1e-6
        relative_error = (variance / (paths.subcarriers * path_power + variance)).sqrt()
        spread = relative_error / (max(paths.array) / LARGEST_SPREAD)
        belief = self.decoder(paths.directions, spread[..., None].expand(-1, -1, -1, 2), path_power.log(), noise)
        # A gain's phase refers to element 0, and the belief's to the centre of the array.
        at_centre = torch.sgn(paths.gain) * centred_steering(paths.directions, paths.array)[..., 0].conj()
        rotation = at_centre[..., None] * delay_ramp(paths.delay, paths.subcarriers)
        return belief._replace(rotation=rotation.mT)
