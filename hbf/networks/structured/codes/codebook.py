"""A code for few bits, in which a user names one of 2^B learned beams.

The constants were chosen by hand, unless they say otherwise.
"""

import torch
from torch import Tensor, nn

from hbf.channels.tensors import PathChannels
from hbf.feedback.directions import cluster_directions
from hbf.feedback.quantizers import pack, unpack
from hbf.maths import centred_indices, centred_steering, phasor, power
from hbf.networks.structured.belief import TRAITS, Belief
from hbf.networks.structured.codes.base import Code
from hbf.settings.system import System

TEMPERATURE = 0.1
"""In training a user draws its beam from softmax(score / TEMPERATURE)."""
BEAM_SPREAD = 0.6
"""The spread that a plain beam covers, times the side n: uniform over its width 2 / n, that is about 1 / sqrt(3)."""
STARTING_SPREADS = (1e-3, 0.08)
"""The least and the largest spread, and so width of a null, with which an entry starts."""
UNFITTED_LOG_SPREAD = -3.0
"""Stands until `start_from` or stored weights replace it."""
TRAIT_SCALE = 0.3
"""The standard deviation of the entries' starting traits."""


class Codebook(Code):
    """Entry c is the beam f_c = a(direction_c) exp(j taper_c). A user names the entry with the largest

        score_c = ln sum_l |gain_l f_c^H a_l|^2 + bias_c

    over its paths l. The base station then believes in one path, with the entry's direction, spread and power.
    """

    def __init__(self, system: System) -> None:
        super().__init__()
        self.array = system.array
        self.bits = system.feedback_bits
        size = 2**self.bits
        self.direction = nn.Parameter(2 * torch.rand(size, 2) - 1)
        self.taper = nn.Parameter(torch.zeros(size, system.antennas))
        self.bias = nn.Parameter(torch.zeros(size))
        self.log_spread = nn.Parameter(torch.full((size, 2), UNFITTED_LOG_SPREAD))
        self.log_power = nn.Parameter(torch.zeros(size))
        self.traits = nn.Parameter(TRAIT_SCALE * torch.randn(size, TRAITS))

    def start_from(self, estimates: PathChannels) -> None:
        """Point a beam at each k-means cell of directions, as wide as the cell.

        Along an axis with element positions x = pi i, the taper s x^2 / max(x) sweeps the direction by +-2 s across
        the array. s is the part of the cell's spread that a plain beam does not cover.
        """
        centres, spreads = cluster_directions(estimates.directions[estimates.gain != 0], self.bits, self.array)
        indices = centred_indices(self.array, centres.device)
        sweep = (spreads - BEAM_SPREAD / centres.new_tensor(self.array)).clamp_min(0)
        self.taper.copy_(sweep @ (indices.square() / indices.amax(-1, keepdim=True).clamp_min(1)))
        self.direction.copy_(centres)
        self.log_spread.copy_(spreads.clamp(*STARTING_SPREADS).log())

    def _scores(self, estimates: PathChannels) -> Tensor:
        """Return `[S, K, 2^B]`, with a gradient to the bias only."""
        beams = (centred_steering(self.direction, self.array) * phasor(self.taper)).detach()
        paths = estimates.gain[..., None] * centred_steering(estimates.directions, self.array)
        return (power(paths @ beams.mH).sum(-2) + 1e-9).log() + self.bias

    def encode(self, estimates: PathChannels) -> Tensor:
        return pack([self._scores(estimates).argmax(-1)], [self.bits])

    def explore(self, estimates: PathChannels) -> tuple[Tensor, Tensor]:
        logits = self._scores(estimates) / TEMPERATURE
        # The Gumbel trick, with noise from the CPU's generator, which checkpoints hold.
        gumbel = -torch.empty(logits.shape).exponential_().log().to(logits)
        index = (logits + gumbel).argmax(-1, keepdim=True)
        log_probability = logits.log_softmax(-1).gather(-1, index).sum((1, 2))
        return pack([index[..., 0]], [self.bits]), log_probability

    def decode(self, bits: Tensor, noise: Tensor) -> Belief:
        (index,) = unpack(bits, [self.bits])
        path = index[..., None]
        spread = self.log_spread[path].exp()
        return Belief(self.direction[path], spread, self.log_power[path], self.traits[index], self.taper[index])
