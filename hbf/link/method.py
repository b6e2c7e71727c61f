"""The base of everything that is scored."""

from typing import Any

from torch import nn

from hbf.channels.tensors import Channels
from hbf.link.link import Link
from hbf.link.precoder import Precoder
from hbf.settings.base import Component
from hbf.settings.baseline import BaselineSettings
from hbf.settings.system import System


class Method(nn.Module):
    """A method turns a link into a precoder. Extend it, and define `forward`, to add a baseline."""

    perfect_csi = False
    """If true, it may call `link.perfect_csi()`, and is a bound."""
    fully_digital = False
    """If true, it has no phase shifters and no analog precoder, and is a bound."""
    Settings: type[Component] = BaselineSettings
    """A subclass declares its own keys in a nested class of this name."""
    _is_learned = False

    def __init__(self, system: System, settings: Any) -> None:
        super().__init__()
        self.system = system
        """The method was built for this `System`."""
        self.settings = settings
        """This is the validated instance of `Settings`."""

    @property
    def needs_calibration(self) -> bool:
        """This is true if `calibrate` has anything to do."""
        return type(self).calibrate is not Method.calibrate

    def calibrate(self, validation: Channels) -> dict[str, Any]:
        """Choose free parameters on validation channels before scoring, and return the choices as plain data."""
        return {}

    def forward(self, link: Link) -> Precoder:
        """Return the precoder of each sample."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(link)")
