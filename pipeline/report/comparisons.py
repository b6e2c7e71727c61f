"""Methods against each other on the same test channels."""

from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from pipeline.common.text import show_settings
from pipeline.report.axes import COST_TITLES, log_counts
from pipeline.report.curves import curves
from pipeline.report.elements import COLUMN_INCHES, Plot, Section, Table, new_axes, with_legend
from pipeline.report.notation import for_figure, result_label, settings_label, width_of
from pipeline.report.styles import Styles, styles_of
from pipeline.results.caveats import not_zero_shot
from pipeline.results.contrasts import percent_loss
from pipeline.results.effects import effects
from pipeline.results.generalization import trained_for_condition
from pipeline.results.pareto import model_fronts
from pipeline.results.statistics import Estimate
from pipeline.results.summary import Result, best_by_condition, strongest_baselines
from pipeline.storage.records import Manifest

MAX_MATRIX_ROWS = 16
MAX_MATRIX_COLUMNS = 8
MATRIX_CHARACTERS = 32
"""What fits side by side under the matrix."""


class _Cell(NamedTuple):
    rate: Estimate
    loss: Estimate
    percent: Estimate | None
    """The loss against `reference`, the model trained for the condition."""
    reference: str | None

    @property
    def verdict(self) -> str:
        if self.loss == Estimate(0, 0):
            return "best"
        return _verdict(Estimate(-self.loss.mean, self.loss.ci95))

    def __str__(self) -> str:
        lines = [f"{self.rate.mean:.2f}", "best" if self.verdict == "best" else _as_gain(self.loss, 2)]
        if self.percent:
            lines.append("matched" if self.percent == Estimate(0, 0) else _as_gain(self.percent, 1, "%"))
        return "\n".join(lines)


def _as_gain(loss: Estimate, digits: int, unit: str = "") -> str:
    return f"{-loss.mean:+.{digits}f}{unit}{'' if loss.decided else '?'}"


def _verdict(lead: Estimate) -> str:
    """An interval that holds 0 does not show that two methods are level, only that these data cannot tell."""
    if not lead.decided:
        return "undecided"
    return "ahead" if lead.mean > 0 else "behind"


def generalization_section(results: list[Result], manifest: Manifest) -> Section:
    """Return the train x test matrix."""
    evaluated = manifest.study.evaluate
    rivals = Counter(result.condition for result in results if result.learned)
    models = [result for result in results if result.learned and rivals[result.condition] > 1]
    best = best_by_condition(models)
    matched = trained_for_condition(models)
    cells: dict[tuple[str, str], _Cell] = {}
    for result in models:
        place = (result_label(result), settings_label({key: result.test[key] for key in evaluated}))
        loss = best[result.condition].minus(result)
        if (reference := matched.get(result)) and reference.estimate.mean > 0:
            cells[place] = _Cell(result.estimate, loss, percent_loss(result, reference), result_label(reference))
        else:
            cells[place] = _Cell(result.estimate, loss, None, None)
    rows = list(dict.fromkeys(trained for trained, _ in cells))
    columns = list(dict.fromkeys(tested for _, tested in cells))
    section = Section(
        "Generalization",
        "Each model in each test condition. Its loss is the paired difference from the model that is best on "
        "validation data in that condition, with the same system. The percent loss is against the model that was "
        "trained for that condition, where the study has one. "
        + (not_zero_shot(manifest) or "No model has seen a test condition that is not in its training."),
    )
    if len(rows) < 2 or len(columns) < 2:
        return section
    header = ["trained", "tested", "sum rate", "loss", "verdict", "percent loss", "trained for it"]
    table = [
        (*place, cell.rate, cell.loss, cell.verdict, cell.percent, cell.reference) for place, cell in cells.items()
    ]
    section.tables.append(Table("generalization", header, table))
    if len(rows) <= MAX_MATRIX_ROWS and len(columns) <= MAX_MATRIX_COLUMNS:
        caption = (
            "Sum rate, the difference from the best, and the difference in percent from the model trained for the "
            "condition (matched). Darker is a larger loss, and ? is undecided."
        )
        section.plots.append(Plot("generalization", caption, _matrix(rows, columns, cells)))
    return section


