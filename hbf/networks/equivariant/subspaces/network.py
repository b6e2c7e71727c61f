"""With `subspaces: true`, the equivariant network takes these steps.

    each user:  pilots -> strongest taps -> their estimates and cells -> coordinates in the cell -> B bits (FDD)
    all users:  responses and doubts -> the response to serve -> analog beams bent from the others -> digital stage

The cells, the pilots and the code are first fitted to training channels. The rate then trains all of them.
"""

import copy

import torch
from torch import Tensor

from hbf.channels.tensors import Channels
from hbf.link.link import Link
from hbf.link.precoder import Precoder, beam_rate, discounted_interference, sum_rate
from hbf.networks.base import Network
from hbf.networks.equivariant.guides import choice_loss
from hbf.networks.equivariant.subspaces.beamformer import Beamformer
from hbf.networks.equivariant.subspaces.code import Code
from hbf.networks.equivariant.subspaces.fit import BATCH, fit, forms_to_try
from hbf.seeds import stream
from hbf.settings.network import Equivariant
from hbf.settings.system import System

JUDGED_SAMPLES = 1024
"""The rate on this many training samples decides between the forms of the report."""
LEARNING_RATE_FACTORS = {
    "phase": 0.3,
    "roots": 0.1,
    "mean": 0.1,
    "axes": 0.03,
    "doubts": 0.2,
    "log_trust": 3.0,
    "log_ridge": 3.0,
    "log_range": 3.0,
    "log_gain": 3.0,
    "flatness": 3.0,
}
"""The keys are the last words of parameters' names. What is fitted moves slowly, since a step's noise would undo it."""


class SubspaceNetwork(Network):
    """Its `Code` is the part `feedback` in FDD. In TDD it runs at the base station and rounds nothing: `estimator`."""

    settings: Equivariant

    def __init__(self, system: System, settings: Equivariant) -> None:
        super().__init__(system, settings)
        if system.duplex == "fdd":
            self.feedback = Code(system, settings)
        else:
            self.estimator = Code(system, settings)
        self.precoder = Beamformer(system, settings)

    @property
    def code(self) -> Code:
        """The part that describes responses, under either of its names."""
        return self.feedback if self.system.duplex == "fdd" else self.estimator

    @torch.no_grad()
    def start_from(self, channels: Channels) -> None:
        """Fit the network in each form of the report, and keep the one with the best rate on some of `channels`."""
        unfitted = copy.deepcopy(self.state_dict())
        seed = int(torch.randint(2**62, ()))
        fits = []
        for form in forms_to_try(channels, self.settings.bits_of_cell(self.system)):
            self.load_state_dict(unfitted)
            fit(self, self.code, channels, form, stream(seed, "fit"))
            fits.append((self._mean_rate(channels[:JUDGED_SAMPLES]), copy.deepcopy(self.state_dict())))
        _, best = max(fits, key=lambda fit: fit[0])
        self.load_state_dict(best)

    def _mean_rate(self, channels: Channels) -> float:
        generator = stream("start")
        rates = []
        for batch in channels.split(BATCH):
            link = Link(self, batch, generator)
            rates.append(sum_rate(batch, self(link), link.noise).cpu())
        return float(torch.cat(rates).mean())

    def encode(self, received: Tensor, noise: Tensor) -> Tensor:
        assert self.code.layout is not None
        return self.code.layout.pack(self.code(received, self.pilots()))

    def precode(self, observed: Tensor, noise: Tensor) -> Precoder:
        code = self.code
        report = code(observed, self.pilots()) if code.layout is None else code.layout.unpack(observed)
        return self.precoder(code.decode(report), noise).as_precoder(self.system.subcarriers)

    def loss(self, link: Link, channels: Channels) -> Tensor:
        """Return the negative mean sum rate, with the gradient of that plus `choice_loss`."""
        code, pilots, noise = self.code, self.pilots(), link.noise
        report = code(link.sound(pilots), pilots)
        if code.layout is not None:
            report = code.layout.send(report, link)
        belief = code.decode(report)
        beams = self.precoder(belief, noise, explore=True)
        with discounted_interference(None):  # the fit serves all users already, and the ramp would undo its nulls
            sum_rates = beam_rate(channels, beams.sent(), noise)
        full = belief.log_power.detach().exp() * (self.system.antennas / self.system.users) / noise[:, None, None]
        guide = choice_loss(beams.log_chance, sum_rates, full)
        return (guide - guide.detach()) - sum_rates.mean()

    def learning_rate_factor(self, parameter: str) -> float:
        return LEARNING_RATE_FACTORS.get(parameter.rpartition(".")[2], 1.0)
