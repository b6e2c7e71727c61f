"""The last steps of every import: drop empty users, normalise, split, and write shards."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from hbf.channels.tensors import Channels
from hbf.errors import InputError
from pipeline.data.shards import SHARD_BYTES, encode
from pipeline.storage.catalog import CATALOG, SPLITS, Catalog, ImportedShard, Split
from pipeline.storage.store import Store

MAX_USERS = 10_000_000
MAX_SHARD_USERS = 4096

Normalization = Literal["user", "global", "none"]
_SAID = {
    "user": "each user scaled to a mean |h|^2 of 1, which removes differences in path loss",
    "global": "all users scaled by one factor to a mean |h|^2 of 1, which keeps differences in path loss",
    "none": "not scaled; networks trained on synthetic channels expect a mean |h|^2 near 1",
}


@dataclass(frozen=True)
class Pool:
    """Single users' channels, as a reader found them."""

    energy: np.ndarray
    """`[users]` raw mean |h|^2 of each; 0 for an empty one."""
    take: Callable[[np.ndarray, np.ndarray], Channels]
    """Returns the users at some indices with K = 1, each scaled to the given RMS amplitude."""
    user_bytes: int
    notes: dict[str, Any]
    array: tuple[int, int] | None = None
    subcarriers: int | None = None


def check_target(out: Store) -> None:
    """Raise unless `out` is free. Shards of an import that never finished may be replaced."""
    try:
        others = [name for name in out.names() if not re.fullmatch(r"(train|validation|test)-\d+\.parquet", name)]
    except OSError as error:
        raise InputError(f"cannot use {out.uri} as a folder: {error}") from error
    if others:
        raise InputError(f"{out.uri} already holds {others[0]}; give --out a new or empty folder")


def write_pool(pool: Pool, out: Store, normalize: Normalization, shares: tuple[float, ...], seed: int) -> Catalog:
    """Split the users at random by `shares` and write them. The catalog comes last, so a broken import has none."""
    present = np.flatnonzero(pool.energy > 0)
    if not len(present):
        raise InputError(f"all {len(pool.energy):,} users are empty (zero or NaN)")
    mean = pool.energy[present].mean()
    amplitude = np.sqrt(
        pool.energy / {"user": np.where(pool.energy > 0, pool.energy, 1), "global": mean, "none": 1}[normalize]
    )
    edges = np.round(np.cumsum(shares) / sum(shares) * len(present)).astype(int)
    parts = np.split(np.random.default_rng(seed).permutation(present), edges[:-1])
    for split, share, users in zip(SPLITS, shares, parts, strict=True):
        if share and not len(users):
            raise InputError(f"{len(present)} users leave none for the {split} split; change --split")
    per_shard = max(64, min(MAX_SHARD_USERS, SHARD_BYTES // pool.user_bytes))
    shards: dict[Split, list[ImportedShard]] = {split: [] for split in SPLITS}
    for split, users in zip(SPLITS, parts, strict=True):
        for index, chosen in enumerate(np.array_split(users, math.ceil(len(users) / per_shard)) if len(users) else ()):
            rows, name = np.sort(chosen), f"{split}-{index:06d}.parquet"
            content, checksum = encode(pool.take(rows, amplitude[rows]))
            out.write(name, content)
            shards[split].append(ImportedShard(name=name, users=len(rows), checksum=checksum))
    decibels = 10 * np.log10(pool.energy[present])
    notes = pool.notes | {
        "users": f"{len(present):,} kept, {len(pool.energy) - len(present):,} empty and dropped",
        "raw gain": f"mean |h|^2 {mean:.3g}; users range from {decibels.min():.1f} to {decibels.max():.1f} dB",
        "normalised": _SAID[normalize],
        "split": ", ".join(f"{len(users):,} {split}" for split, users in zip(SPLITS, parts, strict=True))
        + f" (seed {seed})",
    }
    catalog = Catalog(array=pool.array, subcarriers=pool.subcarriers, shards=shards, notes=notes)
    out.write(CATALOG, catalog.model_dump_json(indent=1).encode())
    return catalog
