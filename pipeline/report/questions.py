"""A figure for each question: the test rates against one key that the study varies."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, Literal, NamedTuple

from hbf.settings.baseline import Best
from pipeline.common.text import differing_keys, digest, grouped, ordering, show
from pipeline.report.axes import Axis
from pipeline.report.notation import result_label, settings_label
from pipeline.report.plots import Plot, capitalised
from pipeline.report.published import CURVES, is_reference
from pipeline.report.sections import Section
from pipeline.report.series import Panel, Point, series_plot
from pipeline.report.tables import Table, by_condition
from pipeline.report.view import View
from pipeline.results.description import METHOD_KEYS
from pipeline.results.metric import SUM_RATE
from pipeline.results.summary import TEST_SIZE, Result

FEW_TESTED_VALUES = 2

_NAMING_KEYS = {*METHOD_KEYS, TEST_SIZE}
"""Their values are series, and never an axis."""


def rates_section(view: View) -> Section:
    """Return a figure for each key that varies, and the table of all rates."""
    also = [] if view.metric == SUM_RATE else [SUM_RATE.name]
    rows = [
        (
            result_label(result),
            settings_label(result.test),
            result.estimate,
            len(result.records),
            result.samples,
            result.records[0].site_users,
            *([replace(result, is_of_sum_rates=True).estimate] if also else []),
        )
        for result in view.results
    ]
    header = ["method", "test", view.metric.name, "repeats", "samples", "site users", *also]
    wide = by_condition([(result, result.estimate) for result in view.results], view.evaluated, unit=view.metric.unit)
    return Section(
        capitalised(view.metric.name),
        "Means over the test samples and the seeds. Each 95% interval is of a single mean, so judge a difference by "
        "the answer above, which pairs the samples. With one seed, an interval covers the samples only.",
        rate_plots(view),
        [Table("rates", "Every result", header, rows, wide), _chains(view)],
    )


def _chains(view: View) -> Table:
    """Return what the baseline `best` chose, which alone chooses a source of CSI."""
    choices = {result: result.records[0].choices for result in view.results if "csi" in result.records[0].choices}
    keys = Best.chosen_keys
    rows = [(settings_label(result.test), *(show(own.get(key)) for key in keys)) for result, own in choices.items()]
    return Table("chains", "The best classical chain of each test condition", ["test", *keys], rows)


def rate_plots(view: View) -> list[Plot]:
    """Return a figure for each key that varies. Where keys differ only in marks, the later files get a number."""
    everything = view.subject.answer.results
    keys = dict.fromkeys(key for result in everything for key in (*result.model.axes, *result.test))
    plots: dict[str, Plot] = {}
    for plot in (plot for key in keys if key not in _NAMING_KEYS for plot in _question(key, view)):
        numbered = (replace(plot, name=f"{plot.name} {number}") for number in range(2, len(keys) + 2))
        plot = next(named for named in (plot, *numbered) if named.stem not in plots)
        plots[plot.stem] = plot
    return list(plots.values())


class _Question(NamedTuple):
    """The key along a figure's horizontal axis."""

    key: str
    shows: Literal["trained", "tested", "both"]
    """A key of `evaluate` has one value in training and another in the test. Any other key has the same in both."""

    @classmethod
    def of(cls, key: str, results: list[Result], view: View) -> "_Question":
        """With few tested values, each gets a panel with its own scale. A line from -10 dB to 10 dB hides any gap."""
        if key not in view.evaluated:
            return cls(key, "both")
        is_trained = key in differing_keys(result.model.axes for result in results if key in result.model.axes)
        tested = {show(result.test[key]) for result in view.subject.answer.results}
        return cls(key, "trained" if is_trained and len(tested) <= FEW_TESTED_VALUES else "tested")

    def values(self, result: Result) -> dict[str, Any]:
        """Return the settings in which a result's place is looked up. One without the key has no place."""
        return result.model.axes if self.shows == "trained" else _values(result)

    def condition(self, result: Result) -> dict[str, Any]:
        """Return the test condition of its panel."""
        return {key: value for key, value in result.test.items() if key != self.key or self.shows == "trained"}

    def places(self, results: Iterable[Result]) -> list[Any]:
        """Return the values of the key that these results have, in their order on the axis."""
        settings = map(self.values, results)
        return sorted((values[self.key] for values in settings if self.key in values), key=ordering)

    def points(self, result: Result, panel: Panel) -> list[Point]:
        """Return a result's point. A method that does not have the key is level from end to end."""
        if not (places := self.places([result])):
            first, *_, last = self.places(panel.results)
            places = [first, last]
        return [Point(place, result.estimate.mean, result.estimate.ci95) for place in places]


def _question(key: str, view: View) -> Iterator[Plot]:
    results = _without_other_stages(key, view.results)
    question = _Question.of(key, results, view)
    axis = Axis.of(key, {"both": "", "trained": "in training", "tested": "in the test"}[question.shows])
    has_models = any(result.learned for result in results)
    panels = [
        Panel(question.condition(members[0]), axis, members, _published(question, members))
        for members in grouped(results, lambda result: digest(question.condition(result))).values()
        if _varies(members, question) and has_models == any(result.learned for result in members)
    ]
    panels.sort(key=lambda panel: [ordering(value) for value in panel.condition.values()])
    following_training = {name for result in results for name in result.test if name not in view.evaluated}
    along = following_training | (set() if question.shows == "tested" else {key})
    if panels:
        text = f"{capitalised(view.metric.name)} against {key}, with 95% intervals."
        yield series_plot(view, f"rate {key}", text, panels, question.points, along=along)


def _without_other_stages(key: str, results: list[Result]) -> list[Result]:
    """Stages that vary keys of their own are shown in the figures of those keys.

    There a first model is shown only at values that no stage of its method has.
    """
    models = [result for result in results if result.learned]
    first = [result for result in models if not result.is_fine_tuned]
    first_keys = differing_keys(map(_values, first))
    stage_keys = [varied for varied in differing_keys(map(_values, models)) if varied not in first_keys]
    if key not in stage_keys:
        return [result for result in results if not (stage_keys and result.is_fine_tuned)]

    def place(result: Result) -> object:
        return result.model.method, show(_values(result).get(key))

    staged = {place(result) for result in models if result.is_fine_tuned}
    return [result for result in results if result.is_fine_tuned or place(result) not in staged]


def _values(result: Result) -> dict[str, Any]:
    return result.model.axes | result.test


def _varies(results: Iterable[Result], question: _Question) -> bool:
    """Return whether the key takes several values where it has an effect."""
    return len(set(map(show, question.places(item for item in results if question.key not in item.unused)))) > 1


def _published(question: _Question, results: list[Result]) -> dict[str, list[Point]]:
    """Return the paper's curves as far as the study goes, if this is their figure."""
    if question.key != "system.feedback_bits" or not all(is_reference(item.records[0].job.setting) for item in results):
        return {}
    if results[0].records[0].metric:  # they are sum rates
        return {}
    most = question.places(results)[-1]
    curves = {name: [Point(*point) for point in curve.items() if point[0] <= most] for name, curve in CURVES.items()}
    return {name: points for name, points in curves.items() if points}
