"""A split of channels as a sequence of shards, streamed with bounded memory."""

import contextlib
import functools
from collections.abc import Iterable, Iterator
from typing import Any

import torch

from hbf.channels.tensors import Channels, concatenate
from hbf.errors import InputError
from hbf.seeds import stream
from hbf.settings.channel import Cluster, OneRing, Sparse
from hbf.settings.mix import largest
from pipeline.common.text import digest
from pipeline.data.shards import SHARD_BYTES, DamagedShardError, decode, encode
from pipeline.storage.catalog import Split
from pipeline.storage.store import Store
from pipeline.study.keys import identify
from pipeline.study.plugin_imports import imports_digest
from pipeline.study.setup import Condition, File

MAX_SHARD_SAMPLES = 8192
SHUFFLE_WINDOW = 4
"""Shards whose samples are mixed in one training epoch's order."""


def sample_bytes(condition: Condition) -> int:
    """Return the size of a sample in a shard. Imported and plug-in channels count as dense."""
    system, channel = condition.system, condition.channel
    if isinstance(channel, Sparse):
        return 20 * system.users * largest(channel.paths)
    if isinstance(channel, OneRing):
        clusters = largest(channel.clusters) if isinstance(channel, Cluster) else 1
        return 20 * system.users * clusters * largest(channel.rays)
    return 8 * system.users * system.subcarriers * system.antennas


def shard_samples(condition: Condition) -> int:
    """Return the samples in a shard: a power of two, so that scoring batches do not straddle shards."""
    fitting = max(1, SHARD_BYTES // sample_bytes(condition))
    return min(MAX_SHARD_SAMPLES, 1 << (fitting.bit_length() - 1))


def shard_name(index: int) -> str:
    """Return the file name of a dataset's shard."""
    return f"{index:06d}.parquet"


def _sequence_key(condition: Condition, seed: int) -> str:
    imports = imports_digest(condition.model_dump(mode="json"))
    return identify([condition, seed, imports] if imports else [condition, seed])


class Dataset:
    """The first `samples` of an endless seeded sequence.

    Shard i depends only on the channel, the seed, the split and i. So it is the same whoever writes it, a smaller
    dataset is the start of a larger one, and a missing or damaged shard is simply drawn again.
    """

    def __init__(self, store: Store, condition: Condition, seed: int, split: Split, samples: int) -> None:
        self.condition = condition.for_channels()
        self.seed, self.split, self.samples = seed, split, samples
        self.shard_samples = shard_samples(condition)
        self.shards = -(-samples // self.shard_samples)
        self.name = f"{split}-{_sequence_key(self.condition, seed)}"
        self.folder = store / self.name
        self._checksums: dict[int, str] = {}

    @property
    def exists(self) -> bool:
        """Whether it can be drawn. An import may leave a split without users."""
        return not isinstance(self.condition.channel, File) or bool(self._model.catalog.shards[self.split])

    @functools.cached_property
    def _model(self) -> Any:
        return self.condition.channel.build(self.condition.system)

    def _draw(self, index: int) -> Channels:
        generator = stream(self.seed, self.split, index)
        if isinstance(self.condition.channel, File):
            return self._model.draw(self.split, index, self.shard_samples, generator)
        channels, system = self._model.draw(self.shard_samples, generator), self.condition.system
        expected = (self.shard_samples, system.users, system.subcarriers, system.antennas)
        if not isinstance(channels, Channels) or channels.shape != expected:
            raise InputError(f"{self.condition.channel.model} must draw hbf.Channels of shape {expected}")
        if not all(getattr(channels, name).isfinite().all() for name in channels.tensors):
            raise InputError(f"{self.condition.channel.model} drew NaN or infinite channels")
        return channels

    def shard(self, index: int) -> Channels:
        """Return shard `index`, cut at the end of the dataset. It is written first if need be."""
        if isinstance(self.condition.channel, File):  # already stored, user by user
            channels, self._checksums[index] = self._draw(index), self._model.catalog.digest
        else:
            channels, self._checksums[index] = self._stored(index)
        return channels[: self.samples - index * self.shard_samples]

    def _stored(self, index: int) -> tuple[Channels, str]:
        name = shard_name(index)
        with contextlib.suppress(DamagedShardError):
            return decode(self.folder.read(name), self.condition.system, name)
        content, _ = encode(self._draw(index))
        self.folder.write(name, content)
        return decode(content, self.condition.system, name)

    @property
    def digest(self) -> str:
        """Identifies the content of the samples."""
        for index in set(range(self.shards)) - self._checksums.keys():
            self.shard(index)
        return digest([self.name, self.samples, sorted(self._checksums.items())])

    def stream(self, device: torch.device) -> Iterator[Channels]:
        """Yield the shards in order."""
        return (self.shard(index).to(device) for index in range(self.shards))

    def head(self, samples: int) -> Channels:
        """Return at most `samples` from the start."""
        shards = min(self.shards, -(-samples // self.shard_samples))
        return concatenate([self.shard(index) for index in range(shards)])[:samples]

    def epoch(self, number: int, batch_size: int, seed: int, *, fresh: bool = False) -> Iterator[Channels]:
        """Yield `samples // batch_size` shuffled batches. With `fresh`, each epoch has new channels, never stored."""
        if fresh:
            first = number * self.shards
            drawn = (
                self._draw(first + index)[: self.samples - index * self.shard_samples] for index in range(self.shards)
            )
            return _batches(drawn, batch_size)
        generator = stream(seed, "order", number)
        windows = (
            concatenate([self.shard(index) for index in window.tolist()])
            for window in torch.randperm(self.shards, generator=generator).split(SHUFFLE_WINDOW)
        )
        return _batches((window[torch.randperm(len(window), generator=generator)] for window in windows), batch_size)


def _batches(parts: Iterable[Channels], size: int) -> Iterator[Channels]:
    rest: list[Channels] = []
    for part in parts:
        joined = concatenate([*rest, part])
        whole = len(joined) // size * size
        yield from joined[:whole].split(size)
        rest = [joined[whole:]]
