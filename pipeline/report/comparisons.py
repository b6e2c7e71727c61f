"""Methods against each other on the same test channels."""

import textwrap
from collections import Counter
from collections.abc import Collection

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter

from pipeline.common.text import show, show_settings
from pipeline.report.curves import curves
from pipeline.report.elements import COLUMN_INCHES, Plot, Section, Table, new_axes, series_style, with_legend
from pipeline.results.statistics import Estimate, Point

MAX_MATRIX = (16, 8)


def _condition(point: Point) -> str:
    return show([point.test, point.samples])


def _best(points: list[Point]) -> dict[str, Point]:
    """Return the point with the highest mean in each test condition."""
    return {_condition(point): point for point in sorted(points, key=lambda point: point.estimate.mean)}


def generalization_section(points: list[Point], evaluated: Collection[str]) -> Section:
    """Return the train x test matrix."""
    rivals = Counter(_condition(point) for point in points if point.learned)
    models = [point for point in points if point.learned and rivals[_condition(point)] > 1]
    best = _best(models)
    cells = {
        (point.model, show_settings({key: point.test[key] for key in evaluated})): (
            point.estimate,
            best[_condition(point)].minus(point),
        )
        for point in (models if evaluated else ())
    }
    section = Section(
        "Generalization",
        "Each model in each test condition. Its loss is the paired difference from the best model in that condition "
        "with the same system.",
    )
    rows, columns = (list(dict.fromkeys(cell[side] for cell in cells)) for side in (0, 1))
    if len(rows) > 1 and len(columns) > 1:
        section.tables.append(
            Table(
                "generalization",
                ["trained", "tested", "sum rate", "loss"],
                [(*at, *cell) for at, cell in cells.items()],
            )
        )
        if len(rows) <= MAX_MATRIX[0] and len(columns) <= MAX_MATRIX[1]:
            section.plots.append(
                Plot(
                    "generalization",
                    "Sum rate, and under it the loss. Darker is a larger loss.",
                    _matrix(rows, columns, cells),
                )
            )
    return section


def _matrix(rows: list[str], columns: list[str], cells: dict[tuple[str, str], tuple[Estimate, Estimate]]) -> Figure:
    loss = np.array(
        [[cells[row, column][1].mean if (row, column) in cells else np.nan for column in columns] for row in rows]
    )
    figure = Figure((COLUMN_INCHES, 1 + 0.42 * len(rows)), layout="constrained")
    axes = figure.subplots()
    axes.imshow(loss, cmap="Greys", vmin=0, vmax=2.5 * max(0.2, np.nanmax(loss)), aspect="auto")
    for (row, column), (rate, behind) in cells.items():
        text = f"{rate.mean:.2f}\n" + (f"-{behind.mean:.2f}" if behind.mean else "best")
        axes.text(
            columns.index(column),
            rows.index(row),
            text,
            ha="center",
            va="center",
            fontsize=7 if len(columns) < 7 else 5.5,
        )
    axes.set_xticks(range(len(columns)), columns, rotation=30, ha="right", fontsize=7)
    axes.set_yticks(range(len(rows)), [textwrap.fill(row, 22) for row in rows], fontsize=7)
    axes.set(xlabel="Tested", ylabel="Trained")
    return figure


def _practical(point: Point) -> bool:
    """Return whether a baseline has only what a network has: pilots, and in FDD B bits."""
    job = point.records[0].job
    free_feedback = job["baseline"].get("feedback") == "perfect" and job["condition"]["system"]["duplex"] == "fdd"
    return job["baseline"].get("csi") != "perfect" and not free_feedback


def paired_section(points: list[Point], evaluated: Collection[str]) -> Section:
    """Return each model's paired difference from the strongest baseline."""
    baselines = [point for point in points if not point.learned]
    strongest = _best(baselines) | _best(list(filter(_practical, baselines)))
    rows, gaps = [], {}
    for point in points:
        if point.learned and (rival := strongest.get(_condition(point))):
            gap = gaps[point] = point.minus(rival)
            verdict = "level" if abs(gap.mean) <= gap.ci95 else "ahead" if gap.mean > 0 else "behind"
            rows.append((point.model, show_settings(point.test), rival.model, gap, verdict))
    return Section(
        "Against the strongest baseline",
        "Differences sample by sample. The baseline is the best of those limited to the same pilots and bits; "
        "one with perfect CSI or feedback stands in only where there is no other.",
        curves(gaps, evaluated, "difference"),
        [Table("paired", ["model", "test", "baseline", "difference", "verdict"], rows)] if rows else [],
    )


def cost_section(points: list[Point], sizes: dict[str, tuple[int, int]]) -> Section:
    """Return size and time. `sizes` has the parameters and FLOPs of each training by key."""
    rows: dict[str, tuple[object, ...]] = {}
    for point in points:
        milliseconds = 1e3 * (point.records[0].seconds_per_sample or 0)
        rows.setdefault(point.model, (point.model, *sizes.get(point.entry.model or "", (None, None)), milliseconds))
    section = Section(
        "Cost",
        "FLOPs are those of dense and convolution layers for one sample, without the signal maths between them. Time "
        "is processor time for a sample, in batches and in the method's first test condition.",
        tables=[Table("cost", ["method", "parameters", "FLOPs", "ms per sample"], list(rows.values()))] if rows else [],
    )
    models = [point for point in points if point.entry.model in sizes and _condition(point) == _condition(points[0])]
    if len({sizes[str(point.entry.model)] for point in models}) > 1:
        section.plots.extend(_against_size(models, sizes, column) for column in (0, 1))
    return section


def _against_size(models: list[Point], sizes: dict[str, tuple[int, int]], column: int) -> Plot:
    title = ("Parameters", "FLOPs for a sample")[column]
    axes, handles = new_axes(title), {}
    for index, label in enumerate(dict.fromkeys(point.label("network.width") for point in models)):
        members = (point for point in models if point.label("network.width") == label)
        x, y, error = zip(
            *sorted(
                (sizes[str(point.entry.model)][column], point.estimate.mean, point.estimate.ci95) for point in members
            ),
            strict=True,
        )
        handles[label] = axes.errorbar(x, y, error, capsize=1.5, elinewidth=0.6, **series_style(index))
    axes.set_xscale("log")
    axes.xaxis.set(
        major_locator=LogLocator(subs=(1, 3)), major_formatter=EngFormatter(sep=""), minor_formatter=NullFormatter()
    )
    return Plot(
        f"rate {title.split()[0].lower()}",
        f"{title}. {show_settings(models[0].test)}",
        with_legend(axes, list(handles.values()), list(handles)),
    )
