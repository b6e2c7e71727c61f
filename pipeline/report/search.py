"""How the searches went."""

from itertools import accumulate
from typing import Any, Literal, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pipeline.common.text import listed
from pipeline.report.axes import COST_AXES, Axis
from pipeline.report.notation import settings_label
from pipeline.report.plots import Frames, Plot
from pipeline.report.sections import Section
from pipeline.report.tables import Table
from pipeline.report.view import View
from pipeline.results.costs import cost_of
from pipeline.results.description import LOST
from pipeline.results.search_findings import MIN_TRIALS_FOR_IMPORTANCE, importances
from pipeline.results.searches import SearchResult, TrialResult

MAX_PLOTTED = 4
MAX_KEYS = 5
BEST = "best so far"
FRONT = "Pareto front"
END = "end of the range"

_LOOKS: dict[str, dict[str, Any]] = {
    BEST: {"drawstyle": "steps-post", "color": "0.5"},
    FRONT: {"drawstyle": "steps-post", "color": "#0072b2"},
    END: {"linestyle": ":", "color": "0.6", "linewidth": 0.8},
    "complete": {"linestyle": "", "marker": "o", "color": "black", "markersize": 3},
    "pruned": {"linestyle": "", "marker": "x", "color": "0.55", "markersize": 3},
    "diverged": {"linestyle": "", "marker": "v", "color": "0.3"},
    "failed": {"linestyle": "", "marker": "s", "color": "0.3"},
    "winner": {"linestyle": "", "marker": "*", "color": "#d55e00", "markersize": 8},
}


class _Mark(NamedTuple):
    series: str
    x: Any
    y: float | None


def search_section(view: View) -> Section:
    """Return each search's history, its objective against each key, its front, its winner and all its trials."""
    searches = view.subject.answer.searches
    shares = [importances(search) for search in searches]
    winners = list(map(_winner_row, searches))
    by_key = [(search.name, *share) for search, found in zip(searches, shares, strict=True) for share in found.items()]
    tables = [
        Table("search", "The winners", ["cell", "trials", "complete", "best trial", "its settings"], winners),
        _front_table([search for search in searches if search.settings.cost]),
        Table("importance", "The importance of each key", ["cell", "key", "importance"], by_key),
        _trials_table(searches),
    ]
    return Section(
        "Search",
        "The objective is on validation data, with one seed. A pruned trial has that of the epoch where it stopped. "
        "Importance is Optuna's PED-ANOVA over the keys that all trials use, by each trial's objective at the first "
        f"rung. It needs at least {MIN_TRIALS_FOR_IMPORTANCE} trials.",
        search_plots(view),
        tables,
    )


def _winner_row(search: SearchResult) -> tuple[Any, ...]:
    counts = (search.name, len(search.trials), len(search.ranked))
    if search.winner is None:
        return (*counts, None, "none: no trial completed")
    if search.all_equal:
        return (*counts, None, "none: every complete trial gave the same rate")
    return (*counts, search.winner.entry.trial, settings_label(search.winner.shown_settings))


def _front_table(searches: list[SearchResult]) -> Table:
    keys = _keys(searches)
    rows = []
    for search in searches:
        for trial in search.front:
            record = trial.record
            outcome = (trial.objective, cost_of(record, "flops"), record.flops, record.parameters)
            rows.append((search.name, trial.entry.trial, *outcome, *map(trial.shown.get, keys), record.output))
    header = ["cell", "trial", "objective", "total_flops", "flops", "parameters", *keys, "model"]
    return Table("pareto", "The trials on the Pareto front", header, rows)


def _trials_table(searches: list[SearchResult]) -> Table:
    keys = _keys(searches)
    rows = []
    for search in searches:
        for trial in search.trials:
            record = trial.record
            epochs = record.history[-1].epoch if record.history else 0
            outcome = (record.status, trial.objective, epochs, record.duration)
            rows.append((search.name, trial.entry.trial, *outcome, *map(trial.shown.get, keys)))
    return Table("trials", "Every trial", ["cell", "trial", "status", "objective", "epochs", "seconds", *keys], rows)


