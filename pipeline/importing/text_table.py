"""Path lists in CSV or plain text, as people and spreadsheets save them."""

import csv
import itertools
import math
from array import array
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from hbf.errors import InputError
from pipeline.common.text import encoding_of
from pipeline.importing.columns import FIELDS, PathRows, check_rows, locate, number_users

MAX_BYTES = 2**31
SNIFFED_LINES = 200
BLANK = "blank"
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none"}


def _number(cell: str) -> float | None:
    """Return a cell's value with either decimal mark, NaN if it is marked missing, or None if it is text."""
    if cell.lower() in _MISSING:
        return math.nan
    try:
        return None if "_" in cell else float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return None


def _numbers_in(cells: list[str]) -> int:
    return sum(bool(cell) and _number(cell) is not None for cell in cells)


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [cell.strip('"') for cell in line.split()]
    cells = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        if '"' in line
        else line.split(delimiter)
    )
    return [cell.strip() for cell in cells]


def _sniff(lines: list[str]) -> str | None:
    """Return the delimiter that leaves the most numbers and the least text. None is white space."""

    def merit(delimiter: str | None) -> int:
        return sum(1 if _number(cell) is not None else -1 for line in lines for cell in _split(line, delimiter) if cell)

    return max(("\t", ";", ",", "|", None), key=merit)


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_BYTES:,} bytes for text; use Parquet or a part of it")
    with path.open("rb") as file:
        encoding = encoding_of(file.read(4))
    # A legacy code page changes only titles and labels, and surrogates keep distinct labels distinct.
    with path.open(encoding=encoding, errors="surrogateescape" if encoding == "utf-8-sig" else "replace") as text:
        for number, line in enumerate(iter(lambda: text.readline(100_000), ""), 1):
            yield number, line.rstrip("\n\x1a").lstrip("\ufeff")


def read_text(path: Path, mapping: Mapping[str, str], separator: str | None) -> PathRows:
    """Read a row for each path. Users come from a `user` column, or are parted by lines that equal `separator`."""
    lines = _lines(path)
    start = list(itertools.islice(lines, SNIFFED_LINES))
    delimiter = _sniff([line for _, line in start])
    split = [_split(line.lstrip("#% "), delimiter) for _, line in start]
    first = next(
        (at for at, cells in enumerate(split) if _numbers_in(cells) >= 4 and not start[at][1].startswith("#")), None
    )
    if first is None:
        raise InputError(f"{path}: no row of at least four numbers in its first {SNIFFED_LINES} lines")
    width = len(split[first])
    named = [
        at
        for at in range(first)
        if sum(bool(cell) and _number(cell) is None for cell in split[at]) >= 4 and len(split[at]) >= width - 1
    ]
    # A row of units may follow the names, so take the last row that has the most of the wanted ones.
    wanted = {name.casefold() for name in (*FIELDS, *mapping.values())}
    rows = (split[at] for at in reversed(named))
    header = max(rows, key=lambda cells: len(wanted & {cell.casefold() for cell in cells}), default=[""] * width)
    columns = locate(mapping, header)
    if ("user" in columns) == (separator is not None):
        raise InputError(
            "say which paths belong to one user in one way: a 'user' column, or --separator for the line between users"
        )

    values = {field: array("d") for field in (*columns, "user")}
    line_numbers, labels, marks, block = array("q"), dict[object, int](), dict[str, int](), 0
    for number, line in itertools.chain(start[named[-1] + 1 if named else 0 :], lines):
        cells = _split(line, delimiter)
        filled = [cell for cell in cells if cell]
        if separator is not None and " ".join(filled).casefold() == (
            "" if separator == BLANK else separator.strip().casefold()
        ):
            # Two marks in a row enclose an empty user; blank lines in a row are one gap.
            block += bool(line_numbers) and (separator != BLANK or values["user"][-1] == block)
        elif (
            filled
            and cells != header
            and not line.startswith(("#", "%"))
            and (number > first or _numbers_in(cells) == len(filled))
        ):
            where = f"{path}:{number}"
            if len(cells) < min(width, max(columns.values()) + 1) or any(cells[max(width, len(header)) :]):
                hint = f" If '{line.strip():.30}' parts users, give it to --separator." if len(filled) == 1 else ""
                raise InputError(f"{where}: expected {width} cells, found {len(cells)}.{hint}")
            for field, index in columns.items():
                cell = cells[index] if index < len(cells) else ""
                value = _number(cell)
                if field == "user":
                    if value is not None and math.isnan(value):
                        raise InputError(f"{where}: the user is missing")
                    label = int(cell) if cell.isdecimal() else cell.casefold() if value is None else value
                    value = labels.setdefault(label, len(labels))
                elif value is None:
                    raise InputError(f"{where}: {field} is '{cell:.40}', which is not a plain number")
                else:
                    marks |= {mark: number for mark in ".," if mark in cell and mark not in marks}
                values[field].append(value)
            if separator is not None:
                values["user"].append(block)
            line_numbers.append(number)
            check_rows(len(line_numbers))
    if len(marks) > 1:
        raise InputError(
            f"{path}:{marks[',']}: a number has a comma, but line {marks['.']} has a point; "
            "use one decimal mark and no thousands separators"
        )
    arrays = {field: np.frombuffer(column) for field, column in values.items()}
    if labels:
        arrays["user"] = number_users(list(labels))[arrays["user"].astype(int)]
    sources = {
        field: header[index].encode(errors="replace").decode() or f"column {index + 1}"
        for field, index in columns.items()
    }
    return PathRows(arrays, int(arrays["user"].max()) + 1, sources, lambda row: f"{path}:{line_numbers[row]}")
