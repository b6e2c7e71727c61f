"""Users are parted into training, validation and test: at random, or as `--split-by` says."""

from typing import NamedTuple

import numpy as np

from hbf.errors import InputError
from pipeline.common.text import counted
from pipeline.importing.labels import (
    AZIMUTH,
    POSITION,
    STATION,
    Coded,
    coordinates,
    find_label,
    list_values,
    names_position,
    positions_of,
    stations_of,
)
from pipeline.importing.options import Options, SplitRule, parse_shares, parse_split_rule
from pipeline.importing.pool import Pool
from pipeline.storage.catalog import SPLITS, Split

_TRAIN, _VALIDATION, _TEST = range(len(SPLITS))
_ANGLE_DIGITS = 6
_MOST_SHUFFLES = 200
_SHARE_TOLERANCE = 0.02
"""Groups are shuffled until no split misses its share of the users by more than this."""


class Splits(NamedTuple):
    """`users` has the numbers of each split's users in random order, and `method` says how they were parted."""

    users: dict[Split, np.ndarray]
    method: str
    warnings: list[str]


def split_users(pool: Pool, users: np.ndarray, options: Options) -> Splits:
    """Part some users of a pool, so that no two splits hold the same channel."""
    shares = np.array(parse_shares(options.split))
    _, first, copy_of = np.unique(pool.fingerprints[users], return_index=True, return_inverse=True)
    originals = first[copy_of]
    random_order = np.random.default_rng(options.seed).permutation(len(users))
    stations = stations_of(pool.labels, users).codes
    station_sizes = np.bincount(stations)
    stations_fill_splits = station_sizes.min() * shares[shares > 0].min() >= shares.sum()
    if options.split_by is not None:
        split_of, method = _parted_by_rule(pool, users, parse_split_rule(options.split_by), shares, options.seed)
        parts = _without_strays(split_of, originals, random_order)
    elif len(station_sizes) > 1 and stations_fill_splits:
        method = "at random within each station"
        split_of = _within_stations(stations, originals, shares, options.seed)
        parts = _without_strays(split_of, originals, random_order)
    else:
        method = "at random"
        parts = _keeping_duplicates_together(originals, shares, options.seed)
    warnings = []
    kept = sum(map(len, parts))
    if strays := len(users) - kept:
        warnings.append(f"the import drops {counted(strays, 'duplicate')} of users in another split")
    if duplicates := kept - len(first):
        warnings.append(
            f"the file has {counted(duplicates, 'duplicate')} of other users. Each is kept in the split of its "
            "original, but a sample may still pair a user with its copy"
        )
    for split, share, part in zip(SPLITS, shares, parts, strict=True):
        if share and not len(part):
            distinct = counted(len(first), "distinct user")
            raise InputError(f"{distinct}, parted {method}, leave none for the {split} split; change --split")
    return Splits({split: users[part] for split, part in zip(SPLITS, parts, strict=True)}, method, warnings)


def _at_random(items: np.ndarray, shares: np.ndarray, seed: int) -> list[np.ndarray]:
    edges = np.round(np.cumsum(shares) / sum(shares) * len(items)).astype(int)
    return np.split(np.random.default_rng(seed).permutation(items), edges[:-1])


def _keeping_duplicates_together(originals: np.ndarray, shares: np.ndarray, seed: int) -> list[np.ndarray]:
    """Part users 0, 1, ... at random. `originals` has the first of each one's duplicates, which all go together."""
    parts = _at_random(np.arange(len(originals)), shares, seed)
    distinct = np.unique(originals)
    if sum(len(np.unique(originals[part])) for part in parts) == len(distinct):
        return parts
    shuffled = np.concatenate(parts)
    return [shuffled[np.isin(originals[shuffled], part)] for part in _at_random(distinct, shares, seed)]


def _within_stations(stations: np.ndarray, originals: np.ndarray, shares: np.ndarray, seed: int) -> np.ndarray:
    """Return the index of each user's split, with every station parted by the shares. Duplicates stay together."""
    split_of = np.zeros(len(stations), int)
    for station in np.unique(stations):
        own = np.flatnonzero(stations == station)
        for split, part in enumerate(_at_random(own, shares, seed)):
            split_of[part] = split
    return split_of[originals]


def _without_strays(split_of: np.ndarray, originals: np.ndarray, order: np.ndarray) -> list[np.ndarray]:
    """Return each split's users in some order, without the duplicates whose originals lie in another split."""
    kept = order[split_of[order] == split_of[originals[order]]]
    return [kept[split_of[kept] == split] for split in range(len(SPLITS))]


