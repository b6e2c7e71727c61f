"""Makes mlflow2.db.xz, a database as a lab's older MLflow leaves it. Run it in an environment of its own:

python -m venv old && old/bin/pip install mlflow==2.22.5 'sqlalchemy<2.1' 'setuptools<80'
old/bin/python tests/pipeline/tracking/make_mlflow2.py
"""

import lzma
import os
import tempfile
from pathlib import Path

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"

import mlflow
from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

assert mlflow.__version__.startswith("2.22.")
with tempfile.TemporaryDirectory() as folder:
    uri = f"sqlite:///{folder}/mlflow.db"
    SqlAlchemyStore(uri, "s3://lab/artifacts")  # or the experiment Default would name a folder of this machine
    client = mlflow.MlflowClient(uri)
    run = client.create_run(client.create_experiment("thesis", "s3://lab/artifacts/thesis"), run_name="first")
    client.log_param(run.info.run_id, "learning_rate", 0.001)
    client.log_metric(run.info.run_id, "loss", 0.25)
    client.set_terminated(run.info.run_id)
    Path(__file__).with_name("mlflow2.db.xz").write_bytes(lzma.compress(Path(folder, "mlflow.db").read_bytes()))
