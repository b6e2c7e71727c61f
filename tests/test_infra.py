"""What can be checked of infra/ without Docker, Kubernetes or Slurm."""

import os
import re
import secrets
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from ruamel.yaml import YAML

from hbf import InputError
from pipeline.study.load import load_study
from pipeline.tracking.connection import check_reachable
from tests.pipeline.support import ROOT, free_port, serve, stop

TOOLS = Path(sys.executable).parent
COMPOSE = ROOT / "infra/compose.yaml"
SERVICES = YAML(typ="safe").load(COMPOSE)["services"]


def test_compose_follows_its_schema_and_the_scripts_pass_shellcheck():
    commands = (
        [TOOLS / "check-jsonschema", "--builtin-schema", "vendor.compose-spec", COMPOSE],
        [TOOLS / "shellcheck", ROOT / "infra/study.sbatch", ROOT / ".ci/run"],
    )
    for command in commands:
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stdout


def test_compose_has_no_default_secret_and_publishes_to_loopback_only():
    for service in SERVICES.values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        for name, value in service["environment"].items():
            assert not re.search("PASSWORD|SECRET|TOKEN|STORE_URI", name) or re.search(r"\$\{\w+:\?", value), name


def test_the_kuberay_job_has_a_token_the_pinned_ray_and_a_valid_study():
    job = YAML(typ="safe").load(ROOT / "infra/rayjob.yaml")["spec"]
    assert job["rayClusterSpec"]["authOptions"] == {"mode": "token"}
    assert f"=={job['rayClusterSpec']['rayVersion']}" in (ROOT / "pyproject.toml").read_text()
    _, _, study, _, _, _, change = shlex.split(job["entrypoint"])
    assert load_study(study, [change]).resources.gpus == 0.5


@pytest.mark.slow
def test_the_mlflow_command_of_compose_needs_a_password_and_names_a_refused_host(tmp_path, monkeypatch):
    port, password = free_port(), secrets.token_hex(16)
    command = (
        SERVICES["mlflow"]["command"]
        .replace("0.0.0.0", "127.0.0.1")
        .replace("localhost:5000,", "")
        .replace("5000", str(port))
    )
    variables = dict.fromkeys(SERVICES["mlflow"]["environment"], password)
    variables |= {
        "MLFLOW_BACKEND_STORE_URI": f"sqlite:///{tmp_path}/mlflow.db",
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }
    server = serve(port, sys.executable, "-m", *shlex.split(command), cwd=tmp_path, env=os.environ | variables)
    try:
        with pytest.raises(InputError, match="401"):
            check_reachable(f"http://127.0.0.1:{port}")
        monkeypatch.setenv("MLFLOW_TRACKING_USERNAME", SERVICES["head"]["environment"]["MLFLOW_TRACKING_USERNAME"])
        monkeypatch.setenv("MLFLOW_TRACKING_PASSWORD", password)
        assert check_reachable(f"http://127.0.0.1:{port}").get_experiment("0").name == "Default"
        with pytest.raises(InputError, match="--allowed-hosts"):
            check_reachable(f"http://localhost:{port}")
    finally:
        stop(server)
