"""Usage: outcome.py FOLDER TRACKING_URI. Prints, as JSON, all that must not depend on where or how a study ran."""

import io
import json
import sys

import pyarrow.parquet as pq
from mlflow import MlflowClient

from hbf.networks.model_file import read_model
from pipeline.common.text import digest, file_digest
from pipeline.storage.folder import Folder
from pipeline.storage.store import Store


def output_of(record, store):
    content = store.read(record.output)
    if record.job.kind == "score":
        return file_digest(content)
    # Not the file's bytes, which hold the path of the plug-in.
    return digest({name: value.tolist() for name, value in read_model(content, record.output)["weights"].items()})


def outcome(store, tracking_uri):
    manifest, records = Folder(store).contents()
    jobs = {}
    for key, record in records.items():
        curve = [(epoch.loss, epoch.validation) for epoch in record.history]
        jobs[key] = [record.status, curve, output_of(record, store)]
    table = pq.read_table(io.BytesIO(store.read("results.parquet"))).drop_columns("run_id")
    ours = f"tags.`hbf.study` = '{manifest.id}'"
    runs = MlflowClient(tracking_uri).search_runs([manifest.experiment_id], ours)
    return {
        "jobs": jobs,
        "results": sorted(table.to_pylist(), key=lambda row: row["rates"]),
        "checkpoints": (store / "checkpoints").names(),
        "figures": (store / "figures").names(),
        "runs": sorted([run.info.run_name, run.info.status, "model" in run.data.tags] for run in runs),
    }


if __name__ == "__main__":
    print(json.dumps(outcome(Store.at(sys.argv[1]), sys.argv[2])))
