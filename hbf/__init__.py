"""Hybrid beamforming on torch: channels, networks, baselines and one scorer.

The names in `__all__` are the public interface. They load on first use, so that importing `hbf` is instant.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "baselines.chain": ["make_baseline"],
    "channel_models": ["ChannelModel", "make_channels"],
    "channels": ["Channels", "DenseChannels", "PathChannels"],
    "errors": ["ConstraintError", "DivergedError", "HbfError", "InputError"],
    "link": ["Link", "Method"],
    "maths": ["phase_shifters", "steering"],
    "model_file": ["load_model", "save_model"],
    "networks.base": ["Network"],
    "networks.layers": ["sign_bits"],
    "networks.sides": ["export_sides", "split_sides"],
    "precoder": ["Precoder", "full_power", "limit_power", "sum_rate"],
    "scoring": ["Score", "precode", "score"],
    "settings.baseline": ["BaselineSettings"],
    "settings.channel": ["ChannelSettings"],
    "settings.network": ["NetworkSettings"],
    "settings.system": ["System"],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module 'hbf' has no attribute '{name}'")
    return getattr(importlib.import_module(f"hbf.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
