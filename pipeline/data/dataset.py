"""A split of channels as a sequence of shards, streamed with bounded memory."""

import contextlib
import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch

from hbf.channels.cdl_tables import PROFILES
from hbf.channels.given import check_fit
from hbf.channels.mixture import draw_mixture
from hbf.channels.tensors import Channels, concatenate, copied, tensors_of
from hbf.errors import InputError
from hbf.link.fingerprints import fingerprints
from hbf.link.impairments import with_impairments
from hbf.seeds import stream
from hbf.settings.channel import Aerial, Cdl, ChannelSettings, Cluster, Mixture, OneRing, Sparse, parts_of
from hbf.settings.mix import largest
from hbf.settings.process import kept_switches
from hbf.training.prefetch import prefetched
from pipeline.common.text import digest
from pipeline.data.shards import SHARD_BYTES, DamagedShardError, decode, encode
from pipeline.storage.catalog import Split
from pipeline.storage.store import Store
from pipeline.study.keys import identify
from pipeline.study.plugin_imports import imports_digest
from pipeline.study.setup import Condition, File, imports_of

MAX_SHARD_SAMPLES = 8192
PATH_BYTES = 20
DENSE_VALUE_BYTES = 8
SHUFFLE_WINDOW = 4
"""Shards whose samples are mixed in one training epoch's order."""
COMPARED_SAMPLES = 512
REDRAW_TOLERANCE = 1e-3
"""Of the relative change of channels that are drawn again. Another processor's rounding stays below it."""
KEPT_SHARDS = 16
KEPT_SHARD_BYTES = 2**22
"""A process keeps the last `KEPT_SHARDS` of validation and test that are this small, which job after job reads."""

_decode_once = functools.lru_cache(KEPT_SHARDS)(decode)


def sample_bytes(condition: Condition) -> int:
    """Return the size of a sample in a shard. Imported and plug-in channels count as dense."""
    system = condition.system
    dense = DENSE_VALUE_BYTES * system.subcarriers * system.antennas
    return system.users * max(PATH_BYTES * _paths(part) or dense for part in parts_of(condition.channel))


