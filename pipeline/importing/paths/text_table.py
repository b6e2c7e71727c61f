"""Path lists in CSV or plain text, as people and spreadsheets save them."""

import csv
import itertools
import math
import re
import sys
from array import array
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hbf.errors import InputError
from pipeline.common.text import encoding_of
from pipeline.importing import limits
from pipeline.importing.paths.columns import FIELDS, locate, locate_tags
from pipeline.importing.paths.rows import PathRows, stray_labels

SNIFFED_LINES = 200
BLANK = "blank"
_LONGEST_LINE = 100_000
_MOST_LINES_IN_A_ROW = 50
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none"}
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])[,;|\t]")
_OPEN_QUOTE = re.compile(r'(^|[,;|\t])\s*"([^"]|"")*$')
_CLOSING_QUOTE = re.compile(r'([^"]|"")*"\s*([,;|\t]|$)')

Line = tuple[int, str]
"""Its number from 1, and its text."""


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


def _lines(path: Path) -> Iterator[Line]:
    limits.check_limit(path.stat().st_size, limits.MAX_TEXT_BYTES, "bytes of text", "use Parquet or a part of it")
    try:
        with path.open("rb") as file:
            encoding = encoding_of(file.read(4))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    # A legacy code page changes only titles and labels, and surrogates keep distinct labels distinct.
    with path.open(encoding=encoding, errors="surrogateescape" if encoding == "utf-8-sig" else "replace") as text:
        for number, line in enumerate(iter(lambda: text.readline(_LONGEST_LINE), ""), 1):
            yield number, line.rstrip("\n\x1a").lstrip("\ufeff")


def _is_comment(line: str) -> bool:
    return line.startswith(("#", "%")) and not _SPREADSHEET_ERROR.match(line)


def _is_open(line: str) -> bool:
    return line.count('"') % 2 == 1 and not _is_comment(line) and bool(_OPEN_QUOTE.search(line))


def _records(lines: Iterator[Line]) -> Iterator[Line]:
    """Join the lines of a row that has line breaks in a quoted cell. A quote that never closes is only text."""
    ahead: list[Line] = []
    while first := ahead.pop(0) if ahead else next(lines, None):
        number, line = first
        while _is_open(line) and len(line) < _LONGEST_LINE:
            ahead += itertools.islice(lines, _MOST_LINES_IN_A_ROW - len(ahead))
            end = next((at for at, (_, text) in enumerate(ahead) if '"' in text.replace('""', "")), None)
            if end is None or not _CLOSING_QUOTE.match(ahead[end][1]):
                break
            line = " ".join([line, *(text for _, text in ahead[: end + 1])])
            del ahead[: end + 1]
        yield number, line


@dataclass(frozen=True)
class _Table:
    """A text file whose first lines have shown its form."""

    delimiter: str | None
    header: list[str]
    """Empty names if it has none."""
    width: int
    first_row: int
    """The number of its line."""
    body: Iterator[Line]

    def is_row(self, number: int, line: str, cells: list[str]) -> bool:
        """Return whether a line is meant as a path, and is no title, comment or repeated header."""
        filled = sum(map(bool, cells))
        is_note = cells == self.header or _is_comment(line)
        return filled > 0 and not is_note and (number >= self.first_row or _numbers_in(cells) == filled)


def _open_table(path: Path, wanted: Collection[str]) -> _Table:
    """`wanted` are the names that mark the header."""
    lines = _records(_lines(path))
    start = list(itertools.islice(lines, SNIFFED_LINES))
    delimiter = _sniff([line for _, line in start])
    split = [_split(line.lstrip("#% "), delimiter) for _, line in start]
    hashed = [line.startswith("#") and _is_comment(line) for _, line in start]
    first = next((at for at, cells in enumerate(split) if _numbers_in(cells) >= 4 and not hashed[at]), None)
    if first is None:
        raise InputError(
            f"{path}: no row of at least four numbers in its first {SNIFFED_LINES} lines. "
            "A table has a row for each path; docs/own-data.md has recipes for other forms."
        )
    width = len(split[first])
    named = [
        at
        for at in range(first)
        if sum(bool(cell) and _number(cell) is None for cell in split[at]) >= 4 and len(split[at]) >= width - 1
    ]
    # A row of units may follow the names, so take the last row that has the most of the wanted ones.
    folded = {name.casefold() for name in wanted}
    rows = (split[at] for at in reversed(named))
    header = max(rows, key=lambda cells: len(folded & {cell.casefold() for cell in cells}), default=[""] * width)
    body = itertools.chain(start[named[-1] + 1 if named else 0 :], lines)
    return _Table(delimiter, header, width, start[first][0], body)


def _printable(name: str) -> str:
    return name.encode(errors="replace").decode()


def _mark(cells: list[str]) -> str:
    return " ".join(filter(None, cells))


