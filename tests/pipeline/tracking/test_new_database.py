import contextlib
import os
import sqlite3

from mlflow import MlflowClient
from mlflow.store.db.utils import _initialize_tables, create_sqlalchemy_engine

from pipeline.tracking.new_database import SCHEMA, create_tables


def dump(path):
    with contextlib.closing(sqlite3.connect(path)) as connection:
        return list(connection.iterdump())


def in_any_order(statements):
    """A migration that rebuilds a table lists its constraints in the order of a set."""
    return sorted(sorted(line.strip(", \t") for line in statement.splitlines()) for statement in statements)


def test_a_new_database_is_the_one_that_mlflows_migrations_make(tmp_path):
    _initialize_tables(create_sqlalchemy_engine(f"sqlite:///{tmp_path}/migrated.db"))
    migrated = dump(tmp_path / "migrated.db")
    if os.environ.get("HBF_RECORD"):
        SCHEMA.write_text("".join(f"{statement}\n" for statement in migrated))
    create_tables(f"sqlite:///{tmp_path}/ours.db")
    assert in_any_order(dump(tmp_path / "ours.db")) == in_any_order(migrated)
    assert MlflowClient(f"sqlite:///{tmp_path}/ours.db").get_experiment("0").name == "Default"


def test_an_mlflow_with_later_migrations_makes_its_own_tables(tmp_path, monkeypatch):
    monkeypatch.setattr("pipeline.tracking.new_database._get_latest_schema_revision", lambda: "a later one")
    create_tables(f"sqlite:///{tmp_path}/mlflow.db")
    assert not any("CREATE" in statement for statement in dump(tmp_path / "mlflow.db"))
