"""Giving an empty SQLite database MLflow's tables in one transaction, where MLflow takes seconds for its migrations."""

import contextlib
from pathlib import Path

from mlflow.store.db.utils import _get_latest_schema_revision, create_sqlalchemy_engine

SCHEMA = Path(__file__).with_name("new_database.sql")
"""SQLite's dump of what those migrations leave. `HBF_RECORD=1 pytest tests/pipeline/tracking` renews it."""


def create_tables(uri: str) -> None:
    """Fill the database if it is empty. An MLflow with later migrations than the dump is left to do that itself."""
    engine = create_sqlalchemy_engine(uri)
    with contextlib.closing(engine.raw_connection()) as connection:
        if not connection.execute("SELECT name FROM sqlite_master").fetchall():
            script = SCHEMA.read_text(encoding="utf-8")
            if f"'{_get_latest_schema_revision()}'" in script:
                connection.executescript(script)
    engine.dispose()
