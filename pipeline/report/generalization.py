"""Each model in each test condition."""

from collections.abc import Collection

import numpy as np
from matplotlib.figure import Figure

from pipeline.common.phrases import phrases
from pipeline.common.text import digest, grouped, listed
from pipeline.report.axes import key_to, listed_ticks
from pipeline.report.lettering import LINE_INCHES, POINTS, for_figure, inches_of, lines_in
from pipeline.report.notation import key_label, phrased, result_label, settings_label, value_label
from pipeline.report.plots import PAGE_INCHES, Plot, with_unit
from pipeline.report.sections import Section
from pipeline.report.selection import evenly
from pipeline.report.tables import Pivot, Table, as_figure, by_condition
from pipeline.report.view import BEST_ARE_DRAWN, View, left_out
from pipeline.results.cases import Case, cases_of
from pipeline.results.caveats import not_zero_shot
from pipeline.results.generalization import peer_group, trained_for_condition
from pipeline.results.statistics import Estimate
from pipeline.results.summary import Result, best_by_condition, by_model
from pipeline.storage.manifest import Values

MAX_ROWS = 20
MAX_COLUMNS = 8
NAME_INCHES = 3.1
COLOUR_BAR_INCHES = 0.85
LEAST_SHADE_RANGE = 10
"""In percent. Smaller losses must not look large."""

_MARKS = {"trained there": "1", "trained elsewhere": "2", "trained on a mix": "3", "fine-tuned": "F", None: "?"}
_NOTE = (
    "In percent of the same network trained for the test condition. The cases of 3GPP TR 38.843: (1) trained there, "
    "(2) trained elsewhere, (3) trained on a mix that includes it. (F) is fine-tuned there."
)
_HEADER = ["loss", "verdict", "percent loss", "trained for it", "case", "percent of case 1", "training to add"]


def generalization_section(view: View) -> Section:
    """Return the train x test matrix, and each model's case."""
    return Section(
        "Generalization",
        "The table's CSV file also has each model's loss against the one of its stage that is best on validation data. "
        + (not_zero_shot(view.subject.manifest) or "No model has seen a test condition that is not in its training."),
        generalization_plots(view),
        [_table(view)],
    )


def _groups(models: list[Result], evaluated: Collection[str]) -> list[list[Result]]:
    """Return the results of each group of models that are trained alike and tested in the same conditions."""
    return list(grouped(models, lambda result: digest([peer_group(result), _fixed(result, evaluated)])).values())


def _has_several_tests(group: list[Result]) -> bool:
    return len({result.condition for result in group}) > 1


def _fixed(result: Result, evaluated: Collection[str]) -> dict[str, object]:
    """Return the part of its test condition that follows its training."""
    return {key: value for key, value in result.test.items() if key not in evaluated}


def _table(view: View) -> Table:
    answer = view.subject.answer
    matched = trained_for_condition(answer.models)
    cases = cases_of(answer.models)
    rows = []
    cells = []
    to_add = []
    for group in _groups(view.in_order(answer.models), view.evaluated):
        best = best_by_condition(group)
        has_several_tests = _has_several_tests(group)
        for result in (item for item in group if has_several_tests or cases[item].kind == "fine-tuned"):
            lead = None if best[result.condition] is result else answer.judge.lead(result, best[result.condition])
            loss = Estimate(-lead.difference.mean, lead.difference.ci95) if lead else Estimate(0, 0)
            against_matched: tuple[Estimate | None, str | None] = (None, None)
            if (reference := matched.get(result)) and reference.mean > 0:
                against_matched = (answer.judge.percent_loss(result, reference), result_label(reference))
            case = cases[result]
            percent = _percent(result, case, view)
            missing = None if case.reference or not case.kind else settings_label(result.test)
            tested = {key: value for key, value in result.test.items() if key in view.evaluated}
            place = (result_label(result), settings_label(tested), result.estimate, loss)
            rows.append((*place, lead.standing if lead else "best", *against_matched, case.kind, percent, missing))
            figure = "100" if case.reference is result else percent and f"{percent.mean:.1f} ± {percent.ci95:.1f}"
            cells.append((result, as_figure(f"{figure or ''} ({_MARKS[case.kind]})".strip())))
            to_add += [phrases(result.test)] if missing else []
    note = _NOTE + f" For the missing percents, add a first training with: {listed(to_add)}." * bool(to_add)
    header = ["trained", "tested", view.metric.name, *_HEADER]
    return Table("generalization", "Each model's case", header, rows, by_condition(cells, view.evaluated), note)


