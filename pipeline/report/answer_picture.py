"""The picture of the answer: each difference of the focus with its interval."""

import copy
from itertools import accumulate

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pipeline.common.phrases import phrase
from pipeline.common.text import digest
from pipeline.report.axes import fit_ticks
from pipeline.report.changes import change_names
from pipeline.report.effect_table import EffectTable, Line, effect_table, key_to_marks, marks
from pipeline.report.lettering import LINE_INCHES, POINTS, for_figure, lines_in
from pipeline.report.notation import settings_label
from pipeline.report.plots import PAGE_INCHES, Plot, with_unit
from pipeline.report.view import View
from pipeline.results.findings import Answer, Finding

PICTURE_LINES = 30
"""A page has more room than a screen for the values on which an effect depends."""
NAME_INCHES = 2.5
FRAMES_INCHES = 3.7
"""What the panels have together, beside names in bold."""
GAP_LINES = {"title": 0.7, "change": 0.7, "test": 0.25, "part": 0.25}
"""The space above a line."""
PART_SPACING = 0.7
"""The parts of an effect share this much of its line, where they have none of their own."""
_COLOURS = {"gains": "#0072b2", "loses": "#d55e00", "level": "0.3"}
_MARKERS = {"gains": ">", "loses": "<", "level": "s"}
_FONTS = {"title": {"fontstyle": "italic"}, "change": {"fontweight": "bold"}, "part": {"color": "0.4"}}
_HEADER = ("panel", "line", "method", "change", "test", "difference", "ci95", "verdict", "mark")


def answer_plots(view: View) -> list[Plot]:
    """Return the picture of the focus's findings, if it has any."""
    answer = _within(view)
    table = effect_table(answer, PICTURE_LINES)
    if table is None:
        return []
    names = change_names(answer)
    rows = []
    for column, title in enumerate(table.columns):
        for line in table.lines:
            for finding in _drawn(line.cells[column], table):
                place = (title, line.name, finding.method.name, names[finding], settings_label(finding.test))
                estimate = finding.comparison.difference
                rows.append((*place, estimate.mean, estimate.ci95, finding.comparison.verdict, marks(finding)))
    text = "Each change with its interval, of at least 95%. An open circle has no verdict, and a square is level."
    if any(finding.parts for finding in table.findings):
        text += " An effect that varies is drawn for each value that it depends on."
    if key := key_to_marks(table.findings):
        text += f" {key}"
    text += _left_out(answer, table)
    x_title = with_unit(view.metric, "Change in")
    return [Plot("answer", text, _HEADER, rows, lambda: _picture(table, x_title), is_wide=True)]


def _within(view: View) -> Answer:
    """Return the answer with the findings on the results in view, in their order. They keep their intervals."""
    places = {result: place for place, result in enumerate(view.results)}

    def in_view(findings: list[Finding]) -> list[Finding]:
        return [item for item in findings if all(side in places for pair in item.pairs for side in pair)]

    whole = view.subject.answer
    answer = copy.copy(whole)
    answer.gaps = sorted(in_view(whole.gaps), key=lambda gap: places[gap.pairs[0][1]] if view.is_chosen else 0)
    answer.effects = in_view(whole.effects)
    return answer


def _left_out(answer: Answer, table: EffectTable) -> str:
    findings = [*answer.gaps, *answer.effects_of_focus]
    shown = set(table.findings)
    missing = [finding for finding in findings if finding not in shown]
    if not missing:
        return ""
    seen = {digest(setting) for finding in shown for setting in finding.test.items()}
    tests = (phrase(*setting) for item in missing for setting in item.test.items() if digest(setting) not in seen)
    rivals = (method.name for method, gaps in answer.gaps_by_rival.items() if shown.isdisjoint(gaps))
    unseen = "; ".join(dict.fromkeys([*rivals, *tests]))
    count = f"{len(missing)} of the focus's {len(findings)} findings" + f" ({unseen})" * bool(unseen)
    return f" Left out: {count}, which tables/answer.csv has."


def _drawn(finding: Finding | None, table: EffectTable) -> list[Finding]:
    """Return a cell's finding or, if that varies, those of its parts that have no line of their own."""
    if finding is None:
        return []
    return [part for part in finding.parts if part not in table.findings] if finding.parts else [finding]


def unindented(line: Line) -> str:
    """Return a line's name for a place without indents, where a part reads on from the line above it."""
    return f"... {line.name}" if line.role == "part" else line.name


def _picture(table: EffectTable, x_title: str) -> Figure:
    lines = table.lines
    labels = [for_figure(unindented(line), NAME_INCHES) for line in lines]
    bottoms = list(
        accumulate(GAP_LINES[line.role] + lines_in(label) for line, label in zip(lines, labels, strict=True))
    )
    heights = [bottom - lines_in(label) / 2 for bottom, label in zip(bottoms, labels, strict=True)]
    titles = [for_figure(title, FRAMES_INCHES / len(table.columns) - 0.1, POINTS + 1) for title in table.columns]
    figure = Figure((PAGE_INCHES, 0.65 + LINE_INCHES * (bottoms[-1] + 1.2 * lines_in(*titles))), layout="constrained")
    panels = figure.subplots(1, len(titles), sharey=True, squeeze=False)[0]
    for column, (axes, title) in enumerate(zip(panels, titles, strict=True)):
        axes.axvline(0, color="0.3", linewidth=0.8)
        for height, line in zip(heights, lines, strict=True):
            drawn = _drawn(line.cells[column], table)
            for place, finding in enumerate(drawn):
                _draw_interval(axes, finding, height + PART_SPACING * ((place + 0.5) / len(drawn) - 0.5))
        axes.set(ylim=(bottoms[-1] + 0.3, 0), axisbelow=True, xmargin=0.12)
        axes.set_title(title, fontsize="medium")
        fit_ticks(axes)
        axes.tick_params(left=False)
        axes.grid(axis="x", color="0.9")
    figure.supxlabel(for_figure(x_title), fontsize="medium", x=0.99, ha="right")
    panels[0].set_yticks(heights, labels)
    for line, label in zip(lines, panels[0].get_yticklabels(), strict=True):
        label.set(**_FONTS.get(line.role, {}))
    return figure


def _draw_interval(axes: Axes, finding: Finding, height: float) -> None:
    verdict = finding.comparison.verdict
    estimate = finding.comparison.difference
    colour = _COLOURS.get(verdict, "0.4")
    face = _COLOURS.get(verdict, "white")
    marker = _MARKERS.get(verdict, "o")
    axes.errorbar(estimate.mean, height, xerr=estimate.ci95, marker=marker, color=colour, markerfacecolor=face)
    if mark := marks(finding):
        end = (estimate.mean + estimate.ci95, height)
        axes.annotate(mark, end, xytext=(2, -1), textcoords="offset points", va="center", color=colour)
