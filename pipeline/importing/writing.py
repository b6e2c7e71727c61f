"""The last steps of every import choose the users, split them, scale them and write the folder."""

import math

import numpy as np

from hbf.errors import InputError
from hbf.settings.system import USUAL_GAINS
from pipeline.data.imported import SHARD_NAME, shard_name
from pipeline.data.shards import SHARD_BYTES, encode
from pipeline.importing import picture
from pipeline.importing.labels import list_values, stations_of
from pipeline.importing.neighbours import compare_splits
from pipeline.importing.options import Normalization, Options
from pipeline.importing.pool import Pool
from pipeline.importing.served import behind_warnings, choose_served
from pipeline.importing.splitting import split_users
from pipeline.storage.catalog import CATALOG, Catalog, ImportedShard, Split
from pipeline.storage.store import Store

PICTURE = "channels.png"
MAX_SHARD_USERS = 4096
_MIN_SHARD_USERS = 64
_SMALL_STATION = 4
"""A station with fewer users than this in a split gets a warning, since a sample takes K of them."""
_LISTED_STATIONS = 5
_NOTABLE_WEAK_SHARE = 0.1
_SUGGESTED_RANGE_DB = 30
"""The suggested `--min-gain-db` lies this far below the strongest user."""
_SCALING = {
    "user": "each user scaled to a {gain} of 1, which removes differences in path loss",
    "global": "all users scaled by one factor, so that their {gain} is 1 on average; differences in path loss stay",
    "none": "not scaled; networks trained on synthetic channels expect a {gain} near 1",
}


def check_target(out: Store) -> None:
    """Raise unless `out` is free. The files of an import that never finished may be replaced."""
    try:
        names = out.names()
    except OSError as error:
        raise InputError(f"cannot use {out.uri} as a folder: {error}") from error
    others = [name for name in names if not SHARD_NAME.fullmatch(name)]
    is_unfinished = others == [PICTURE] and len(names) > 1
    if others and not is_unfinished:
        raise InputError(f"{out.uri} already holds {others[0]}; give --out a new or empty folder")


def write_pool(pool: Pool, out: Store, options: Options) -> Catalog:
    """Write the shards, the picture and the catalog. The catalog comes last, so a broken import has none."""
    served = choose_served(pool, options)
    try:
        splits = split_users(pool, served.users, options)
    except InputError as error:
        raise InputError(f"{error} (users: {served.account})") from error
    users = np.sort(np.concatenate(list(splits.users.values())))
    stations = stations_of(pool.labels, users)
    has_stations = len(stations.values) > 1
    station_of = np.zeros(len(pool.gain), int)
    station_of[users] = stations.codes
    scaled_gain = _scaled_gain(pool.gain, users, options.normalize)

    shards: dict[Split, list[ImportedShard]] = {split: [] for split in splits.users}
    small_stations = []
    for split, members in splits.users.items():
        for station in np.unique(station_of[members]):
            own = members[station_of[members] == station]
            for index, part in enumerate(_shard_users(own, pool.user_bytes, len(stations.values))):
                name = shard_name(split, index, station if has_stations else None)
                content, checksum = encode(pool.take(part, np.sqrt(scaled_gain[part])))
                out.write(name, content)
                shards[split].append(ImportedShard(name=name, users=len(part), checksum=checksum))
            if has_stations and len(own) < _SMALL_STATION:
                small_stations.append(f"station {stations.values[station]} has {len(own)} for {split}")
    out.write(PICTURE, picture.draw(pool, splits.users))

    notes = pool.notes | {"users": served.account} | _gain_notes(pool, users, options)
    if has_stations:
        notes["stations"] = f"{list_values(stations.values)}; the users of a sample share one"
    counts = ", ".join(f"{len(members):,} {split}" for split, members in splits.users.items())
    notes["split"] = f"{counts}, {splits.method} (seed {options.seed})"
    neighbour_notes, neighbour_warnings = compare_splits(pool, splits.users["train"], splits.users["test"], options)
    warnings = [*pool.warnings, *behind_warnings(pool, users, options), *splits.warnings, *neighbour_warnings]
    if small_stations:
        warnings.append(f"a sample takes K users of one station, but {', '.join(small_stations[:_LISTED_STATIONS])}")
    if options.normalize == "global":
        warnings += _weak_warnings(pool.gain[users])
    catalog = Catalog(
        format=2 if has_stations else 1,
        array=pool.array,
        subcarriers=pool.subcarriers,
        shards=shards,
        notes=notes | neighbour_notes,
        warnings=warnings,
        gain=scaled_gain[users].mean(),
    )
    out.write(CATALOG, catalog.model_dump_json(indent=1).encode())
    return catalog


def _scaled_gain(gain: np.ndarray, kept: np.ndarray, normalize: Normalization) -> np.ndarray:
    """Return the gain that each user is stored with. `kept` has the numbers of the users that are stored."""
    if normalize == "user":
        return gain / np.where(gain > 0, gain, 1)
    if normalize == "global":
        return gain / gain[kept].mean()
    return gain


def _shard_users(users: np.ndarray, user_bytes: int, stations: int) -> list[np.ndarray]:
    """Part one station's users into shards. One shard of every station is in memory at a time, so they share a size."""
    most = max(_MIN_SHARD_USERS, min(MAX_SHARD_USERS, SHARD_BYTES // (user_bytes * stations)))
    return [np.sort(part) for part in np.array_split(users, math.ceil(len(users) / most))]


def _gain_notes(pool: Pool, users: np.ndarray, options: Options) -> dict[str, str]:
    """Return the summary's lines on the gains in the file, and on what is scaled."""
    gain = "sum of path powers" if pool.rays else "mean |h|^2"
    gain_db = pool.gain_db(users)
    scaling = _SCALING[options.normalize].format(gain=gain)
    if pool.rays:
        scaling += ". |h|^2 itself is more or less than that where unresolved paths add up or cancel"
    span = f"users range from {gain_db.min():.1f} to {gain_db.max():.1f} dB"
    return {"raw gain": f"{gain} {pool.gain[users].mean():.3g}; {span}", "normalised": scaling}


def _weak_warnings(gain: np.ndarray) -> list[str]:
    """Return a warning if one factor for all leaves many users too weak to be served."""
    weak = np.mean(gain / gain.mean() < USUAL_GAINS[0])
    if weak < _NOTABLE_WEAK_SHARE:
        return []
    gain_db = 10 * np.log10(gain)
    floor = math.floor(gain_db.max() - _SUGGESTED_RANGE_DB)
    return [
        f"a few users hold most of the power: {weak:.0%} are over 20 dB below the mean, and will get rates near 0. "
        f"--min-gain-db {floor} keeps the strongest {(gain_db >= floor).sum():,}, and --normalize user evens all out"
    ]
