"""Keeping the artifacts of a folder's own mlflow.db inside that folder.

The database says where each run's files are, and MLflow reads, writes and deletes wherever that is. A database that
the user names with --tracking-uri is trusted to say so. One that was merely found in a folder is not.
"""

import contextlib
import os
import re
import shlex
import sqlite3
from pathlib import Path
from typing import Any

from mlflow import MlflowClient

from pipeline.storage.errors import OutsideError
from pipeline.storage.store import Store
from pipeline.storage.workspace import FoundDatabase
from pipeline.tracking.relocation import ARTIFACTS, database_path

_PLAIN_NAME = re.compile(rf"{ARTIFACTS}(/[0-9A-Za-z_-]+)*")
"""It has no dots, and nothing that MLflow would decode as part of a URL."""
_ALL_LOCATIONS = "SELECT artifact_uri FROM runs UNION SELECT artifact_location FROM logged_models"


def folder_of(uri: FoundDatabase) -> Store:
    """Return the folder that holds the database."""
    database = database_path(uri)
    assert database is not None
    return Store(str(database.parent))


class ConfinedClient(MlflowClient):
    """Raises OutsideError for an experiment, a run or a model whose artifacts are not beside the database."""

    def __init__(self, uri: FoundDatabase) -> None:
        super().__init__(str(uri))
        self._found = uri

    def get_experiment(self, experiment_id: str) -> Any:
        experiment = super().get_experiment(experiment_id)
        _name_within(self._found, experiment.artifact_location)
        return experiment

    def get_run(self, run_id: str) -> Any:
        run = super().get_run(run_id)
        self.check_files(run.info.artifact_uri)
        return run

    def check_files(self, location: str) -> None:
        """Raise OutsideError unless all the artifacts at `location` are beside the database."""
        _check_files(self._found, location)


def check_all_artifacts(uri: str) -> None:
    """Raise OutsideError if MLflow's UI could serve a file from outside the folder of a found database."""
    if isinstance(uri, FoundDatabase):
        with contextlib.closing(sqlite3.connect(str(database_path(uri)), timeout=20)) as connection:
            for (location,) in connection.execute(_ALL_LOCATIONS).fetchall():
                _check_files(uri, location)


def _name_within(uri: FoundDatabase, location: object) -> str:
    """Return the name of an artifact location within the database's folder."""
    folder = folder_of(uri)
    name = str(location).removeprefix(f"{folder.uri}/")
    if name == location or not _PLAIN_NAME.fullmatch(name):
        raise OutsideError(
            f"{folder.uri}/mlflow.db keeps artifacts in {location!r}, outside {folder.uri}/{ARTIFACTS}. "
            f"If you trust it, name it: --tracking-uri {shlex.quote(uri)}"
        )
    folder.path(name)
    return name


def _check_files(uri: FoundDatabase, location: object) -> None:
    """MLflow follows links, so look at all that is there."""
    folder = folder_of(uri)
    for parent, folders, files in os.walk(folder.path(_name_within(uri, location))):
        for name in (*folders, *files):
            path = Path(parent, name)
            if path.is_symlink() or not (path.is_dir() or path.is_file()):
                raise OutsideError(
                    f"{path} is a symbolic link or a special file, which MLflow must not open. Remove it."
                )
