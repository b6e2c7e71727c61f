"""Batches of channels, held as paths or as dense tensors. User k receives h[k, n]^H x."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from hbf.errors import ArgumentError, InputError
from hbf.maths import TINY_PRODUCT, delay_ramp, steering, steering_along


@dataclass(frozen=True, eq=False)
class Channels(ABC):
    """This abstract class holds S samples of K users' channels.

    `len` gives S, and a slice or a tensor of indices selects samples.
    """

    tensors: ClassVar[tuple[str, ...]]
    """A subclass names here its fields whose first axis is the sample."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """This is (S, K, N, M)."""

    @abstractmethod
    def dense(self) -> Tensor:
        """Return h as `[S, K, N, M]`."""

    @abstractmethod
    def project(self, rows: Tensor) -> Tensor:
        """Return `rows @ h[k, n]` as `[S, K, N, U]`, for `rows` of `[U, M]` or `[S, U, M]`."""

    @abstractmethod
    def covariance_root(self) -> Tensor:
        """Return `[S, K, X, M]` vectors g with sum_x g g^H = sum_n h h^H, with X small if it can be."""

    def effective(self, analog: Tensor) -> Tensor:
        """Return `[S, N, K, R]`, whose row k is h[k, n]^H F, for analog precoders F of `[S, M, R]`."""
        return self.project(analog.mH).conj().transpose(1, 2)

    @property
    def device(self) -> torch.device:
        """The tensors are on this device."""
        device: torch.device = getattr(self, self.tensors[0]).device
        return device

    def to(self, device: torch.device | str) -> Self:
        """Return these channels on `device`."""
        return replace(self, **{name: getattr(self, name).to(device) for name in self.tensors})

    def split(self, size: int) -> Iterator[Self]:
        """Yield batches of `size` samples; the last may be smaller."""
        return (self[start : start + size] for start in range(0, len(self), size))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, samples: slice | Tensor) -> Self:
        return replace(self, **{name: getattr(self, name)[samples] for name in self.tensors})


Kind = TypeVar("Kind", bound=Channels)


def concatenate(parts: Sequence[Kind]) -> Kind:
    """Join batches of one kind and one shape along the samples."""
    first = parts[0]
    fields: dict[str, Any] = {}
    for name in first.tensors:
        values = [getattr(part, name) for part in parts]
        fields[name] = concatenate(values) if isinstance(values[0], Channels) else torch.cat(values)
    return replace(first, **fields)


def tensors_of(channels: Channels) -> list[Tensor]:
    """Return the per-sample tensors of `channels` and of any channels within, in the order of `map_tensors`."""
    found: list[Tensor] = []
    for name in channels.tensors:
        value = getattr(channels, name)
        found += tensors_of(value) if isinstance(value, Channels) else [value]
    return found


def map_tensors(channels: Kind, change: Callable[[Tensor], Tensor]) -> Kind:
    """Return `channels` with `change` applied to each of `tensors_of` them."""
    fields: dict[str, Any] = {}
    for name in channels.tensors:
        value = getattr(channels, name)
        fields[name] = map_tensors(value, change) if isinstance(value, Channels) else change(value)
    return replace(channels, **fields)


def copied(channels: Kind) -> Kind:
    """Return `channels` in memory of their own, for code that might edit them in place."""
    return map_tensors(channels, torch.clone)


def with_factors(channels: Kind) -> Kind:
    """Return `channels`, after computing the factors that paths among them would compute on first use."""
    if isinstance(channels, PathChannels):
        _ = channels._spatial, channels._spectral
    for name in channels.tensors:
        if isinstance(inner := getattr(channels, name), Channels):
            with_factors(inner)
    return channels


def as_tensor(values: Tensor | np.ndarray) -> Tensor:
    """Return a NumPy array as a tensor. It is copied only if torch cannot share it, as when reversed or read-only."""
    if isinstance(values, Tensor):
        return values
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "biufc":
        found = values.dtype if isinstance(values, np.ndarray) else type(values).__name__
        raise InputError(f"channels must be a tensor or a NumPy array of numbers, not {found}")
    return torch.from_numpy(np.require(values, values.dtype.newbyteorder("="), ["C", "W"]))


def _apply(rows: Tensor, vectors: Tensor) -> Tensor:
    """`[U, M]` or `[S, U, M]` on `[S, K, X, M]` gives `[S, K, X, U]`."""
    return (vectors.flatten(1, 2) @ rows.mT).unflatten(1, vectors.shape[1:3])


@dataclass(frozen=True, eq=False)
class DenseChannels(Channels):
    """These channels are held entry by entry, so they can come from any source."""

    tensors: ClassVar[tuple[str, ...]] = ("h",)
    h: Tensor
    """This is complex `[S, K, N, M]`. A NumPy array becomes a tensor."""

    def __post_init__(self) -> None:
        if not isinstance(self.h, Tensor):
            object.__setattr__(self, "h", as_tensor(self.h))
        if self.h.ndim != 4 or not self.h.is_complex():
            found = f"{self.h.dtype} {list(self.h.shape)}"
            raise InputError(f"channels must be complex [samples, users, subcarriers, antennas], not {found}")

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.h.shape)

    def dense(self) -> Tensor:
        return self.h

    def project(self, rows: Tensor) -> Tensor:
        return _apply(rows, self.h)

    def covariance_root(self) -> Tensor:
        return self.h


class _Cached:
    """`functools.cached_property` without the lock that it has in Python 3.11, which `torch.compile` cannot trace."""

    def __init__(self, compute: Callable[[Any], Tensor]) -> None:
        self.compute = compute
        self.name = compute.__name__

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            return self
        value = self.compute(instance)
        object.__setattr__(instance, self.name, value)
        return value


@dataclass(frozen=True, eq=False)
class PathChannels(Channels):
    """These channels are held as paths.

    h[k, n] = sum_l gain a(u, v) exp(-j 2 pi n delay / N), where a is `steering`.
    """

    tensors: ClassVar[tuple[str, ...]] = ("gain", "u", "v", "delay")
    gain: Tensor
    """The gains are complex `[S, K, L]`. An absent path has gain 0."""
    u: Tensor
    """This is sin(azimuth) cos(elevation), as `[S, K, L]`."""
    v: Tensor
    """This is sin(elevation), as `[S, K, L]`."""
    delay: Tensor
    """The delays are `[S, K, L]`, in samples."""
    array: tuple[int, int]
    """The array has N_y by N_z elements."""
    subcarriers: int
    """The band has N subcarriers."""
    rays: int = 1
    """Each run of this many paths is a cluster with one delay. Summing its rays first saves most of the work."""

    def __post_init__(self) -> None:
        for name in self.tensors:
            if not isinstance(values := getattr(self, name), Tensor):
                values = as_tensor(values)
                object.__setattr__(self, name, values)
            sizes = zip(reversed(values.shape), reversed(self.gain.shape), strict=False)
            if self.gain.ndim != 3 or any(own != 1 and size != 1 and own != size for own, size in sizes):
                found = f"gain is {list(self.gain.shape)} and {name} is {list(values.shape)}"
                raise ArgumentError(f"gain, u, v and delay must each be [samples, users, paths], but {found}")

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.gain.shape[:2], self.subcarriers, self.array[0] * self.array[1])

    @property
    def directions(self) -> Tensor:
        """This is (u, v) as `[S, K, L, 2]`."""
        return torch.stack([self.u, self.v], -1)

    def effective(self, analog: Tensor) -> Tensor:
        """Return h^H F as `[S, N, K, R]`, with the subcarriers innermost in memory so that a CPU vectorises them."""
        by_path = _apply(analog.mH, self._spatial)
        if by_path.shape[2] > TINY_PRODUCT:
            heard = by_path.mT @ self._spectral.mT
        else:
            heard = (by_path[..., None] * self._spectral.mT[..., None, :]).sum(2)
        return heard.conj().movedim(-1, 1)

    @_Cached
    def _spatial(self) -> Tensor:  # [S, K, L / rays, M]
        if self.rays == 1:
            return steering(self.directions, self.array)
        along_y = self.gain[..., None] * steering_along(self.u, self.array[0])
        along_z = steering_along(self.v, self.array[1])
        by_cluster = (-1, self.rays)
        return (along_y.unflatten(2, by_cluster).mT @ along_z.unflatten(2, by_cluster)).flatten(-2)

    @_Cached
    def _spectral(self) -> Tensor:  # [S, K, N, L / rays]
        if self.rays == 1:
            return (self.gain[..., None] * delay_ramp(self.delay, self.subcarriers)).mT
        return delay_ramp(self.delay[..., :: self.rays], self.subcarriers).mT

    def dense(self) -> Tensor:
        return self._spectral @ self._spatial

    def project(self, rows: Tensor) -> Tensor:
        return self._spectral @ _apply(rows, self._spatial)

    def covariance_root(self) -> Tensor:
        if self.gain.shape[-1] // self.rays >= self.subcarriers:
            return self.dense()
        # The rows h[n] are spectral @ spatial. With spectral = Q R, the orthonormal Q drops out of sum_n h h^H.
        return torch.linalg.qr(self._spectral, mode="r").R @ self._spatial

    def strongest(self, paths: int) -> "PathChannels":
        """Return exactly `paths` paths of each user, strongest first, padded with absent ones."""
        order = self.gain.abs().argsort(dim=-1, descending=True, stable=True)[..., :paths]
        padding = (0, paths - order.shape[-1])
        fields = {
            name: torch.nn.functional.pad(getattr(self, name).gather(-1, order), padding) for name in self.tensors
        }
        return replace(self, rays=1, **fields)  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class ArrayChannels(Channels):
    """h[k, n] = response * ideal[k, n]: channels through an array with a complex factor `[S, M]` on each antenna."""

    tensors: ClassVar[tuple[str, ...]] = ("ideal", "response")
    ideal: Channels
    response: Tensor

    @property
    def shape(self) -> tuple[int, ...]:
        return self.ideal.shape

    def dense(self) -> Tensor:
        return self.ideal.dense() * self.response[:, None, None]

    def project(self, rows: Tensor) -> Tensor:
        return self.ideal.project(rows * self.response[:, None])

    def covariance_root(self) -> Tensor:
        return self.ideal.covariance_root() * self.response[:, None, None]
