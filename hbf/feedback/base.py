"""What a baseline asks of a feedback scheme."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

from torch import Tensor

from hbf.channels.tensors import Channels
from hbf.settings.baseline import Classical
from hbf.settings.system import System

Estimates = TypeVar("Estimates", bound=Channels)


@dataclass(frozen=True)
class Calibration(Generic[Estimates]):
    """The validation data to which a scheme may be fitted."""

    channels: Channels
    """The true channels."""
    estimates: Estimates
    """What the users know of them."""
    sum_rate: Callable[["Feedback[Estimates]"], float]
    """Gives the mean sum rate of PCA-HB with RZF behind a scheme as it now stands, in bit/s/Hz."""


class Feedback(ABC, Generic[Estimates]):
    """Turns each user's estimate into at most B bits, and those into channels that the precoder takes as true."""

    needs_paths: ClassVar[bool] = False
    """Whether estimates must be `PathChannels` of at most `max_paths` paths. Otherwise they may be of any kind."""
    tunes_loading: ClassVar[bool] = True
    """Whether the precoder may assume more noise than there is, to allow for what the bits leave out."""

    def __init__(self, system: System, settings: Classical) -> None:
        self.system = system
        self.settings = settings

    def fit(self, calibration: Calibration[Estimates]) -> None:
        """Choose the free parameters, before any other call. A fixed codebook has none."""

    @abstractmethod
    def encode(self, estimates: Estimates) -> Tensor:
        """Return `[S, K, b]` values of -1 or +1, with b <= B. A user's bits depend on its own estimate alone."""

    @abstractmethod
    def decode(self, bits: Tensor) -> Channels:
        """Return the channels that `[S, K, b]` bits describe, up to a phase for each user and subcarrier."""

    def choices(self) -> dict[str, Any]:
        """Return what `fit` chose, as plain data."""
        return {}
