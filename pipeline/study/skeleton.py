"""Networks with shapes and no values, on torch's meta device, so that even one that is too large takes no memory."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from hbf.networks.base import Network
from hbf.settings.network import NetworkSettings
from hbf.settings.system import System

_FILLS = {"fill_", "normal_", "uniform_", "zero_"}
_ARITHMETIC = {"div", "mul", "mul_", "sub"}


class _WithoutValues(TorchFunctionMode):
    """Skips the commonest calls that only set values. On the meta device they import torch's compiler, in 1.5 s."""

    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = getattr(function, "__name__", "")
        if name == "randn" and not kwargs:
            return torch.empty(*args)
        tensor = args[0] if args else kwargs.get("tensor")  # which is how `nn.init` passes it
        if isinstance(tensor, Tensor) and tensor.is_meta and tensor.is_floating_point():
            is_with_a_number = name in _ARITHMETIC and len(args) == 2 and isinstance(args[1], int | float)
            if name in _FILLS or is_with_a_number:
                return tensor if name.endswith("_") else torch.empty(tensor.shape, dtype=tensor.dtype)
        return function(*args, **kwargs)


@functools.lru_cache(maxsize=64)
def skeleton(settings: NetworkSettings, system: System) -> Network:
    """Return the network with shapes and no values."""
    with torch.device("meta"), _WithoutValues():
        return settings.build(system)
