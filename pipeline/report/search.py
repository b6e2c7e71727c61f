"""How the searches went."""

import warnings
from typing import Any

import numpy as np
import optuna
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pipeline.report.axes import COST_TITLES, axis_title, log_counts, place_values
from pipeline.report.elements import Plot, Section, Table, new_axes, with_legend
from pipeline.report.notation import settings_label
from pipeline.results.optuna_export import optuna_study
from pipeline.results.searches import SearchResult, TrialResult

MAX_PLOTTED = 6
MAX_KEY_PLOTS = 12
MIN_TRIALS_FOR_IMPORTANCE = 4
OBJECTIVE = "Objective (bit/s/Hz)"

_LOOKS: dict[str, dict[str, Any]] = {
    "complete": {"marker": "o", "color": "black"},
    "pruned": {"marker": "x", "color": "0.55"},
    "diverged": {"marker": "v", "color": "0.3"},
    "failed": {"marker": "s", "color": "0.3"},
    "winner": {"marker": "*", "color": "#d55e00", "markersize": 10},
}


def search_section(searches: list[SearchResult]) -> Section:
    """Return each search's history, its objective against each key, its front, its winner and all its trials."""
    plots = []
    key_plots: list[Plot] = []
    for number, search in enumerate(searches[:MAX_PLOTTED], 1):
        if not search.winner or search.all_equal:
            continue
        plots.append(Plot(f"search {number}", f"Search in {search.name}.", _history(search)))
        if search.settings.cost:
            plots.append(Plot(f"pareto {number}", f"Rate against cost in {search.name}.", _front(search)))
        keys = dict.fromkeys(key for trial in search.trials for key in trial.settings)
        for key in list(keys)[: MAX_KEY_PLOTS - len(key_plots)]:
            caption = f"{key} in {search.name}. Dotted lines are the ends of a range."
            key_plots.append(Plot(f"search {number} {key}", caption, _against_key(search, key)))
    tables = [
        Table("search", ["cell", "trials", "complete", "best trial", "its settings"], list(map(_winner_row, searches))),
        _front_table([search for search in searches if search.settings.cost]),
        Table("importance", ["cell", "key", "importance"], [row for search in searches for row in _importance(search)]),
        _trials_table(searches),
    ]
    return Section(
        "Search",
        "The objective is on validation data, with one seed. A pruned trial has that of the epoch where it stopped. "
        "Importance is Optuna's PED-ANOVA over the complete trials and the keys that all of them use, "
        f"given where there are at least {MIN_TRIALS_FOR_IMPORTANCE}; with few it is a hint only.",
        plots + key_plots,
        tables,
    )


def _winner_row(search: SearchResult) -> tuple[Any, ...]:
    counts = (search.name, len(search.trials), len(search.ranked))
    if search.winner is None:
        return (*counts, None, "none: no trial completed")
    if search.all_equal:
        return (*counts, None, "none: every complete trial gave the same rate")
    return (*counts, search.winner.entry.trial, settings_label(search.winner.settings))


def _importance(search: SearchResult) -> list[tuple[str, str, float]]:
    complete = search.ranked
    if len(complete) < MIN_TRIALS_FOR_IMPORTANCE or search.all_equal:
        return []
    shared_keys = [key for key in complete[0].settings if all(key in trial.settings for trial in complete)]
    if not shared_keys:
        return []
    # The evaluator takes a target as something to minimise.
    target = (lambda trial: -trial.values[0]) if search.settings.cost else None
    with warnings.catch_warnings(action="ignore"):
        shares = optuna.importance.get_param_importances(optuna_study(search), params=shared_keys, target=target)
    return [(search.name, key, float(share)) for key, share in shares.items()]


def _front_table(searches: list[SearchResult]) -> Table:
    keys = _keys(searches)
    rows = []
    for search in searches:
        for trial in search.front:
            record = trial.record
            outcome = (trial.objective, record.flops, record.parameters)
            rows.append((search.name, trial.entry.trial, *outcome, *map(trial.entry.tuned.get, keys), record.output))
    return Table("pareto", ["cell", "trial", "objective", "flops", "parameters", *keys, "model"], rows)


def _trials_table(searches: list[SearchResult]) -> Table:
    keys = _keys(searches)
    rows = []
    for search in searches:
        for trial in search.trials:
            record = trial.record
            epochs = record.history[-1].epoch if record.history else 0
            outcome = (record.status, trial.objective, epochs, record.duration)
            rows.append((search.name, trial.entry.trial, *outcome, *map(trial.entry.tuned.get, keys)))
    return Table("trials", ["cell", "trial", "status", "objective", "epochs", "seconds", *keys], rows)


def _keys(searches: list[SearchResult]) -> list[str]:
    return list(dict.fromkeys(key for search in searches for key in search.settings.space))


def _history(search: SearchResult) -> Figure:
    axes = new_axes("Trial", OBJECTIVE)
    numbers, values = np.array(sorted((trial.entry.trial, trial.objective) for trial in search.ranked)).T
    (line,) = axes.step(numbers, np.maximum.accumulate(values), where="post", color="0.5")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    handles = _scatter(axes, search, [(trial.entry.trial, trial) for trial in search.trials])
    return with_legend(axes, {"best so far": line} | handles)


def _against_key(search: SearchResult, key: str) -> Figure:
    axes = new_axes(axis_title(key), OBJECTIVE)
    trials = [trial for trial in search.trials if key in trial.settings]
    dimension = search.settings.space[key]
    ends = [] if dimension.values else [dimension.min, dimension.max]
    places = place_values(axes, key, [*(trial.settings[key] for trial in trials), *ends], log=dimension.log)
    handles = _scatter(axes, search, list(zip(places, trials, strict=False)))
    height = axes.get_xaxis_transform()
    axes.vlines(places[len(trials) :], 0, 1, transform=height, color="0.6", linestyle=":", linewidth=0.8)
    return with_legend(axes, handles)


def _front(search: SearchResult) -> Figure:
    axes = new_axes(COST_TITLES[str(search.settings.cost)], OBJECTIVE)
    costs, values = np.array([(search.cost(trial), trial.objective) for trial in search.front]).T
    (line,) = axes.step(costs, values, where="post", color="#0072b2")
    handles = _scatter(axes, search, [(search.cost(trial), trial) for trial in search.trials])
    if costs[0] > 0:
        log_counts(axes)
    return with_legend(axes, {"Pareto front": line} | handles)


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
        rated = status not in ("diverged", "failed")
        heights = [(trial.objective or 0) if rated else 0 for _, trial in members]
        place = axes.transData if rated else axes.get_xaxis_transform()
        (handles[status],) = axes.plot(
            [x for x, _ in members], heights, linestyle="none", transform=place, clip_on=False, **look
        )
    return handles
