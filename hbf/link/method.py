"""The base of everything that is scored."""

import functools
import inspect
from typing import Any

from torch import nn

from hbf.channels.given import as_channels
from hbf.channels.tensors import Channels, copied
from hbf.errors import expect
from hbf.link.link import Link
from hbf.link.metrics import MetricFunction
from hbf.link.placement import placed_for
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

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        give_own_channels(cls, "calibrate")

    def __init__(self, system: System, settings: Any) -> None:
        super().__init__()
        expect("system", system, System)
        self.system = system
        """The method was built for this `System`."""
        self.settings = settings
        """This is the validated instance of `Settings`."""

    @property
    def needs_calibration(self) -> bool:
        """This is true if `calibrate` has anything to do."""
        return type(self).calibrate is not Method.calibrate

    def calibrate(self, validation: Channels) -> dict[str, Any]:
        """Choose free parameters on validation channels before scoring, and return the choices as plain data.

        A caller may give any form that `score` takes. An override gets them as `Channels` that it may edit. If it
        has a parameter `metric`, a study passes its own there: `metric(score.user_rates, system)` gives the `[S]`
        values whose mean is to be raised.
        """
        return {}

    def forward(self, link: Link) -> Precoder:
        """Return the precoder of each sample."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(link)")


def takes_metric(method: Method | type[Method]) -> bool:
    """Return whether the method's `calibrate` has the parameter `metric`."""
    return "metric" in inspect.signature(method.calibrate).parameters


def calibrate_by(method: Method, validation: Channels, metric: MetricFunction) -> dict[str, Any]:
    """Return `method.calibrate(validation)`, which is also given `metric` if it takes one."""
    return method.calibrate(validation, **({"metric": metric} if takes_metric(method) else {}))


def give_own_channels(kind: type[Method], name: str) -> None:
    """Let a class's function `name` take any form of channels, and get a checked copy on the method's device."""
    function = vars(kind).get(name)
    if not inspect.isfunction(function):
        return
    signature = inspect.signature(function)
    is_built_in = kind.__module__.startswith("hbf.")  # and so edits nothing

    @functools.wraps(function)
    def converting(*arguments: Any, **keywords: Any) -> Any:
        call = signature.bind(*arguments, **keywords)
        if len(call.args) < 2:
            return function(*arguments, **keywords)
        method, given, *rest = call.args
        channels = placed_for(method, as_channels(given, method.system))
        return function(method, channels if is_built_in else copied(channels), *rest, **call.kwargs)

    setattr(kind, name, converting)
