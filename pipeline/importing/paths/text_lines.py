"""A text file is cut into a header and lines of tokens, in whichever way people and spreadsheets saved it."""

import csv
import itertools
import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

from hbf.errors import InputError
from pipeline.common.text import encoding_of
from pipeline.importing import limits
from pipeline.importing.labels import parse_number
from pipeline.importing.paths.columns import FEWEST_FIELDS, FEWEST_LEVEL_FIELDS

_SNIFFED_LINES = 200
_DELIMITERS = ("\t", ";", ",", "|", None)
_LONGEST_LINE = 100_000
_MOST_LINES_IN_A_ROW = 50
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none"}
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])[,;|\t]")
_OPEN_QUOTE = re.compile(r'(^|[,;|\t])\s*"([^"]|"")*$')
_CLOSING_QUOTE = re.compile(r'([^"]|"")*"\s*([,;|\t]|$)')

Line = tuple[int, str]
"""A line is its number, counted from 1, and its text."""


def token_number(token: str) -> float | None:
    """Return a token's value with either decimal mark, NaN if it is marked missing, or None if it is text."""
    if token.lower() in _MISSING:
        return math.nan
    return None if "_" in token else parse_number(token)  # Python would read 1_0 as 10


def _numbers_in(tokens: list[str]) -> int:
    return sum(bool(token) and token_number(token) is not None for token in tokens)


def _words_in(tokens: list[str]) -> int:
    return sum(token_number(token) is None for token in tokens)


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [token.strip('"') for token in line.split()]
    if '"' in line:
        tokens = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    else:
        tokens = line.split(delimiter)
    return [token.strip() for token in tokens]


def _sniff(lines: list[str]) -> str | None:
    """Return the delimiter that leaves the most numbers and the least text. None is white space."""

    def merit(delimiter: str | None) -> int:
        tokens = [token for line in lines for token in _split(line, delimiter)]
        return _numbers_in(tokens) - _words_in(tokens)

    return max(_DELIMITERS, key=merit)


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


def _whole_rows(lines: Iterator[Line]) -> Iterator[Line]:
    """Join the lines of a row that has line breaks in a quoted token. A quote that never closes is only text."""
    ahead: list[Line] = []
    while first := (ahead.pop(0) if ahead else next(lines, None)):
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
class TextTable:
    """The first lines of a text file have shown its form, and `body` yields the lines after its header."""

    delimiter: str | None
    header: list[str]
    """The names are empty if the file has no header."""
    width: int
    first_row: int
    """The first row is the number of the first line that holds a path."""
    body: Iterator[Line]
    fewest_numbers: int

    def tokens(self, line: str) -> list[str]:
        """Return the tokens of a line."""
        return _split(line, self.delimiter)

    def has_numbers(self, tokens: list[str]) -> bool:
        """Return whether a line has enough numbers for a path."""
        return _numbers_in(tokens) >= self.fewest_numbers

    def is_note(self, line: str, tokens: list[str]) -> bool:
        """Return whether a line is a comment or a repeated header."""
        return tokens == self.header or _is_comment(line)

    def is_row(self, number: int, line: str, tokens: list[str]) -> bool:
        """Return whether a line is meant as a path, and is no title, comment or repeated header."""
        filled = sum(map(bool, tokens))
        is_title = number < self.first_row and _numbers_in(tokens) < filled
        return filled > 0 and not is_title and not self.is_note(line, tokens)


def open_table(path: Path, wanted: Collection[str]) -> TextTable:
    """Find the delimiter and the header of a file. The header is the line with the most of the `wanted` names."""
    lines = _whole_rows(_lines(path))
    start = list(itertools.islice(lines, _SNIFFED_LINES))
    delimiter = _sniff([line for _, line in start])
    split = [_split(line.lstrip("#% "), delimiter) for _, line in start]
    hashed = [line.startswith("#") and _is_comment(line) for _, line in start]
    numbers = [0 if is_hashed else _numbers_in(tokens) for tokens, is_hashed in zip(split, hashed, strict=True)]
    fewest = FEWEST_FIELDS if max(numbers, default=0) >= FEWEST_FIELDS else FEWEST_LEVEL_FIELDS
    first = next((at for at, count in enumerate(numbers) if count >= fewest), None)
    if first is None:
        raise InputError(
            f"{path}: no row of at least three numbers in its first {_SNIFFED_LINES} lines. "
            "A table has a row for each path; docs/own-data.md has recipes for other forms."
        )
    width = len(split[first])
    named = [at for at in range(first) if _words_in(split[at]) >= fewest and len(split[at]) >= width - 1]
    # A row of units may follow the names, so take the last row that has the most of the wanted ones.
    folded = {name.casefold() for name in wanted}
    rows = (split[at] for at in reversed(named))
    header = max(rows, key=lambda tokens: len(folded & {token.casefold() for token in tokens}), default=[""] * width)
    after_header = named[-1] + 1 if named else 0
    body = itertools.chain(start[after_header:], lines)
    return TextTable(delimiter, header, width, start[first][0], body, fewest)
