"""Groups of users drawn from imported channels."""

import functools
import os
from dataclasses import replace
from typing import ClassVar

import torch
from pydantic import field_validator

from hbf.channels.tensors import Channels, concatenate
from hbf.errors import InputError
from hbf.settings.system import System
from pipeline.data.shards import DamagedShardError, decode
from pipeline.storage.catalog import Split, read_catalog
from pipeline.storage.store import Store
from pipeline.study.setup import File


class ImportedModel:
    """Makes samples of K different users from one split, so no user is in two splits."""

    def __init__(self, system: System, settings: File) -> None:
        self.system = system
        self.folder = Store.at(settings.path)
        self.catalog = read_catalog(self.folder)
        self._pool = functools.lru_cache(maxsize=1)(self._read)

    def _read(self, name: str, expected: str) -> Channels:
        path = f"{self.folder.uri}/{name}"
        pool, checksum = decode(self.folder.read(name), self.system, path)
        if checksum != expected:
            raise DamagedShardError(f"{path} is not the shard that was imported")
        return pool

    def draw(self, split: Split, index: int, samples: int, generator: torch.Generator) -> Channels:
        """Return block `index` of a split. Each shard is a random subset of the users; blocks take them in turn."""
        shards = self.catalog.shards[split]
        if not shards:
            raise InputError(f"{self.folder.uri} has no {split} users; import it again with another --split")
        shard = shards[index % len(shards)]
        pool, users = self._pool(shard.name, shard.checksum), self.system.users
        groups_per_round = len(pool) // users
        rounds = [
            torch.randperm(len(pool), generator=generator)[: groups_per_round * users]
            for _ in range(-(-samples // groups_per_round))
        ]
        groups = torch.cat(rounds).view(-1, users)[:samples]
        return replace(pool, **{name: getattr(pool, name)[:, 0][groups] for name in pool.tensors})


class FileSplit(File):
    """One split of an imported folder, for `hbf.make_channels`."""

    implementation: ClassVar[str] = "pipeline.data.imported:ImportedSplit"
    split: Split = "test"

    @field_validator("path", mode="before")
    @classmethod
    def _as_text(cls, path: object) -> object:
        return os.fspath(path) if isinstance(path, os.PathLike) else path


class ImportedSplit:
    """Draws from all shards of one split."""

    def __init__(self, system: System, settings: FileSplit) -> None:
        self.model = ImportedModel(system, settings)
        self.split = settings.split

    def draw(self, samples: int, generator: torch.Generator) -> Channels:
        """Return `samples` groups, to which the shards give about equal parts."""
        if samples < 1:
            raise InputError(f"cannot draw {samples} samples")
        shards = max(1, len(self.model.catalog.shards[self.split]))
        sizes = [len(range(index, samples, shards)) for index in range(min(shards, samples))]
        return concatenate([self.model.draw(self.split, index, size, generator) for index, size in enumerate(sizes)])
