"""A figure for each question: the test rates against one key that the study varies."""

from collections.abc import Collection, Iterable
from typing import Any, Literal, NamedTuple

from matplotlib.axes import Axes

from pipeline.common.phrases import phrases
from pipeline.common.text import digest, show
from pipeline.report.axes import axis_title, place_values
from pipeline.report.notation import result_label, row_label, settings_label
from pipeline.report.plots import MAX_PANELS, Plot, new_panels, panel_titles, with_legend
from pipeline.report.published import CURVES, is_reference
from pipeline.report.sections import Section
from pipeline.report.selection import best_first, evenly, strongest_series
from pipeline.report.styles import Look, Styles
from pipeline.report.tables import Table, by_condition
from pipeline.results.generalization import differing_keys
from pipeline.results.summary import Result, by_model
from pipeline.results.table import ordering
from pipeline.storage.manifest import VARIANT_AXIS
from pipeline.study.saved import MODEL_AXIS

MAX_MODELS = 4
"""With more series of models than this, the grid's other keys are held at one value."""
MAX_BASELINES_AND_MODELS = 8
FEW_TESTED_VALUES = 2

_NAMING_KEYS = {"network", "network.name", "study", MODEL_AXIS, VARIANT_AXIS}
"""Their values are series, and never an axis."""


def rates_section(results: list[Result], evaluated: Collection[str]) -> Section:
    """Return a figure for each key that varies, and the table of all rates."""
    keys = dict.fromkeys(key for result in results for key in (*result.entry.axes, *result.test))
    styles = Styles(results)
    plots = [plot for key in keys if key not in _NAMING_KEYS and (plot := _question(key, results, evaluated, styles))]
    rows = [
        (
            result_label(result),
            settings_label(result.test),
            result.estimate,
            len(result.records),
            result.samples,
            result.records[0].site_users,
        )
        for result in results
    ]
    header = ["method", "test", "sum rate", "repeats", "samples", "site users"]
    wide = by_condition(((row_label(result, evaluated), result.test, result.estimate) for result in results), evaluated)
    return Section(
        "Sum rate",
        "Means over the test samples and the seeds. Each 95% interval is of a single rate, so judge a difference by "
        "the answer above, which pairs the samples. With one seed, an interval covers the samples only.",
        plots,
        [Table("rates", "Every rate", header, rows, wide)],
    )


class _Axis(NamedTuple):
    """The horizontal axis of a question's figure."""

    key: str
    shows: Literal["trained", "tested", "both"]
    """A key of `evaluate` has one value in training and another in the test. Any other key has the same in both."""

    @classmethod
    def of(cls, key: str, results: list[Result], evaluated: Collection[str]) -> "_Axis":
        """With few tested values, each gets a panel with its own scale. A line from -10 dB to 10 dB hides any gap."""
        if key not in evaluated:
            return cls(key, "both")
        is_trained = key in differing_keys(result.entry.axes for result in results if key in result.entry.axes)
        tested = {show(result.test[key]) for result in results}
        return cls(key, "trained" if is_trained and len(tested) <= FEW_TESTED_VALUES else "tested")

    @property
    def title(self) -> str:
        return axis_title(self.key) + ("" if self.shows == "both" else f", {self.shows} at")

    def values(self, result: Result) -> dict[str, Any]:
        """Return the settings in which a result's place is looked up. One without the key has no place."""
        return result.entry.axes if self.shows == "trained" else _values(result)

    def panel(self, result: Result) -> dict[str, Any]:
        """Return the test condition of its panel."""
        return {key: value for key, value in result.test.items() if key != self.key or self.shows == "trained"}

    def left_unsaid(self, result: Result, evaluated: Collection[str]) -> set[str]:
        """Return the keys that a legend leaves to the axis and to the titles of the panels."""
        return (result.test.keys() - set(evaluated)) | (set() if self.shows == "tested" else {self.key})


