"""Samples are drawn from imported channels, as groups of users.

A shard is called `SPLIT-INDEX.parquet`. In an import of several base stations it holds the users of one, and is called
`SPLIT-stationNUMBER-INDEX.parquet`. A sample's users come from one shard, and so they share a station.
"""

import functools
import os
import re
import warnings
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import ClassVar

import torch
from pydantic import field_validator

from hbf.channels.tensors import Channels, PathChannels, concatenate
from hbf.errors import InputError
from hbf.settings.system import System
from pipeline.data.shards import DamagedShardError, decode
from pipeline.storage.catalog import CATALOG, ImportedShard, Split, read_catalog
from pipeline.storage.store import Store
from pipeline.study.setup import File

SHARD_NAME = re.compile(r"(train|validation|test)(-station(?P<station>[0-9]+))?-[0-9]+\.parquet")
NOTABLE_LATE_SHARE = 0.05


def shard_name(split: Split, index: int, station: int | None) -> str:
    """Return the file name of a shard. The station is None in an import that has only one."""
    return f"{split}{'' if station is None else f'-station{station}'}-{index:06d}.parquet"


def shards_by_station(folder: Store, split: Split) -> list[list[ImportedShard]]:
    """Return the shards of each station in a split. The catalog may be a stranger's, so their names are checked."""
    shards = read_catalog(folder).shards
    stations = defaultdict(list)
    for shard in shards[split]:
        match = SHARD_NAME.fullmatch(shard.name)
        if match is None:
            raise InputError(f"{folder.uri}/{CATALOG} is damaged: {shard.name!r:.80} is not the name of a shard")
        stations[match["station"]].append(shard)
    if not stations:
        raise InputError(f"{folder.uri} has no {split} users; import it again with another --split")
    return list(stations.values())


def late_power_warning(channels: Channels, path: str) -> str | None:
    """Return a warning if the paths that come a symbol or more after the first hold a notable share of the power."""
    if not isinstance(channels, PathChannels) or channels.subcarriers == 1:
        return None
    power = channels.gain.abs().double().square()
    late = float(((power * (channels.delay >= channels.subcarriers)).sum(-1) / power.sum(-1)).nanmean())
    if late < NOTABLE_LATE_SHARE:
        return None
    return (
        f"In {path}, {late:.0%} of the power comes later than a symbol of {channels.subcarriers} samples, by delays of "
        f"up to {channels.delay.max():.0f}. It wraps around here, and would disturb the next symbol of a real link. "
        "Raise system.subcarriers, or import it with a smaller --bandwidth."
    )


class ImportedModel:
    """This makes samples of K different users from one split and one station, so no user is in two splits."""

    def __init__(self, system: System, settings: File) -> None:
        self.system = system
        self.folder = Store.at(settings.path)
        self.catalog = read_catalog(self.folder)
        self.stations = functools.cache(functools.partial(shards_by_station, self.folder))
        self._loaded: dict[str, Channels] = {}

    def draw(self, split: Split, index: int, samples: int, generator: torch.Generator) -> Channels:
        """Return block `index` of a split, to which each station gives samples in proportion to its users.

        Each shard is a random subset of its station's users, and the blocks take a station's shards in turn.
        """
        stations = self.stations(split)
        turn = [shards[index % len(shards)] for shards in stations]
        self._loaded = {shard.name: self._loaded.get(shard.name) or self.read(shard) for shard in turn}
        if len(turn) == 1:
            return self._groups(turn[0], samples, generator)
        groups = [sum(shard.users // self.system.users for shard in shards) for shards in stations]
        counts = _apportion(samples, groups, generator)
        parts = [self._groups(shard, count, generator) for shard, count in zip(turn, counts, strict=True) if count]
        return concatenate(parts)[torch.randperm(samples, generator=generator)]

    def read(self, shard: ImportedShard) -> Channels:
        """Return the users of a shard, after checking that it is the one that the catalog describes."""
        path = f"{self.folder.uri}/{shard.name}"
        if self.folder.local and not Path(os.path.realpath(path)).is_relative_to(self.folder.uri):
            raise InputError(f"{path} is a link that leads out of its folder; put a copy of the shard there")
        users, checksum = decode(self.folder.read(shard.name), self.system, path)
        if checksum != shard.checksum:
            raise DamagedShardError(f"{path} is not the shard that was imported")
        described = (shard.users, 1, self.system.subcarriers, self.system.antennas)
        if tuple(users.shape) != described:
            raise DamagedShardError(f"{path} has the shape {list(users.shape)}, but {CATALOG} says {list(described)}")
        return users

    def _groups(self, shard: ImportedShard, samples: int, generator: torch.Generator) -> Channels:
        """Return groups of a shard's users, in rounds that each use a user at most once."""
        pool, users = self._loaded[shard.name], self.system.users
        groups_per_round = len(pool) // users
        if not groups_per_round:
            raise InputError(f"{self.folder.uri}/{shard.name} has {len(pool)} users, too few for groups of {users}")
        rounds = [
            torch.randperm(len(pool), generator=generator)[: groups_per_round * users]
            for _ in range(-(-samples // groups_per_round))
        ]
        groups = torch.cat(rounds).view(-1, users)[:samples]
        return replace(pool, **{name: getattr(pool, name)[:, 0][groups] for name in pool.tensors})


def _apportion(samples: int, weights: list[int], generator: torch.Generator) -> list[int]:
    """Return counts that add up to `samples`. Each is its weight's share, rounded up or down without bias."""
    total = sum(weights)
    offset = int(torch.randint(total, (), generator=generator))
    ends = (torch.tensor([0, *weights]).cumsum(0) * samples + offset) // total
    return ends.diff().tolist()


class FileSplit(File):
    """These settings name one split of an imported folder, for `hbf.make_channels`."""

    implementation: ClassVar[str] = "pipeline.data.imported:ImportedSplit"
    split: Split = "test"

    @field_validator("path", mode="before")
    @classmethod
    def _as_text(cls, path: object) -> object:
        return os.fspath(path) if isinstance(path, os.PathLike) else path


class ImportedSplit:
    """This draws from all shards of one split."""

    def __init__(self, system: System, settings: FileSplit) -> None:
        self.model = ImportedModel(system, settings)
        self.split = settings.split

    def draw(self, samples: int, generator: torch.Generator) -> Channels:
        """Return `samples` groups, to which the shards give about equal parts."""
        if samples < 1:
            raise InputError(f"cannot draw {samples} samples")
        shards = max(map(len, self.model.stations(self.split)))
        sizes = [len(range(index, samples, shards)) for index in range(min(shards, samples))]
        drawn = concatenate([self.model.draw(self.split, index, size, generator) for index, size in enumerate(sizes)])
        if warning := late_power_warning(drawn, self.model.folder.uri):
            warnings.warn(warning, stacklevel=3)
        return drawn
