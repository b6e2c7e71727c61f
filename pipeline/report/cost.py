"""The size and the time of each method."""

from typing import Any

from pipeline.common.phrases import phrases
from pipeline.report.axes import COST_TITLES, log_counts
from pipeline.report.notation import phrased, result_label, row_label, settings_label
from pipeline.report.plots import Plot, new_panels, with_legend
from pipeline.report.sections import Section
from pipeline.report.selection import strongest_series
from pipeline.report.styles import Styles
from pipeline.report.tables import Table, by_condition
from pipeline.results.findings import Answer
from pipeline.results.pareto import model_fronts
from pipeline.results.summary import Result, by_model

MAX_SERIES = 6


def cost_section(answer: Answer) -> Section:
    """Return size and time, and the models that no smaller one matches."""
    rows = []
    for first, *_ in by_model(answer.results).values():
        sizes = [first.cost(measure) if first.cost("parameters") else None for measure in COST_TITLES]
        rows.append((result_label(first), *sizes, 1e3 * (first.records[0].seconds_per_sample or 0)))
    sized = [result for result in answer.models if result.cost("parameters") and not result.is_fine_tuned]
    best = max(sized, key=lambda result: result.rate_to_choose_by, default=None)
    shown = [result for result in sized if best and result.condition == best.condition]
    has_sizes = len({(model.cost("parameters"), model.cost("flops")) for model in shown}) > 1
    return Section(
        "Cost",
        "FLOPs are for one sample. For a built-in network they are those of its dense and convolution layers, and for "
        "a plug-in those of all its products, so a built-in with much signal maths looks cheaper than it is. Time "
        "is processor time for a sample, in batches and in the method's first test condition. A larger model joins a "
        "Pareto front only with a decided lead over the one before it, which one seed cannot give.",
        [_against_size(shown, answer)] if has_sizes else [],
        [Table("cost", "Size and time", ["method", "parameters", "FLOPs", "ms per sample"], rows), _fronts(answer)],
        is_detail=True,
    )


def _fronts(answer: Answer) -> Table:
    rows = []
    blocks = []
    for measure, title in COST_TITLES.items():
        cells = []
        for front in model_fronts(answer.models, measure, answer.judge):
            leads = {model: lead.difference for model, _, lead in front.challenges}
            for model in front.members:
                verdict = "ahead" if model in leads else "one seed" if front.lacks_seeds else "smallest"
                place = (measure, settings_label(model.test), result_label(model))
                rows.append((*place, model.cost(measure), model.estimate, leads.get(model), verdict))
                name = phrased(row_label(model, answer.evaluated), f"({model.cost(measure):,})")
                cells.append((name, model.test, model.estimate))
        blocks += by_condition(cells, answer.evaluated, f"{title} (in brackets)")
    header = ["measure", "test", "model", "size", "sum rate", "lead", "verdict"]
    return Table("front", "The rates of the models on the Pareto fronts", header, rows, blocks)


def _against_size(models: list[Result], answer: Answer) -> Plot:
    series: dict[str, list[Result]] = {}
    for result in models:
        series.setdefault(result_label(result, ["network.width"], answer.evaluated), []).append(result)
    series, note = strongest_series(series, MAX_SERIES)
    looks = Styles(answer.results).of({label: members[0] for label, members in series.items()})
    panels = new_panels(["", ""], "")
    handles: dict[str, Any] = {}
    for axes, (measure, title) in zip(panels, COST_TITLES.items(), strict=True):
        for label, members in series.items():
            points = sorted((result.cost(measure), result.estimate.mean, result.estimate.ci95) for result in members)
            x, y, error = zip(*points, strict=True)
            handles[label] = axes.errorbar(x, y, error, capsize=1.5, elinewidth=0.6, **looks[label])
        axes.set_xlabel(title)
        log_counts(axes)
    tested = f" Tested with {phrases(models[0].test)}." if models[0].test else ""
    return Plot("cost", f"Sum rate against the network's size.{tested}{note}", with_legend(panels, handles))
