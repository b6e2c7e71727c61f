"""The one drawing of series in panels: which are shown, their names and looks, the caption and the CSV file."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pipeline.common.phrases import phrases
from pipeline.common.text import differing_keys, grouped, ordering
from pipeline.report.axes import Axis
from pipeline.report.changes import models_with
from pipeline.report.lettering import for_figure
from pipeline.report.notation import phrased, series_label
from pipeline.report.plots import Frames, Plot, with_unit
from pipeline.report.selection import evenly, series_of
from pipeline.report.styles import MAX_OF_A_METHOD
from pipeline.report.view import BEST_ARE_DRAWN, View, left_out
from pipeline.results.description import Choice
from pipeline.results.summary import Result
from pipeline.storage.manifest import Values

MAX_PANELS = 8
MAX_SERIES = 8
MARKERS_ON_A_CURVE = 4
HEADER = ("panel", "series", "x", "y", "ci95")


class Point(NamedTuple):
    """`x` is a number, or any value of a setting. `ci95` is half the width of the interval of `y`."""

    x: Any
    y: float
    ci95: float | None = None


class Panel(NamedTuple):
    """One frame of a figure."""

    condition: Values
    """Its title has those of these settings in which the panels differ, and the caption the others."""
    axis: Axis
    results: Sequence[Result]
    quoted: Mapping[str, list[Point]] = {}
    """Curves that are not the study's, by their names."""


class _Line(NamedTuple):
    label: str
    look: dict[str, Any]
    points: list[Point]


def series_plot(
    view: View,
    name: str,
    text: str,
    panels: Sequence[Panel],
    points_of: Callable[[Result, Panel], Sequence[Point]],
    *,
    along: Collection[str] = (),
    y_title: str | None = None,
    trainings: Sequence[Result] | None = None,
    is_dense: bool = False,
) -> Plot:
    """Return a figure with a series for each model, joined across the panels and the keys that the axis runs `along`.

    `text` opens the caption, which goes on to say what the panels and the models share, and what is left out.
    `y_title` is the metric by default. The panels' conditions are those of tests, unless the figure is about
    `trainings`, which then has a result of each model that it could show. A figure that `is_dense` has curves with
    a few markers and a band, in place of markers with bars.
    """
    with_first = [panel for panel in panels if not set(panel.results).isdisjoint(view.groups[0])]
    shown = evenly(panels if len(panels) <= MAX_PANELS else with_first or panels, MAX_PANELS)
    candidates = view.in_order(result for panel in shown for result in panel.results)
    everything = grouped(candidates, lambda result: series_of(result, along))
    series = list(view.strongest(everything, MAX_SERIES, MAX_OF_A_METHOD).values())
    drawn = [result for members in series for result in members]
    common = _common_choices(drawn, along)

    lines: list[list[_Line]] = [[] for _ in shown]
    unsaid = {*along, *(choice.key for choice in common)}
    labels: list[str] = [series_label(members, unsaid, view.evaluated) for members in series]
    for members, label, look in zip(series, labels, _looks(view, series), strict=True):
        for own, panel in zip(lines, shown, strict=True):
            if points := [point for item in members if item in panel.results for point in points_of(item, panel)]:
                own.append(_Line(label, look, sorted(points, key=lambda point: ordering(point.x))))
    for own, panel in zip(lines, shown, strict=True):
        for marker, (label, points) in zip("x+12", panel.quoted.items(), strict=False):
            own.append(_Line(label, {"color": "0.45", "linestyle": ":", "marker": marker}, points))

    verb = "Tested" if trainings is None else "Trained"
    differing = differing_keys(panel.condition for panel in shown)
    own_settings = [{key: panel.condition[key] for key in differing if key in panel.condition} for panel in shown]
    titles = [phrased(f"{verb} at", settings) if settings else "" for settings in own_settings]
    if shared := {key: value for key, value in shown[0].condition.items() if key not in differing}:
        text += f" {verb} with {phrases(shared)}."
    if common:
        text += f" The models are those {models_with(common, view.evaluated)}."
    if len(series) < len(everything):
        text += BEST_ARE_DRAWN
    text += left_out(view.results if trainings is None else trainings, drawn, with_tests=trainings is None)

    has_one_axis = len({panel.axis for panel in shown}) == 1
    rows = [
        (title if has_one_axis else panel.axis.title, line.label, *point)
        for panel, title, own in zip(shown, titles, lines, strict=True)
        for line in own
        for point in line.points
    ]

    def draw() -> Figure:
        frames = Frames([panel.axis for panel in shown])
        legend = dict.fromkeys(labels)
        for axes, own in zip(frames.panels, lines, strict=True):
            legend |= _draw(frames, axes, own, is_dense=is_dense)
        return frames.lettered(titles, y_title or with_unit(view.metric), legend)

    return Plot(name, text, HEADER, rows, draw)


def _common_choices(results: list[Result], along: Collection[str]) -> dict[Choice, Any]:
    """Return the values of the grids that all the models have, which the legend leaves to the caption."""
    choices = [result.model.choices_besides(along) for result in results if result.learned]
    differing = differing_keys(choices)
    first = choices[0] if choices else {}
    return {choice: value for choice, value in first.items() if choice not in differing and not choice.stage}


def _looks(view: View, series: list[list[Result]]) -> list[dict[str, Any]]:
    methods = [members[0].model.method for members in series]
    return [view.colours.look(method, methods[:place].count(method)) for place, method in enumerate(methods)]


def _draw(frames: Frames, axes: Axes, lines: list[_Line], *, is_dense: bool) -> dict[str, Any]:
    """Draw one panel with the first line on top, and return its legend."""
    if not lines:
        return {}
    places = iter(frames.place(axes, [point.x for line in lines for point in line.points]))
    handles: dict[str, Any] = {}
    for number, (label, look, points) in enumerate(lines):
        x = [next(places) for _ in points]
        y = np.array([point.y for point in points])
        errors = None if points[0].ci95 is None else np.array([point.ci95 for point in points])
        look = look | {"label": for_figure(label), "zorder": 3 - number / len(lines)}
        if is_dense:
            step = math.ceil(len(points) / MARKERS_ON_A_CURVE)  # staggered below, as curves often coincide
            (handles[label],) = axes.plot(x, y, markevery=(step * number // len(lines), step), **look)
            if errors is not None:
                axes.fill_between(x, y - errors, y + errors, color=look["color"], alpha=0.12, linewidth=0)
        else:
            handles[label] = axes.errorbar(x, y, errors, capsize=1.5, elinewidth=0.6, **look)
    axes.margins(x=0.08, y=0.08)
    return handles
