"""Where in MLflow a study's runs belong, after its folder was moved or copied or its experiment renamed."""

import contextlib
from typing import NamedTuple

from mlflow import MlflowClient
from mlflow.entities import Run, ViewType
from mlflow.exceptions import MlflowException

from hbf.errors import HbfError, InputError
from pipeline.storage.folder import Folder
from pipeline.storage.manifest import Manifest
from pipeline.storage.store import Store
from pipeline.storage.stored import StoredStudy
from pipeline.storage.workspace import FoundDatabase
from pipeline.tracking.confinement import folder_of
from pipeline.tracking.connection import check_reachable, without_password
from pipeline.tracking.relocation import ARTIFACTS, database_path

STUDY_TAG = "hbf.study"
KEY_TAG = "hbf.key"
FOLDER_TAG = "hbf.folder"


class Home(NamedTuple):
    experiment_id: str
    study_id: str | None
    """None if the folder needs a new one: it is new, or a copy of a folder that uses the same MLflow."""


def find_home(uri: str, study: StoredStudy, earlier: Manifest | None, store: Store) -> Home:
    """Return the study's experiment, which is created if need be. `earlier` is the manifest in `store`."""
    client = check_reachable(uri)
    name = study.experiment_name
    try:
        experiment_id = _renamed_experiment(client, earlier, name) or _open_experiment(client, name, uri, store)
        if client.get_experiment(experiment_id).lifecycle_stage != "active":
            _restore(client, experiment_id, name)
        if earlier is None:
            return Home(experiment_id, None)
        found = client.search_runs([experiment_id], f"tags.`{KEY_TAG}` = '{earlier.id}'", max_results=1)
    except MlflowException as error:
        raise refused_experiment(name, error) from error
    return Home(experiment_id, None if found and _is_of_another_folder(found[0], store, uri) else earlier.id)


def refused_experiment(name: str, error: MlflowException) -> InputError:
    """Return the error for an experiment that this user cannot write to."""
    return InputError(
        without_password(f"MLflow refuses the experiment '{name}': {error.message:.300}\n")
        + "It may be another user's, or the server may want a path. Choose one with --set experiment=NAME."
    )


def _restore(client: MlflowClient, experiment_id: str, name: str) -> None:
    """Bring back a deleted experiment, and so all its runs, if it is that of a study."""
    if not client.search_runs([experiment_id], f"tags.`{STUDY_TAG}` != ''", ViewType.ALL, max_results=1):
        raise InputError(
            f"MLflow has a deleted experiment '{name}' that no study made. Choose another with --set experiment=NAME."
        )
    client.restore_experiment(experiment_id)


def _renamed_experiment(client: MlflowClient, earlier: Manifest | None, name: str) -> str | None:
    """Return the experiment of the earlier run, whatever it is called now, unless the study asks for another."""
    if earlier is None or earlier.study.experiment_name != name or earlier.id not in earlier.run_ids:
        return None
    try:
        return str(client.get_run(earlier.run_ids[earlier.id]).info.experiment_id)
    except MlflowException:  # this is another MLflow
        return None


def _open_experiment(client: MlflowClient, name: str, uri: str, store: Store) -> str:
    if experiment := client.get_experiment_by_name(name):
        return str(experiment.experiment_id)
    artifacts = None
    if not uri.startswith(("http", "databricks")):
        # Without a server, artifacts would go to ./mlruns in whatever folder the command ran.
        database = database_path(uri)
        artifacts = f"{database.parent if database else store.uri}/{ARTIFACTS}"
    # The tag opens the UI on training runs instead of on its GenAI pages.
    return str(client.create_experiment(name, artifacts, {"mlflow.experimentKind": "custom_model_development"}))


def _is_of_another_folder(run: Run, store: Store, uri: str) -> bool:
    """A folder that was moved has left none behind, and keeps its runs."""
    tags = run.data.tags
    other = Store(tags.get(FOLDER_TAG, store.uri))
    if other == store:
        return False
    with contextlib.suppress(HbfError):
        # Such a database serves the folders beside it, and in ./runs those on S3. It cannot send us anywhere else.
        if isinstance(uri, FoundDatabase) and (other.local or store.local):
            home = folder_of(uri)
            other = home / other.uri.removeprefix(f"{home.uri}/")
        manifest = Folder(other).manifest()
        return manifest is not None and manifest.id == tags.get(STUDY_TAG)
    return False
