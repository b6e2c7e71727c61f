"""The MLflow model of a trained network. `mlflow.pyfunc.load_model` calls `_load_pyfunc` here."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from mlflow.entities import LoggedModelOutput
from mlflow.exceptions import MlflowException
from mlflow.models import Model, ModelSignature
from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository
from mlflow.types import Schema, TensorSpec

import hbf
from hbf.networks.model_file import read_model
from pipeline.results.precoders import precode_to_arrays
from pipeline.tracking.connection import artifacts_of, open_existing
from pipeline.tracking.names import model_name_in_mlflow

MODEL_FILE = "model.pt"


class Beamformer:
    """Precodes channels with a stored network."""

    def __init__(self, network: hbf.Network) -> None:
        self.network = network

    def get_raw_model(self) -> hbf.Network:
        """Return the `hbf.Network`."""
        return self.network

    def predict(self, model_input: np.ndarray, params: Any = None) -> dict[str, np.ndarray]:
        """Map complex `[S, K, N, M]` channels to `analog`, `digital` and each sample's `sum_rate`."""
        channels = hbf.DenseChannels(torch.tensor(model_input, dtype=torch.complex64))
        return precode_to_arrays(self.network, channels)[0]


def _load_pyfunc(path: str) -> Beamformer:
    # An MLflow model can run any code when it loads, so whoever loads it already trusts it.
    return Beamformer(hbf.load_model(path, trust_plugin=True))


def _write_model(folder: str, content: bytes, **description: Any) -> None:
    flavor = {"python_function": {"loader_module": __name__, "data": MODEL_FILE}}
    Model(flavors=flavor, **description).save(str(Path(folder, "MLmodel")))
    Path(folder, "requirements.txt").write_text(f"hbf-studies>={hbf.__version__}\n")
    Path(folder, MODEL_FILE).write_bytes(content)


def log_model(client: Any, run_id: str, content: bytes) -> None:
    """Store a model file at `runs:/RUN_ID/model`. It has no signature, with which MLflow would refuse complex128."""
    with tempfile.TemporaryDirectory() as folder:
        _write_model(folder, content, run_id=run_id, artifact_path="model")
        artifacts_of(client, run_id).log_artifacts(folder, "model")


def create_logged_model(client: Any, run_id: str) -> str:
    """Return the id of a new LoggedModel, which has the name and the parameters of its run but no files yet."""
    run = client.get_run(run_id)
    name = model_name_in_mlflow(run.info.run_name)
    model = client.create_logged_model(run.info.experiment_id, name, run_id, params=run.data.params)
    client.log_outputs(run_id, [LoggedModelOutput(model.model_id, step=0)])
    return str(model.model_id)


def upload_logged_model(client: Any, model_id: str, content: bytes) -> None:
    """Give a LoggedModel its model file and its signature."""
    model = client.get_logged_model(model_id)
    signature = _signature(hbf.System(**read_model(content, MODEL_FILE)["system"]))
    with tempfile.TemporaryDirectory() as folder:
        _write_model(folder, content, run_id=model.source_run_id, model_id=model_id, signature=signature)
        get_artifact_repository(model.artifact_location, tracking_uri=client.tracking_uri).log_artifacts(folder)
    client.finalize_logged_model(model_id, "READY")


def _signature(system: hbf.System) -> ModelSignature:
    users = system.users
    complex64 = np.dtype(np.complex64)
    outputs = [
        TensorSpec(complex64, (-1, system.antennas, users), "analog"),
        TensorSpec(complex64, (-1, system.subcarriers, users, users), "digital"),
        TensorSpec(np.dtype(np.float32), (-1,), "sum_rate"),
    ]
    channels = TensorSpec(complex64, (-1, users, system.subcarriers, system.antennas))
    return ModelSignature(Schema([channels]), Schema(outputs))


def download_model(uri: str, tracking_uri: str, folder: str) -> str:
    """Copy the model file of `runs:/RUN_ID/model` into `folder`, and return its path."""
    client = open_existing(tracking_uri)
    try:
        run_id = uri.removeprefix("runs:/").partition("/")[0]
        return artifacts_of(client, run_id).download_artifacts(f"model/{MODEL_FILE}", folder)
    except MlflowException as error:
        raise hbf.InputError(f"cannot fetch {uri}: {error.message}") from error
