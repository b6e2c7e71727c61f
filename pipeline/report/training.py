"""How the trainings and the searches went."""

import warnings
from collections.abc import Mapping

import numpy as np
import optuna
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pipeline.common.text import show_settings
from pipeline.report.elements import Plot, Section, Table, new_axes, series_style, with_legend
from pipeline.results.optuna_export import optuna_studies
from pipeline.results.statistics import Point
from pipeline.storage.records import Manifest, Record

MAX_CURVES = 8
MAX_PLOTS = 6
MIN_TRIALS_FOR_IMPORTANCE = 4


def convergence_section(points: list[Point], records: Mapping[str, Record]) -> Section:
    """Return the validation curve of each model's first repeat."""
    trainings = {point.model: records.get(point.entry.model or "") for point in points}
    curves = [(label, record.history) for label, record in trainings.items() if record and len(record.history) > 1]
    plots: list[Plot] = []
    for start in range(0, len(curves), MAX_CURVES)[:MAX_PLOTS]:
        axes, handles = new_axes("Epoch", "Validation sum rate (bit/s/Hz)"), {}
        for index, (label, history) in enumerate(curves[start : start + MAX_CURVES]):
            epochs, rates, errors = np.array(
                [(item.epoch, item.validation, item.validation_ci95) for item in history]
            ).T
            style = series_style(index)
            (handles[label],) = axes.plot(epochs, rates, markevery=max(1, len(epochs) // 10), **style)
            axes.fill_between(epochs, rates - errors, rates + errors, color=style["color"], alpha=0.12, linewidth=0)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        plots.append(
            Plot(
                f"convergence {len(plots) + 1}",
                "Bands are 95% intervals.",
                with_legend(axes, list(handles.values()), list(handles)),
            )
        )
    return Section("Convergence", "The first repeat of each model, on validation data like its training data.", plots)


def search_section(manifest: Manifest, records: Mapping[str, Record]) -> Section:
    """Return each search's history, its best settings and the importance of its keys."""
    plots, best, importances = [], [], []
    for number, study in enumerate(optuna_studies(manifest, records), 1):
        complete = study.get_trials(states=[optuna.trial.TrialState.COMPLETE])
        if not complete:
            continue
        if number <= MAX_PLOTS:
            plots.append(Plot(f"search {number}", f"Search in {study.study_name}.", _history(study)))
        winner = study.best_trial
        best.append(
            (
                study.study_name,
                len(study.trials),
                len(complete),
                winner.user_attrs["trial"],
                show_settings(winner.params),
            )
        )
        if len(complete) >= MIN_TRIALS_FOR_IMPORTANCE:
            with warnings.catch_warnings(action="ignore"):
                shares = optuna.importance.get_param_importances(study)
            importances += [(study.study_name, key, float(share)) for key, share in shares.items()]
    tables = [
        Table("search", ["cell", "trials", "complete", "best trial", "its settings"], best),
        Table("importance", ["cell", "key", "importance"], importances),
    ]
    return Section(
        "Search",
        "The objective is on validation data. Importance is Optuna's PED-ANOVA over the complete trials, "
        f"given where there are at least {MIN_TRIALS_FOR_IMPORTANCE}; with few it is a hint only.",
        plots,
        [table for table in tables if table.rows],
    )


def _history(study: optuna.Study) -> Figure:
    axes, handles = new_axes("Trial", "Objective (bit/s/Hz)"), {}
    by_status: dict[str, list[tuple[int, float | None]]] = {}
    for trial in study.trials:
        by_status.setdefault(trial.user_attrs["status"], []).append((trial.user_attrs["trial"], trial.value))
    numbers, values = np.array(by_status["complete"]).T
    (handles["best so far"],) = axes.step(numbers, np.maximum.accumulate(values), where="post", color="0.5")
    for status, marker in (("complete", "o"), ("pruned", "x"), ("diverged", "v"), ("failed", "s")):
        if trials := by_status.get(status):
            # Trials without a value sit on the horizontal axis.
            place = axes.get_xaxis_transform() if trials[0][1] is None else axes.transData
            x, y = zip(*((number, value or 0) for number, value in trials), strict=True)
            (handles[status],) = axes.plot(x, y, marker, color="black", transform=place, clip_on=False)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return with_legend(axes, list(handles.values()), list(handles))
