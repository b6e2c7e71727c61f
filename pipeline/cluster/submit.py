"""This module sends a study to a cluster through the Ray Jobs API."""

import json
import logging
import os
import shlex
import sys
import tempfile
from pathlib import Path
from typing import Any

import ray
from ray.job_submission import JobSubmissionClient

from hbf.errors import InputError
from pipeline.cluster.upload import modules_to_ship
from pipeline.common.defaults import DEFAULTS
from pipeline.study.plugin_imports import copy_plugins, sources_for
from pipeline.study.schema import Study

STOP_SECONDS = 60
"""A stopped job may take this long to close its MLflow runs."""
SILENCE_SECONDS = 20
"""The head may stay silent for this long in a request for a job's state or log."""


class _Client(JobSubmissionClient):
    """This client gives up on a head that is cut off, for which Ray's own waits for ever."""

    def _do_request(self, method: str, endpoint: str, **options: Any) -> Any:
        if method == "GET":
            options.setdefault("timeout", SILENCE_SECONDS)
        return super()._do_request(method, endpoint, **options)


def open_client(address: str) -> JobSubmissionClient:
    """Return a client of the Jobs API at `address`, with the token that Ray finds in its usual places."""
    if not address.startswith(("http://", "https://")):
        raise InputError(f"--address {address}: give the dashboard's URL, such as http://127.0.0.1:8265")
    for name in ("RAY_API_SERVER_ADDRESS", "RAY_ADDRESS"):  # Ray would prefer these to its argument
        os.environ.pop(name, None)
    logging.disable(logging.INFO)  # each of Ray's modules sets its own level, and tells of every upload
    try:
        return _Client(address)
    except Exception as error:
        advice = "Check the address and that the cluster is up."
        if "authentication" in f"{type(error).__name__} {error}".lower():
            advice = "Put the cluster's token in RAY_AUTH_TOKEN, or its file in RAY_AUTH_TOKEN_PATH."
        raise InputError(f"cannot use Ray at {address}: {str(error).strip().splitlines()[0]}\n{advice}") from error


def send(client: JobSubmissionClient, study: Study, flags: list[str], tracking_uri: str | None) -> str:
    """Submit `hbf run` with this machine's code and the study's plug-ins, and return the job's id."""
    _warn_of_other_ray(client)
    document = study.document()
    variables = DEFAULTS | {"RAY_JOB_STOP_SIGNAL": "SIGINT", "RAY_JOB_STOP_WAIT_TIME_S": str(STOP_SECONDS)}
    if tracking_uri:  # not in the entrypoint, which job listings print
        variables["MLFLOW_TRACKING_URI"] = tracking_uri
    with tempfile.TemporaryDirectory() as folder:
        plugin_files = copy_plugins(document, sources_for(document))
        for name, source in plugin_files.items():
            path = Path(folder, name)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(source, encoding="utf-8")
        Path(folder, "study.yaml").write_text(json.dumps(document, indent=1, ensure_ascii=False), encoding="utf-8")
        return client.submit_job(
            entrypoint=shlex.join(["python", "-m", "pipeline", "run", "study.yaml", *flags]),
            runtime_env={"working_dir": folder, "py_modules": modules_to_ship(study), "env_vars": variables},
            metadata={"study": study.name},
        )


def _warn_of_other_ray(client: JobSubmissionClient) -> None:
    version = client._do_request("GET", "/api/version").json().get("ray_version")
    if version != ray.__version__:
        print(
            f"warning: the cluster has Ray {version}, but hbf-studies is made for {ray.__version__}. "
            "It may fail there. Install its dependencies on every node.",
            file=sys.stderr,
        )
