"""The MLflow model of a trained network. `mlflow.pyfunc.load_model` calls `_load_pyfunc` here."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from mlflow.exceptions import MlflowException
from mlflow.models import Model

import hbf
from pipeline.results.precoders import precode_to_arrays
from pipeline.tracking.connection import artifacts_of, open_existing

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


def log_model(client: Any, run_id: str, content: bytes) -> None:
    """Store a model file as the run's model, at `runs:/RUN_ID/model`."""
    with tempfile.TemporaryDirectory() as folder:
        flavor = {"python_function": {"loader_module": __name__, "data": MODEL_FILE}}
        Model(run_id=run_id, artifact_path="model", flavors=flavor).save(str(Path(folder, "MLmodel")))
        Path(folder, "requirements.txt").write_text(f"hbf-studies>={hbf.__version__}\n")
        Path(folder, MODEL_FILE).write_bytes(content)
        artifacts_of(client, run_id).log_artifacts(folder, "model")


def download_model(uri: str, tracking_uri: str, folder: str) -> str:
    """Copy the model file of `runs:/RUN_ID/model` into `folder`, and return its path."""
    client = open_existing(tracking_uri)
    try:
        run_id = uri.removeprefix("runs:/").partition("/")[0]
        return artifacts_of(client, run_id).download_artifacts(f"model/{MODEL_FILE}", folder)
    except MlflowException as error:
        raise hbf.InputError(f"cannot fetch {uri}: {error.message}") from error
