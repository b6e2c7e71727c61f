"""How the searches went."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pipeline.report.axes import COST_TITLES, axis_title, log_counts, place_values
from pipeline.report.notation import settings_label
from pipeline.report.plots import MAX_PANELS, Plot, new_panels, with_legend
from pipeline.report.sections import Section
from pipeline.report.tables import Table
from pipeline.results.search_findings import MIN_TRIALS_FOR_IMPORTANCE, importances
from pipeline.results.searches import SearchResult, TrialResult

MAX_PLOTTED = 4
OBJECTIVE = "Objective (bit/s/Hz)"

_LOOKS: dict[str, dict[str, Any]] = {
    "complete": {"marker": "o", "color": "black", "markersize": 3},
    "pruned": {"marker": "x", "color": "0.55", "markersize": 3},
    "diverged": {"marker": "v", "color": "0.3"},
    "failed": {"marker": "s", "color": "0.3"},
    "winner": {"marker": "*", "color": "#d55e00", "markersize": 8},
}


def search_section(searches: list[SearchResult]) -> Section:
    """Return each search's history, its objective against each key, its front, its winner and all its trials."""
    shares = [importances(search) for search in searches]
    plots = []
    for number, search in enumerate(searches[:MAX_PLOTTED], 1):
        if not search.winner or search.all_equal:
            continue
        tried = dict.fromkeys(key for trial in search.trials for key in trial.settings)
        keys = list(shares[number - 1] | tried)[: MAX_PANELS - 1]
        caption = f"The trials of {search.name}, in their order and by key. Dotted lines are the ends of a range."
        plots.append(Plot(f"search {number}", caption, _overview(search, keys)))
        if search.settings.cost:
            plots.append(Plot(f"pareto {number}", f"Rate against cost in {search.name}.", _front(search)))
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
        plots,
        tables,
    )


def _winner_row(search: SearchResult) -> tuple[Any, ...]:
    counts = (search.name, len(search.trials), len(search.ranked))
    if search.winner is None:
        return (*counts, None, "none: no trial completed")
    if search.all_equal:
        return (*counts, None, "none: every complete trial gave the same rate")
    return (*counts, search.winner.entry.trial, settings_label(search.winner.settings))


def _front_table(searches: list[SearchResult]) -> Table:
    keys = _keys(searches)
    rows = []
    for search in searches:
        for trial in search.front:
            record = trial.record
            outcome = (trial.objective, record.flops, record.parameters)
            rows.append((search.name, trial.entry.trial, *outcome, *map(trial.entry.tuned.get, keys), record.output))
    header = ["cell", "trial", "objective", "flops", "parameters", *keys, "model"]
    return Table("pareto", "The trials on the Pareto front", header, rows)


def _trials_table(searches: list[SearchResult]) -> Table:
    keys = _keys(searches)
    rows = []
    for search in searches:
        for trial in search.trials:
            record = trial.record
            epochs = record.history[-1].epoch if record.history else 0
            outcome = (record.status, trial.objective, epochs, record.duration)
            rows.append((search.name, trial.entry.trial, *outcome, *map(trial.entry.tuned.get, keys)))
    return Table("trials", "Every trial", ["cell", "trial", "status", "objective", "epochs", "seconds", *keys], rows)


def _keys(searches: list[SearchResult]) -> list[str]:
    return list(dict.fromkeys(key for search in searches for key in search.settings.space))


def _overview(search: SearchResult, keys: list[str]) -> Figure:
    panels = new_panels([""] * (1 + len(keys)), "", OBJECTIVE)
    handles = _history(panels[0], search)
    for axes, key in zip(panels[1:], keys, strict=True):
        _against_key(axes, search, key)
    return with_legend(panels, handles)


def _history(axes: Axes, search: SearchResult) -> dict[str, Any]:
    numbers, values = np.array(sorted((trial.entry.trial, trial.objective) for trial in search.ranked)).T
    (line,) = axes.step(numbers, np.maximum.accumulate(values), where="post", color="0.5")
    axes.set_xlabel("Trial")
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    return {"best so far": line} | _scatter(axes, search, [(trial.entry.trial, trial) for trial in search.trials])


def _against_key(axes: Axes, search: SearchResult, key: str) -> None:
    trials = [trial for trial in search.trials if key in trial.settings]
    dimension = search.settings.space[key]
    ends = [] if dimension.values else [dimension.min, dimension.max]
    places = place_values(axes, key, [*(trial.settings[key] for trial in trials), *ends], log=dimension.log, room=0.5)
    _scatter(axes, search, list(zip(places, trials, strict=False)))
    height = axes.get_xaxis_transform()
    axes.vlines(places[len(trials) :], 0, 1, transform=height, color="0.6", linestyle=":", linewidth=0.8)
    axes.set_xlabel(axis_title(key))


def _front(search: SearchResult) -> Figure:
    (axes,) = new_panels([""], COST_TITLES[str(search.settings.cost)], OBJECTIVE)
    costs, values = np.array([(search.cost(trial), trial.objective) for trial in search.front]).T
    (line,) = axes.step(costs, values, where="post", color="#0072b2")
    handles = _scatter(axes, search, [(search.cost(trial), trial) for trial in search.trials])
    if costs[0] > 0:
        log_counts(axes)
    return with_legend([axes], {"Pareto front": line} | handles)


def _scatter(axes: Axes, search: SearchResult, trials: list[tuple[Any, TrialResult]]) -> dict[str, Any]:
    """Draw each trial at its x, and return the legend. Those without an objective sit on the horizontal axis."""
    winner = search.winner
    handles = {}
    for status, look in _LOOKS.items():
        members = [
            (x, trial) for x, trial in trials if ("winner" if trial is winner else trial.record.status) == status
        ]
        if not members:
            continue
        has_objective = status not in ("diverged", "failed")
        heights = [(trial.objective or 0) if has_objective else 0 for _, trial in members]
        place = axes.transData if has_objective else axes.get_xaxis_transform()
        (handles[status],) = axes.plot(
            [x for x, _ in members], heights, linestyle="none", transform=place, clip_on=False, **look
        )
    return handles
