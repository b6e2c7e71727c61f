"""Opening an MLflow tracking store."""

import contextlib
import re
from pathlib import Path

import filelock
from mlflow import MlflowClient
from mlflow.store.artifact.artifact_repo import ArtifactRepository
from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

from hbf.errors import InputError
from pipeline.storage.errors import OutsideError
from pipeline.storage.store import Store
from pipeline.storage.workspace import FoundDatabase
from pipeline.tracking.confinement import ConfinedClient
from pipeline.tracking.foreign import ForeignDatabaseError, check_schema
from pipeline.tracking.relocation import database_path, follow_move


def without_password(text: str) -> str:
    """Return `text` with the password of any URI in it hidden."""
    return re.sub(r"(://[^:/@\s]*):[^/\s]*@", r"\1:***@", text)


def describe_error(error: Exception) -> str:
    """Return an error of MLflow in short, without the web page that a server may have sent with it."""
    text, *page = re.split(r"(?:Response body: ')?<(?:!doctype|html)", str(error), maxsplit=1, flags=re.IGNORECASE)
    hint = " Models need a server of MLflow 3." if page and "logged-models" in text else ""
    return f"{text.strip():.300}{hint}"


def check_reachable(uri: str) -> MlflowClient:
    """Return a client that has answered a real request; `/health` answers even when the API refuses."""
    try:
        with _first_use_locked(uri):
            check_schema(uri)
            client = ConfinedClient(uri) if isinstance(uri, FoundDatabase) else MlflowClient(uri)
            client.search_experiments(max_results=1)
            follow_move(uri)
    except OutsideError:
        raise
    except Exception as error:
        advice = "Check --tracking-uri and that the server is up."
        if isinstance(error, ForeignDatabaseError):
            advice = "Name another with --tracking-uri, or unset MLFLOW_TRACKING_URI if that is set."
        elif "403" in str(error) or "Host header" in str(error):
            advice = "Start the MLflow server with this HOST:PORT in --allowed-hosts."
        raise InputError(without_password(f"cannot use MLflow at {uri}: {describe_error(error)}\n{advice}")) from error
    return client


def _first_use_locked(uri: str) -> contextlib.AbstractContextManager[object]:
    """Return the lock of a SQLite database. MLflow creates its tables without one, and two first uses would collide."""
    database = database_path(uri)
    if database is None:
        return contextlib.nullcontext()
    lock = Path(Store.at(database.parent).path(f".{database.name}.lock"))
    if database.exists() and not lock.exists():
        check_schema(uri)  # before a lock is left beside a database that is refused
    database.parent.mkdir(parents=True, exist_ok=True)
    return filelock.FileLock(lock)


def open_existing(uri: str) -> MlflowClient:
    """Return a client for reading, without creating a database as a side effect."""
    if (database := database_path(uri)) and not database.exists():
        raise InputError(f"there is no MLflow database at {database}; give --tracking-uri")
    return check_reachable(uri)


def artifacts_at(client: MlflowClient, location: str) -> ArtifactRepository:
    """Return the artifacts of a run or a model. The client's own calls keep to its place from before a move."""
    if isinstance(client, ConfinedClient):
        client.check_files(location)
    return get_artifact_repository(location, tracking_uri=client.tracking_uri)
