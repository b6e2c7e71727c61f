"""Refusing a database that MLflow would change merely by opening it.

MLflow adds its tables to any database that lacks some, and migrates that of an older MLflow, which then cannot open it.
"""

import sqlalchemy
from mlflow import __version__ as mlflow_version
from mlflow.store.db.db_types import DATABASE_ENGINES
from mlflow.store.db.utils import _get_latest_schema_revision, create_sqlalchemy_engine
from mlflow.utils.uri import get_uri_scheme

from hbf.errors import InputError

_FIRST_TABLES = {"experiments", "runs", "metrics", "params"}
"""Every version of MLflow has these."""


class ForeignDatabaseError(InputError):
    """A database belongs to another version of MLflow, or to another program."""


def check_schema(uri: str) -> None:
    """Raise if `uri` names a database that has tables, but not those of the installed MLflow. This only reads."""
    if get_uri_scheme(uri) not in DATABASE_ENGINES:
        return
    engine = create_sqlalchemy_engine(uri)
    try:
        with engine.connect() as connection:
            maker = _other_maker(connection)
    finally:
        engine.dispose()
    if maker:
        raise ForeignDatabaseError(f"it was made by {maker}, and is left as it is, since using it would change it.")


def _other_maker(connection: sqlalchemy.Connection) -> str | None:
    """Return what made the database, or None if it is empty or the installed MLflow's."""
    tables = set(sqlalchemy.inspect(connection).get_table_names())
    if not tables >= _FIRST_TABLES:
        return "another program than MLflow" if tables else None
    # MLflow adds the experiment Default last, so without any its first use was cut short.
    if not connection.scalar(sqlalchemy.text("SELECT count(*) FROM experiments")):
        return None
    revision = "alembic_version" in tables and connection.scalar(sqlalchemy.text("SELECT * FROM alembic_version"))
    return None if revision == _get_latest_schema_revision() else f"another version of MLflow than {mlflow_version}"
