"""`--sector` and `--min-gain-db` choose the users that a panel would serve."""

from typing import NamedTuple

import numpy as np

from hbf.errors import InputError
from pipeline.importing.options import Options, parse_sector
from pipeline.importing.pool import Pool

_TOLERANCE = 1e-6
"""A user on the edge of the sector or on the floor of the gain is kept, whatever the rounding of degrees and dB."""
_FACING_STEP = 5
"""A suggested facing is rounded to this many degrees."""
_LEAST_CONCENTRATION = 0.5
"""Users whose unit vectors have a shorter mean stand all around the panel, and no facing suits them."""
_MOST_TILT_FOR_FACING = 30
"""At a steeper tilt, turning the panel no longer shifts every azimuth by about the same angle."""


class Served(NamedTuple):
    """`users` has the numbers of those that are kept, and `account` says what became of all."""

    users: np.ndarray
    account: str


def choose_served(pool: Pool, options: Options) -> Served:
    """Return the users that have a channel, lie in the sector and are strong enough."""
    users = pool.present
    if not len(users):
        raise InputError(f"all {len(pool.gain):,} users are empty (zero or NaN)")
    dropped = [f"{len(pool.gain) - len(users) - pool.unselected:,} empty and dropped"]
    if pool.unselected:
        dropped.append(f"{pool.unselected:,} left out by --select")
    if options.sector is not None and pool.rays:
        low, high = parse_sector(options.sector)
        azimuth = pool.rays.main_azimuth(users)
        inside = (azimuth - low + _TOLERANCE) % 360 <= high - low + 2 * _TOLERANCE
        if not inside.any():
            raise InputError(
                f"--sector {options.sector} leaves no user: their strongest paths leave at {azimuth.min():.0f} to "
                f"{azimuth.max():.0f} degrees from the panel's normal. Check --facing"
            )
        dropped.append(f"{(~inside).sum():,} outside the sector of {low:g} to {high:g} degrees")
        users = users[inside]
    if options.min_gain_db is not None:
        gain_db = pool.gain_db(users)
        strong = gain_db >= options.min_gain_db - _TOLERANCE
        if not strong.any():
            raise InputError(
                f"--min-gain-db {options.min_gain_db:g} leaves no user: their gains in the file range from "
                f"{gain_db.min():.1f} to {gain_db.max():.1f} dB"
            )
        dropped.append(f"{(~strong).sum():,} under {options.min_gain_db:g} dB")
        users = users[strong]
    return Served(users, ", ".join([f"{len(users):,} kept", *dropped]))


def _count_behind(azimuth: np.ndarray) -> int:
    return int((np.cos(np.radians(azimuth)) < -_TOLERANCE).sum())


def better_facing(pool: Pool, users: np.ndarray, options: Options) -> int | None:
    """Return a `--facing` that leaves under half as many users behind the panel, if their mean direction does."""
    if not pool.rays or abs(options.tilt) > _MOST_TILT_FOR_FACING:
        return None
    azimuth = pool.rays.main_azimuth(users)
    mean_direction = np.exp(1j * np.radians(azimuth)).mean()
    if abs(mean_direction) < _LEAST_CONCENTRATION:
        return None
    centre = options.facing + np.angle(mean_direction, deg=True)
    facing = _FACING_STEP * round(centre / _FACING_STEP)
    is_better = _count_behind(azimuth + options.facing - facing) < _count_behind(azimuth) / 2
    return facing % 360 if is_better else None


def behind_warnings(pool: Pool, users: np.ndarray, options: Options) -> list[str]:
    """Return a warning if any user is behind the panel, where it gets the channel of its mirror image in front."""
    behind = _count_behind(pool.rays.main_azimuth(users)) if pool.rays else 0
    if not behind:
        return []
    facing = better_facing(pool, users, options)
    turn = "" if facing is None else f"Turn it with --facing {facing}. "
    return [
        f"{behind:,} of {len(users):,} users are behind the panel, which takes each for its mirror image in front. "
        f"{turn}--sector 180 keeps only the users in front"
    ]
