"""This module rebuilds the searches of a study as Optuna studies, from the records."""

import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from pipeline.results.searches import SearchResult, TrialResult, searches_of
from pipeline.results.table import as_cell
from pipeline.storage.manifest import Manifest
from pipeline.storage.records import Record
from pipeline.storage.stored import StoredDimension

optuna.logging.set_verbosity(optuna.logging.ERROR)

_STATES = {"complete": TrialState.COMPLETE, "pruned": TrialState.PRUNED}
"""Diverged and failed trials are FAIL; the user attribute `status` says which."""


def _distribution(dimension: StoredDimension, example: Any) -> BaseDistribution:
    """Return the distribution of a searched key. An `example` of its values tells integers from floats."""
    if dimension.min is None or dimension.max is None:
        return CategoricalDistribution([as_cell(value) for value in dimension.values or ()])
    if isinstance(example, int):
        return IntDistribution(int(dimension.min), int(dimension.max), dimension.log, int(dimension.step or 1))
    return FloatDistribution(dimension.min, dimension.max, dimension.log, dimension.step)


def _point(trial: TrialResult, search: SearchResult) -> dict[str, Any]:
    """Return a trial's `params` and `distributions`, of the keys that had an effect on it."""
    space = search.settings.space
    return {
        "params": {key: as_cell(value) for key, value in trial.settings.items()},
        "distributions": {key: _distribution(space[key], value) for key, value in trial.settings.items()},
    }


def _trial(trial: TrialResult, search: SearchResult) -> FrozenTrial:
    record = trial.record
    state = _STATES.get(record.status, TrialState.FAIL)
    values = None
    if state != TrialState.FAIL and trial.objective is not None:
        values = [trial.objective, search.cost(trial)] if search.settings.cost else [trial.objective]
    history = trial.with_objective.history
    objectives_by_epoch = {epoch.epoch: epoch.objective for epoch in history if epoch.objective is not None}
    return optuna.trial.create_trial(
        state=state,
        values=values,
        **_point(trial, search),
        intermediate_values=objectives_by_epoch,
        user_attrs={"status": record.status, "error": record.error, "key": record.key, "trial": trial.entry.trial},
    )


def _study(search: SearchResult, storage: Any) -> optuna.Study:
    """Return an Optuna study with the ended trials of a search."""
    directions = [StudyDirection.MAXIMIZE]
    if search.settings.cost:
        directions.append(StudyDirection.MINIMIZE)
    study = optuna.create_study(storage=storage, study_name=search.name, directions=directions)
    study.add_trials(_trial(trial, search) for trial in search.trials)
    return study


def study_of_objectives(search: SearchResult, objectives: Iterable[tuple[TrialResult, float]]) -> optuna.Study:
    """Return an Optuna study in which each of the given trials is complete, with the objective beside it."""
    study = optuna.create_study(direction=StudyDirection.MAXIMIZE)
    for trial, objective in objectives:
        study.add_trial(optuna.trial.create_trial(value=objective, **_point(trial, search)))
    return study


def optuna_studies(manifest: Manifest, records: Mapping[str, Record], storage: Any = None) -> list[optuna.Study]:
    """Return an Optuna study for each search that has an ended trial."""
    return [_study(search, storage) for search in searches_of(manifest, records)]


def optuna_database(manifest: Manifest, records: Mapping[str, Record]) -> bytes:
    """Return `optuna_studies` as a SQLite file."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "optuna.db")
        storage = optuna.storages.RDBStorage(f"sqlite:///{path}")
        optuna_studies(manifest, records, storage)
        storage.engine.dispose()
        return path.read_bytes()
