"""Which column of a path list holds which quantity."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hbf.errors import InputError, suggest

FIELDS = ("user", "azimuth", "elevation", "zenith", "delay", "power", "amplitude", "real", "imag", "phase")
MAX_ROWS = 20_000_000


@dataclass(frozen=True)
class PathRows:
    """A path list with a row for each path."""

    values: dict[str, np.ndarray]
    """Float columns by field, NaN where a cell is empty. `user` numbers the users from 0."""
    users: int
    sources: dict[str, str]
    """The column that each field came from."""
    where: Callable[[int], str]
    """Says where in the file a row is."""


def parse_mapping(text: str | None) -> dict[str, str]:
    """Return `--columns` by field: `FIELD=COLUMN,...`, or a field or `_` for each column in order."""
    mapping: dict[str, str] = {}
    for position, item in enumerate(text.split(",") if text else (), 1):
        field, equals, column = (part.strip() for part in item.partition("="))
        if (field := field.lower()) in ("_", ""):
            continue
        if field not in FIELDS:
            raise InputError(f"--columns: '{field}' is not a field. {suggest(field, FIELDS)}")
        if field in mapping:
            raise InputError(f"--columns: '{field}' is given twice")
        mapping[field] = column if equals else str(position)
    return mapping


def _plain(name: str) -> str:
    return " ".join(name.replace("_", " ").casefold().split())


def locate(mapping: Mapping[str, str], header: Sequence[str]) -> dict[str, int]:
    """Return each field's column from 0. A field that is not mapped takes the column of its own name, if any."""
    names = [_plain(name) for name in header]

    def find(column: str) -> int | None:
        if names.count(_plain(column)) > 1:
            raise InputError(f"two columns are called '{column}'; give its number from 1 in --columns")
        if _plain(column) in names:
            return names.index(_plain(column))
        return int(column) - 1 if column.isdecimal() and 1 <= int(column) <= len(names) else None

    found = {}
    for field, column in mapping.items():
        if (index := find(column)) is None:
            hint = suggest(column, header) if any(header) else f"The file has no header, and {len(header)} columns."
            raise InputError(f"--columns: there is no column '{column}'. {hint}")
        found[field] = index
    rivals = [{"elevation", "zenith"}, {"power", "amplitude", "real", "imag"}]
    settled = set(mapping).union(*(group for group in rivals if group & set(mapping)))
    for field in FIELDS:
        if field not in settled and (index := find(field)) is not None and index not in found.values():
            found[field] = index
    gains = found.keys() & rivals[1]
    if (
        not {"azimuth", "delay"} <= found.keys()
        or len(found.keys() & rivals[0]) != 1
        or gains not in ({"power"}, {"amplitude"}, {"real", "imag"})
    ):
        raise InputError(
            "a path needs an azimuth, a delay, one of elevation and zenith, and one of power, amplitude and real with "
            f"imag; found {', '.join(found) or 'none'}. Map them with --columns FIELD=COLUMN,... "
            f"The columns are: {', '.join(name or str(number) for number, name in enumerate(header, 1))}."
        )
    return found


def number_users(labels: Sequence[object]) -> np.ndarray:
    """Return the rank of each distinct label, so that the order of a file's rows does not matter."""
    order = sorted(range(len(labels)), key=lambda at: (isinstance(labels[at], str), labels[at]))
    return np.argsort(order)


def check_rows(rows: int) -> None:
    """Raise if a path list is too long."""
    if rows > MAX_ROWS:
        raise InputError(f"the file has over {MAX_ROWS:,} paths, which is the limit; import a part of it")
