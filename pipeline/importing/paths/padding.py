"""Some rows of a path list only fill it up.

In decibels a power of 0 is a strong path, so zeros are padding only where the rest of the file shows it.
"""

import numpy as np

from pipeline.importing.options import Options
from pipeline.importing.paths.columns import GAINS
from pipeline.importing.paths.rows import PathRows

_FAINT_DB = -40
"""If all other paths are weaker than this, their powers are absolute, and none would be at 0 dB."""
_NO_POWER_DB = -200
"""A power that is this low or lower only says that there is no path, as -250 and -999 do."""
_NO_DELAY = -1
"""Sionna gives this delay to an absent path."""


def find_padding(rows: PathRows, options: Options) -> tuple[np.ndarray, list[str]]:
    """Return a mask of the rows that are no paths, and a warning if that was a close call."""
    values = rows.values
    gains = [values[name] for name in sorted(GAINS & values.keys())]
    angles = [values["azimuth"], values.get(rows.vertical_field, values["azimuth"])]
    fields = [*gains, *angles, values["delay"]]
    no_delay = _is_filler(values["delay"]) | (values["delay"] == _NO_DELAY)
    no_geometry = no_delay & _is_filler(angles[0]) & _is_filler(angles[1])
    all_filler = no_geometry & np.all([_is_filler(gain) for gain in gains], 0)

    padding = all_filler & np.any([~np.isfinite(column) for column in fields], 0)
    padding |= (values["delay"] < 0) & np.all([column == values["delay"] for column in fields], 0)  # as -1 or -999
    if options.delay == "s":
        padding |= values["delay"] == _NO_DELAY
    if options.power != "db" or "real" in values:
        return padding | all_filler, []

    level = -gains[0] if "loss" in values else gains[0]
    padding |= no_geometry & (level <= _NO_POWER_DB)
    zero = (level == 0) & ~padding
    others = ~padding & ~zero & np.isfinite(level)
    if not zero.any():
        return padding, []
    blank = zero & all_filler & _is_filler(values.get("phase", level))
    if others.any() and level[others].max() < _FAINT_DB:
        # Converted zeros are no longer 0, as a zenith of 0 is an elevation of 90, but they are all alike.
        alike = all(len(np.unique(column[zero])) == 1 for column in angles) and not (values["delay"][others] == 0).any()
        padding |= zero & no_delay if alike else blank
        if kept := (zero & ~padding).sum():
            gap = -level[others].max()
            return padding, [f"{kept:,} paths have exactly 0 dB, {gap:.0f} dB above all others. Set padding to NaN"]
        return padding, []
    is_path = ~blank & ~padding
    if not blank.any() or not is_path.any():
        return padding, []
    trailing = blank & _after_last(is_path, values["user"].astype(int), rows.users)
    doubt = (
        f"of the rows that are all zeros, {trailing.sum():,} end a user's list and count as padding, and "
        f"{(blank & ~trailing).sum():,} count as paths of 0 dB at broadside. Padding with NaN leaves no doubt"
    )
    return padding | trailing, [doubt]


def _is_filler(column: np.ndarray) -> np.ndarray:
    return ~np.isfinite(column) | (column == 0)


def _after_last(marked: np.ndarray, user: np.ndarray, users: int) -> np.ndarray:
    """Return which rows come after the last `marked` row of their user."""
    last = np.full(users, -1)
    np.maximum.at(last, user[marked], np.flatnonzero(marked))
    return np.arange(len(user)) > last[user]
