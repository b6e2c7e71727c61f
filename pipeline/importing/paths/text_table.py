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
from pipeline.importing.paths.text_lines import TextTable, open_table, token_number

BLANK = "blank"
"""As a value of `--separator`, `blank` stands for an empty line."""
_QUOTED_LETTERS = 30


def mark_name(mark: str) -> str:
    """Return the name by which `--select` knows a separating line, such as `ap` for `<ap>`."""
    return plain(mark.strip("<>[]#%=:-* ")) or plain(mark)


class _Marks:
    """Marks are the lines that part a file: the separator of users, and others that `--select` names."""

    def __init__(self, separator: str | None, select: Collection[str]) -> None:
        self.separator: str | None = None
        self.names: dict[str, str] = {}
        if separator is not None:
            self.separator = "" if separator == BLANK else separator.strip().casefold()
            self.names = {mark_name(name): name for name in select}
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
    """The numbers of the fields are collected path by path, with the line on which each decimal mark first stood."""

    def __init__(self, paths: list[dict[str, int]]) -> None:
        self.fields = [(field, column) for fields in paths for field, column in fields.items() if field != "user"]
        self.values = {field: array("d") for field, _ in self.fields}
        self.decimal_marks: dict[str, int] = {}

    def take_row(self, tokens: list[str], path: Path, line: int) -> None:
        """Add the paths of one row."""
        for field, column in self.fields:
            token = tokens[column]
            value = token_number(token)
            if value is None:
                raise InputError(f"{path}:{line}: {field} is '{token:.40}', which is not a plain number")
            self.values[field].append(value)
            for mark in ".,":
                if mark in token:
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
    marks = _Marks(options.separator, options.select)
    label_columns = locate_labels(options, header, paths, others=marks.names.values())
    user_column = paths[0].get("user")
    ways_to_tell_users = [len(paths) > 1, user_column is not None, options.separator is not None]
    if sum(ways_to_tell_users) != 1:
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
        tokens = table.tokens(line)
        if marks.separator is not None and marks.take_mark(_mark(tokens)):
            continue
        if not table.is_row(number, line, tokens):
            continue
        _check_width(table, tokens, needed, f"{path}:{number}", options.separator)
        tokens += [""] * (len(header) - len(tokens))
        numbers.take_row(tokens, path, number)
        marks.take_row()
        if user_column is not None:
            user_name = _user_name(tokens[user_column], f"{path}:{number}")
            named_user.append(user_names.setdefault(user_name, len(user_names)))
        for name, column in label_columns.items():
            texts[name].append(sys.intern(tokens[column]))
        lines.append(number)
        limits.check_rows(len(lines) * len(paths))
    if not lines:
        raise InputError(f"{path} has no paths")

    labels = marks.labels() | {name: np.array(column, object) for name, column in texts.items()}
    if unknown := options.select.keys() - labels.keys():
        name = next(iter(unknown))
        raise InputError(f"--select {name}: there is no such column or line. {suggest(name, filter(None, header))}")
    if user_column is not None:
        user = _ranks(list(user_names))[np.array(named_user)]
    elif len(paths) > 1:
        user = np.arange(len(lines))
    else:
        user = np.array(marks.user_of_row)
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


def _mark(tokens: list[str]) -> str:
    """Return a line without its delimiters, as a spreadsheet adds them to a separator."""
    return " ".join(filter(None, tokens))


def _ranks(names: list[object]) -> np.ndarray:
    """Return the rank of each user's name, numbers first, so that the order of a file's rows does not matter."""
    order = sorted(range(len(names)), key=lambda at: (isinstance(names[at], str), names[at]))
    return np.argsort(order)


def _user_name(token: str, where: str) -> object:
    value = token_number(token)
    if value is None:
        return token.casefold()
    if math.isnan(value):
        raise InputError(f"{where}: the user is missing")
    return int(token) if token.isdecimal() else value


def _check_width(table: TextTable, tokens: list[str], needed: int, where: str, separator: str | None) -> None:
    """Raise if a row lacks the first `needed` tokens, or has more than the table."""
    surplus = tokens[max(table.width, len(table.header)) :]
    if len(tokens) >= min(table.width, needed) and not any(surplus):
        return
    mark = _mark(tokens)[:_QUOTED_LETTERS]
    if sum(map(bool, tokens)) > 1 or token_number(mark) is not None:
        hint = "For blocks with counts, as InSite writes them, docs/own-data.md has a recipe."
    elif separator is None:
        hint = f"If '{mark}' parts users, give it to --separator."
    else:
        other = mark if names_station(mark_name(mark)) or not names_station(mark_name(separator)) else separator
        hint = (
            f"If both '{separator}' and '{mark}' part blocks, give --separator the one between users, and keep one "
            f"block of the other, as with --select {shlex.quote(f'{mark_name(other)}=0')}."
        )
    raise InputError(f"{where}: expected {table.width} cells, found {len(tokens)}. {hint}")


def preview_text(path: Path, most_lines: int) -> tuple[list[str], np.ndarray, list[str]]:
    """Return the header, the first rows as numbers `[columns, rows]`, and the lines that seem to part blocks."""
    table = open_table(path, FIELDS)
    width = len(table.header)
    rows = []
    marks: dict[str, None] = {}
    for number, line in itertools.islice(table.body, most_lines):
        tokens = table.tokens(line)
        if table.has_numbers(tokens) and table.is_row(number, line, tokens):
            rows.append([token_number(token) for token in tokens[:width]] + [None] * (width - len(tokens)))
        elif rows and not table.is_note(line, tokens):
            marks[_mark(tokens)] = None
    if list(marks) == [""]:
        marks = {BLANK: None}
    columns = np.array(rows, float).reshape(-1, width).T
    return [_printable(name) for name in table.header], columns, [mark for mark in marks if mark]
