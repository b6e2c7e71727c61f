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
    """Anything that turns a link into a precoder, learned or classical."""

    perfect_csi = False
    """Whether it may read the true channels."""
    fully_digital = False
    """Whether it is a bound with no analog stage."""
    Settings: type[Component] = BaselineSettings
    _is_learned = False

    def __init__(self, system: System, settings: Any) -> None:
        super().__init__()
        self.system = system
        self.settings = settings

    @property
    def needs_calibration(self) -> bool:
        """Whether `calibrate` has anything to do."""
        return type(self).calibrate is not Method.calibrate

    def calibrate(self, validation: Channels) -> dict[str, Any]:
        """Choose free parameters on validation channels before scoring, and return the choices as plain data."""
        return {}

    def forward(self, link: Link) -> Precoder:
        """Return the precoder of each sample."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(link)")
