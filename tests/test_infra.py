"""What can be checked of infra/ without Docker or Kubernetes. tests/deploy runs study.sbatch on Slurm."""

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
from pipeline.common.defaults import DEFAULTS
from pipeline.study.load import load_study
from pipeline.tracking.connection import check_reachable
from tests.pipeline.support import ROOT, free_port, serve, stop

TOOLS = Path(sys.executable).parent
COMPOSE = ROOT / "infra/compose.yaml"
SERVICES = YAML(typ="safe").load(COMPOSE)["services"]
GPU_COMPOSE = ROOT / "infra/compose.gpu.yaml"
DOCKERFILE = (ROOT / "infra/Dockerfile").read_text()
RAY_JOB = YAML(typ="safe").load(ROOT / "infra/rayjob.yaml")["spec"]

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:ray")  # from importing its command line


def parse_ray_start(flags):
    """Return the settings that Ray's own parser reads from the flags of `ray start`. Nothing starts."""
    from ray.scripts.scripts import start

    return start.make_context("start", list(flags)).params


def test_compose_follows_its_schema_and_the_scripts_pass_shellcheck():
    commands = (
        [TOOLS / "check-jsonschema", "--builtin-schema", "vendor.compose-spec", COMPOSE, GPU_COMPOSE],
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


def test_compose_builds_its_image_once_and_pins_the_others():
    (builder,) = [service for service in SERVICES.values() if "build" in service]
    assert all(f"ARG {name}=" in DOCKERFILE for name in builder["build"]["args"])
    pulled = re.findall(r"^FROM (\S+)", DOCKERFILE, re.MULTILINE)
    for service in SERVICES.values():
        if service["image"] == builder["image"]:
            assert service["pull_policy"] == ("build" if service is builder else "never")
        else:
            pulled.append(service["image"])
    assert [image for image in pulled if not re.search(r":v?\d+\.\d+", image)] == []


def test_compose_gives_gpus_to_one_worker_and_only_on_request():
    assert not any("resources" in service.get("deploy", {}) for service in SERVICES.values())
    deploy = YAML(typ="safe").load(GPU_COMPOSE)["services"]["worker"]["deploy"]
    assert deploy["replicas"] == 1
    assert deploy["resources"]["reservations"]["devices"][0]["capabilities"] == ["gpu"]


def test_ray_accepts_the_commands_of_compose():
    head = parse_ray_start(SERVICES["head"]["command"].split()[2:])
    worker = parse_ray_start(SERVICES["worker"]["command"].replace("${WORKER_CPUS:-2}", "2").split()[2:])
    assert head["num_cpus"] == 0
    assert worker["num_gpus"] is None  # Ray counts those that the container was given


def test_the_kuberay_job_has_a_token_the_pinned_ray_and_a_valid_study():
    cluster = RAY_JOB["rayClusterSpec"]
    assert cluster["authOptions"] == {"mode": "token"}
    assert f"=={cluster['rayVersion']}" in (ROOT / "pyproject.toml").read_text()
    study = shlex.split(RAY_JOB["entrypoint"])[2]
    assert load_study(study, []).resources.gpus == "auto"


def test_the_kuberay_job_scales_from_zero_workers():
    cluster = RAY_JOB["rayClusterSpec"]
    assert cluster["enableInTreeAutoscaling"]
    assert cluster["headGroupSpec"]["rayStartParams"]["num-cpus"] == "0"
    for group in cluster["workerGroupSpecs"]:
        assert group["replicas"] == group["minReplicas"] == 0 < group["maxReplicas"]


def test_the_image_and_the_kuberay_job_set_variables_as_hbf_does():
    variables = dict(re.findall(r"^(?:ENV| +) (\w+)=(\S+)", DOCKERFILE, re.MULTILINE))
    assert "TORCH_DISABLE_NATIVE_JIT" in variables
    variables |= YAML(typ="safe").load(RAY_JOB["runtimeEnvYAML"])["env_vars"]
    for name in variables.keys() & DEFAULTS.keys():
        assert variables[name] == DEFAULTS[name]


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
