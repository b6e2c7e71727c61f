"""Each model in each test condition."""

from collections import Counter
from collections.abc import Collection

import numpy as np
from matplotlib.figure import Figure

from pipeline.common.phrases import phrases
from pipeline.common.text import digest
from pipeline.report.notation import for_figure, key_label, result_label, row_label, settings_label, value_label
from pipeline.report.plots import PAGE_INCHES, Plot
from pipeline.report.sections import Section
from pipeline.report.selection import evenly, strongest_series
from pipeline.report.tables import Table, by_condition
from pipeline.results.caveats import not_zero_shot
from pipeline.results.effects import tested_values
from pipeline.results.findings import Answer
from pipeline.results.generalization import differing_keys, peer_group, trained_for_condition
from pipeline.results.statistics import Estimate
from pipeline.results.summary import Result, best_by_condition, by_model
from pipeline.results.table import ordering
from pipeline.storage.manifest import Manifest

MAX_ROWS = 12
MAX_COLUMNS = 8
FEW_COLUMNS = 4
TICK_CHARACTERS = 64
"""What fits side by side under the matrix."""
ROW_INCHES = 0.2
LEAST_SHADE_RANGE = 10
"""In percent. Smaller losses must not look large."""


def generalization_section(answer: Answer, manifest: Manifest) -> Section:
    """Return the train x test matrix."""
    section = Section(
        "Generalization",
        "In the table, a loss is against the model of the same stage that is best on validation data. In its CSV file, "
        "the percent loss is against the same network trained for that condition, where the study has one. "
        + (not_zero_shot(manifest) or "No model has seen a test condition that is not in its training."),
    )
    groups = _rivals(answer.models, answer.evaluated)
    if groups:
        section.tables.append(_table(groups, answer))
        section.plots.append(_matrix(groups[0], answer))
    return section


def _rivals(models: list[Result], evaluated: Collection[str]) -> list[list[Result]]:
    """Return each group of several models that are trained alike and tested in the same several conditions."""
    groups: dict[str, list[Result]] = {}
    for result in models:
        groups.setdefault(digest([peer_group(result), _fixed(result, evaluated)]), []).append(result)
    counts = [(group, Counter(result.condition for result in group)) for group in groups.values()]
    return [group for group, by_test in counts if len(by_test) > 1 and max(by_test.values()) > 1]


def _fixed(result: Result, evaluated: Collection[str]) -> dict[str, object]:
    """Return the part of its test condition that follows its training."""
    return {key: value for key, value in result.test.items() if key not in evaluated}


def _table(groups: list[list[Result]], answer: Answer) -> Table:
    matched = trained_for_condition(answer.models)
    rows = []
    cells = []
    for group in groups:
        best = best_by_condition(group)
        for result in group:
            lead = None if best[result.condition] is result else answer.judge.lead(result, best[result.condition])
            loss = Estimate(-lead.difference.mean, lead.difference.ci95) if lead else Estimate(0, 0)
            against_matched: tuple[Estimate | None, str | None] = (None, None)
            if (reference := matched.get(result)) and reference.estimate.mean > 0:
                against_matched = (answer.judge.percent_loss(result, reference), result_label(reference))
            place = (result_label(result), settings_label(tested_values(result, answer.evaluated)))
            rows.append((*place, result.estimate, loss, lead.standing if lead else "best", *against_matched))
            cells.append((row_label(result, answer.evaluated), result.test, lead or "reference"))
    header = ["trained", "tested", "sum rate", "loss", "verdict", "percent loss", "trained for it"]
    return Table("generalization", "Against the best model", header, rows, by_condition(cells, answer.evaluated))


def _matrix(group: list[Result], answer: Answer) -> Plot:
    evaluated = answer.evaluated
    tests = {result.condition: tested_values(result, evaluated) for result in group}
    conditions = sorted(tests, key=lambda condition: [ordering(value) for value in tests[condition].values()])
    columns = evenly(conditions, MAX_COLUMNS)
    models, note = strongest_series(by_model(group), MAX_ROWS)
    rows: dict[str, list[Result]] = {row_label(results[0], evaluated): results for results in models.values()}
    if baselines := [answer.strongest[condition] for condition in columns if condition in answer.strongest]:
        names = {result.model for result in baselines}
        rows[names.pop() if len(names) == 1 else "strongest baseline"] = baselines
    means = [{result.condition: result.estimate.mean for result in results} for results in rows.values()]
    rates = np.array([[row.get(condition, np.nan) for condition in columns] for row in means])
    losses = 100 * (1 - rates / np.maximum(np.nanmax(rates, 0), np.finfo(float).tiny))

    keys = [key for key in tests[columns[0]] if key in differing_keys(tests.values())]
    figure = Figure((PAGE_INCHES, 0.7 + 0.15 * len(keys) + ROW_INCHES * len(rows)), layout="constrained")
    axes = figure.subplots()
    darkest = max(LEAST_SHADE_RANGE, np.nanmax(losses))
    image = axes.imshow(losses, cmap="Oranges", vmin=0, vmax=darkest, aspect="auto")
    for (row, column), rate in np.ndenumerate(rates):
        if not np.isnan(rate):
            colour = "white" if losses[row, column] > 0.6 * darkest else "black"
            axes.text(column, row, f"{rate:.2f}", ha="center", va="center", fontsize=7, color=colour)
    if baselines:
        axes.axhline(len(rows) - 1.5, color="black", linewidth=0.8)
    ticks = ["\n".join(_tick(key, tests[test][key], len(columns)) for key in keys) for test in columns]
    axes.set_xticks(range(len(columns)), ticks)
    axes.set_yticks(range(len(rows)), [for_figure(label, 80) for label in rows])
    axes.set_xlabel("Tested at " + ", ".join(for_figure(key_label(key)) for key in keys))
    figure.colorbar(image, label="% behind")

    caption = "Mean sum rates in bit/s/Hz, whose intervals are in the table of every rate."
    caption += " The shade is the percent behind the highest of a column."
    if fixed := _fixed(group[0], evaluated):
        caption += f" With {phrases(fixed)}."
    if len(columns) < len(conditions):
        caption += f" {len(columns)} of {len(conditions)} test conditions."
    return Plot("generalization", caption + note, figure)


def _tick(key: str, value: object, columns: int) -> str:
    """Return one line under a column: the whole setting if it fits, and else its value."""
    label = settings_label({key: value}) if columns <= FEW_COLUMNS else value_label(key, value)
    return for_figure(label, TICK_CHARACTERS / columns)
