"""The forms in which a caller may give channels."""

from collections.abc import Iterable, Iterator

import numpy as np
from torch import Tensor

from hbf.channels.mixture import in_one_form
from hbf.channels.tensors import Channels, DenseChannels, PathChannels, as_tensor, concatenate, tensors_of
from hbf.errors import ArgumentError, InputError, NotFiniteError
from hbf.settings.system import System

Part = Channels | Tensor | np.ndarray
"""Channels on any device and in any precision. A bare array is h, complex `[S, K, N, M]`."""
Given = Part | Iterable[Part]
"""All samples at once, or part by part."""


def checked_parts(given: Given, system: System | None = None, name: str = "channels") -> Iterator[Channels]:
    """Yield the parts of the argument `name` one at a time, unless one is not finite or does not fit `system`."""
    is_whole = isinstance(given, Part | str) or not isinstance(given, Iterable)
    samples = 0
    for part in [given] if is_whole else given:  # type: ignore[union-attr]
        channels = _as_part(part, system, name)
        for values in tensors_of(channels):
            # A sum is the quickest way to see that all is well.
            if not values.sum().isfinite() and len(wrong := (~values.isfinite()).nonzero()):
                raise NotFiniteError(f"{name}: sample {samples + int(wrong[0, 0])} has NaN or infinite values")
        samples += len(channels)
        yield channels
    if not samples:
        raise ArgumentError(f"{name} has no samples")


def as_channels(given: Given, system: System | None = None, name: str = "channels") -> Channels:
    """Return `checked_parts` as one batch."""
    first, *others = parts = list(checked_parts(given, system, name))
    if not others:
        return first
    if len({part.shape[1:] for part in parts}) > 1:
        raise ArgumentError(f"the parts of {name} differ in their users, subcarriers or antennas")
    if all(isinstance(part, DenseChannels | PathChannels) for part in parts):
        return concatenate(in_one_form(parts))
    if len({(type(part), getattr(part, "impairments", None)) for part in parts}) > 1:
        raise InputError(f"the parts of {name} differ in their kind or their impairments")
    return concatenate(parts)


def _as_part(part: object, system: System | None, name: str) -> Channels:
    if not isinstance(part, Part):
        raise ArgumentError(f"{name} must be hbf.Channels, an array or a list of those, not {type(part).__name__}")
    channels = part if isinstance(part, Channels) else DenseChannels(as_tensor(part))
    if system:
        check_fit(channels, system, name)
    return channels


def check_fit(channels: Channels, system: System, name: str = "channels") -> None:
    """Raise InputError unless the channels have the users, the subcarriers and the array of `system`."""
    sizes = (system.users, system.subcarriers, system.antennas)
    if channels.shape[1:] != sizes:
        needed = f"complex [samples, {', '.join(map(str, sizes))}]"
        raise InputError(f"{name} has the shape {list(channels.shape)}; this system needs {needed}")
    while isinstance(inner := getattr(channels, channels.tensors[0]), Channels):
        channels = inner
    if isinstance(channels, PathChannels) and tuple(channels.array) != system.array:
        raise InputError(f"{name} has paths of the array {list(channels.array)}; this system has {list(system.array)}")
