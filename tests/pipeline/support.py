"""Tiny studies, and ways to run them."""

import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import pyarrow.parquet as pq
import torch
from mlflow import MlflowClient

from pipeline.jobs.context import Context
from pipeline.jobs.execute import execute
from pipeline.jobs.specs import ShardJob
from pipeline.schedule.preview import preview
from pipeline.schedule.scheduler import Scheduler
from pipeline.storage.folder import Folder
from pipeline.storage.manifest import Manifest
from pipeline.storage.records import Record
from pipeline.storage.store import Store
from pipeline.study.load import load_study
from pipeline.study.warnings import study_warnings

ROOT = Path(__file__).parents[2]
PLUGINS = Path(__file__).with_name("plugins.py")
PATIENCE = 600
TINY = {
    "name": "tiny",
    "system": {"array": [2, 2], "subcarriers": 4, "pilots": 2, "feedback_bits": 6},
    "data": {"train": 64, "validation": 32, "test": 32, "calibration": 32},
    "network": {"name": "paper", "width": 0.02},
    "training": {"epochs": 2, "batch_size": 32, "precision": "fp32"},
}


def write_study(folder, **sections):
    path = Path(folder, "study.yaml")
    path.write_text(json.dumps(TINY | sections, indent=1))
    return path


def tiny_study(folder, **sections):
    return load_study(str(write_study(folder, **sections)))


def run_inline(study, out, force=()):
    """Run a study's jobs in this process, one at a time. Return the folder and the jobs that ran."""
    folder = Folder(Store.at(out))
    if force:
        for key in preview(study, folder, force).forced:
            folder.discard(key)
    scheduler = Scheduler(study, folder)
    scheduler.start()
    ran = work_inline(scheduler, Context(folder.store, folder.store / "_shards", torch.device("cpu")))
    manifest = Manifest(
        id="0",
        study=study.document(),
        shards="",
        tracking_uri="",
        warnings=study_warnings(study),
        planned=len(scheduler.statuses),
        entries=scheduler.entries,
    )
    folder.write("manifest", manifest)
    return folder, ran


def execute_here(run, *_):
    """Stand in for `Run._execute`, without Ray."""
    work_inline(run.scheduler, Context(run.workspace.out, run.workspace.shards, torch.device("cpu")))


@mock.patch("hbf.networks.metering.TIMING_SECONDS", 0)  # so that each test takes the fewest timings
def work_inline(scheduler, context):
    ran = []
    while not scheduler.finished:
        if not scheduler.queue.open:
            scheduler.propose()
        for job in scheduler.take_ready():
            ran += [] if isinstance(job, ShardJob) else [job]
            for record in execute(Record.model_validate_json(scheduler.begin(job).model_dump_json()), context):
                if scheduler.receive(Record.model_validate_json(record.model_dump_json())):
                    break
    return ran


def start(*arguments, prefix=(), **options):
    command = [*prefix, sys.executable, "-m", "pipeline", *map(str, arguments)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, start_new_session=True, **options
    )


def finish(process, code=0):
    try:
        output = process.communicate(timeout=PATIENCE)[0]
    finally:
        process.kill()
    assert process.returncode == code, output
    return output


def hbf_command(*arguments, code=0, **options):
    return finish(start(*arguments, **options), code)


def wait_for(condition, process=None):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert process is None or process.poll() is None, process.communicate()[0]
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.1)
    return result


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def serve(port, *command, **options):
    """Start a server in a process group of its own, and wait for its port."""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen(list(map(str, command)), start_new_session=True, **quiet, **options)
    wait_for(lambda: listening(port), process)
    return process


def stop(process):
    os.killpg(process.pid, 9)
    process.wait()


def serve_mlflow(port, backend, artifacts):
    command = [
        sys.executable,
        "-m",
        "mlflow",
        "server",
        "--backend-store-uri",
        backend,
        "--artifacts-destination",
        artifacts,
    ]
    environment = os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    return serve(port, *command, "--host", "127.0.0.1", "--port", port, "--workers", "1", env=environment)


def results(out):
    return pq.read_table(Path(out, "results.parquet")).to_pylist()


def mlflow_runs(uri, experiment="tiny"):
    client = MlflowClient(uri if "://" in str(uri) else f"sqlite:///{Path(uri).resolve()}/mlflow.db")
    return client, client.search_runs([client.get_experiment_by_name(experiment).experiment_id])
