"""What every network shares: learned pilots, the route through the link, and the transfer of weights."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from hbf.channels.tensors import Channels
from hbf.link.link import Link, true_noise
from hbf.link.method import Method, give_own_channels
from hbf.link.precoder import Precoder, sum_rate
from hbf.link.wiring import wired_pilots
from hbf.maths import phase_shifters
from hbf.networks.rounding import SEARCH_MARK
from hbf.settings.network import NetworkSettings
from hbf.settings.plugins import note_origin
from hbf.settings.process import kept_switches
from hbf.settings.system import System


class Pilots(nn.Module):
    """The paper's HPN: `[rows, M]` learned phases, started uniform and rounded to B_phase on use."""

    def __init__(self, system: System, rows: int) -> None:
        super().__init__()
        self.system = system
        self.bits = system.phase_bits
        self.phase = nn.Parameter(2 * math.pi * torch.rand(rows, system.antennas))

    def forward(self) -> Tensor:
        """Return the `[rows, M]` pilots, of modulus 1 wherever they have a phase shifter."""
        return wired_pilots(phase_shifters(self.phase, self.bits), self.system)


class Network(Method):
    """A network sends its pilots, runs `encode` at each user in FDD, and runs `precode` at the base station.

    The direct children are its parts, which a stage can freeze or carry over. By convention they are called
    `pilots`, `feedback` (FDD only) and `precoder`.
    """

    Settings: type[NetworkSettings] = NetworkSettings
    """A subclass declares its own keys in a nested class of this name."""
    _transferred: frozenset[str] = frozenset()
    _is_learned = True

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        give_own_channels(cls, "start_from")
        note_origin(cls)  # so that its model files carry the code that runs, even if the files are edited later

    def __init__(self, system: System, settings: Any) -> None:
        super().__init__(system, settings)
        self.pilots = Pilots(system, system.measurements)
        """This module holds the learned phases. Calling it returns the `[U, M]` pilots, as `link.sound` takes them."""

    def encode(self, received: Tensor, noise: Tensor) -> Tensor:
        """Map one user's pilots `[S, N, U]` and sigma^2 `[S]` to `[S, B]` values of -1 or +1."""
        raise NotImplementedError(f"{type(self).__name__} must define encode() to run in FDD")

    def precode(self, observed: Tensor, noise: Tensor) -> Precoder:
        """Map all users' bits `[S, K, B]` (FDD) or pilots `[S, K, N, U]` (TDD) and sigma^2 `[S]` to a precoder."""
        raise NotImplementedError(f"{type(self).__name__} must define precode()")

    def forward(self, link: Link) -> Precoder:
        """Run the pilots, `encode` and `precode` over `link`. Override it for pilots that adapt to what was heard."""
        observed = link.sound(self.pilots())
        if self.system.duplex == "fdd":
            # Users are folded into the batch, so none can see another's pilots.
            bits = self.encode(observed.flatten(0, 1), link.noise.repeat_interleave(self.system.users))
            observed = link.feed_back(bits.unflatten(0, observed.shape[:2]))
        return self.precode(observed, link.noise)

    def start_from(self, channels: Channels) -> None:
        """Set a new network's starting weights from a copy of training channels. By default they stay random."""

    def loss(self, link: Link, channels: Channels) -> Tensor:
        """Return the scalar that training minimises: the negative mean sum rate.

        An override follows `training.interference_ramp` and `training.utility` wherever it calls `hbf.sum_rate`.
        """
        return -sum_rate(channels, self(link), true_noise(link)).mean()

    def learning_rate_factor(self, parameter: str) -> float:
        """Return the multiple of the learning rate for the parameter of this name."""
        return 1.0

    def fitting_parts(self, weights: Mapping[str, Tensor]) -> set[str]:
        """Return the parts whose tensors all have the same names and shapes in `weights`."""
        ours = _shapes_by_part(self.state_dict())
        theirs = _shapes_by_part(weights)
        return {part for part, shapes in ours.items() if theirs.get(part) == shapes}

    def parts(self) -> set[str]:
        """Return the names of the parts that hold weights."""
        return set(_shapes_by_part(self.state_dict()))

    def transfer(self, weights: Mapping[str, Tensor]) -> set[str]:
        """Take from `weights` the parts that fit, leave the others as they are, and return those taken."""
        parts = self.fitting_parts(weights)
        self.load_state_dict({name: value for name, value in weights.items() if part_of(name) in parts}, strict=False)
        self._transferred |= parts
        return parts


@contextlib.contextmanager
def evaluating(network: Network) -> Iterator[None]:
    """Within this the network is in evaluation mode. Then its modes and torch's switches and generator are restored."""
    modes = {module: module.training for module in network.modules()}
    try:
        with kept_switches(), torch.random.fork_rng(devices=[]):
            network.eval()
            yield
    finally:
        for module, training in modes.items():
            module.training = training


def is_pretrained(network: Network) -> bool:
    """Return whether `transfer` gave every part its weights, as in a loaded model or a fine-tuning stage."""
    return network._transferred >= network.parts()


def was_transferred(network: Network, part: str) -> bool:
    """Return whether `transfer` gave `part` its weights."""
    return part in network._transferred


def part_of(name: str) -> str:
    """Return the part that holds the tensor with this `state_dict` key."""
    return name.partition(".")[0]


def _shapes_by_part(weights: Mapping[str, Tensor]) -> dict[str, dict[str, torch.Size]]:
    shapes: dict[str, dict[str, torch.Size]] = {}
    for name, value in weights.items():
        if not name.endswith(SEARCH_MARK):
            shapes.setdefault(part_of(name), {})[name] = value.shape
    return shapes
