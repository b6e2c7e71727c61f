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
from pipeline.results.summary import Result
from pipeline.storage.records import Manifest, Record

MAX_CURVES = 8
MAX_PLOTS = 6
MIN_TRIALS_FOR_IMPORTANCE = 4


def convergence_section(results: list[Result]) -> Section:
    """Return the validation curve of each model's first repeat."""
    trainings = {result.model: result.repeats[0].training for result in results}
    curves = [(label, record.history) for label, record in trainings.items() if record and len(record.history) > 1]
    plots: list[Plot] = []
    for start in range(0, len(curves), MAX_CURVES)[:MAX_PLOTS]:
        axes = new_axes("Epoch", "Validation sum rate (bit/s/Hz)")
        handles = {}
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
    plots = []
    best = []
    importances = []
    for number, study in enumerate(optuna_studies(manifest, records), 1):
        complete = study.get_trials(states=[optuna.trial.TrialState.COMPLETE])
        if not complete:
            continue
        counts = (study.study_name, len(study.trials), len(complete))
        if len(complete) > 1 and len({trial.value for trial in complete}) == 1:
            best.append((*counts, None, "none: every complete trial gave the same rate"))
            continue
        if number <= MAX_PLOTS:
            plots.append(Plot(f"search {number}", f"Search in {study.study_name}.", _history(study)))
        winner = study.best_trial
        best.append((*counts, winner.user_attrs["trial"], show_settings(winner.params)))
        shared_keys = [key for key in winner.params if all(key in trial.params for trial in complete)]
        if len(complete) >= MIN_TRIALS_FOR_IMPORTANCE and shared_keys:
            with warnings.catch_warnings(action="ignore"):
                shares = optuna.importance.get_param_importances(study, params=shared_keys)
            importances += [(study.study_name, key, float(share)) for key, share in shares.items()]
    tables = [
        Table("search", ["cell", "trials", "complete", "best trial", "its settings"], best),
        Table("importance", ["cell", "key", "importance"], importances),
    ]
    return Section(
        "Search",
        "The objective is on validation data. Importance is Optuna's PED-ANOVA over the complete trials and "
        "the keys that all of them use, "
        f"given where there are at least {MIN_TRIALS_FOR_IMPORTANCE}; with few it is a hint only.",
        plots,
        tables,
    )


def _history(study: optuna.Study) -> Figure:
    axes = new_axes("Trial", "Objective (bit/s/Hz)")
    handles = {}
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
