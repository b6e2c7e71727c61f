"""What methods are judged by. A metric maps the users' rates `[S, K]` and the system to `[S]`, and more is better."""

from collections.abc import Callable

import torch
from torch import Tensor

from hbf.errors import InputError
from hbf.settings.metric import BUILT_IN, MetricSettings
from hbf.settings.plugins import explain_error, load_function, name_in
from hbf.settings.system import System

MetricFunction = Callable[[Tensor, System], Tensor]


def total_rate(rates: Tensor, system: System) -> Tensor:
    """Return the sum of the users' rates, in bit/s/Hz."""
    return rates.sum(-1)


def min_rate(rates: Tensor, system: System) -> Tensor:
    """Return the least of the users' rates, in bit/s/Hz."""
    return rates.amin(-1)


def metric_function(settings: MetricSettings) -> MetricFunction:
    """Return the metric that `settings` name. A user's gets a copy of the rates on the CPU, and is checked."""
    function: MetricFunction = load_function(settings.plugin or BUILT_IN[settings.name])
    if not settings.plugin:
        return function
    name = name_in(settings.name)

    def checked(rates: Tensor, system: System) -> Tensor:
        try:
            values = function(rates.detach().to("cpu", copy=True), system, **settings.parameters)
        except Exception as error:
            raise InputError(f"the metric {name}(rates, system) failed: {explain_error(error)}") from error
        return _valid(name, values, rates).to(rates.device)

    return checked


def _valid(name: str, given: object, rates: Tensor) -> Tensor:
    """Return a metric's values as float32 `[S]`. They cannot be negative, since a lost seed counts as 0."""
    shape = getattr(given, "shape", None)
    if shape != rates.shape[:1]:
        found = type(given).__name__ if shape is None else f"the shape {list(shape)}"
        raise InputError(f"the metric {name} must give a value for each of the {len(rates)} samples, not {found}")
    values = torch.as_tensor(given).detach().to("cpu", torch.float32)
    if len(wrong := (~(values.isfinite() & (values >= 0))).nonzero()):
        sample = int(wrong[0])
        shown = ", ".join(f"{rate:.3g}" for rate in rates[sample].tolist())
        found = f"{values[sample]:.3g} at the rates [{shown}]"
        advice = " In place of a sum of logarithms, take the geometric mean." if values[sample] < 0 else ""
        raise InputError(f"the metric {name} must be finite and at least 0, but is {found}.{advice}")
    return values
