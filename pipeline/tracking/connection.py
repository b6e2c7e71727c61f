"""Opening an MLflow tracking store."""

import contextlib
import re

import filelock
from mlflow import MlflowClient
from mlflow.store.artifact.artifact_repo import ArtifactRepository
from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

from hbf.errors import InputError
from pipeline.storage.errors import OutsideError
from pipeline.storage.store import Store
from pipeline.storage.workspace import FoundDatabase
from pipeline.tracking.confinement import ConfinedClient
from pipeline.tracking.relocation import database_path, follow_move


def without_password(text: str) -> str:
    """Return `text` with the password of any URI in it hidden."""
    return re.sub(r"(://[^:/@\s]*):[^/\s]*@", r"\1:***@", text)


def check_reachable(uri: str) -> MlflowClient:
    """Return a client that has answered a real request; `/health` answers even when the API refuses."""
    try:
        with contextlib.ExitStack() as stack:
            if database := database_path(uri):
                # MLflow creates its tables without a lock, and two first uses would collide.
                database.parent.mkdir(parents=True, exist_ok=True)
                stack.enter_context(filelock.FileLock(Store.at(database.parent).path(f".{database.name}.lock")))
            client = ConfinedClient(uri) if isinstance(uri, FoundDatabase) else MlflowClient(uri)
            client.search_experiments(max_results=1)
            follow_move(uri)
    except OutsideError:
        raise
    except Exception as error:
        advice = "Check --tracking-uri and that the server is up."
        if "403" in str(error) or "Host header" in str(error):
            advice = "Start the MLflow server with this HOST:PORT in --allowed-hosts."
        raise InputError(without_password(f"cannot use MLflow at {uri}: {error!s:.300}\n{advice}")) from error
    return client


def open_existing(uri: str) -> MlflowClient:
    """Return a client for reading, without creating a database as a side effect."""
    if (database := database_path(uri)) and not database.exists():
        raise InputError(f"there is no MLflow database at {database}; give --tracking-uri")
    return check_reachable(uri)


def artifacts_of(client: MlflowClient, run_id: str) -> ArtifactRepository:
    """Return a run's artifacts. The client's own calls remember a run's place, even after its folder has moved."""
    return get_artifact_repository(client.get_run(run_id).info.artifact_uri, tracking_uri=client.tracking_uri)
