"""Gains and angles are brought to plain units, with warnings where the values do not suit the units given."""

import math

import numpy as np

from hbf.errors import InputError
from pipeline.importing.options import AngleUnit, Options
from pipeline.importing.paths.rows import PathRows

SECONDS = {"s": 1.0, "us": 1e-6, "ns": 1e-9}
SLACK_DEGREES = 0.1
"""A file's rounding may take an angle this far out of its range."""
_FULL_TURN = 2 * math.pi + 0.01
_RANGES = {"elevation": (-90, 90), "zenith": (0, 180), "azimuth": (-360, 360), "phase": (-360, 360)}
_ADVICE = {
    "elevation": "check --angles, or map it as zenith",
    "zenith": "check --angles, or map it as elevation",
    "azimuth": "check --angles",
    "phase": "give --phase deg",
}
LEAST_LOSS_DB = 30
MOST_DB = 300
"""Path losses in decibels lie between `LEAST_LOSS_DB` and `MOST_DB`."""
_STEEP_DEGREES = 65
_LEAST_SPREAD_SAMPLES = 0.01
_MOST_BANDWIDTH = 10e9


def amplitudes(rows: PathRows, options: Options, used: np.ndarray) -> np.ndarray:
    """Return |gain| of each row, and 0 for those that are not `used`."""
    if "real" in rows.values:
        return np.where(used, np.hypot(rows.values["real"], rows.values["imag"]), 0)
    field = rows.magnitude_field
    values = np.where(used, rows.values[field], 1)
    if field != "amplitude" and options.power is None:
        raise InputError(f"say whether the {field} is in decibels (dB, dBm, dBW) or linear: --power db|linear")
    if options.power == "db":
        decibels = -values if field == "loss" else values
        rows.refuse(decibels > MOST_DB, field, "too large for decibels")
        return used * 10 ** (decibels / 20)
    rows.refuse(values < 0, field, "which is negative; if it is in decibels, give --power db")
    if field == "loss":
        rows.refuse(values == 0, field, "which would be an infinite gain")
        return used / np.sqrt(values)
    return used * (np.sqrt(values) if field == "power" else values)


def radians(rows: PathRows, field: str, unit: AngleUnit, present: np.ndarray) -> np.ndarray:
    """Return an angle of each row, after checking its range in those that are `present`."""
    low, high = _RANGES[field]
    degrees = rows.values[field] if unit == "deg" else np.degrees(rows.values[field])
    if field != "phase" or unit == "rad":
        outside = (degrees < low - SLACK_DEGREES) | (degrees > high + SLACK_DEGREES)
        rows.refuse(present & outside, field, f"outside {low} to {high} degrees; {_ADVICE[field]}")
    return np.radians(np.where(present, degrees, 0))


def could_be_radians(*columns: np.ndarray) -> bool:
    """Return whether all angles lie within 2 pi, and not all are 0."""
    return 0 < max(np.nanmax(np.abs(column), initial=0) for column in columns) <= _FULL_TURN


def unit_warnings(rows: PathRows, options: Options, present: np.ndarray, spread: float) -> list[str]:
    """Return what looks misread. `spread` is the longest delay after a user's first path, in samples."""
    values = {field: column[present] for field, column in rows.values.items()}
    vertical = values[rows.vertical_field]
    warnings = []
    if options.angles == "deg" and could_be_radians(values["azimuth"], vertical):
        warnings.append("every angle is within 2 pi, as radians are. If they are, give --angles rad")
    else:
        degrees = vertical if options.angles == "deg" else np.degrees(vertical)
        elevation = 90 - degrees if "zenith" in values else degrees
        if np.median(np.abs(elevation)) > _STEEP_DEGREES:
            other = "elevation" if "zenith" in values else "zenith"
            warnings.append(f"most paths leave almost straight up or down. Perhaps that column is the {other}")
        has_phases = "phase" in values and "real" not in values
        if has_phases and (options.phase or options.angles) == "deg" and could_be_radians(values["phase"]):
            warnings.append("every phase is within 2 pi, as radians are. If they are, give --phase rad")
    if options.power == "db" and "real" not in values:
        warnings += _decibel_warnings(rows, values)
    elif "power" in values and values["power"].min() > LEAST_LOSS_DB and values["power"].max() < MOST_DB:
        warnings.append("the powers lie where path losses in dB do. If so, give --columns loss=... --power db")
    if 0 < spread < _LEAST_SPREAD_SAMPLES:
        warnings.append(
            f"the delays span only {spread:.2g} samples, so the channels are flat. --bandwidth is in Hz, not MHz or "
            "GHz (as in 100e6); check --delay too"
        )
    if (options.bandwidth or 0) > _MOST_BANDWIDTH:
        warnings.append("--bandwidth is over 10 GHz. It is the width of the band, not the carrier frequency")
    return warnings


def _decibel_warnings(rows: PathRows, values: dict[str, np.ndarray]) -> list[str]:
    field = rows.magnitude_field
    column, source = values[field], rows.sources[field].removeprefix("column ")
    level = -column if field == "loss" else column
    if np.median(level) > LEAST_LOSS_DB:
        totals = np.bincount(values["user"].astype(int), 10 ** (level / 10))
        gain = 10 * math.log10(totals[totals > 0].mean())
        meaning, other = ("power", "power") if field == "loss" else ("path loss", "loss")
        return [
            f"the users' mean gain is {gain:+.0f} dB. If that column is a {meaning}, strong and weak paths are "
            f"swapped; map it as {other}={source} in --columns"
        ]
    if 0 < column.min() < column.max() <= 1:
        return [f"every {field} is between 0 and 1, as linear ones are. If they are, give --power linear"]
    return []
