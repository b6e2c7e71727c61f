"""The searches of a study as Optuna studies, derived from the records."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.trial import FrozenTrial, TrialState

from pipeline.common.text import show, show_settings
from pipeline.storage.records import Entry, Manifest, Record
from pipeline.storage.stored import StoredDimension

optuna.logging.set_verbosity(optuna.logging.ERROR)

_STATES = {"complete": TrialState.COMPLETE, "pruned": TrialState.PRUNED}
"""Diverged and failed trials are FAIL; the user attribute `status` says which."""


def _choice(value: Any) -> Any:
    return show(value) if isinstance(value, dict | list) else value


def _distribution(dimension: StoredDimension, example: Any) -> BaseDistribution:
    if dimension.min is None or dimension.max is None:
        return CategoricalDistribution([_choice(value) for value in dimension.values or ()])
    if isinstance(example, int):
        return IntDistribution(int(dimension.min), int(dimension.max), dimension.log, int(dimension.step or 1))
    return FloatDistribution(dimension.min, dimension.max, dimension.log, dimension.step)


def _trial(entry: Entry, record: Record, space: Mapping[str, StoredDimension]) -> FrozenTrial:
    """Its parameters are the keys that had an effect on it."""
    state = _STATES.get(record.status, TrialState.FAIL)
    tuned = {key: value for key, value in entry.tuned.items() if key not in entry.unused}
    return optuna.trial.create_trial(
        state=state,
        value=None if state == TrialState.FAIL else record.objective,
        params={key: _choice(value) for key, value in tuned.items()},
        distributions={key: _distribution(space[key], value) for key, value in tuned.items()},
        intermediate_values={epoch.epoch: epoch.objective for epoch in record.history if epoch.objective is not None},
        user_attrs={"status": record.status, "error": record.error, "key": record.key, "trial": entry.trial},
    )


def optuna_studies(manifest: Manifest, records: Mapping[str, Record], storage: Any = None) -> list[optuna.Study]:
    """Return a study for each cell that has an ended trial, named by the cell."""
    if manifest.study.search is None:
        return []
    cells: dict[str, list[Entry]] = {}
    for entry in manifest.entries:
        if entry.trial is not None and entry.key in records:
            # The values of a whole section in the grid include what a trial tuned there, so they do not name a cell.
            cell = entry.cell if manifest.format > 1 else entry.axes
            cells.setdefault(show_settings(cell) or manifest.study.name, []).append(entry)
    studies = []
    for name, entries in cells.items():
        study = optuna.create_study(storage=storage, study_name=name, direction="maximize")
        study.add_trials(_trial(entry, records[entry.key], manifest.study.search.space) for entry in entries)
        studies.append(study)
    return studies


def optuna_database(manifest: Manifest, records: Mapping[str, Record]) -> bytes:
    """Return `optuna_studies` as a SQLite file."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "optuna.db")
        storage = optuna.storages.RDBStorage(f"sqlite:///{path}")
        optuna_studies(manifest, records, storage)
        storage.engine.dispose()
        return path.read_bytes()