def _parted_by_rule(
    pool: Pool, users: np.ndarray, rule: SplitRule, shares: np.ndarray, seed: int
) -> tuple[np.ndarray, str]:
    """Return the index of each user's split, and the method in words."""
    labels = [_label(pool, users, name) for name in rule.names]
    name = ",".join(rule.names)
    if rule.tested is not None:
        if labels[0].ndim > 1:
            raise InputError(f"--split-by {name}={rule.tested}: '{name}' has several numbers for each user")
        groups = Coded.of(labels[0])
        is_tested = groups.matching(rule.tested)
        if not is_tested.any():
            raise InputError(f"--split-by {name}={rule.tested}: '{name}' has only {list_values(groups.values)}")
        method = f"with {name} {rule.tested} for the test and the rest at random"
        return _beside_test(is_tested, shares, seed), method

    positions = coordinates(labels)
    has_positions = bool(np.isfinite(positions).all())
    if rule.square is not None:
        if not has_positions:
            raise InputError(f"--split-by {name}:{rule.square:g} needs a number in '{name}' for every user")
        squares = np.floor((positions - positions.min(0)) / rule.square)[:, :2]
        return _by_groups(Coded.joint(squares.T), f"squares of side {rule.square:g} in {name}", shares, seed)
    is_vector = any(label.ndim > 1 for label in labels)
    is_continuous = has_positions and bool((positions != positions.round()).any())
    if is_vector or is_continuous or name == AZIMUTH or all(map(names_position, rule.names)):
        if has_positions:
            return _in_strips(positions, name, shares, seed)
        if is_vector or np.isfinite(positions).any():
            unknown = ~np.isfinite(positions).all(1)
            raise InputError(f"--split-by {name}: {unknown.sum():,} users have no position")
    return _by_groups(Coded.joint(labels), f"values of {name}", shares, seed)


def _label(pool: Pool, users: np.ndarray, name: str) -> np.ndarray:
    """Return a label of some users. `station` and `position` stand for whichever labels tell those.

    `azimuth` is that of the strongest path, which parts a site into regions even if the file has no positions.
    """
    if name == AZIMUTH and pool.rays:
        return pool.rays.main_azimuth(users).round(_ANGLE_DIGITS)
    if name == STATION:
        stations = stations_of(pool.labels, users)
        return np.array(stations.values)[stations.codes]
    if name == POSITION and name not in pool.labels:
        positions = positions_of(pool.labels, users)
        if positions is None:
            raise InputError(f"--split-by {POSITION}: not every user has a known position; name its columns, as in x,y")
        return positions
    return find_label(pool.labels, name)[users]


def _beside_test(is_tested: np.ndarray, shares: np.ndarray, seed: int) -> np.ndarray:
    """Return each user's split, with those that are not tested parted at random into training and validation."""
    if not shares[_TEST] or not shares[:_TEST].any():
        raise InputError("--split-by NAME=VALUE holds out a test, so --split needs a share for it and for another")
    split_of = np.full(len(is_tested), _TEST)
    for split, part in enumerate(_at_random(np.flatnonzero(~is_tested), shares[:_TEST], seed)):
        split_of[part] = split
    return split_of


def _by_groups(groups: Coded, what: str, shares: np.ndarray, seed: int) -> tuple[np.ndarray, str]:
    """Give whole groups to the splits at random. Of only two, one is the test and the other is shared."""
    sizes = np.bincount(groups.codes)
    is_shared = len(sizes) < np.count_nonzero(shares)
    if is_shared and len(sizes) == 1:
        raise InputError(f"--split-by needs at least two {what}, but all users have the same")
    wanted = np.array([shares[:_TEST].sum(), 0, shares[_TEST]]) if is_shared else shares
    split_of = _shuffle_groups(sizes, wanted, seed)[groups.codes]
    method = f"by {len(sizes):,} {what}"
    if (split_of == _TEST).any():
        method += f"; the test has {list_values(groups.among(split_of == _TEST))}"
    if is_shared:
        return _beside_test(split_of == _TEST, shares, seed), f"{method}, and training and validation share the other"
    return split_of, method


def _shuffle_groups(sizes: np.ndarray, shares: np.ndarray, seed: int) -> np.ndarray:
    """Return each group's split, from the first random order that meets the shares or else from the closest."""
    random = np.random.default_rng(seed)
    best_miss, best = np.inf, np.zeros(len(sizes), int)
    for _ in range(_MOST_SHUFFLES):
        order = random.permutation(len(sizes))
        split_of = np.empty_like(best)
        split_of[order] = _cut(sizes[order], shares)
        reached = np.bincount(split_of, sizes, len(shares)) / sizes.sum()
        miss = np.abs(reached - shares / shares.sum()).max()
        if miss < best_miss:
            best_miss, best = miss, split_of
        if miss <= _SHARE_TOLERANCE:
            break
    return best


def _cut(sizes: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the split of each group in a row, cut nearest to the shares. Each split with a share gets a group."""
    used = np.flatnonzero(shares)
    reached = np.cumsum(sizes) / sizes.sum()
    targets = np.cumsum(shares) / shares.sum()
    split_of = np.full(len(sizes), used[-1])
    start = 0
    for rank, split in enumerate(used[:-1]):
        nearest = int(np.abs(reached - targets[split]).argmin()) + 1
        later_splits = len(used) - 1 - rank
        end = max(start + 1, min(nearest, len(sizes) - later_splits))
        split_of[start:end] = split
        start = end
    return split_of


def _in_strips(positions: np.ndarray, name: str, shares: np.ndarray, seed: int) -> tuple[np.ndarray, str]:
    """Cut the site across its longest side, so that the validation users stand between training and test.

    An even seed puts the test at the upper end, and an odd one at the lower.
    """
    longest = int(np.ptp(positions, axis=0).argmax())
    along = positions[:, longest]
    _, codes, sizes = np.unique(-along if seed % 2 else along, return_inverse=True, return_counts=True)
    split_of = _cut(sizes, shares)[codes]
    names = name.split(",")
    coordinate = names[longest] if len(names) == positions.shape[1] else f"coordinate {longest + 1} of {name}"
    method = f"in strips along {coordinate}"
    if (tested := along[split_of == _TEST]).size:
        method += f"; the test has {tested.min():.6g} to {tested.max():.6g}"
    return split_of, method
