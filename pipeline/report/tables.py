"""Tables, and the files they become: CSV with a row for each figure, and LaTeX in the shape of a paper's table."""

import math
import textwrap
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pipeline.common.text import differing_keys, digest, grouped, ordering, show
from pipeline.report.effect_table import figure
from pipeline.report.notation import Label, Word, for_latex, key_label, phrased, series_label, value_label, width_of
from pipeline.report.selection import series_of
from pipeline.results.statistics import Estimate
from pipeline.results.summary import Result
from pipeline.results.table import as_cell, to_csv
from pipeline.results.verdicts import Comparison
from pipeline.storage.manifest import Values

MAX_COLUMNS = 5
"""Of figures with intervals, beside their names, across both columns of a page. More go on below."""
PAGE_CHARACTERS = 125
"""What fits across both columns in a small type."""
PAGE_LINES = 60
"""What fits on a page in that type, between a caption and a note."""
NOTE_CHARACTERS = 110
COLUMN_GAP = 3
LEAST_TEXT_CHARACTERS = 12
NO_VERDICT = "† No gain or loss: the interval holds 0, or a model has one seed."

Ending = Callable[[Result], str]


class Block(NamedTuple):
    """Rows with a name and a cell for each column, under the rows of a header."""

    title: str
    header: Sequence[Sequence[str]]
    rows: Sequence[Sequence[str]]

    @property
    def lines(self) -> int:
        """How many it takes with its header and its title, unless a name wraps."""
        return len(self.header) + bool(self.title) + len(self.rows)


@dataclass(frozen=True)
class Table:
    """Rows of text, numbers and Estimates. A column holds one kind."""

    name: str
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    wide: list[Block] = field(default_factory=list)
    """What the page and LaTeX show in place of the rows, where that is easier to read."""
    note: str = ""

    @property
    def blocks(self) -> list[Block]:
        """The cells as they are printed."""
        return self.wide or [Block("", [self.header], [[printed(cell) for cell in row] for row in self.rows])]

    @property
    def footnote(self) -> str:
        """Its note, and what its mark means if a cell has it."""
        cells = (cell for block in self.wide for row in block.rows for cell in row[1:])
        return f"{self.note} {NO_VERDICT * any(cell.endswith('†') for cell in cells)}".strip()

    def files(self) -> dict[str, bytes]:
        """Return it as CSV, with each Estimate in two columns of numbers, and as a LaTeX booktabs tabular."""
        columns = self.columns()
        content = to_csv(list(columns), zip(*columns.values(), strict=True))
        return {f"tables/{self.name}.csv": content, f"tables/{self.name}.tex": self._latex().encode()}

    def columns(self) -> dict[str, list[Any]]:
        """Return the columns of its CSV file."""
        columns: dict[str, list[Any]] = {}
        for place, title in enumerate(self.header):
            cells = [row[place] for row in self.rows]
            if any(isinstance(cell, Estimate) for cell in cells):
                columns[title] = [cell and cell.mean for cell in cells]
                columns[f"{title} ci95"] = [cell and cell.ci95 for cell in cells]
            else:
                columns[title] = list(map(as_cell, cells))
        return columns

    def _latex(self) -> str:
        blocks = self.blocks
        alignments = _alignments([cells for block in blocks for cells in (*block.header, *block.rows)])

        def across(text: str) -> str:
            return rf"\multicolumn{{{len(alignments)}}}{{@{{}}l}}{{{text}}} \\"

        def row(cells: Sequence[str]) -> str:
            return _latex_row(cells, alignments)

        lines = [rf"\begin{{tabular}}{{@{{}}{''.join(alignments)}@{{}}}}"]
        for before, block in zip([None, *blocks], blocks, strict=False):
            lines.append(r"\midrule" if before else r"\toprule")
            if before is None or before.header != block.header:
                lines += [*map(row, block.header), r"\midrule"]
            if block.title:
                lines.append(across(rf"\emph{{{for_latex(block.title)}}}"))
            lines += map(row, block.rows)
        lines.append(r"\bottomrule")
        lines += (across(for_latex(line)) for line in textwrap.wrap(self.footnote, NOTE_CHARACTERS))
        return "\n".join([*lines, "\\end{tabular}\n"])


def _latex_row(cells: Sequence[str], alignments: Sequence[str]) -> str:
    """Text that wraps is set ragged. In the last cell that takes over the usual end of a row."""
    wraps = [alignment.startswith("p") for alignment in alignments[: len(cells)]]
    sources = (r"\raggedright " * wrap + for_latex(cell) for cell, wrap in zip(cells, wraps, strict=True))
    return " & ".join(sources) + (r" \tabularnewline" if wraps[-1] else r" \\")


