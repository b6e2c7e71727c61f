"""A path list in text has a row for each path, or a row for each user with columns for each path."""

import itertools
import math
import shlex
import sys
from array import array
from collections import Counter
from collections.abc import Collection
from pathlib import Path

import numpy as np

from hbf.errors import InputError, suggest
from pipeline.importing import limits
from pipeline.importing.labels import names_station, plain, stray_warnings
from pipeline.importing.options import Options
from pipeline.importing.paths.columns import (
    FIELDS,
    describe_columns,
    locate_labels,
    locate_paths,
    parse_mapping,
    unread_path_warnings,
)
from pipeline.importing.paths.rows import PathRows
from pipeline.importing.paths.text_lines import TextTable, cell_number, open_table

BLANK = "blank"
"""As `--separator`, this stands for an empty line."""


def mark_name(mark: str) -> str:
    """Return the name by which `--select` knows a separating line, such as `ap` for `<ap>`."""
    return plain(mark.strip("<>[]#%=:-* ")) or plain(mark)


class _Blocks:
    """This follows the lines that part a file: the separator of users, and others that `--select` names."""

    def __init__(self, separator: str | None, select: Collection[str]) -> None:
        self.separator = "" if separator == BLANK else separator and separator.strip().casefold()
        self.names = {mark_name(name): name for name in select} if separator is not None else {}
        self.user = 0
        self.user_of_row = array("q")
        self.in_file: Counter[str] = Counter()
        self.in_user: Counter[str] = Counter()
        self.counts_of_row = {name: (array("q"), array("q")) for name in self.names.values()}

    def take_mark(self, mark: str) -> bool:
        """Return whether a line parts blocks, and count it if so."""
        if mark.casefold() == self.separator:
            # Two separators in a row enclose an empty user; blank lines in a row are one gap.
            if self.user_of_row and (self.separator or self.user_of_row[-1] == self.user):
                self.user += 1
            self.in_user.clear()
            return True
        name = self.names.get(mark_name(mark)) if self.names else None
        if name is not None:
            self.in_file[name] += 1
            self.in_user[name] += 1
        return name is not None

    def take_row(self) -> None:
        """Note the blocks in which the next row lies."""
        self.user_of_row.append(self.user)
        for name, (in_file, in_user) in self.counts_of_row.items():
            in_file.append(self.in_file[name])
            in_user.append(self.in_user[name])

    def labels(self) -> dict[str, np.ndarray]:
        """Return the number of each row's block, from 0, for each line that `--select` names and the file has.

        A line that stands in most users' blocks parts each user's paths, so its count starts anew with each user.
        A rarer one parts the whole file, as into a list of users for each station.
        """
        labels = {}
        for name, count in self.in_file.items():
            in_file, in_user = self.counts_of_row[name]
            block = np.array(in_user if count > self.user / 2 else in_file)
            labels[name] = block - block.min()
        return labels


class _Numbers:
    """This collects the fields path by path, and notes on which line each decimal mark first stood."""

    def __init__(self, paths: list[dict[str, int]]) -> None:
        self.cells = [(field, column) for fields in paths for field, column in fields.items() if field != "user"]
        self.values = {field: array("d") for field, _ in self.cells}
        self.decimal_marks: dict[str, int] = {}

    def take_row(self, cells: list[str], path: Path, line: int) -> None:
        """Add the paths of one row."""
        for field, column in self.cells:
            cell = cells[column]
            value = cell_number(cell)
            if value is None:
                raise InputError(f"{path}:{line}: {field} is '{cell:.40}', which is not a plain number")
            self.values[field].append(value)
            for mark in ".,":
                if mark in cell:
                    self.decimal_marks.setdefault(mark, line)

    def columns(self, path: Path) -> dict[str, np.ndarray]:
        """Return each field, unless the file mixes decimal marks."""
        if len(self.decimal_marks) > 1:
            raise InputError(
                f"{path}:{self.decimal_marks[',']}: a number has a comma, but line {self.decimal_marks['.']} has a "
                "point; use one decimal mark and no thousands separators"
            )
        return {field: np.frombuffer(column) for field, column in self.values.items()}


