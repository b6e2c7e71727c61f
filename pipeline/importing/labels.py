"""Labels say what is known of a user besides its channel, such as its base station, its region or its position."""

import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hbf.errors import InputError
from pipeline.importing.files import natural_order, station_in_name

Labels = Mapping[str, np.ndarray]
"""Each label has a text or a number for each user or path. A position may have a row of coordinates instead."""

FILE = "file"
USER = "user"
STATION = "station"
POSITION = "position"
AZIMUTH = "azimuth"
BUILT_IN = (FILE, USER, STATION, POSITION, AZIMUTH)
"""`--split-by` takes these names even if the file calls them otherwise."""

_STATION = re.compile(r"(serving )?(bs|tx|gnb|ap|station|base ?station|transmitter) ?(id|idx|index|number)?")
_OWNER = r"((ue|user|rx|receiver) ?)?"
_PLACE = r"(pos|position|loc|location|coord|coordinate)s?"
_POSITION = re.compile(rf"{_OWNER}({_PLACE}|({_PLACE} ?)?[xyz]( ?{_PLACE})?)( ?[(\[]?m[)\]]?)?")
_RANGE = re.compile(r"(.*?)(?::|\.\.)(.*)")
_LISTED_VALUES = 12


def plain(name: str) -> str:
    """Return a name without what people vary: letter case, spaces and underscores."""
    return " ".join(name.replace("_", " ").casefold().split())


def last_part(name: str) -> str:
    """Return the name of a variable without the structs that it lies in."""
    return name.rpartition("/")[2]


def struct_of(name: str) -> str:
    """Return the struct that a variable lies in, or an empty text at the top of a file."""
    return name.rpartition("/")[0]


def names_station(name: str) -> bool:
    """Return whether a column, variable or axis of this name tells base stations apart."""
    return bool(_STATION.fullmatch(plain(last_part(name))))


def names_position(name: str) -> bool:
    """Return whether a column or variable of this name holds the users' positions, or one coordinate of them."""
    return bool(_POSITION.fullmatch(plain(last_part(name))))


def parse_number(text: str) -> float | None:
    """Return the number in a text with either decimal mark, or None if there is none."""
    try:
        return float(text.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return None


def _number(text: str) -> float:
    number = parse_number(text)
    return math.nan if number is None else number


def _spelling(value: object) -> str:
    """Return a text that is the same for 1, 1.0, '1,0' and '01'."""
    text = str(value).strip().casefold()
    if text.isdecimal():
        return str(int(text))
    number = _number(text)
    return text if math.isnan(number) else f"{number:.15g}"


class Coded(NamedTuple):
    """A coded label has its distinct values in natural order, and the index of each entry's value among them."""

    values: list[str]
    codes: np.ndarray

    @classmethod
    def of(cls, label: np.ndarray) -> "Coded":
        """Return the code of a label with one text or number for each entry."""
        stored, codes = np.unique(label.astype(str) if label.dtype.hasobject else label, return_inverse=True)
        spellings = [_spelling(value) for value in stored]
        values = sorted(set(spellings), key=natural_order)
        index_of = {value: index for index, value in enumerate(values)}
        return cls(values, np.array([index_of[spelling] for spelling in spellings], int)[codes])

    @classmethod
    def joint(cls, labels: Iterable[np.ndarray]) -> "Coded":
        """Return the code of the combinations of several labels."""
        parts = [cls.of(label) for label in labels]
        combinations, codes = np.unique(np.column_stack([part.codes for part in parts]), axis=0, return_inverse=True)
        values = []
        for combination in combinations:
            values.append("/".join(part.values[code] for part, code in zip(parts, combination, strict=True)))
        return cls(values, codes.ravel())

    def numbers(self) -> np.ndarray:
        """Return each entry as a number, with NaN for text."""
        return np.array([_number(value) for value in self.values])[self.codes]

    def among(self, entries: np.ndarray) -> list[str]:
        """Return the distinct values of some entries."""
        return [self.values[code] for code in np.unique(self.codes[entries])]

    def matching(self, wanted: str) -> np.ndarray:
        """Return which entries equal `wanted`, or lie in it if it is a range `LOW:HIGH` with both ends included."""
        if _spelling(wanted) in self.values:
            return self.codes == self.values.index(_spelling(wanted))
        if not (ends := _RANGE.fullmatch(wanted)):
            return np.zeros(len(self.codes), bool)
        low = _number(ends[1] or "-inf")
        high = _number(ends[2] or "inf")
        numbers = self.numbers()
        return (numbers >= low) & (numbers <= high)


def list_values(values: list[str]) -> str:
    """Return a few values in full, and many as their count and their range."""
    if len(values) <= _LISTED_VALUES:
        return ", ".join(values)
    if not any(math.isnan(_number(value)) for value in values):
        values = sorted(values, key=_number)
    return f"{len(values):,} values from {values[0]} to {values[-1]}"


def stray_warnings(name: str, values: Iterable[object]) -> list[str]:
    """Return a warning if a column of numbers has text or gaps in it, which are more often damage than labels."""
    spellings = [_spelling(value) for value in values]
    strays = [spelling for spelling in spellings if not math.isfinite(_number(spelling))]
    if not strays or len(strays) == len(spellings):
        return []
    return [f"column '{name}' holds numbers, but also {strays[0]!r:.40}, which counts as a label of its own"]


def stations_of(labels: Labels, users: np.ndarray) -> Coded:
    """Return the base station of some users, by all columns, axes and names of files that tell it."""
    parts = [label[users] for name, label in labels.items() if names_station(name) and label.ndim == 1]
    if FILE in labels:
        files = Coded.of(labels[FILE][users])
        stations = [station_in_name(Path(file)) for file in files.values]
        if len(set(stations)) > 1:
            parts.append(np.array(stations)[files.codes])
    return Coded.joint(parts) if parts else Coded([""], np.zeros(len(users), int))


def coordinates(labels: Iterable[np.ndarray]) -> np.ndarray:
    """Return some labels side by side as numbers `[entries, coordinates]`, with NaN for text."""
    return np.column_stack([Coded.of(label).numbers() if label.dtype.kind in "OU" else label for label in labels])


def positions_of(labels: Labels, users: np.ndarray) -> np.ndarray | None:
    """Return `[users, coordinates]` from the labels that are named like positions, or None unless all are known."""
    parts = [label[users] for name, label in labels.items() if names_position(name)]
    if not parts:
        return None
    positions = coordinates(parts)
    return positions if np.isfinite(positions).all() else None


def find_label(labels: Labels, name: str) -> np.ndarray:
    """Return the label that `--split-by` names."""
    for known, label in labels.items():
        if plain(known) == plain(name):
            return label
    if name == FILE:
        raise InputError(f"--split-by {FILE} needs several files")
    raise InputError(f"--split-by {name}: the file has no single value of that name for each user")