def _alignments(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return each column's specifier. Where the table would be wider than a page, its columns of text wrap."""
    columns = [[row[place] for row in rows if place < len(row)] for place in range(max(map(len, rows)))]
    is_text = [not any(isinstance(cell, _Figure) for cell in cells) for cells in columns]
    widths = [max(len(cell) if isinstance(cell, _Figure) else width_of(cell) for cell in cells) for cells in columns]
    wraps = [text and width > LEAST_TEXT_CHARACTERS for text, width in zip(is_text, widths, strict=True)]
    of_wrapping = sum(width for width, wrap in zip(widths, wraps, strict=True) if wrap)
    room = PAGE_CHARACTERS - COLUMN_GAP * len(columns) - (sum(widths) - of_wrapping)
    alignments = []
    for text, wrap, width in zip(is_text, wraps, widths, strict=True):
        if wrap and of_wrapping > room:
            share = max(LEAST_TEXT_CHARACTERS, room * width / of_wrapping) / PAGE_CHARACTERS
            alignments.append(rf"p{{{share:.2f}\linewidth}}")
        else:
            alignments.append("l" if text else "r")
    return alignments


class _Figure(Label):
    """A number, which LaTeX sets as maths and aligns to the right."""


def as_figure(text: str) -> str:
    """Return a printed number, with its interval, percent or mark, for a cell."""
    maths = text.replace("±", r"\pm").replace("%", r"\%").replace(" (", r"\ (")
    maths = maths.replace("†", r"^\dagger").replace("*", "^*")
    return _Figure(text, [Word(maths.replace(",", "{,}").replace("{,} ", r",\,"), is_maths=True)])


def printed(cell: Any) -> str:
    """Return a cell as text."""
    if isinstance(cell, bool | dict | list):
        return show(cell)
    if isinstance(cell, int | float):
        if isinstance(cell, int):
            return as_figure(f"{cell:,}")
        return as_figure(np.format_float_positional(cell, precision=4, fractional=False, trim="-"))
    if isinstance(cell, Estimate):
        return as_figure(str(cell))
    if isinstance(cell, Comparison):
        return as_figure(figure(cell.difference) + ("" if cell.decided else "†"))
    return "" if cell is None else cell  # and so a Label stays one


class Row(NamedTuple):
    """A model's results in the columns of a `Pivot`."""

    name: str
    results: list[Result | None]


class Pivot(NamedTuple):
    """Results with a row for each model and a column for each test condition."""

    keys: list[str]
    """Those that the columns differ in: the varied keys of `evaluate`, or else all that vary."""
    columns: list[list[Any]]
    """Their values in each column, in ascending order."""
    blocks: list[tuple[Values, list[Row]]]
    """The other keys of the tests divide the rows. Each block has its values of those."""

    @classmethod
    def of(cls, results: Sequence[Result], evaluated: Collection[str], ending_of: Ending = lambda _: "") -> "Pivot":
        """Lay out results, with the rows in their order. Those of one row also share the `ending_of` its name."""
        varied = differing_keys(result.test for result in results)
        keys = [key for key in varied if key in evaluated] or varied

        def column(result: Result) -> list[Any]:
            return [result.test.get(key, "") for key in keys]

        def rest(result: Result) -> Values:
            return {key: result.test[key] for key in varied if key in result.test and key not in keys}

        along = {key for result in results for key in result.test if key not in evaluated}
        distinct = {digest(values): values for values in map(column, results)}
        order = sorted(distinct, key=lambda place: [ordering(value) for value in distinct[place]])

        def row(members: list[Result]) -> Row:
            by_column = {digest(column(result)): result for result in members}
            name = phrased(series_label(members, along, evaluated), ending_of(members[0]))
            return Row(name, [by_column.get(place) for place in order])

        blocks = []
        for block in grouped(results, lambda result: digest(rest(result))).values():
            rows = grouped(block, lambda result: (series_of(result, along), ending_of(result))).values()
            blocks.append((rest(block[0]), list(map(row, rows))))
        return cls(keys, [distinct[place] for place in order], blocks)


def by_condition(
    cells: Iterable[tuple[Result, Any]],
    evaluated: Collection[str],
    title: str = "",
    *,
    unit: str = "",
    ending_of: Ending = lambda _: "",
) -> list[Block]:
    """Return a cell for each result, laid out as a `Pivot`. The `unit` heads the column if there is only one."""
    texts = {result: printed(cell) for result, cell in cells}
    if not texts:
        return []
    keys, columns, parts = Pivot.of(list(texts), evaluated, ending_of)
    size = math.ceil(len(columns) / math.ceil(len(columns) / MAX_COLUMNS))
    blocks = []
    for shown in (slice(start, start + size) for start in range(0, len(columns), size)):
        header = [
            [phrased("Tested at", key_label(key)), *(value_label(key, values[place]) for values in columns[shown])]
            for place, key in enumerate(keys)
        ]
        for rest, rows in parts:
            filled = [(name, results[shown]) for name, results in rows if any(results[shown])]
            lines = [[name, *(texts[result] if result else "" for result in results)] for name, results in filled]
            blocks.append(Block(phrased(title, "with" if title and rest else "", rest), header or [["", unit]], lines))
    return [block for block in blocks if block.rows]
