"""Trained networks as MLflow models. Those of versions 0.1 and 0.2 name this module, and call its `_load_pyfunc`."""

import tempfile
from pathlib import Path
from typing import Any

from mlflow.entities import LoggedModelOutput
from mlflow.exceptions import MlflowException

import hbf
from pipeline.tracking.connection import artifacts_at, open_existing
from pipeline.tracking.hbf_loader import _load_pyfunc as _load_pyfunc
from pipeline.tracking.model_files import MODEL_FILE, write_model_files
from pipeline.tracking.names import model_name_in_mlflow


def log_model(client: Any, run_id: str, location: str, content: bytes) -> None:
    """Store a model file at `runs:/RUN_ID/model`. The run has its artifacts at `location`."""
    with tempfile.TemporaryDirectory() as folder:
        write_model_files(Path(folder), content, run_id=run_id, artifact_path="model")
        artifacts_at(client, location).log_artifacts(folder, "model")


def create_logged_model(client: Any, experiment_id: str, run_id: str, run_name: str, params: dict[str, str]) -> str:
    """Return the id of a new LoggedModel, which has the name and the parameters of its run but no files yet."""
    model = client.create_logged_model(experiment_id, model_name_in_mlflow(run_name), run_id, params=params)
    client.log_outputs(run_id, [LoggedModelOutput(model.model_id, step=0)])
    return str(model.model_id)


def upload_logged_model(client: Any, model_id: str, content: bytes) -> None:
    """Give a LoggedModel its files."""
    model = client.get_logged_model(model_id)
    with tempfile.TemporaryDirectory() as folder:
        write_model_files(Path(folder), content, run_id=model.source_run_id, model_id=model_id)
        artifacts_at(client, model.artifact_location).log_artifacts(folder)
    client.finalize_logged_model(model_id, "READY")


def download_model(uri: str, tracking_uri: str, folder: str) -> str:
    """Copy the model file of `runs:/RUN_ID/model` into `folder`, and return its path."""
    client = open_existing(tracking_uri)
    try:
        run = client.get_run(uri.removeprefix("runs:/").partition("/")[0])
        return artifacts_at(client, run.info.artifact_uri).download_artifacts(f"model/{MODEL_FILE}", folder)
    except MlflowException as error:
        raise hbf.InputError(f"cannot fetch {uri}: {error.message}") from error
