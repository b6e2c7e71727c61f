"""Test rates, or their differences from a baseline, against each varied key."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, Literal

from matplotlib.ticker import MaxNLocator

from pipeline.common.text import show, show_settings
from pipeline.report.elements import RATE, Plot, Section, Table, new_axes, series_style, with_legend
from pipeline.report.published import CURVES, is_reference
from pipeline.results.statistics import Estimate
from pipeline.results.summary import Result
from pipeline.results.table import ordering

MAX_PANELS = 6
MAX_SERIES = 16

Quantity = Literal["rate", "difference"]

TITLES = {
    "system.feedback_bits": "Feedback bits B",
    "system.snr_db": "SNR (dB)",
    "system.pilots": "Pilot symbols Q",
    "system.users": "Users K",
    "system.phase_bits": "Phase-shifter bits",
    "channel.paths": "Paths L_p",
    "channel.clusters": "Clusters",
    "channel.rays": "Rays in a cluster",
    "impairments.array_phase_deg": "Phase error of an antenna (degrees)",
    "impairments.array_gain_db": "Gain error of an antenna (dB)",
    "impairments.feedback_error": "Feedback bit error rate",
    "impairments.jitter_deg": "Jitter (degrees)",
    "impairments.aging": "Aging f_D t",
    "network.width": "Width",
}


def rates_section(results: list[Result], evaluated: Collection[str]) -> Section:
    """Return a curve for each key that varies, and the table of all rates."""
    rows = [
        (result.model, show_settings(result.test), result.estimate, len(result.records), result.samples)
        for result in results
    ]
    return Section(
        "Sum rate",
        "Means over the test samples and the repeats, with 95% intervals that cover both. "
        "With one repeat, an interval covers the samples only. "
        f"A key has at most {MAX_PANELS} figures; the table has every rate.",
        curves({result: result.estimate for result in results}, evaluated, "rate"),
        [Table("rates", ["method", "test", "sum rate", "repeats", "samples"], rows)],
    )


def curves(heights: Mapping[Result, Estimate], evaluated: Collection[str], quantity: Quantity) -> list[Plot]:
    """Return `heights` against each key that varies, in a figure for each combination of the other test keys."""
    plots = []
    for key in {key for result in heights for key in (*result.test, *result.entry.axes)} - {"network", "network.name"}:
        panels: dict[str, dict[Result, Estimate]] = {}
        for result, height in heights.items():
            others = show_settings({name: value for name, value in result.test.items() if name != key})
            panels.setdefault(others, {})[result] = height
        varying = [(name, panel) for name, panel in panels.items() if _varies(panel, key)]
        plots += [_curve(key, name, panel, key in evaluated, quantity) for name, panel in varying[:MAX_PANELS]]
    return sorted(plots, key=lambda plot: plot.name)


def _varies(results: Iterable[Result], key: str) -> bool:
    """Return whether `key` takes several values where it has an effect."""
    affected = (result for result in results if _has(result, key) and key not in result.entry.unused)
    return len({show(_x(result, key)) for result in affected}) > 1


def _has(result: Result, key: str) -> bool:
    return key in result.test or key in result.entry.axes


def _x(result: Result, key: str) -> Any:
    return result.test[key] if key in result.test else result.entry.axes[key]


def _curve(key: str, panel: str, results: dict[Result, Estimate], evaluated: bool, quantity: Quantity) -> Plot:
    """Where `key` is also a test axis, each training value is a series; otherwise a series runs across trainings."""
    values = sorted(
        {show(_x(result, key)): _x(result, key) for result in results if _has(result, key)}.values(), key=ordering
    )
    numeric = all(isinstance(value, int | float) for value in values)
    place = {show(value): value if numeric else index for index, value in enumerate(values)}
    series: dict[str, list[Result]] = {}
    for result in results:
        series.setdefault(result.label(without=None if evaluated else key), []).append(result)

    axes = new_axes(TITLES.get(key, key), RATE if quantity == "rate" else "Lead over the baseline (bit/s/Hz)")
    handles: dict[str, Any] = {}
    for index, (label, members) in enumerate(list(series.items())[:MAX_SERIES]):
        style = series_style(index, "-" if members[0].learned else "--")
        if _has(members[0], key):
            x, y, error = zip(
                *sorted(
                    (place[show(_x(result, key))], results[result].mean, results[result].ci95) for result in members
                ),
                strict=True,
            )
            handles[label] = axes.errorbar(x, y, error, capsize=1.5, elinewidth=0.6, **style)
        else:
            handles[label] = axes.axhline(results[members[0]].mean, **style)
    if quantity == "difference":
        axes.axhline(0, color="0.45", linewidth=0.8, zorder=1)
    elif key == "system.feedback_bits" and all(is_reference(result.records[0].job.setting) for result in results):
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
    return Plot(f"{quantity} {key} {panel}", caption, with_legend(axes, list(handles.values()), list(handles)))
