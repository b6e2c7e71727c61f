"""Groups of users drawn from imported channels."""

import functools
from dataclasses import replace

import torch

from hbf.channels.tensors import Channels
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
