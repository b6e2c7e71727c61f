"""The searches of a study as Optuna studies, derived from the records."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.trial import TrialState

from pipeline.common.text import show, show_settings
from pipeline.storage.records import Entry, Manifest, Record

optuna.logging.set_verbosity(optuna.logging.ERROR)

_STATES = {"complete": TrialState.COMPLETE, "pruned": TrialState.PRUNED}
"""Diverged and failed trials are FAIL; the user attribute `status` says which."""


def _choice(value: Any) -> Any:
    return show(value) if isinstance(value, dict | list) else value


def _distribution(dimension: Mapping[str, Any], example: Any) -> BaseDistribution:
    if dimension["values"]:
        return CategoricalDistribution([_choice(value) for value in dimension["values"]])
    if isinstance(example, int):
        return IntDistribution(
            int(dimension["min"]), int(dimension["max"]), dimension["log"], int(dimension["step"] or 1)
        )
    return FloatDistribution(dimension["min"], dimension["max"], dimension["log"], dimension["step"])


def optuna_studies(manifest: Manifest, records: Mapping[str, Record], storage: Any = None) -> list[optuna.Study]:
    """Return a study for each cell that has an ended trial, named by the cell."""
    cells: dict[str, list[Entry]] = {}
    for entry in manifest.entries:
        if entry.trial is not None and entry.key in records:
            cells.setdefault(show_settings(entry.axes) or manifest.study["name"], []).append(entry)
    studies = []
    for name, entries in cells.items():
        space = {
            key: _distribution(item, entries[0].tuned[key]) for key, item in manifest.study["search"]["space"].items()
        }
        studies.append(optuna.create_study(storage=storage, study_name=name, direction="maximize"))
        for entry in entries:
            record = records[entry.key]
            state = _STATES.get(record.status, TrialState.FAIL)
            trial = optuna.trial.create_trial(
                state=state,
                value=None if state == TrialState.FAIL else record.objective,
                params={key: _choice(value) for key, value in entry.tuned.items()},
                distributions=space,
                intermediate_values={
                    item.epoch: item.objective for item in record.history if item.objective is not None
                },
                user_attrs={"status": record.status, "error": record.error, "key": record.key, "trial": entry.trial},
            )
            studies[-1].add_trial(trial)
    return studies


def optuna_database(manifest: Manifest, records: Mapping[str, Record]) -> bytes:
    """Return `optuna_studies` as a SQLite file."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "optuna.db")
        storage = optuna.storages.RDBStorage(f"sqlite:///{path}")
        optuna_studies(manifest, records, storage)
        storage.engine.dispose()
        return path.read_bytes()