def _matrix(rows: list[str], columns: list[str], cells: dict[tuple[str, str], _Cell]) -> Figure:
    loss = np.array(
        [[cells[row, column].loss.mean if (row, column) in cells else np.nan for column in columns] for row in rows]
    )
    figure = Figure((COLUMN_INCHES, 1 + 0.5 * len(rows)), layout="constrained")
    axes = figure.subplots()
    axes.imshow(loss, cmap="Greys", vmin=0, vmax=2.5 * max(0.2, np.nanmax(loss)), aspect="auto")
    size = 7 if len(columns) < 7 else 5.5
    for (row, column), cell in cells.items():
        axes.text(columns.index(column), rows.index(row), str(cell), ha="center", va="center", fontsize=size)
    axes.set_xticks(range(len(columns)), [for_figure(column, 30) for column in columns], fontsize=7)
    if max(map(width_of, columns)) * len(columns) > MATRIX_CHARACTERS:
        for label in axes.get_xticklabels():
            label.set(rotation=30, ha="right")
    axes.set_yticks(range(len(rows)), [for_figure(row, 22) for row in rows], fontsize=7)
    axes.set(xlabel="Tested", ylabel="Trained")
    return figure


def paired_section(results: list[Result], evaluated: Collection[str]) -> Section:
    """Return each model's paired difference from the strongest baseline."""
    strongest = strongest_baselines(results)
    rows = []
    gaps = {}
    for result in results:
        if result.learned and (rival := strongest.get(result.condition)):
            gap = gaps[result] = result.minus(rival)
            kind = "bound" if rival.is_bound else "same limits"
            rows.append((result_label(result), settings_label(result.test), rival.model, gap, _verdict(gap), kind))
    return Section(
        "Against the strongest baseline",
        "Differences sample by sample. The baseline is the best on validation data of those limited to the same "
        "pilots, bits and phase shifters. A bound, which has more than that, stands in only where there is no other.",
        curves(gaps, evaluated, "difference", styles_of(results)),
        [Table("paired", ["model", "test", "baseline", "difference", "verdict", "baseline is"], rows)],
    )


def effects_section(results: list[Result], evaluated: Collection[str]) -> Section:
    """Return each of the paired differences that the findings average."""
    rows = [
        (
            result_label(changed),
            settings_label(changed.test),
            result_label(reference),
            settings_label(reference.test),
            changed.minus(reference),
        )
        for effect in effects(results, evaluated)
        for pairs in effect.changes.values()
        for changed, reference in pairs
    ]
    return Section(
        "Effects",
        "Results that differ in one axis or one stage, and in nothing else. The findings give their means.",
        tables=[Table("effects", ["model", "test", "against", "in its test", "difference"], rows)],
    )


def cost_section(results: list[Result]) -> Section:
    """Return size and time, and the models that no smaller one beats."""
    rows: dict[str, tuple[object, ...]] = {}
    for result in results:
        sizes = [result.cost(measure) if result.cost("parameters") else None for measure in COST_TITLES]
        milliseconds = 1e3 * (result.records[0].seconds_per_sample or 0)
        rows.setdefault(result.model, (result_label(result), *sizes, milliseconds))
    front_rows = [
        (measure, settings_label(model.test), result_label(model), model.cost(measure), model.estimate)
        for measure in COST_TITLES
        for front in model_fronts(results, measure)
        for model in front.members
    ]
    section = Section(
        "Cost",
        "FLOPs are those of dense and convolution layers for one sample, without the signal maths between them. Time "
        "is processor time for a sample, in batches and in the method's first test condition. A model is on a Pareto "
        "front if on validation data it beats all those that are no larger.",
        tables=[
            Table("cost", ["method", "parameters", "FLOPs", "ms per sample"], list(rows.values())),
            Table("front", ["measure", "test", "model", "size", "sum rate"], front_rows),
        ],
    )
    models = [result for result in results if result.cost("parameters") and result.condition == results[0].condition]
    if len({(model.cost("parameters"), model.cost("flops")) for model in models}) > 1:
        section.plots.extend(_against_size(models, measure, styles_of(results)) for measure in COST_TITLES)
    return section


def _against_size(models: list[Result], measure: str, styles: Styles) -> Plot:
    title = COST_TITLES[measure]
    axes = new_axes(title)
    series: dict[str, list[Result]] = {}
    for result in models:
        series.setdefault(result_label(result, without="network.width"), []).append(result)
    handles = {}
    for label, members in series.items():
        points = sorted((result.cost(measure), result.estimate.mean, result.estimate.ci95) for result in members)
        x, y, error = zip(*points, strict=True)
        handles[label] = axes.errorbar(x, y, error, capsize=1.5, elinewidth=0.6, **styles[members[0].model])
    log_counts(axes)
    return Plot(f"rate {measure}", f"{title}. {show_settings(models[0].test)}", with_legend(axes, handles))
