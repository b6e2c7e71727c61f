"""The last steps of every import: drop empty users, normalise, split, and write the folder."""

import math
import re

import numpy as np

from hbf.errors import InputError
from pipeline.data.shards import SHARD_BYTES, encode
from pipeline.importing import picture
from pipeline.importing.options import Options, parse_shares
from pipeline.importing.pool import Pool
from pipeline.storage.catalog import CATALOG, SPLITS, USUAL_GAINS, Catalog, ImportedShard, Split
from pipeline.storage.store import Store

PICTURE = "channels.png"
MAX_SHARD_USERS = 4096
_SCALING = {
    "user": "each user scaled to a mean |h|^2 of 1, which removes differences in path loss",
    "global": "all users scaled by one factor to a mean |h|^2 of 1, which keeps differences in path loss",
    "none": "not scaled; networks trained on synthetic channels expect a mean |h|^2 near 1",
}


def check_target(out: Store) -> None:
    """Raise unless `out` is free. The files of an import that never finished may be replaced."""
    try:
        names = out.names()
    except OSError as error:
        raise InputError(f"cannot use {out.uri} as a folder: {error}") from error
    others = [name for name in names if not re.fullmatch(r"(train|validation|test)-\d+\.parquet", name)]
    if others and not (others == [PICTURE] and len(names) > 1):
        raise InputError(f"{out.uri} already holds {others[0]}; give --out a new or empty folder")


def _split(originals: np.ndarray, shares: tuple[float, ...], seed: int) -> list[np.ndarray]:
    """Part users 0, 1, ... at random. `originals` has the first of each one's duplicates, which all go together."""

    def at_random(users: np.ndarray) -> list[np.ndarray]:
        edges = np.round(np.cumsum(shares) / sum(shares) * len(users)).astype(int)
        return np.split(np.random.default_rng(seed).permutation(users), edges[:-1])

    parts = at_random(np.arange(len(originals)))
    distinct = np.unique(originals)
    if sum(len(np.unique(originals[part])) for part in parts) == len(distinct):
        return parts
    shuffled = np.concatenate(parts)
    return [shuffled[np.isin(originals[shuffled], part)] for part in at_random(distinct)]


def _write_shards(pool: Pool, out: Store, split: Split, users: np.ndarray, rms: np.ndarray) -> list[ImportedShard]:
    if not len(users):
        return []
    per_shard = max(64, min(MAX_SHARD_USERS, SHARD_BYTES // pool.user_bytes))
    shards = []
    for index, chosen in enumerate(np.array_split(users, math.ceil(len(users) / per_shard))):
        rows = np.sort(chosen)
        name = f"{split}-{index:06d}.parquet"
        content, checksum = encode(pool.take(rows, rms[rows]))
        out.write(name, content)
        shards.append(ImportedShard(name=name, users=len(rows), checksum=checksum))
    return shards


def write_pool(pool: Pool, out: Store, options: Options) -> Catalog:
    """Write the shards, the picture and the catalog. That comes last, so a broken import has none."""
    present = np.flatnonzero(pool.energy > 0)
    empty = len(pool.energy) - len(present)
    if not len(present):
        raise InputError(f"all {empty:,} users are empty (zero or NaN)")
    _, first, copy_of = np.unique(pool.fingerprints[present], return_index=True, return_inverse=True)
    duplicates = len(present) - len(first)
    shares = parse_shares(options.split)
    parts = dict(zip(SPLITS, (present[part] for part in _split(first[copy_of], shares, options.seed)), strict=True))
    for split, share in zip(SPLITS, shares, strict=True):
        if share and not len(parts[split]):
            causes = [f"{empty:,} of {len(pool.energy):,} were empty"] if empty else []
            causes += [f"{duplicates:,} were duplicates"] if duplicates else []
            cause = f" ({', and '.join(causes)})" if causes else ""
            raise InputError(f"{len(first)} users leave none for the {split} split{cause}; change --split")

    mean = pool.energy[present].mean()
    reference = {"user": np.where(pool.energy > 0, pool.energy, 1), "global": mean, "none": 1}[options.normalize]
    gains = pool.energy / reference
    shards = {split: _write_shards(pool, out, split, users, np.sqrt(gains)) for split, users in parts.items()}
    out.write(PICTURE, picture.draw(pool))

    decibels = 10 * np.log10(pool.energy[present])
    notes = pool.notes | {
        "users": f"{len(present):,} kept, {empty:,} empty and dropped",
        "raw gain": f"mean |h|^2 {mean:.3g}; users range from {decibels.min():.1f} to {decibels.max():.1f} dB",
        "normalised": _SCALING[options.normalize],
        "split": ", ".join(f"{len(users):,} {split}" for split, users in parts.items()) + f" (seed {options.seed})",
    }
    warnings = list(pool.warnings)
    if duplicates:
        warnings.append(
            f"{duplicates:,} duplicates of other users are kept in the split of their originals, so none is in two "
            "splits. A sample may still pair a user with its copy"
        )
    if options.normalize == "global" and (median := np.median(gains[present])) < USUAL_GAINS[0]:
        warnings.append(
            f"a few users hold most of the power: half have a mean |h|^2 under {median:.2g}, and will get rates "
            "near 0. --normalize user evens them out"
        )
    catalog = Catalog(
        array=pool.array,
        subcarriers=pool.subcarriers,
        shards=shards,
        notes=notes,
        warnings=warnings,
        gain=gains[present].mean(),
    )
    out.write(CATALOG, catalog.model_dump_json(indent=1).encode())
    return catalog
