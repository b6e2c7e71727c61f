"""Test rates against each varied key."""

from collections.abc import Collection
from typing import Any

from matplotlib.ticker import MaxNLocator

from pipeline.report.exhibits import Plot, Section, Table, new_axes, series_style, with_legend
from pipeline.report.published import CURVES, is_reference
from pipeline.results import ordering
from pipeline.summary import Point
from pipeline.text import show, show_settings

MAX_PANELS = 6
MAX_SERIES = 16

TITLES = {
    "system.feedback_bits": "Feedback bits B",
    "system.snr_db": "SNR (dB)",
    "system.pilots": "Pilot symbols Q",
    "system.users": "Users K",
    "system.phase_bits": "Phase-shifter bits",
    "channel.paths": "Paths L_p",
    "channel.clusters": "Clusters",
    "channel.rays": "Rays in a cluster",
    "network.width": "Width",
}


def rates_section(points: list[Point], evaluated: Collection[str]) -> Section:
    """Return a curve for each key that varies, and the table of all rates."""
    keys = dict.fromkeys(key for point in points for key in (*point.test, *point.entry.axes))
    plots = []
    for key in keys.keys() - {"network", "network.name"}:
        panels: dict[str, list[Point]] = {}
        for point in points:
            panels.setdefault(
                show_settings({name: value for name, value in point.test.items() if name != key}), []
            ).append(point)
        varying = {
            name: panel
            for name, panel in panels.items()
            if len({show(_x(point, key)) for point in panel if _has(point, key)}) > 1
        }
        plots += [_curve(key, name, panel, key in evaluated) for name, panel in list(varying.items())[:MAX_PANELS]]
    rows = [
        (point.model, show_settings(point.test), point.estimate, len(point.records), point.samples) for point in points
    ]
    return Section(
        "Sum rate",
        "Means over the test samples and the repeats, with 95% intervals that cover both. "
        "With one repeat, an interval covers the samples only. "
        f"A key has at most {MAX_PANELS} figures; the table has every rate.",
        sorted(plots, key=lambda plot: plot.name),
        [Table("rates", ["method", "test", "sum rate", "repeats", "samples"], rows)] if rows else [],
    )


def _has(point: Point, key: str) -> bool:
    return key in point.test or key in point.entry.axes


def _x(point: Point, key: str) -> Any:
    return point.test[key] if key in point.test else point.entry.axes[key]


def _curve(key: str, panel: str, points: list[Point], evaluated: bool) -> Plot:
    """Where `key` is also a test axis, each training value is a series; otherwise a series runs across trainings."""
    values = sorted(
        {show(_x(point, key)): _x(point, key) for point in points if _has(point, key)}.values(), key=ordering
    )
    numeric = all(isinstance(value, int | float) for value in values)
    place = {show(value): value if numeric else index for index, value in enumerate(values)}
    series: dict[str, list[Point]] = {}
    for point in points:
        series.setdefault(point.label(without=None if evaluated else key), []).append(point)

    axes, handles = new_axes(TITLES.get(key, key)), dict[str, Any]()
    for index, (label, members) in enumerate(list(series.items())[:MAX_SERIES]):
        style = series_style(index, "-" if members[0].learned else "--")
        if _has(members[0], key):
            x, y, error = zip(
                *sorted((place[show(_x(point, key))], point.estimate.mean, point.estimate.ci95) for point in members),
                strict=True,
            )
            handles[label] = axes.errorbar(x, y, error, capsize=1.5, elinewidth=0.6, **style)
        else:
            handles[label] = axes.axhline(members[0].estimate.mean, **style)
    if key == "system.feedback_bits" and all(is_reference(point.records[0].job["condition"]) for point in points):
        for marker, (label, curve) in zip("x+", CURVES.items(), strict=True):
            if shown := {bits: rate for bits, rate in curve.items() if bits <= values[-1]}:
                (handles[label],) = axes.plot(list(shown), list(shown.values()), ":", color="0.45", marker=marker)
    if not numeric:
        names = ["ideal" if value is None and key == "system.phase_bits" else show(value) for value in values]
        axes.set_xticks(range(len(values)), names, rotation=20 * (max(map(len, names)) > 10))
    elif all(isinstance(value, int) for value in values):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    caption = f"Against {key}" + (f", at {panel}" if panel else "") + "."
    if len(series) > MAX_SERIES:
        caption += f" The first {MAX_SERIES} of {len(series)} series."
    return Plot(f"rate {key} {panel}", caption, with_legend(axes, list(handles.values()), list(handles)))