def _ranks(labels: list[object]) -> np.ndarray:
    """Return the rank of each distinct label, so that the order of a file's rows does not matter."""
    return np.argsort(sorted(range(len(labels)), key=lambda at: (isinstance(labels[at], str), labels[at])))


def _user_label(cell: str, where: str) -> object:
    value = _number(cell)
    if value is None:
        return cell.casefold()
    if math.isnan(value):
        raise InputError(f"{where}: the user is missing")
    return int(cell) if cell.isdecimal() else value


def _check_width(table: _Table, cells: list[str], needed: int, where: str) -> None:
    if len(cells) < min(table.width, needed) or any(cells[max(table.width, len(table.header)) :]):
        if sum(map(bool, cells)) == 1:
            hint = f"If '{_mark(cells):.30}' parts users, give it to --separator."
        else:
            hint = "For blocks with counts, as InSite writes them, docs/own-data.md has a recipe."
        raise InputError(f"{where}: expected {table.width} cells, found {len(cells)}. {hint}")


def read_text(path: Path, mapping: Mapping[str, str], separator: str | None, select: Collection[str]) -> PathRows:
    """Read a row for each path. Users come from a `user` column, or are parted by lines that equal `separator`."""
    table = _open_table(path, [*FIELDS, *mapping.values()])
    columns = locate(mapping, table.header)
    tagged = locate_tags(select, table.header, columns)
    if ("user" in columns) == (separator is not None):
        raise InputError(
            "say which paths belong to one user in one way: a 'user' column, or --separator for the line between users"
        )
    between = None if separator is None else "" if separator == BLANK else separator.strip().casefold()
    needed = max(columns.values()) + 1

    values = {field: array("d") for field in (*columns, "user")}
    tags: dict[str, list[str]] = {name: [] for name in tagged}
    line_numbers = array("q")
    labels: dict[object, int] = {}
    decimal_marks: dict[str, int] = {}
    block = 0
    for number, line in table.body:
        cells = _split(line, table.delimiter)
        if between is not None and _mark(cells).casefold() == between:
            # Two marks in a row enclose an empty user; blank lines in a row are one gap.
            block += bool(line_numbers) and (separator != BLANK or values["user"][-1] == block)
        elif table.is_row(number, line, cells):
            where = f"{path}:{number}"
            _check_width(table, cells, needed, where)
            cells += [""] * (len(table.header) - len(cells))
            for field, index in columns.items():
                cell = cells[index]
                value = labels.setdefault(_user_label(cell, where), len(labels)) if field == "user" else _number(cell)
                if value is None:
                    raise InputError(f"{where}: {field} is '{cell:.40}', which is not a plain number")
                if field != "user":
                    decimal_marks |= {mark: number for mark in ".," if mark in cell and mark not in decimal_marks}
                values[field].append(value)
            for name, index in tagged.items():
                tags[name].append(sys.intern(cells[index]))
            if separator is not None:
                values["user"].append(block)
            line_numbers.append(number)
            limits.check_rows(len(line_numbers))
    if not line_numbers:
        raise InputError(f"{path} has no paths")
    if len(decimal_marks) > 1:
        raise InputError(
            f"{path}:{decimal_marks[',']}: a number has a comma, but line {decimal_marks['.']} has a point; "
            "use one decimal mark and no thousands separators"
        )
    arrays = {field: np.frombuffer(column) for field, column in values.items()}
    if labels:
        arrays["user"] = _ranks(list(labels))[arrays["user"].astype(int)]
    sources = {field: _printable(table.header[index]) or f"column {index + 1}" for field, index in columns.items()}
    return PathRows(
        arrays,
        int(arrays["user"].max()) + 1,
        sources,
        lambda row: f"{path}:{line_numbers[row]}",
        {_printable(name): np.array(column) for name, column in tags.items()},
        warnings=stray_labels(sources.get("user", ""), labels),
    )


def preview_text(path: Path) -> tuple[dict[str, np.ndarray], str | None]:
    """Return the first values of each column, by name or number, and the line that seems to part users."""
    table = _open_table(path, FIELDS)
    rows = []
    marks = set()
    for number, line in itertools.islice(table.body, SNIFFED_LINES):
        cells = _split(line, table.delimiter)
        if _numbers_in(cells) >= 4 and table.is_row(number, line, cells):
            rows.append([*map(_number, cells), *[None] * len(table.header)][: len(table.header)])
        elif rows and cells != table.header and not _is_comment(line):
            marks.add(_mark(cells))
    columns = np.array(rows, float).reshape(-1, len(table.header)).T
    names = [
        _printable(name) if name and table.header.count(name) == 1 and "," not in name else str(number)
        for number, name in enumerate(table.header, 1)
    ]
    marks = marks - {""} or {BLANK for _ in marks}
    return dict(zip(names, columns, strict=True)), marks.pop() if len(marks) == 1 else None