def _question(key: str, results: list[Result], evaluated: Collection[str], styles: Styles) -> Plot | None:
    results = _without_other_stages(key, results)
    axis = _Axis.of(key, results, evaluated)
    held = _values_to_hold(axis, results, evaluated)
    results = [result for result in results if _agrees(_in_grid(result), held)]
    panels = _panels(axis, results)
    shown = evenly(panels, MAX_PANELS)
    if not shown:
        return None

    series: dict[str, list[Result]] = {}
    for result in (result for panel in shown for result in panel):
        without = axis.left_unsaid(result, evaluated) | (held.keys() & _in_grid(result).keys())
        series.setdefault(result_label(result, without, evaluated), []).append(result)
    series, note = strongest_series(series, MAX_BASELINES_AND_MODELS)
    looks = styles.of({label: members[0] for label, members in series.items()})

    titles, shared = panel_titles("Tested at", [axis.panel(panel[0]) for panel in shown])
    all_axes = new_panels(titles, axis.title)
    handles: dict[str, Any] = {}
    for axes, panel in zip(all_axes, shown, strict=True):
        in_panel = {label: [result for result in members if result in panel] for label, members in series.items()}
        handles |= _draw(axes, axis, in_panel, looks, room=1 / min(2, len(shown)))

    caption = f"Sum rate against {key}."
    if shared:
        caption += f" Tested with {phrases(shared)}."
    if held:
        caption += f" The models are trained with {phrases(held)}, as the best on validation data is."
    if len(shown) < len(panels):
        caption += f" {len(shown)} of {len(panels)} test conditions."
    return Plot(f"rate {key}", caption + note, with_legend(all_axes, handles))


def _without_other_stages(key: str, results: list[Result]) -> list[Result]:
    """Stages that vary keys of their own are shown in the figures of those keys."""
    models = [result for result in results if result.learned]
    first = [result for result in models if not result.is_fine_tuned]
    stage_keys = differing_keys(map(_values, models)) - differing_keys(map(_values, first))
    if key in stage_keys or not stage_keys:
        return results
    return [result for result in results if not result.is_fine_tuned]


def _values_to_hold(axis: _Axis, results: list[Result], evaluated: Collection[str]) -> dict[str, Any]:
    """Return the best model's values of the grid's other keys, if the figure would have too many series without."""
    models = by_model(result for result in results if _in_grid(result))
    if len({first.label(axis.left_unsaid(first, evaluated)) for first, *_ in models.values()}) <= MAX_MODELS:
        return {}
    best = models[best_first(models)[0]][0]
    free = {axis.key, *_NAMING_KEYS, *axis.left_unsaid(best, evaluated)}
    return {key: value for key, value in _in_grid(best).items() if key not in free}


def _agrees(values: dict[str, Any], held: dict[str, Any]) -> bool:
    return all(values[key] == held[key] for key in values.keys() & held.keys())


def _in_grid(result: Result) -> dict[str, Any]:
    """Return its values of the study's grid, without those that a stage replaced."""
    return {key: value for key, value in result.entry.cell.items() if result.entry.axes.get(key) == value}


def _panels(axis: _Axis, results: list[Result]) -> list[list[Result]]:
    """Return the results of each panel that has something to show: several values of the key, and a model if any is."""
    panels: dict[str, list[Result]] = {}
    for result in results:
        panels.setdefault(digest(axis.panel(result)), []).append(result)
    has_models = any(result.learned for result in results)
    shown = [
        panel
        for panel in panels.values()
        if _varies(panel, axis) and has_models == any(result.learned for result in panel)
    ]
    return sorted(shown, key=lambda panel: [ordering(value) for value in axis.panel(panel[0]).values()])


def _values(result: Result) -> dict[str, Any]:
    return result.entry.axes | result.test


def _varies(results: Iterable[Result], axis: _Axis) -> bool:
    """Return whether the key takes several values where it has an effect."""
    settings = (axis.values(result) for result in results if axis.key not in result.entry.unused)
    return len({show(values[axis.key]) for values in settings if axis.key in values}) > 1


def _draw(
    axes: Axes, axis: _Axis, series: dict[str, list[Result]], looks: dict[str, Look], room: float
) -> dict[str, Any]:
    """Draw one panel, and return its legend. A method that does not have the key is a level line."""
    key = axis.key
    placed = [result for members in series.values() for result in members if key in axis.values(result)]
    if not placed:
        return {}
    xs = place_values(axes, key, [axis.values(result)[key] for result in placed], room=room)
    places = dict(zip(placed, xs, strict=True))
    handles: dict[str, Any] = {}
    for label, members in series.items():
        points = sorted((places[item], item.estimate.mean, item.estimate.ci95) for item in members if item in places)
        if points:
            x, y, error = zip(*points, strict=True)
            handles[label] = axes.errorbar(x, y, error, capsize=1.5, elinewidth=0.6, label=label, **looks[label])
        elif members:
            level = [members[0].estimate.mean] * 2
            (handles[label],) = axes.plot([min(xs), max(xs)], level, label=label, **looks[label])
    axes.margins(x=0.08, y=0.08)
    if key == "system.feedback_bits" and all(is_reference(result.records[0].job.setting) for result in placed):
        for marker, (label, curve) in zip("x+", CURVES.items(), strict=True):
            if shown := {bits: rate for bits, rate in curve.items() if bits <= max(xs)}:
                (handles[label],) = axes.plot(list(shown), list(shown.values()), ":", color="0.45", marker=marker)
    return handles
