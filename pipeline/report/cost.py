"""The size and the time of each method."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from pipeline.common.text import differing_keys, digest, grouped, is_within
from pipeline.report.axes import COST_AXES
from pipeline.report.notation import phrased, result_label, series_label, settings_label
from pipeline.report.plots import Plot, capitalised
from pipeline.report.sections import Section
from pipeline.report.series import Panel, Point, series_plot
from pipeline.report.tables import Block, Table, as_figure, by_condition, printed
from pipeline.report.view import View
from pipeline.results.costs import COUNTS, counts_of
from pipeline.results.effects import SNR
from pipeline.results.summary import Result, by_model

_HEADER = ["method", "parameters", "FLOPs", "ms per sample"]
_HEADER += [name.replace("_", " ").replace("flops", "FLOPs") for name in COUNTS]
_HEADER += [f"{side} ms{part}" for side in ("users", "station") for part in ("", " q1", " q3")]
_PRINTED_HEADER = [
    ["", "A user's", "Station's", "A user's", "Station's", "Users'", "Station's"],
    ["", "parameters", "parameters", "FLOPs", "FLOPs", "latency (ms)", "latency (ms)"],
]
_NOTE = (
    "FLOPs are of all matrix products and convolutions for one sample, without transforms, solves, searches and work "
    "entry by entry. Latency is for one sample, as a median with its quartiles."
)


class _Latency(NamedTuple):
    """In ms."""

    median: float
    q1: float
    q3: float

    def __str__(self) -> str:
        return "{:.2f} ({:.2f}, {:.2f})".format(*self)


def cost_section(view: View) -> Section:
    """Return size and time, and the models that no smaller one matches."""
    return Section(
        "Cost",
        "Built-in networks and plug-ins are counted alike. The users' side is the work that ends in feedback, so "
        "without feedback all is the station's. Latency leaves out the link and the scoring, has the K users in one "
        "call, and is over all tests of a design in the system of its first. A Pareto front is that of the means on "
        "validation data. A star marks a model whose lead over the one before it is decided.",
        cost_plots(view),
        [_costs(view), _fronts(view)],
        is_detail=True,
    )


def _counts(result: Result) -> dict[str, int]:
    return counts_of(result.training) if result.training else {}


def _design(result: Result) -> object:
    """Return what the results share that do the same work for a sample."""
    settings = {key: value for key, value in result.settings.items() if is_within(key, ["network", "system"])}
    return result.model.method, digest([settings | {SNR: None}, _counts(result)])


def _latencies(results: Sequence[Result]) -> list[_Latency | None]:
    """Return those of the users and of the station. A side that does nothing has none."""
    seconds = np.reshape([pair for item in results for test in item.repeats for pair in test.record.latencies], (-1, 2))
    return [
        _Latency(*np.quantile(1e3 * side, [0.5, 0.25, 0.75]).tolist()) if side.any() else None for side in seconds.T
    ]


def _costs(view: View) -> Table:
    """The CSV file has each model, with the two columns of earlier releases. The page has each design once."""
    latencies = {design: _latencies(results) for design, results in grouped(view.results, _design).items()}
    firsts = [first for first, *_ in by_model(view.results).values()]
    rows = []
    for first in firsts:
        training = first.training
        sizes = (training.parameters, training.flops) if training else (None, None)
        in_batches = 1e3 * (first.records[0].seconds_per_sample or 0)
        times = [value for side in latencies[_design(first)] for value in side or (None,) * 3]
        rows.append((result_label(first), *sizes, in_batches, *map(_counts(first).get, COUNTS), *times))
    lines = [_line(alike, latencies[design], view) for design, alike in grouped(firsts, _design).items()]
    is_filled = list(map(any, zip(*lines, strict=True)))
    header, body = ([list(compress(line, is_filled)) for line in part] for part in (_PRINTED_HEADER, lines))
    return Table("cost", "Size and time", _HEADER, rows, [Block("", header, body)], _NOTE)


def _line(alike: list[Result], latencies: list[_Latency | None], view: View) -> list[str]:
    name = series_label(alike, differing_keys(result.model.axes for result in alike), view.evaluated)
    counts = _counts(alike[0])
    if alike[0].learned and "user_flops" not in counts:  # a plug-in of an earlier release
        counts = {f"station_{measure}": alike[0].cost(measure) for measure in COST_AXES}
        name = phrased(name, "(both sides)")
    sizes = [counts.get(f"{side}_{measure}") or None for measure in COST_AXES for side in ("user", "station")]
    return [name, *map(printed, sizes), *(as_figure(str(side)) if side else "" for side in latencies)]


def _fronts(view: View) -> Table:
    answer = view.subject.answer
    rows = []
    blocks = []
    for measure, axis in COST_AXES.items():
        cells = []
        for front in answer.fronts[measure]:
            leads = {model: answer.judge.lead(model, smaller) for model, smaller in front.steps}
            for model in front.members:
                lead = leads.get(model)
                place = (measure, settings_label(model.test), result_label(model), model.cost(measure))
                rows.append((*place, model.estimate, lead and lead.difference, lead.standing if lead else "smallest"))
                mark = "*" if lead and lead.verdict == "gains" else ""
                cells.append((model, as_figure(f"{model.estimate}{mark}")))

        def size(model: Result, measure: str = measure) -> str:
            return f"({model.cost(measure):,})"

        cells.sort(key=lambda cell: cell[0].cost(measure))
        title = f"{axis.title} (in brackets)"
        blocks += by_condition(cells, view.evaluated, title, unit=view.metric.unit, ending_of=size)
    header = ["measure", "test", "model", "size", view.metric.name, "lead", "verdict"]
    return Table("front", "The models on the Pareto fronts", header, rows, blocks)


def cost_plots(view: View) -> list[Plot]:
    """Return the results against size, in the test condition where the first method does best on validation data."""
    sized = [result for result in view.results if result.cost("parameters") and result.cost("flops")]
    sized = [result for result in sized if not result.is_fine_tuned] or sized
    of_first = [result for result in sized if result.model.method == sized[0].model.method]
    best = max(of_first, key=lambda result: result.rate_to_choose_by, default=None)
    shown = [result for result in sized if best and result.condition == best.condition]
    if len({(model.cost("parameters"), model.cost("flops")) for model in shown}) < 2:
        return []
    measures = {axis: measure for measure, axis in COST_AXES.items()}

    def point(result: Result, panel: Panel) -> list[Point]:
        return [Point(result.cost(measures[panel.axis]), result.estimate.mean, result.estimate.ci95)]

    panels = [Panel(shown[0].test, axis, shown) for axis in measures]
    along = {"network.width", *(key for key in shown[0].test if key not in view.evaluated)}
    text = f"{capitalised(view.metric.name)} against the size of the network, with 95% intervals."
    return [series_plot(view, "cost", text, panels, point, along=along)]
