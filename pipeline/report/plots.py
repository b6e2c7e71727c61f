"""Figures of small panels with one legend, and the files they become."""

import io
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pipeline.common.text import show
from pipeline.report.axes import Axis, key_to, place_values
from pipeline.report.lettering import LINE_INCHES, POINTS, fonts_for, for_figure, inches_of, lacks_font, lines_in
from pipeline.results.metric import Metric
from pipeline.results.table import to_csv

COLUMN_INCHES = 3.48
PAGE_INCHES = 7.13
"""One column and both columns of an IEEE page."""
PANEL_INCHES = {1: (2.8, 1.9), 2: (1.25, 1.0)}
"""The least width and the height of a panel's frame, by the number of panels in a row."""
PANEL_GAP_INCHES = 0.16
LEGEND_KEY_INCHES = 0.5
"""What a column of the legend takes besides its labels."""
PNG_DPI = 220

STYLE: dict[Any, Any] = {
    "font.size": POINTS + 1,
    "axes.titlesize": POINTS,
    "axes.titlepad": 3,
    "axes.titley": 1,  # or each drawing measures every tick, to keep the title above them
    "axes.formatter.useoffset": False,
    "xtick.labelsize": POINTS,
    "ytick.labelsize": POINTS,
    "legend.fontsize": POINTS,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
}


@dataclass(frozen=True)
class Plot:
    """A figure with its caption and its data. It is drawn when it is first asked for."""

    name: str
    text: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    """Exactly what it draws, with all the user's words that it shows."""
    draw: Callable[[], Figure]
    is_wide: bool = False
    """Whether it spans both columns of a page."""

    @property
    def stem(self) -> str:
        """Its path without a suffix."""
        return f"figures/{file_name(self.name)}"

    @cached_property
    def _words(self) -> str:
        cells = (cell for row in self.rows for cell in row if isinstance(cell, str | dict | list))
        return " ".join({self.text, *map(show, cells)})

    @property
    def _style(self) -> dict[Any, Any]:
        return STYLE | {"font.family": fonts_for(self._words)}

    @property
    def caption(self) -> str:
        """What it shows, and what it leaves out."""
        note = " A letter that is in none of Matplotlib's fonts is drawn as its code."
        return self.text + note * lacks_font(self._words)

    @cached_property
    def figure(self) -> Figure:
        """The figure, whose label is the caption."""
        with matplotlib.rc_context(self._style):
            figure = self.draw()
            for axes in figure.axes:
                axes.xaxis.get_major_ticks(1)  # later ticks copy the style of the first
                axes.yaxis.get_major_ticks(1)
        figure.set_label(self.caption)
        return figure

    def files(self) -> dict[str, bytes]:
        """Return it as CSV, PNG and PDF."""
        files = {f"{self.stem}.csv": to_csv(self.header, ([_cell(value) for value in row] for row in self.rows))}
        with matplotlib.rc_context(self._style):
            _lay_out(self.figure)
            for suffix, metadata in (("png", None), ("pdf", {"CreationDate": None})):
                content = io.BytesIO()
                self.figure.savefig(content, format=suffix, dpi=PNG_DPI, metadata=metadata)
                files[f"{self.stem}.{suffix}"] = content.getvalue()
        return files


def _lay_out(figure: Figure) -> None:
    """Fix the layout for both files. The canvas keeps the sizes of the texts, which the PNG then need not measure."""
    if engine := figure.get_layout_engine():
        FigureCanvasAgg(figure)
        figure.set_dpi(PNG_DPI)
        engine.execute(figure)
        figure.set_layout_engine(None)


def _cell(value: Any) -> Any:
    return show(value) if isinstance(value, bool | dict | list) else value


def file_name(name: str) -> str:
    """Return a figure's name as its files have it."""
    return re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")


def with_unit(metric: Metric, opening: str = "") -> str:
    """Return `Sum rate (bit/s/Hz)`, or `Change in sum rate (bit/s/Hz)`."""
    name = f"{opening} {metric.name}" if opening else capitalised(metric.name)
    return f"{name} ({metric.unit})" if metric.unit else name


def capitalised(words: str) -> str:
    """Return words for the start of a sentence, with all but the first letter as they are."""
    return words[:1].upper() + words[1:]


class Frames:
    """The panels of a figure one column wide, two in a row, with one legend below them where it hides nothing."""

    def __init__(self, axis_of_each: Sequence[Axis]) -> None:
        self._axis_of_each = axis_of_each
        self._columns = min(2, len(axis_of_each))
        self._figure = Figure((COLUMN_INCHES, 1), layout="constrained")
        self._numbered: list[str] = []
        rows = math.ceil(len(axis_of_each) / self._columns)
        self.panels = [self._figure.add_subplot(rows, self._columns, place + 1) for place in range(len(axis_of_each))]
        for axes in self.panels:
            axes.set_axisbelow(True)
            axes.grid(color="0.9")

    def place(self, axes: Axes, values: Sequence[Any]) -> list[float]:
        """Set up a panel's horizontal axis for these values, and return where each lies."""
        width, _ = PANEL_INCHES[self._columns]
        return place_values(axes, self._axis_of_each[self.panels.index(axes)], values, width, self._numbered)

    def lettered(self, titles: Sequence[str], y_title: str, legend: Mapping[str, Any]) -> Figure:
        """Add the titles and the legend, and return the figure, grown to hold them."""
        figure, panels, columns = self._figure, self.panels, self._columns
        width, height = PANEL_INCHES[columns]
        is_shared = len(set(self._axis_of_each)) == 1
        for place, (axes, title, axis) in enumerate(zip(panels, titles, self._axis_of_each, strict=True)):
            axes.set_title(for_figure(title, width + 0.1))
            if not is_shared or place + columns >= len(panels):
                axes.set_xlabel(for_figure(axis.title, width + 0.1, POINTS + 1))
        rows = [panels[start : start + columns] for start in range(0, len(panels), columns)]
        if len(rows) == 1:
            panels[0].set_ylabel(for_figure(y_title, height + 0.2, POINTS + 1))
        else:
            figure.supylabel(for_figure(y_title, 2 * height, POINTS + 1), fontsize="medium")
        inches = _add_legend(figure, {**legend, **dict.fromkeys(key_to(self._numbered), Line2D([], [], linestyle=""))})
        for row in rows:
            lines = lines_in(*(axes.get_title() for axes in row)) + lines_in(*(axes.get_xlabel() for axes in row))
            lines += lines_in(*(tick.get_text() for axes in row for tick in axes.get_xticklabels()))
            inches += height + PANEL_GAP_INCHES + LINE_INCHES * lines
        figure.set_figheight(inches)
        return figure


def _add_legend(figure: Figure, legend: Mapping[str, Any]) -> float:
    """Return its height. It has two columns if they fit."""
    labels = [for_figure(label, COLUMN_INCHES - LEGEND_KEY_INCHES) for label in legend]
    half = math.ceil(len(labels) / 2)
    columns = [labels[:half], labels[half:]]
    if sum(max(map(inches_of, column), default=0) + LEGEND_KEY_INCHES for column in columns) > COLUMN_INCHES:
        columns = [labels]
    layout = {"ncols": len(columns), "handlelength": 3, "columnspacing": 1, "labelspacing": 0.3}
    figure.legend(legend.values(), labels, loc="outside lower center", frameon=False, **layout)
    return 0.15 + sum(LINE_INCHES * lines_in(label) + 0.02 for label in columns[0])
