"""The names and the first values of a path list's columns narrow down its fields and their units.

Each function returns every choice that is left, so that the advice can say when there are several.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from pipeline.importing.advice.probe import preferring
from pipeline.importing.labels import last_part, names_position, names_station, plain
from pipeline.importing.options import AngleUnit, DelayUnit, Options, PowerUnit
from pipeline.importing.paths.columns import FIELDS, GAINS, LEVEL, MAGNITUDES, VERTICALS, without_number
from pipeline.importing.paths.units import LEAST_LOSS_DB, MOST_DB, SLACK_DEGREES, could_be_radians

Preview = Mapping[str, np.ndarray]
"""A preview has the first values of each column. Without a header, the columns are called by their numbers from 1."""
Columns = dict[str, str]
"""Each field has the name of its column."""

_LONGEST_SECONDS = 1e-3
_LONGEST_MICROSECONDS = 20
_SHORTEST_NANOSECONDS = 3
_PADDING = (0, -1, -999)
_MOST_CHOICES = 24
_MOST_COUNTED = 30
"""A column of whole numbers up to this counts paths or reflections."""
_CLEARLY_WIDER = 1.5
"""Paths spread further in azimuth than in elevation, so of two angles, one that is this much wider is the azimuth."""
_PHASE_UNEVENNESS = 0.1
_CHANCE_UNEVENNESS = 2.5
"""n phases may be as uneven as `_PHASE_UNEVENNESS + _CHANCE_UNEVENNESS / sqrt(n)`, where 1 means that all are equal."""

_ARRIVAL = re.compile(r"\b(aoa|doa|zoa|eoa|rx|r)\b|arriv")
_DEPARTURE = re.compile(r"\b(aod|dod|zod|eod|tx|t)\b|depart")
_TIME = re.compile(r"(time|snapshot|frame|sample|scene|step)( ?(step|stamp|id|idx|index|number))?")
_NAMES = {
    "user": r"^(user|ue|rx|receiver|link)( ?(id|idx|index|number))?$",
    "real": r"\b(real|re)\b",
    "imag": r"\b(imag|imaginary|im)\b",
    "delay": r"delay|\b(toa|to a|dly)\b|\btau|time of arrival|arrival time",
    "phase": r"phase",
    "loss": r"loss|\bpl\b",
    "amplitude": r"amplitude|magnitude|alpha|coeff|^a$",
    "power": r"power|\bpwr\b|\brss|gain|\bdb[mw]?\b",
    "elevation": r"elevation|zenith|theta|\b(el|elev|zod|eod|zoa|eoa)\b",
    "azimuth": r"azimuth|phi|\b(az|azi|aod|dod|aoa|doa)\b",
}
"""A column belongs to the first field whose pattern is in its words. Here `elevation` stands for a zenith too."""


def _words(column: str) -> str:
    """Return a column's name as words in lower case, such as `aod az` for `paths/aodAz`."""
    name = re.sub(r"(?i)([aedz])o([ad])(?=az|el|ph|th|ze)", r"\1o\2 ", last_part(column))
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", name)
    return re.sub(r"\W+", " ", without_number(name)).strip()


def _unpadded(values: np.ndarray) -> np.ndarray:
    """Return the real values that are not padding, or all finite ones if that leaves none."""
    finite = np.real(values[np.isfinite(values)])
    used = finite[~np.isin(finite, _PADDING)]
    return used if len(used) else finite


def _is_of_paths(values: np.ndarray) -> bool:
    """Return whether values change from path to path, which a user's position or total power does not."""
    numbers = _unpadded(values)
    is_count = (numbers == numbers.round()).all() and ((numbers >= 0) & (numbers <= _MOST_COUNTED)).all()
    return len(numbers) > 1 and not is_count and np.mean(np.diff(numbers) != 0) > 0.5


def _counts_users(values: np.ndarray) -> bool:
    """Return whether values are whole numbers that stay the same over a user's rows, and then mostly rise by 1."""
    if not (np.isfinite(values) & (values == values.round())).all():
        return False
    steps = np.diff(values.real)
    return bool((steps > 0).any() and steps.min() == 0 and np.median(steps[steps > 0]) == 1)


def time_columns(preview: Preview, columns: Columns) -> list[str]:
    """Return the columns that part one user's rows into several moments, each with paths of its own."""
    names = [name for name in preview if _TIME.fullmatch(plain(name)) and name not in columns.values()]
    return [name for name in names if 1 < len(np.unique(preview[name])) <= len(preview[name]) / 2]


