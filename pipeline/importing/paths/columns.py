"""Each field of a path list is found in a column, or in one column for each path."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TypeVar

from hbf.errors import InputError, suggest
from pipeline.importing.labels import BUILT_IN, USER, names_position, names_station, plain
from pipeline.importing.options import Options

VERTICALS = {"elevation", "zenith"}
MAGNITUDES = ("power", "loss", "amplitude")
GAINS = {*MAGNITUDES, "real", "imag"}
FIELDS = ("user", "azimuth", "elevation", "zenith", "delay", "power", "loss", "amplitude", "real", "imag", "phase")
FEWEST_FIELDS = 4
"""A path has at least an azimuth, an elevation, a delay and a gain."""
FEWEST_LEVEL_FIELDS = 3
"""A list may leave out the elevations, if it or the user names the other fields."""
LEVEL = "0"
"""`--columns elevation=0` is for a list without elevations. No column has this number."""
_LOSSES = ("loss", "path loss", "pathloss")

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


def assign(
    mapping: Mapping[str, str], find: Callable[[str], Column | None], header: Sequence[str]
) -> dict[str, Column]:
    """Return each field's column. A field that is not mapped takes the column of its own name, if any."""
    found = {}
    is_level = mapping.get("elevation") == LEVEL and find(LEVEL) is None
    for field, name in mapping.items():
        if is_level and field == "elevation":
            continue
        if (column := find(name)) is None:
            hint = suggest(name, header) if any(header) else f"The file has no header, and {len(header)} columns."
            raise InputError(f"--columns: there is no column '{name}'. {hint}")
        found[field] = column
    settled = {"loss", *mapping}
    for alternatives in (VERTICALS, GAINS):
        if not alternatives.isdisjoint(mapping):
            settled |= alternatives
    for field in FIELDS:
        if field not in settled and (column := find(field)) is not None and column not in found.values():
            found[field] = column
    for name in _LOSSES:  # beside a power, it would be the loss of all paths together
        if not found.keys() & GAINS and (column := find(name)) is not None:
            found["loss"] = column
    if (
        not {"azimuth", "delay"} <= found.keys()
        or len(found.keys() & VERTICALS) + is_level != 1
        or found.keys() & GAINS not in ({"power"}, {"loss"}, {"amplitude"}, {"real", "imag"})
    ):
        raise InputError(
            "a path needs an azimuth, a delay, one of elevation and zenith, and one of power, loss, amplitude and real "
            f"with imag; found {', '.join(found) or 'none'}. Map them with --columns FIELD=COLUMN,..., "
            f"with elevation={LEVEL} if the file has only azimuths."
        )
    return found


def _finder(header: Sequence[str]) -> Callable[[str], int | None]:
    """Return a function that gives a column's index from its name, or from its number counted from 1."""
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


def numbered_columns(header: Sequence[str]) -> dict[str, dict[int, int]]:
    """Return the sets of columns whose names differ only in a number, under that name with `#` for the number.

    Each set has the index of a column for each number. Columns of the very same name are numbered in their order.
    """
    sets: dict[str, dict[int, int]] = defaultdict(dict)
    repeats = Counter(header)
    for column, name in enumerate(header):
        if name and repeats[name] > 1:
            repeated = sets[f"{name} #"]
            repeated[len(repeated) + 1] = column
            continue
        for number in re.finditer(r"\d{1,6}", name):
            sets[f"{name[: number.start()]}#{name[number.end() :]}"][int(number[0])] = column
    return {name: columns for name, columns in sets.items() if len(columns) > 1 and name != "#"}


def without_number(name: str) -> str:
    """Return the quantity in the name of a set of columns, such as `power` in `path#_power` or in `Power (#)`."""
    return plain(re.sub(r"(?i)(path|ray|mpc)?[ _.-]*[(\[]?#[)\]]?[.-]?", " ", name)) if "#" in name else plain(name)


def locate_paths(mapping: Mapping[str, str], header: Sequence[str]) -> list[dict[str, int]]:
    """Return the column of each field, once for each path in a row of a table.

    A row is one path if single columns hold all fields. Otherwise it is a user, with a set of columns for each field.
    """
    try:
        return [locate(mapping, header)]
    except InputError as error:
        try:
            return _locate_numbered(mapping, numbered_columns(header))
        except InputError:
            if any("#" in name for name in mapping.values()):
                raise
            raise error from None


def _locate_numbered(mapping: Mapping[str, str], sets: Mapping[str, Mapping[int, int]]) -> list[dict[str, int]]:
    def find(name: str) -> str | None:
        for spelling in (plain, without_number):
            alike = [known for known in sets if spelling(known) == spelling(name)]
            if len(alike) == 1:
                return alike[0]
        return None

    names = assign({field: name for field, name in mapping.items() if field != "user"}, find, list(sets) or ["none"])
    names.pop("user", None)
    numbers = sorted(sets[names["delay"]])
    for name in names.values():
        if sorted(sets[name]) != numbers:
            raise InputError(f"the columns '{name}' and '{names['delay']}' are not there for the same paths")
    return [{field: sets[name][number] for field, name in names.items()} for number in numbers]


def describe_columns(paths: Sequence[Mapping[str, int]], header: Sequence[str]) -> dict[str, str]:
    """Return the name of each field's column, or of the first and the last of its columns."""
    sources = {}
    for field, first in paths[0].items():
        sources[field] = header[first] or f"column {first + 1}"
        if len(paths) > 1:
            sources[field] += f" to {header[paths[-1][field]]}"
    return sources


def unread_path_warnings(paths: Sequence[Mapping[str, int]], header: Sequence[str]) -> list[str]:
    """Return a warning if one path is read from each row, while numbered columns seem to hold more."""
    if len(paths) > 1:
        return []
    delay = paths[0]["delay"]
    for name, columns in numbered_columns(header).items():
        if delay in columns.values() or without_number(name) == plain(header[delay]):
            return [
                f"one path is read from each row, but there are {len(columns)} columns '{name}'. To read them all, "
                f"put # for the number in --columns, as in delay={name}"
            ]
    return []


def locate_labels(
    options: Options, header: Sequence[str], paths: Sequence[Mapping[str, int]], others: Collection[str] = ()
) -> dict[str, int]:
    """Return the columns that `--select` and `--split-by` name, and those of stations and positions.

    `others` are names in `--select` that need no column.
    """
    find = _finder(header)
    labels = {}
    for flag, names, optional in (("select", options.select, others), ("split-by", options.split_names, BUILT_IN)):
        for name in names:
            if (column := find(name)) is not None:
                labels[name] = column
            elif name not in optional and name not in others:
                raise InputError(f"--{flag} {name}: there is no such column. {suggest(name, filter(None, header))}")
    if USER in labels and USER not in options.select and len(paths) == 1:
        del labels[USER]  # each file has users of its own, whatever it calls them
    fields = {column for path in paths for column in path.values()}
    for column, name in enumerate(header):
        is_new = column not in fields and plain(name) not in map(plain, labels)
        if is_new and (names_station(name) or names_position(name)):
            labels[name] = column
    return labels