def read_text(path: Path, options: Options, most_lines: int | None = None) -> PathRows:
    """Read a text file, or its first lines. A user is a row of paths, a name in a column, or a block of rows."""
    mapping = parse_mapping(options.columns)
    table = open_table(path, [*FIELDS, *mapping.values()])
    header = [_printable(name) for name in table.header]
    paths = locate_paths(mapping, header)
    blocks = _Blocks(options.separator, options.select)
    label_columns = locate_labels(options, header, paths, others=blocks.names.values())
    user_column = paths[0].get("user")
    if sum([len(paths) > 1, user_column is not None, options.separator is not None]) != 1:
        raise InputError(
            "say which paths belong to one user in one way: a 'user' column, --separator for the line between users, "
            "or columns for each path, as in --columns delay=delay_#"
        )
    needed = max(paths[0].values()) + 1

    numbers = _Numbers(paths)
    texts: dict[str, list[str]] = {name: [] for name in label_columns}
    lines = array("q")
    user_names: dict[object, int] = {}
    named_user = array("q")
    for number, line in itertools.islice(table.body, most_lines):
        cells = table.cells(line)
        if blocks.separator is not None and blocks.take_mark(_mark(cells)):
            continue
        if not table.is_row(number, line, cells):
            continue
        _check_width(table, cells, needed, f"{path}:{number}", options.separator)
        cells += [""] * (len(header) - len(cells))
        numbers.take_row(cells, path, number)
        blocks.take_row()
        if user_column is not None:
            user_name = _user_name(cells[user_column], f"{path}:{number}")
            named_user.append(user_names.setdefault(user_name, len(user_names)))
        for name, column in label_columns.items():
            texts[name].append(sys.intern(cells[column]))
        lines.append(number)
        limits.check_rows(len(lines) * len(paths))
    if not lines:
        raise InputError(f"{path} has no paths")

    labels = blocks.labels() | {name: np.array(column, object) for name, column in texts.items()}
    for name in options.select.keys() - labels.keys():
        raise InputError(f"--select {name}: there is no such column or line. {suggest(name, filter(None, header))}")
    if user_column is not None:
        user = _ranks(list(user_names))[np.array(named_user)]
    elif len(paths) > 1:
        user = np.arange(len(lines))
    else:
        user = np.array(blocks.user_of_row)
    sources = describe_columns(paths, header)
    return PathRows(
        numbers.columns(path) | {"user": user.repeat(len(paths))},
        int(user.max()) + 1,
        sources,
        lambda row: f"{path}:{lines[row // len(paths)]}",
        {name: label.repeat(len(paths)) for name, label in labels.items()},
        warnings=stray_warnings(sources.get("user", ""), user_names) + unread_path_warnings(paths, header),
    )


def _printable(name: str) -> str:
    return name.encode(errors="replace").decode()


def _mark(cells: list[str]) -> str:
    """Return a line without its delimiters, as a spreadsheet adds them to a separator."""
    return " ".join(filter(None, cells))


def _ranks(names: list[object]) -> np.ndarray:
    """Return the rank of each user's name, numbers first, so that the order of a file's rows does not matter."""
    return np.argsort(sorted(range(len(names)), key=lambda at: (isinstance(names[at], str), names[at])))


def _user_name(cell: str, where: str) -> object:
    value = cell_number(cell)
    if value is None:
        return cell.casefold()
    if math.isnan(value):
        raise InputError(f"{where}: the user is missing")
    return int(cell) if cell.isdecimal() else value


def _check_width(table: TextTable, cells: list[str], needed: int, where: str, separator: str | None) -> None:
    """Raise if a row lacks the first `needed` cells, or has more than the table."""
    if len(cells) >= min(table.width, needed) and not any(cells[max(table.width, len(table.header)) :]):
        return
    mark = _mark(cells)[:30]
    if sum(map(bool, cells)) > 1 or cell_number(mark) is not None:
        hint = "For blocks with counts, as InSite writes them, docs/own-data.md has a recipe."
    elif separator is None:
        hint = f"If '{mark}' parts users, give it to --separator."
    else:
        other = mark if names_station(mark_name(mark)) or not names_station(mark_name(separator)) else separator
        hint = (
            f"If both '{separator}' and '{mark}' part blocks, give --separator the one between users, and keep one "
            f"block of the other, as with --select {shlex.quote(f'{mark_name(other)}=0')}."
        )
    raise InputError(f"{where}: expected {table.width} cells, found {len(cells)}. {hint}")


def preview_text(path: Path, most_lines: int) -> tuple[list[str], np.ndarray, list[str]]:
    """Return the header, the first rows as numbers `[columns, rows]`, and the lines that seem to part blocks."""
    table = open_table(path, FIELDS)
    width = len(table.header)
    rows = []
    marks: dict[str, None] = {}
    for number, line in itertools.islice(table.body, most_lines):
        cells = table.cells(line)
        if table.has_numbers(cells) and table.is_row(number, line, cells):
            rows.append([cell_number(cell) for cell in cells[:width]] + [None] * (width - len(cells)))
        elif rows and not table.is_note(line, cells):
            marks[_mark(cells)] = None
    if list(marks) == [""]:
        marks = {BLANK: None}
    columns = np.array(rows, float).reshape(-1, width).T
    return [_printable(name) for name in table.header], columns, [mark for mark in marks if mark]