def column_choices(preview: Preview) -> list[Columns]:
    """Return each way to give the fields their columns. Names decide, and the values stand in where they are silent."""
    named = defaultdict(list)
    unnamed = {}
    for column, values in preview.items():
        words = _words(column)
        field = next((field for field, pattern in _NAMES.items() if re.search(pattern, words)), None)
        is_arrival = _ARRIVAL.search(words) and field in (None, "azimuth", "elevation")
        if is_arrival or names_position(column) or names_station(column):
            continue
        if field is None:
            unnamed[column] = values
        elif field == "user" or np.isfinite(values).any():
            named[field].append(column)
    if not (named["real"] and named["imag"]):
        named["real"] = named["imag"] = []
    gain = next((field for field in ("real", "power", "amplitude", "loss") if named[field]), None)
    other_gains = GAINS - ({"real", "imag"} if gain == "real" else {gain})

    candidates = {}
    for field, columns in named.items():
        if columns and field not in other_gains:
            columns = preferring(columns, lambda column: _DEPARTURE.search(_words(column)))
            columns = preferring(columns, lambda column: _words(column) in FIELDS)
            candidates[field] = preferring(columns, lambda column: _is_of_paths(preview[column]))
    choices: list[Columns] = []
    for columns_by_name in itertools.islice(itertools.product(*candidates.values()), _MOST_CHOICES):
        choices += _completed_by_values(dict(zip(candidates, columns_by_name, strict=True)), unnamed)
    return choices


def _completed_by_values(found: Columns, unnamed: Preview) -> Iterator[Columns]:
    """Yield `found` with the fields that it lacks, taken from the unnamed columns by their ranges."""
    users = [name for name, values in unnamed.items() if _counts_users(values)]
    if "user" not in found and users:
        found = found | {"user": max(users, key=lambda name: np.ptp(unnamed[name]))}
    left = {name: _unpadded(values) for name, values in unnamed.items() if name not in users and _is_of_paths(values)}
    tiny = [name for name, values in left.items() if values.min() >= 0 and values.max() < _LONGEST_SECONDS]
    tiny.sort(key=lambda name: np.log(left[name]).std())  # linear powers span more decades than delays
    levels = [name for name, values in left.items() if LEAST_LOSS_DB < abs(np.median(values)) < MOST_DB]
    powers = [name for name in levels if left[name].max() < 0]
    losses = [name for name in levels if left[name].min() > 0]
    if "delay" not in found:
        most_tiny = 1 if powers else 2  # a delay, and perhaps a linear power; more are the delays of several paths
        if not 0 < len(tiny) <= most_tiny:
            return
        found = found | {"delay": tiny[0]}
    angles = {name: values for name, values in left.items() if name not in tiny and np.abs(values).max() <= 360}
    if found.keys() & GAINS:
        yield from _with_angles(found, angles)
        return
    linear_powers = [name for name in tiny if name != found["delay"]]
    for gain in linear_powers or powers or losses:
        yield from _with_angles(found | {"power": gain}, {name: angles[name] for name in angles if name != gain})


