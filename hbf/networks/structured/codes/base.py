"""What the structured network asks of a feedback code."""

from abc import ABC, abstractmethod

from torch import Tensor, nn

from hbf.channels.tensors import PathChannels
from hbf.networks.structured.belief import Belief


class Code(nn.Module, ABC):
    """A learned FDD feedback code."""

    @abstractmethod
    def start_from(self, estimates: PathChannels) -> None:
        """Fit the code to training estimates."""

    @abstractmethod
    def encode(self, estimates: PathChannels) -> Tensor:
        """Return `[S, K, b]` values of -1 or +1, with b <= B."""

    def explore(self, estimates: PathChannels) -> tuple[Tensor, Tensor]:
        """Return the bits to train with, and the log of the probability `[S]` of choosing them."""
        return self.encode(estimates), estimates.delay.new_zeros(len(estimates))

    @abstractmethod
    def decode(self, bits: Tensor, noise: Tensor) -> Belief:
        """Return what `bits` (`[S, K, b]`) tell the base station, at the noise variances sigma^2 (`[S]`)."""
