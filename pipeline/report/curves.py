"""Test rates, or their differences from a baseline, against each varied key."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, Literal

from pipeline.common.text import show, show_settings
from pipeline.report.axes import axis_title, place_values
from pipeline.report.elements import RATE, Plot, Section, Table, new_axes, with_legend
from pipeline.report.notation import result_label, settings_label
from pipeline.report.published import CURVES, is_reference
from pipeline.report.styles import Styles, styles_of
from pipeline.results.statistics import Estimate
from pipeline.results.summary import Result
from pipeline.study.saved import MODEL_AXIS

MAX_PANELS = 6
MAX_SERIES = 16

Quantity = Literal["rate", "difference"]

_NAMING_KEYS = {"network", "network.name", "study", MODEL_AXIS}
"""Their values are series, and never an axis."""


def rates_section(results: list[Result], evaluated: Collection[str]) -> Section:
    """Return a curve for each key that varies, and the table of all rates."""
    rows = [
        (result_label(result), settings_label(result.test), result.estimate, len(result.records), result.samples)
        for result in results
    ]
    return Section(
        "Sum rate",
        "Means over the test samples and the repeats, with 95% intervals that cover both. "
        "With one repeat, an interval covers the samples only. "
        f"A key has at most {MAX_PANELS} figures; the table has every rate.",
        curves({result: result.estimate for result in results}, evaluated, "rate", styles_of(results)),
        [Table("rates", ["method", "test", "sum rate", "repeats", "samples"], rows)],
    )


def curves(
    heights: Mapping[Result, Estimate], evaluated: Collection[str], quantity: Quantity, styles: Styles
) -> list[Plot]:
    """Return `heights` against each key that varies, in a figure for each combination of the other test keys."""
    plots = []
    for key in {key for result in heights for key in (*result.test, *result.entry.axes)} - _NAMING_KEYS:
        panels: dict[str, dict[Result, Estimate]] = {}
        for result, height in heights.items():
            others = show_settings({name: value for name, value in result.test.items() if name != key})
            panels.setdefault(others, {})[result] = height
        varying = [(name, panel) for name, panel in panels.items() if _varies(panel, key)]
        plots += [_curve(key, name, panel, key in evaluated, quantity, styles) for name, panel in varying[:MAX_PANELS]]
    return sorted(plots, key=lambda plot: plot.name)


def _varies(results: Iterable[Result], key: str) -> bool:
    """Return whether `key` takes several values where it has an effect."""
    affected = (result for result in results if _has(result, key) and key not in result.entry.unused)
    return len({show(_x(result, key)) for result in affected}) > 1


def _has(result: Result, key: str) -> bool:
    return key in result.test or key in result.entry.axes


def _x(result: Result, key: str) -> Any:
    return result.test[key] if key in result.test else result.entry.axes[key]


def _curve(
    key: str, panel: str, results: dict[Result, Estimate], evaluated: bool, quantity: Quantity, styles: Styles
) -> Plot:
    """Where `key` is also a test axis, each training value is a series; otherwise a series runs across trainings."""
    series: dict[str, list[Result]] = {}
    for result in results:
        series.setdefault(result_label(result, without=None if evaluated else key), []).append(result)
    axes = new_axes(axis_title(key), RATE if quantity == "rate" else "Lead over the baseline (bit/s/Hz)")
    placed = [result for result in results if _has(result, key)]
    places = dict(zip(placed, place_values(axes, key, [_x(result, key) for result in placed]), strict=True))
    handles: dict[str, Any] = {}
    for label, members in list(series.items())[:MAX_SERIES]:
        style = styles[members[0].model]
        if members[0] in places:
            points = sorted((places[result], results[result].mean, results[result].ci95) for result in members)
            x, y, error = zip(*points, strict=True)
            handles[label] = axes.errorbar(x, y, error, capsize=1.5, elinewidth=0.6, **style)
        else:
            handles[label] = axes.axhline(results[members[0]].mean, **style)
    if quantity == "difference":
        axes.axhline(0, color="0.45", linewidth=0.8, zorder=1)
    elif key == "system.feedback_bits" and all(is_reference(result.records[0].job.setting) for result in results):
        for marker, (label, curve) in zip("x+", CURVES.items(), strict=True):
            if shown := {bits: rate for bits, rate in curve.items() if bits <= max(places.values())}:
                (handles[label],) = axes.plot(list(shown), list(shown.values()), ":", color="0.45", marker=marker)
    caption = f"Against {key}" + (f", at {panel}" if panel else "") + "."
    if len(series) > MAX_SERIES:
        caption += f" The first {MAX_SERIES} of {len(series)} series."
    return Plot(f"{quantity} {key} {panel}", caption, with_legend(axes, handles))