def _with_angles(found: Columns, angles: Preview) -> Iterator[Columns]:
    """Yield `found` with a phase and with each pair of angles, since no value tells a departure from an arrival."""
    names = list(angles)
    has_directions = {"azimuth", "elevation"} <= found.keys()
    if "phase" not in found and (has_directions or len(names) % 2):
        phases = [name for name in names if _fills_the_circle(angles[name])]
        if not has_directions:  # the phase stands before or after the directions
            phases = [name for name in dict.fromkeys([names[0], names[-1]]) if name in phases]
        for phase in phases:
            yield from _with_angles(found | {"phase": phase}, {name: angles[name] for name in names if name != phase})
        if phases:
            return
    if has_directions or ("azimuth" in found and not names):
        yield found
    elif len(names) in (2, 4):
        by_spread = sorted(names, key=lambda name: np.ptp(angles[name]))
        verticals = [name for name in names if name in by_spread[: len(names) // 2]]
        azimuths = [name for name in names if name not in verticals]
        for azimuth, vertical in zip(azimuths, verticals, strict=True):
            yield found | {"azimuth": azimuth, "elevation": vertical}
            if np.ptp(angles[azimuth]) < _CLEARLY_WIDER * np.ptp(angles[vertical]):
                yield found | {"azimuth": vertical, "elevation": azimuth}


def _fills_the_circle(values: np.ndarray) -> bool:
    """Return whether angles spread evenly over a full turn, as phases do and the directions of a site do not."""
    turns = values / (360 if _angle_unit(values) == "deg" else 2 * np.pi)
    unevenness = max(abs(np.exp(2j * np.pi * harmonic * turns).mean()) for harmonic in (1, 2))
    allowed = _PHASE_UNEVENNESS + _CHANCE_UNEVENNESS / np.sqrt(len(turns))
    return bool(np.ptp(turns) > 1 / 2 and unevenness < allowed)


def _angle_unit(*columns: np.ndarray) -> AngleUnit:
    return "rad" if could_be_radians(*map(_unpadded, columns)) else "deg"


def _delay_units(name: str, values: np.ndarray) -> list[DelayUnit]:
    longest = _unpadded(values).max(initial=0)
    units: list[DelayUnit] = ["us", "ns"]
    if stated := [unit for unit in units if unit in _words(name).replace("\N{GREEK SMALL LETTER MU}", "u").split()]:
        return stated
    if longest < _LONGEST_SECONDS:
        return ["s"]
    if longest < _SHORTEST_NANOSECONDS:
        return ["us"]
    return units if longest < _LONGEST_MICROSECONDS else ["ns"]


def _vertical_fields(name: str, degrees: np.ndarray) -> list[str]:
    """Return whether a column is an elevation or a zenith. From 0 to 90 degrees, only its name can tell."""
    words = _words(name)
    if degrees.min(initial=0) < 0:
        return ["elevation"]
    if degrees.max(initial=0) > 90 + SLACK_DEGREES or re.search(r"zenith|\bzod\b", words):
        return ["zenith"]
    return ["elevation"] if re.search(r"\b(el|eod\b)", words) else ["elevation", "zenith"]


def _gain_meanings(field: str, name: str, values: np.ndarray) -> list[tuple[str, PowerUnit | None]]:
    """Return each field and unit that a column of gains may have."""
    numbers = _unpadded(values)
    if np.iscomplexobj(values):
        return [("amplitude", None)]
    if numbers.min(initial=0) < 0:
        return [("power", "db")]
    if LEAST_LOSS_DB < np.median(numbers) < MOST_DB:
        return [("loss", "db")]
    if field == "amplitude":
        return [("amplitude", None)]
    meanings: list[tuple[str, PowerUnit | None]] = [(field, "linear")]
    if 1 < numbers.max(initial=0) < MOST_DB:
        meanings.append((field, "db"))
    elif field == "power" and not re.search("power|pwr", _words(name)):
        meanings.append(("amplitude", None))
    return meanings


def unit_choices(preview: Preview, columns: Columns, options: Options, *, are_given: bool) -> Iterator[Options]:
    """Yield `options` with `columns` and each set of units that suits them. Given columns keep their meaning."""
    fixed = {field: name for field, name in columns.items() if field not in (*VERTICALS, *MAGNITUDES)}
    vertical = columns.get("zenith") or columns.get("elevation", LEVEL)
    heights = preview.get(vertical, np.zeros(1))
    angles = _angle_unit(preview[columns["azimuth"]], heights)
    phases = _unpadded(preview[columns["phase"]]) if "phase" in columns else np.zeros(0)
    phase = _angle_unit(phases) if phases.any() else angles
    degrees = _unpadded(heights) * (1 if angles == "deg" else 180 / np.pi)
    verticals = _vertical_fields(vertical, degrees) if vertical in preview else ["elevation"]
    gains: list[tuple[Columns, PowerUnit | None]] = [({}, None)]
    for field in columns.keys() & MAGNITUDES:
        name = columns[field]
        gains = [({meaning: name}, unit) for meaning, unit in _gain_meanings(field, name, preview[name])]
    if are_given:
        verticals = preferring(verticals, lambda field: field in columns)
        gains = preferring(gains, lambda gain: gain[0].keys() <= columns.keys())
    delays = _delay_units(columns["delay"], preview[columns["delay"]])
    delays = preferring(delays, lambda unit: unit == options.delay)
    gains = preferring(gains, lambda gain: options.power and gain[1] == options.power)
    for field, (gain, power), delay in itertools.product(verticals, gains, delays):
        meant = fixed | gain | {field: vertical}
        spelling = options.columns if are_given and meant in (columns, columns | {field: LEVEL}) else _spelling(meant)
        yield replace(
            options, columns=spelling, angles=angles, phase=None if phase == angles else phase, power=power, delay=delay
        )


def _spelling(columns: Columns) -> str | None:
    """Return the value of `--columns`, without the columns that are named like their fields."""
    names = {field: last_part(columns[field]) for field in FIELDS if field in columns}
    return ",".join(f"{field}={name}" for field, name in names.items() if plain(name) != field) or None
