"""The structured network.

    each user:  learned pilots -> paths (delay-angle search) -> directions and powers -> B bits (FDD)
    all users:  belief -> analog beams bent away from other users -> closed-form digital stage

Only differences between a user's paths are used, so its common delay and phase change nothing.
"""

import torch
from torch import Tensor

from hbf.channels.tensors import Channels, PathChannels, concatenate
from hbf.estimation.delay_angle import SWEEPS, estimate_paths
from hbf.estimation.dictionary import Dictionary, whiten
from hbf.estimation.pilots import confusion, designed_phases
from hbf.link.link import Link
from hbf.link.precoder import Precoder, sum_rate
from hbf.maths import straight_through
from hbf.networks.base import Network
from hbf.networks.structured.beamformer import Beamformer
from hbf.networks.structured.codes.base import Code
from hbf.networks.structured.codes.codebook import Codebook
from hbf.networks.structured.codes.ordered import OrderedCode
from hbf.networks.structured.direct import Direct
from hbf.seeds import stream
from hbf.settings.network import Structured
from hbf.settings.system import System

PILOT_DIRECTIONS = 256
"""Users of a batch whose directions train the pilots. Chosen by hand, like all below."""
START_BATCH = 256
"""Samples that `start_from` sounds at once. The noise that each gets depends on it."""
LARGE_CODEBOOK_BITS = 6
SMALL_CODEBOOK_FACTOR = 2.0
LARGE_CODEBOOK_FACTOR = 0.3
"""Multiples of the learning rate for the tapers and biases of a codebook below LARGE_CODEBOOK_BITS, and from it on."""
DIRECTION_FACTOR = 0.05
"""The same for a codebook's directions, where a small step is a large part of a beam's width."""


class StructuredNetwork(Network):
    """The path search has no gradient, so the pilots learn from `confusion` and the rest from the sum rate."""

    settings: Structured
    feedback: Code

    def __init__(self, system: System, settings: Structured) -> None:
        super().__init__(system, settings)
        self.precoder = Beamformer(system, settings)
        if system.duplex == "tdd":
            self.direct = Direct(settings)
        elif settings.uses_codebook(system):
            self.feedback = Codebook(system)
        else:
            self.feedback = OrderedCode(system, settings)

    def _paths(self, received: Tensor, noise: Tensor) -> PathChannels:
        """Estimate paths from `[S, K, N, U]`. Training skips the refitting, which takes half the time."""
        whitener, sensing = whiten(self.pilots().detach(), self.system)
        with torch.autocast(received.device.type, enabled=False):
            dictionary = Dictionary(sensing, self.system.array)
            sweeps = 0 if self.training else SWEEPS
            return estimate_paths(received.detach() @ whitener.T, noise, dictionary, self.settings.taps, sweeps)

    @torch.no_grad()
    def start_from(self, channels: Channels) -> None:
        self.pilots.phase.copy_(designed_phases(self.system))
        background = self.precoder.background
        if self.system.duplex == "tdd" and background is None:
            return
        generator = stream("start")
        links = (Link(self, batch, generator) for batch in channels.split(START_BATCH))
        estimates = (self._paths(link.sound(self.pilots()), link.noise) for link in links)
        found = concatenate([paths.strongest(self.settings.taps) for paths in estimates])
        if self.system.duplex == "fdd":
            self.feedback.start_from(found)
        if background is not None:
            background.start_from(found.directions[found.gain != 0])

    def encode(self, received: Tensor, noise: Tensor) -> Tensor:
        return self.feedback.encode(self._paths(received[:, None], noise))[:, 0]

    def precode(self, observed: Tensor, noise: Tensor) -> Precoder:
        if self.system.duplex == "tdd":
            return self.precoder(self.direct(self._paths(observed, noise), noise), noise)
        return self.precoder(self.feedback.decode(observed, noise), noise)

    def loss(self, link: Link, channels: Channels) -> Tensor:
        """Return -E[R] for the sum rate R, with the gradient of

            confusion(pilots) - E[(R - E[R]) ln P(bits)] - E[R].

        The middle term, in which R is a constant, is the score-function gradient that teaches users which beam to name.
        """
        noise = link.noise
        paths = self._paths(link.sound(self.pilots().detach()), noise)
        if self.system.duplex == "tdd":
            belief = self.direct(paths, noise)
            log_probability = torch.zeros_like(noise)
        else:
            with torch.autocast(noise.device.type, enabled=False):
                bits, log_probability = self.feedback.explore(paths)
            belief = self.feedback.decode(link.feed_back(bits), noise)
        rates = sum_rate(channels, self.precoder(belief, noise), noise)
        score_function = ((rates - rates.mean()).detach() * log_probability).mean()
        directions = paths.directions[..., 0, :].flatten(0, 1)[:PILOT_DIRECTIONS]
        pilot_loss = confusion(self.pilots(), directions, self.system)
        return straight_through(-rates.mean(), pilot_loss - score_function - rates.mean())

    def learning_rate_factor(self, parameter: str) -> float:
        """A large codebook starts near its optimum and each entry is seen seldom, so it moves slowly."""
        if parameter in ("feedback.taper", "feedback.bias"):
            return SMALL_CODEBOOK_FACTOR if self.system.feedback_bits < LARGE_CODEBOOK_BITS else LARGE_CODEBOOK_FACTOR
        return DIRECTION_FACTOR if parameter == "feedback.direction" else 1.0