def _percent(result: Result, case: Case, view: View) -> Estimate | None:
    if case.reference is None or case.reference.mean <= 0:
        return None
    loss = view.subject.answer.judge.percent_loss(result, case.reference)
    return Estimate(100 - loss.mean, loss.ci95)


def generalization_plots(view: View) -> list[Plot]:
    """Return the matrix of the first group of several models in several test conditions, with the baselines."""
    groups = _groups([result for result in view.results if result.learned], view.evaluated)
    group = next((group for group in groups if _has_several_tests(group) and len(by_model(group)) > 1), None)
    if group is None:
        return []
    conditions = {result.condition for result in group}
    baselines = [result for result in view.results if not result.learned and result.condition in conditions]
    models = by_model(view.in_order(group + baselines))
    kept = view.strongest(models, MAX_ROWS, MAX_ROWS)
    keys, columns, ((_, rows),) = Pivot.of([result for results in kept.values() for result in results], view.evaluated)
    places = evenly(range(len(columns)), MAX_COLUMNS)
    tests = [dict(zip(keys, columns[place], strict=True)) for place in places]
    cells = [[row.results[place] for place in places] for row in rows]
    rates = np.array([[result.estimate.mean if result else np.nan for result in row] for row in cells])
    losses = 100 * (1 - rates / np.maximum(np.nanmax(rates, 0), np.finfo(float).tiny))
    names = [row.name for row in rows]
    data = [
        (names[row], settings_label(tests[column]), rate, losses[row, column])
        for (row, column), rate in np.ndenumerate(rates)
        if cells[row][column]
    ]

    text = f"{with_unit(view.metric)}, whose intervals are in tables/rates.csv."
    text += " The shade is the percent behind the highest of a column."
    if fixed := _fixed(group[0], view.evaluated):
        text += f" With {phrases(fixed)}."
    if len(kept) < len(models):
        text += BEST_ARE_DRAWN
    text += left_out(view.results, (result for row in cells for result in row if result))
    header = ["method", "test", view.metric.name, "percent behind"]
    return [Plot("generalization", text, header, data, lambda: _matrix(rates, losses, names, tests), is_wide=True)]


def _matrix(rates: np.ndarray, losses: np.ndarray, names: list[str], tests: list[Values]) -> Figure:
    """Draw `[names, tests]` rates. A column's tick has a line for each key of its test."""
    labels = [for_figure(name, NAME_INCHES) for name in names]
    width = PAGE_INCHES - max(map(inches_of, labels)) - COLOUR_BAR_INCHES
    numbered: list[str] = []
    by_key = [listed_ticks([value_label(key, test[key]) for test in tests], width, numbered) for key in tests[0]]
    ticks = list(map("\n".join, zip(*by_key, strict=True)))
    opening = phrased("Tested at", *[word for key in tests[0] for word in ("and", key_label(key))][1:])
    x_title = "\n".join(for_figure(line, width, POINTS + 1) for line in (opening, phrased(*key_to(numbered))) if line)
    inches = max(0.8, len(labels) * (LINE_INCHES * lines_in(*labels) + 0.05))
    inches += 0.3 + LINE_INCHES * (lines_in(*ticks) + lines_in(x_title))

    figure = Figure((PAGE_INCHES, inches), layout="constrained")
    axes = figure.subplots()
    darkest = max(LEAST_SHADE_RANGE, np.nanmax(losses))
    image = axes.imshow(losses, cmap="Oranges", vmin=0, vmax=darkest, aspect="auto")
    for (row, column), rate in np.ndenumerate(rates):
        if not np.isnan(rate):
            colour = "white" if losses[row, column] > 0.6 * darkest else "black"
            axes.text(column, row, f"{rate:.2f}", ha="center", va="center", fontsize=POINTS, color=colour)
    axes.set_xticks(range(len(ticks)), ticks)
    axes.set_yticks(range(len(labels)), labels)
    axes.set_xlabel(x_title)
    figure.colorbar(image, label="% behind", fraction=0.04, pad=0.02)
    return figure
