"""Sending a study to a cluster through the Ray Jobs API."""

import asyncio
import json
import os
import shlex
import sys
import tempfile
import time
from pathlib import Path

from ray.job_submission import JobStatus, JobSubmissionClient

from hbf.errors import InputError
from hbf.settings.plugins import source_of
from pipeline.cluster.upload import modules_to_ship
from pipeline.common.defaults import DEFAULTS
from pipeline.common.text import digest
from pipeline.study.references import references
from pipeline.study.schema import Study

STOP_SECONDS = 60
"""How long a stopped job may take to close its MLflow runs."""


def open_client(address: str) -> JobSubmissionClient:
    """Return a client of the Jobs API at `address`, with the token that Ray finds in its usual places."""
    if not address.startswith(("http://", "https://")):
        raise InputError(f"--address {address}: give the dashboard's URL, such as http://127.0.0.1:8265")
    for name in ("RAY_API_SERVER_ADDRESS", "RAY_ADDRESS"):  # Ray would prefer these to its argument
        os.environ.pop(name, None)
    try:
        return JobSubmissionClient(address)
    except Exception as error:
        advice = "Check the address and that the cluster is up."
        if "authentication" in f"{type(error).__name__} {error}".lower():
            advice = "Put the cluster's token in RAY_AUTH_TOKEN, or its file in RAY_AUTH_TOKEN_PATH."
        raise InputError(f"cannot use Ray at {address}: {str(error).strip().splitlines()[0]}\n{advice}") from error


def send(client: JobSubmissionClient, study: Study, flags: list[str], tracking_uri: str | None) -> str:
    """Submit `hbf run` with this machine's code and the study's plug-ins, and return the job's id."""
    document = study.document()
    variables = DEFAULTS | {"RAY_JOB_STOP_SIGNAL": "SIGINT", "RAY_JOB_STOP_WAIT_TIME_S": str(STOP_SECONDS)}
    if tracking_uri:  # not in the entrypoint, which job listings print
        variables["MLFLOW_TRACKING_URI"] = tracking_uri
    with tempfile.TemporaryDirectory() as folder:
        for holder, index, kind in references(document):
            if kind == "code" and ".py:" in holder[index]:
                source, name = source_of(holder[index]), holder[index].rpartition(":")[2]
                Path(folder, f"plugin_{digest(source)}.py").write_text(source, encoding="utf-8")
                holder[index] = f"plugin_{digest(source)}.py:{name}"
        Path(folder, "study.yaml").write_text(json.dumps(document, indent=1, ensure_ascii=False), encoding="utf-8")
        return client.submit_job(
            entrypoint=shlex.join(["python", "-m", "pipeline", "run", "study.yaml", *flags]),
            runtime_env={"working_dir": folder, "py_modules": modules_to_ship(study), "env_vars": variables},
            metadata={"study": study.name},
        )


def follow(client: JobSubmissionClient, job: str) -> int:
    """Print a job's log until it ends, and return its exit code."""

    async def tail() -> None:
        async for text in client.tail_job_logs(job):
            print(text, end="", flush=True)

    asyncio.run(tail())
    while not (info := client.get_job_info(job)).status.is_terminal():
        time.sleep(1)
    if info.status == JobStatus.FAILED and info.driver_exit_code not in (1, 2):
        print(info.message, file=sys.stderr)
    return {JobStatus.SUCCEEDED: 0, JobStatus.STOPPED: 130}.get(info.status, 2 if info.driver_exit_code == 2 else 1)