def _keys(searches: list[SearchResult]) -> list[str]:
    return list(dict.fromkeys(key for search in searches for key in search.settings.space))


def search_plots(view: View) -> list[Plot]:
    """Return the trials of the first few searches that found something, and their fronts."""
    searches = view.subject.answer.searches
    others = listed(search.name for search in searches[MAX_PLOTTED:])
    y_title = f"Objective ({view.metric.unit})" if view.metric.unit else "Objective"
    plots = []
    for number, search in enumerate(searches[:MAX_PLOTTED], 1):
        if not search.winner or search.all_equal:
            continue
        tried = dict.fromkeys(key for trial in search.trials for key in trial.settings)
        keys = list(importances(search) | tried)
        text = f"The trials of {search.name}, in their order and by key. Dotted lines are the ends of a range."
        if missing := "; ".join(filter(None, [listed(keys[MAX_KEYS:]), others and f"the searches of {others}"])):
            text += f" Left out: {missing}."
        panels = {Axis("Trial"): _history(search)} | dict(_against_key(search, key) for key in keys[:MAX_KEYS])
        plots.append(_plot(f"search {number}", text, panels, y_title))
        if search.settings.cost:
            marks = [_Mark(FRONT, search.cost(trial), trial.objective) for trial in search.front]
            marks += [_mark(search, trial, search.cost(trial)) for trial in search.trials]
            text = f"The objective against the cost in {search.name}."
            plots.append(_plot(f"pareto {number}", text, {COST_AXES[search.settings.cost]: marks}, y_title))
    return plots


def _mark(search: SearchResult, trial: TrialResult, x: Any) -> _Mark:
    status = trial.record.status
    objective = None if status in LOST else trial.objective
    return _Mark("winner" if trial is search.winner else status, x, objective)


def _history(search: SearchResult) -> list[_Mark]:
    numbers, objectives = zip(*sorted((trial.entry.trial, trial.objective) for trial in search.ranked), strict=True)
    steps = [_Mark(BEST, *point) for point in zip(numbers, accumulate(objectives, max), strict=True)]
    return steps + [_mark(search, trial, trial.entry.trial) for trial in search.trials]


def _against_key(search: SearchResult, key: str) -> tuple[Axis, list[_Mark]]:
    dimension = search.settings.space[key]
    marks = [_mark(search, trial, trial.shown[key]) for trial in search.trials if key in trial.settings]
    ends = [] if dimension.values else [_Mark(END, end, None) for end in (dimension.min, dimension.max)]
    scale: Literal["auto", "log", "linear"] = "log" if dimension.log else "auto" if dimension.values else "linear"
    return Axis.of(key)._replace(scale=scale), marks + ends


def _plot(name: str, text: str, panels: dict[Axis, list[_Mark]], y_title: str) -> Plot:
    def draw() -> Figure:
        frames = Frames(list(panels))
        legend: dict[str, Any] = {}
        for axes, marks in zip(frames.panels, panels.values(), strict=True):
            legend |= _scatter(axes, marks, frames.place(axes, [mark.x for mark in marks]))
        return frames.lettered([""] * len(panels), y_title, legend)

    rows = [(axis.title, *mark) for axis, marks in panels.items() for mark in marks]
    return Plot(name, text, ("panel", *_Mark._fields), rows, draw)


def _scatter(axes: Axes, marks: list[_Mark], places: list[float]) -> dict[str, Any]:
    """Draw the marks at their places, and return the legend. Trials without an objective sit on the horizontal axis."""
    handles = {}
    for series, look in _LOOKS.items():
        x = [place for place, mark in zip(places, marks, strict=True) if mark.series == series]
        y = [mark.y or 0 for mark in marks if mark.series == series]
        if series == END:
            axes.vlines(x, 0, 1, transform=axes.get_xaxis_transform(), **look)
        elif x:
            place = axes.get_xaxis_transform() if series in LOST else axes.transData
            (handles[series],) = axes.plot(x, y, transform=place, clip_on=False, **look)
    axes.margins(x=0.08)
    return handles
