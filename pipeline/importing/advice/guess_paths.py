"""The flags that would probably read a path list, from the names and the first values of its columns."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pipeline.importing.options import AngleUnit, DelayUnit, Options, PowerUnit
from pipeline.importing.paths.columns import FIELDS, GAINS, VERTICALS, plain
from pipeline.importing.paths.units import FULL_TURN

BANDWIDTH = 100e6
"""No file tells it, so this stands in."""
_LONGEST_SECONDS = 1e-3
_LONGEST_MICROSECONDS = 20
_LOSSES_DB = (30, 300)
_LOWEST_ZENITH = 60
"""Vertical angles that are all positive and reach this are more often zeniths than elevations."""

Preview = Mapping[str, np.ndarray]
"""The first values by column. Without a header, the columns are called by their numbers from 1."""

_ARRIVAL = re.compile(r"\b(aoa|doa|zoa|eoa|rx|r)\b|arriv")
_NAMES = {
    "user": r"(user|ue|rx|receiver|link)( ?(id|idx|index|number))?$",
    "delay": r"delay|\btoa\b|\btau|time of arrival|arrival time",
    "loss": r"loss|\bpl\b",
    "power": r"power|\bpwr\b|\brss|gain|\bdb[mw]?\b",
    "amplitude": r"amplitude|magnitude|alpha|coeff|^a$",
    "phase": r"phase",
    "elevation": r"elevation|zenith|theta|\b(el|elev|zod|eod)\b",
    "azimuth": r"azimuth|phi|\b(az|azi|aod|dod)\b",
}


def by_names(preview: Preview) -> dict[str, str]:
    """Return the column of each field that a name gives away."""
    found: dict[str, str] = {}
    for field, pattern in _NAMES.items():
        for column in preview:
            name = re.sub(r"\W+", " ", plain(column.rpartition("/")[2])).strip()
            is_arrival = field in ("azimuth", "elevation") and _ARRIVAL.search(name)
            if name == field or (re.search(pattern, name) and not is_arrival and column not in found.values()):
                found[field] = column if name == field else found.get(field, column)
    found |= {plain(column): column for column in preview if plain(column) in ("real", "imag")}
    for gain in ("real", "power", "amplitude", "loss"):
        if gain in found:
            return {field: column for field, column in found.items() if field not in GAINS - {gain, "imag"}}
    return found


def by_values(preview: Preview) -> dict[str, str]:
    """Return the column of each field that its range gives away. Of two pairs of angles, the later is the departure."""
    found: dict[str, str] = {}
    angles = {}
    for name, column in preview.items():
        values = _finite(column)
        if len(values) < 2:
            continue
        steps = np.diff(values)
        if (values == values.round()).all() and values[0] in (0, 1) and steps.max() == 1:
            if steps.min() >= 0:  # or it numbers each user's paths
                found.setdefault("user", name)
        elif values.min() >= 0 and 0 < values.max() < _LONGEST_SECONDS:
            found.setdefault("power" if "delay" in found else "delay", name)
        elif values.max() <= 0 and _LOSSES_DB[0] < -np.median(values) < _LOSSES_DB[1] and "power" not in found:
            found["power"] = name
        else:
            angles[name] = values
    names = list(angles)
    if len(names) % 2:
        # The phases come before or after the directions, and jump the most from path to path.
        found["phase"] = max(names[0], names[-1], key=lambda name: np.abs(np.diff(angles[name])).mean())
        names.remove(found["phase"])
    if names:
        pair = sorted(names[-2:], key=lambda name: (not _is_vertical(angles[name]), np.ptp(angles[name])))
        found["elevation"], found["azimuth"] = pair
    return found


def _finite(values: np.ndarray) -> np.ndarray:
    return np.real(values[np.isfinite(values)])


def _is_vertical(values: np.ndarray) -> bool:
    return bool(np.abs(values).max() <= 90 or (values.min() >= 0 and values.max() <= 180))


def _angle_unit(*columns: np.ndarray) -> AngleUnit:
    return "rad" if 0 < max(np.abs(_finite(column)).max(initial=0) for column in columns) <= FULL_TURN else "deg"


def _delay_unit(column: np.ndarray) -> DelayUnit:
    longest = _finite(column).max(initial=0)
    if longest < _LONGEST_SECONDS:
        return "s"
    return "us" if longest < _LONGEST_MICROSECONDS else "ns"


def _end(column: str) -> str:
    return plain(column.rpartition("/")[2])


def _vertical_field(name: str, degrees: np.ndarray) -> str:
    lowest = 90 if _end(name) == "elevation" else _LOWEST_ZENITH
    is_zenith = degrees.min(initial=0) >= 0 and degrees.max(initial=0) > lowest
    return "zenith" if is_zenith or _end(name) == "zenith" else "elevation"


def _gain_field(field: str, values: np.ndarray) -> tuple[str, PowerUnit]:
    """Return whether a column is a power or a loss, and its unit."""
    if _LOSSES_DB[0] < np.median(values) < _LOSSES_DB[1]:
        return "loss", "db"
    return ("power", "db") if values.min(initial=0) < 0 else (field, "linear")


def guess_paths(preview: Preview, columns: Mapping[str, str], options: Options) -> Options | None:
    """Return `options` with `columns` and their units, or None if a path would lack a field."""
    found = dict(columns)
    if not ({"azimuth", "delay"} <= found.keys() and found.keys() & VERTICALS and found.keys() & GAINS):
        return None
    if not all(len(_finite(preview[column])) for field, column in found.items() if field not in ("user", "phase")):
        return None
    vertical = found.pop("zenith", None) or found.pop("elevation")
    angles = _angle_unit(preview[found["azimuth"]], preview[vertical])
    degrees = _finite(preview[vertical]) * (1 if angles == "deg" else 180 / np.pi)
    found[_vertical_field(vertical, degrees)] = vertical
    has_phases = "phase" in found and _finite(preview[found["phase"]]).any()
    phase = _angle_unit(preview[found["phase"]]) if has_phases else angles
    power = None
    for field in found.keys() & {"power", "loss"}:
        column = found.pop(field)
        meaning, power = _gain_field(field, _finite(preview[column]))
        found[meaning] = column
    renamed = [f"{field}={found[field]}" for field in FIELDS if field in found and _end(found[field]) != field]
    return replace(
        options,
        columns=",".join(renamed) or None,
        bandwidth=options.bandwidth or BANDWIDTH,
        angles=angles,
        phase=None if phase == angles else phase,
        power=power,
        delay=_delay_unit(preview[found["delay"]]),
    )