def _paths(channel: ChannelSettings) -> int:
    """Return the paths that a built-in model stores for each user, and 0 for any other model."""
    if isinstance(channel, Sparse):
        return largest(channel.paths)
    if isinstance(channel, OneRing):
        clusters = largest(channel.clusters) if isinstance(channel, Cluster) else 1
        return clusters * largest(channel.rays)
    if isinstance(channel, Cdl):
        return len(PROFILES[channel.profile].rows) * channel.rays
    if isinstance(channel, Aerial):
        return 1 + channel.rays
    return 0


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
        self.impairments = condition.impairments
        self.seed, self.split, self.samples = seed, split, samples
        self.shard_samples = shard_samples(condition)
        self.shards = -(-samples // self.shard_samples)
        self.name = f"{split}-{_sequence_key(self.condition, seed)}"
        self.folder = store / self.name
        self._checksums: dict[int, str] = {}

    @property
    def exists(self) -> bool:
        """Whether it can be drawn. An import may leave a split without users."""
        return all(self._models[part].catalog.shards[self.split] for part in imports_of(self.condition.channel))

    @functools.cached_property
    def _models(self) -> dict[ChannelSettings, Any]:
        return {part: part.build(self.condition.system) for part in parts_of(self.condition.channel)}

    def _draw(self, index: int) -> Channels:
        channel = self.condition.channel
        generator = stream(self.seed, self.split, index)
        if isinstance(channel, Mixture):
            parts = [functools.partial(self._draw_part, part, index) for part in channel.of]
            return draw_mixture(parts, channel.weights, self.shard_samples, generator)
        return self._draw_part(channel, index, self.shard_samples, generator)

    def _draw_part(self, part: ChannelSettings, index: int, samples: int, generator: torch.Generator) -> Channels:
        if isinstance(part, File):
            return self._models[part].draw(self.split, index, samples, generator)
        channels = self._models[part].draw(samples, generator)
        system = self.condition.system
        expected = (samples, system.users, system.subcarriers, system.antennas)
        if not isinstance(channels, Channels) or channels.shape != expected:
            raise InputError(f"{part.model} must draw hbf.Channels of shape {expected}")
        if not all(getattr(channels, name).isfinite().all() for name in channels.tensors):
            raise InputError(f"{part.model} drew NaN or infinite channels")
        check_fit(channels, system, f"what {part.model} drew")
        return channels

    def shard(self, index: int) -> Channels:
        """Return shard `index`, cut at the end of the dataset. It is written first if need be."""
        return self._impaired(self._ideal(index), index)[: self.samples - index * self.shard_samples]

    def _ideal(self, index: int) -> Channels:
        channel = self.condition.channel
        if isinstance(channel, File):  # already stored, user by user
            channels = self._draw(index)
            self._checksums[index] = self._models[channel].catalog.digest
        else:
            channels, self._checksums[index] = self._stored(index)
        return channels

    @functools.cached_property
    def site_users(self) -> np.ndarray | None:
        """`[samples, K]` numbers that are equal where an imported user comes again. None if nothing is imported."""
        if not imports_of(self.condition.channel):
            return None
        return np.concatenate([fingerprints(tensors_of(self._ideal(index))) for index in range(self.shards)])[
            : self.samples
        ]

    def _impaired(self, channels: Channels, index: int) -> Channels:
        """Shards hold the channels of an ideal array, so every impairment is tested on the same ones."""
        return with_impairments(channels, self.impairments, stream(self.seed, self.split, index, "arrays"))

    def _stored(self, index: int) -> tuple[Channels, str]:
        name = shard_name(index)
        with contextlib.suppress(DamagedShardError):
            content = self.folder.read(name)
            if self.split == "train" or len(content or b"") > KEPT_SHARD_BYTES:
                return decode(content, self.condition.system, name)
            channels, checksum = _decode_once(content, self.condition.system, name)
            return copied(channels), checksum
        content, _ = encode(self._draw(index))
        self.folder.write(name, content)
        return decode(content, self.condition.system, name)

    def is_outdated(self) -> bool:
        """Return whether its first shard is stored, and is not what the channel model draws now, but for rounding."""
        with contextlib.suppress(Exception), kept_switches():  # the job that reads or draws it reports an error
            stored, _ = decode(self.folder.read(shard_name(0)), self.condition.system, "")
            before, now = (channels[:COMPARED_SAMPLES].dense() for channels in (stored, self._draw(0)))
            return bool((now - before).abs().mean() > REDRAW_TOLERANCE * before.abs().mean())
        return False

    @property
    def digest(self) -> str:
        """Identifies the content of the samples."""
        for index in set(range(self.shards)) - self._checksums.keys():
            self.shard(index)
        return digest([self.name, self.samples, sorted(self._checksums.items())])

    def stream(self, device: torch.device) -> Iterator[Channels]:
        """Yield the shards in order."""
        return (self.shard(index).to(device) for index in range(self.shards))

    def head(self, samples: int, *, fresh: bool = False) -> Channels:
        """Return at most `samples` from the start. With `fresh` they are drawn, and not stored."""
        shards = self._fresh(0) if fresh else map(self.shard, range(self.shards))
        return concatenate(list(itertools.islice(shards, -(-samples // self.shard_samples))))[:samples]

    def epoch(self, number: int, batch_size: int, seed: int, *, fresh: bool = False) -> Iterator[Channels]:
        """Yield `samples // batch_size` shuffled batches. With `fresh`, each epoch has new channels, never stored."""
        if fresh:
            return _batches(prefetched(self._fresh(number * self.shards)), batch_size)
        generator = stream(seed, "order", number)
        windows = (
            concatenate([self.shard(index) for index in window.tolist()])
            for window in torch.randperm(self.shards, generator=generator).split(SHUFFLE_WINDOW)
        )
        return _batches((window[torch.randperm(len(window), generator=generator)] for window in windows), batch_size)

    def _fresh(self, first: int) -> Iterator[Channels]:
        for index in range(self.shards):
            channels = self._impaired(self._draw(first + index), first + index)
            yield channels[: self.samples - index * self.shard_samples]


def _batches(parts: Iterable[Channels], size: int) -> Iterator[Channels]:
    rest: list[Channels] = []
    for part in parts:
        joined = concatenate([*rest, part])
        whole = len(joined) // size * size
        yield from joined[:whole].split(size)
        rest = [joined[whole:]]
