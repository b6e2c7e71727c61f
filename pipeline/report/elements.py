"""Figures and tables, and the files they become."""

import io
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pipeline.common.text import show
from pipeline.report.notation import for_figure, for_latex, width_of
from pipeline.results.statistics import Estimate
from pipeline.results.table import to_csv

COLUMN_INCHES = 3.5
RATE = "Sum rate (bit/s/Hz)"

STYLE: dict[Any, Any] = {
    "font.size": 8,
    "legend.fontsize": 7,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "grid.color": "0.9",
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
}

LEGEND_CHARACTERS = 54


def new_axes(x_label: str, y_label: str = RATE) -> Axes:
    """Return the axes of a figure one journal column wide."""
    axes = Figure((COLUMN_INCHES, 2.5), layout="constrained").subplots()
    axes.set(xlabel=x_label, ylabel=y_label, axisbelow=True)
    axes.grid()
    return axes


def with_legend(axes: Axes, handles: Mapping[str, Any]) -> Figure:
    """Put a legend under the axes, where it hides nothing, and return the figure grown to hold it."""
    figure = axes.get_figure(root=True)
    assert figure is not None
    labels = [for_figure(label, LEGEND_CHARACTERS) for label in handles]
    columns = 2 if max(map(width_of, handles)) < LEGEND_CHARACTERS / 2 - 2 else 1
    lines = sum(label.count("\n") + 1 for label in labels)
    figure.set_figheight(figure.get_figheight() + 0.16 * -(-lines // columns))
    figure.legend(handles.values(), labels, loc="outside lower center", ncols=columns, frameon=False, handlelength=3)
    return figure


@dataclass(frozen=True)
class Plot:
    """A figure with its caption."""

    name: str
    caption: str
    figure: Figure

    @property
    def stem(self) -> str:
        """Its path without a suffix."""
        return "figures/" + re.sub(r"[^a-zA-Z0-9]+", "-", self.name).strip("-")[:120]

    def files(self) -> dict[str, bytes]:
        """Return it as PDF and PNG."""
        files = {}
        for suffix, metadata in (("pdf", {"CreationDate": None}), ("png", None)):
            content = io.BytesIO()
            self.figure.savefig(content, format=suffix, dpi=300, metadata=metadata)
            files[f"{self.stem}.{suffix}"] = content.getvalue()
        return files


@dataclass(frozen=True)
class Table:
    """Rows of text, numbers and Estimates. A column holds one kind."""

    name: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]

    @property
    def text(self) -> list[list[str]]:
        """The cells as they are printed."""
        return [[_text(cell) for cell in row] for row in self.rows]

    def files(self) -> dict[str, bytes]:
        """Return it as CSV, with each Estimate in two columns of numbers, and as a LaTeX booktabs tabular."""
        return {f"tables/{self.name}.csv": self._csv(), f"tables/{self.name}.tex": self._latex().encode()}

    @property
    def _has_intervals(self) -> list[bool]:
        """For each column."""
        return [any(isinstance(cell, Estimate) for cell in column) for column in zip(*self.rows, strict=True)]

    def _csv(self) -> bytes:
        columns: dict[str, Sequence[Any]] = {}
        for title, cells, split in zip(self.header, zip(*self.rows, strict=True), self._has_intervals, strict=True):
            if split:
                columns[title] = [cell and cell.mean for cell in cells]
                columns[f"{title} ci95"] = [cell and cell.ci95 for cell in cells]
            else:
                columns[title] = [show(cell) if isinstance(cell, dict | list) else cell for cell in cells]
        return to_csv(list(columns), zip(*columns.values(), strict=True))

    def _latex(self) -> str:
        head, *body = (" & ".join(map(for_latex, row)) + r" \\" for row in (self.header, *self.text))
        alignment = "".join("r" if numeric else "l" for numeric in self._has_intervals)
        lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", head, r"\midrule", *body, r"\bottomrule"]
        return "\n".join([*lines, "\\end{tabular}\n"])


def _text(cell: Any) -> str:
    if isinstance(cell, bool | dict | list):
        return show(cell)
    if isinstance(cell, int | float):
        return f"{cell:,}" if isinstance(cell, int) else f"{cell:.4g}"
    if isinstance(cell, str):  # and so a Label stays one
        return cell
    return "" if cell is None else str(cell)


@dataclass(frozen=True)
class Section:
    """A part of the report. One with nothing to show is left out."""

    title: str
    text: str
    plots: list[Plot] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)

    @property
    def filled_tables(self) -> list[Table]:
        """The tables that have a row."""
        return [table for table in self.tables if table.rows]

    def files(self) -> dict[str, bytes]:
        """Return the files of its figures and tables."""
        elements: list[Plot | Table] = [*self.plots, *self.filled_tables]
        return {name: content for element in elements for name, content in element.files().items()}
