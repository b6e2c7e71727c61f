"""Making a moved or copied mlflow.db point at the artifacts beside it.

MLflow stores absolute paths and has no call that changes them, so this edits its tables.
"""

import contextlib
import os
import sqlite3
from pathlib import Path

ARTIFACTS = "_artifacts"

_PATH_COLUMNS = (
    ("experiments", "artifact_location", "artifact_location = :artifacts"),
    ("runs", "artifact_uri", "instr(artifact_uri, :artifacts || '/') = 1"),
    ("logged_models", "artifact_location", "instr(artifact_location, :artifacts || '/') = 1"),
    ("tags", "value", "key = 'hbf.folder'"),
)
"""Table, column, and the rows that hold a path of ours there. Other people's experiments stay as they are."""

_OUR_LOCATIONS = """
    SELECT DISTINCT artifact_location FROM experiments
    WHERE experiment_id IN (SELECT experiment_id FROM runs JOIN tags USING (run_uuid) WHERE key = 'hbf.study')
"""


def database_path(uri: str) -> Path | None:
    """Return the file of a SQLite URI."""
    return Path(uri.removeprefix("sqlite:///")).resolve() if uri.startswith("sqlite:///") else None


def follow_move(uri: str) -> None:
    """If `uri` is a SQLite database, replace the folder in which it was made by the one that holds it now."""
    database = database_path(uri)
    if database is None or not os.access(database, os.W_OK):
        return
    here = database.parent
    with contextlib.closing(sqlite3.connect(database, timeout=20)) as connection, connection:
        for (location,) in connection.execute(_OUR_LOCATIONS).fetchall():
            artifacts = Path(location)
            if not artifacts.is_absolute() or artifacts.name != ARTIFACTS or artifacts.parent == here:
                continue
            only_the_database_moved = artifacts.is_dir() and not (here / ARTIFACTS).is_dir()
            if not only_the_database_moved:
                _replace_folder(connection, str(artifacts.parent), str(here))


def _replace_folder(connection: sqlite3.Connection, old: str, new: str) -> None:
    for table, column, rows in _PATH_COLUMNS:
        # A copy may lie inside its original, so paths that are already in the new folder stay.
        connection.execute(
            f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
            f"WHERE {rows} AND instr({column} || '/', :old || '/') = 1 "
            f"AND NOT (length(:new) > length(:old) AND instr({column} || '/', :new || '/') = 1)",
            {"old": old, "new": new, "artifacts": f"{old}/{ARTIFACTS}"},
        )
