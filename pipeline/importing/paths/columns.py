"""Which column of a path list holds which quantity."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TypeVar

from hbf.errors import InputError, suggest

VERTICALS = {"elevation", "zenith"}
GAINS = {"power", "loss", "amplitude", "real", "imag"}
FIELDS = ("user", "azimuth", "elevation", "zenith", "delay", "power", "loss", "amplitude", "real", "imag", "phase")
_LOSSES = ("loss", "path loss", "pathloss")
_STATION = re.compile(r"(bs|tx|gnb|ap|station|base ?station|transmitter) ?(id|idx|index|number)?")

Column = TypeVar("Column")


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


def plain(name: str) -> str:
    """Return a column's name without what people vary: letter case, spaces and underscores."""
    return " ".join(name.replace("_", " ").casefold().split())


def names_stations(name: str) -> bool:
    """Return whether a column's name says that it holds each path's base station."""
    return bool(_STATION.fullmatch(plain(name)))


def assign(
    mapping: Mapping[str, str], find: Callable[[str], Column | None], header: Sequence[str]
) -> dict[str, Column]:
    """Return each field's column. A field that is not mapped takes the column of its own name, if any."""
    found = {}
    for field, name in mapping.items():
        if (column := find(name)) is None:
            hint = suggest(name, header) if any(header) else f"The file has no header, and {len(header)} columns."
            raise InputError(f"--columns: there is no column '{name}'. {hint}")
        found[field] = column
    settled = {"loss", *mapping}.union(*(group for group in (VERTICALS, GAINS) if group & set(mapping)))
    for field in FIELDS:
        if field not in settled and (column := find(field)) is not None and column not in found.values():
            found[field] = column
    for name in _LOSSES:  # beside a power, it would be the loss of all paths together
        if not found.keys() & GAINS and (column := find(name)) is not None:
            found["loss"] = column
    if (
        not {"azimuth", "delay"} <= found.keys()
        or len(found.keys() & VERTICALS) != 1
        or found.keys() & GAINS not in ({"power"}, {"loss"}, {"amplitude"}, {"real", "imag"})
    ):
        raise InputError(
            "a path needs an azimuth, a delay, one of elevation and zenith, and one of power, loss, amplitude and real "
            f"with imag; found {', '.join(found) or 'none'}. Map them with --columns FIELD=COLUMN,..."
        )
    return found


def _finder(header: Sequence[str]) -> Callable[[str], int | None]:
    names = [plain(name) for name in header]

    def find(column: str) -> int | None:
        if names.count(plain(column)) > 1:
            raise InputError(f"two columns are called '{column}'; give its number from 1 in --columns")
        if plain(column) in names:
            return names.index(plain(column))
        return int(column) - 1 if column.isdecimal() and 1 <= int(column) <= len(names) else None

    return find


def locate(mapping: Mapping[str, str], header: Sequence[str]) -> dict[str, int]:
    """Return the column of each field in a table, from 0."""
    return assign(mapping, _finder(header), header)


def locate_tags(select: Collection[str], header: Sequence[str], fields: Mapping[str, int]) -> dict[str, int]:
    """Return the columns that `--select` names, and those that name a base station."""
    find = _finder(header)
    tags = {}
    for name in select:
        if (column := find(name)) is None:
            raise InputError(f"--select {name}: there is no such column. {suggest(name, filter(None, header))}")
        tags[name] = column
    taken = {*tags.values(), *fields.values()}
    return tags | {name: at for at, name in enumerate(header) if names_stations(name) and at not in taken}
