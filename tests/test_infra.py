"""What can be checked of infra/ without Docker, Kubernetes or Slurm."""

import contextlib
import os
import re
import secrets
import shlex
import signal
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


MOCK_COMMANDS = {
    "scontrol": "printf '%s\\n' node1 node10 node2",
    "getent": 'echo "$HEAD_IP STREAM $2"',
    "python": f'exec {shlex.quote(sys.executable)} -S "$@"',  # -S hides the real Ray
    "srun": """
        flags=()
        while [[ $1 == --* ]]; do
          [[ $1 == --nodelist=* ]] && export NODE=${1#*=}
          flags+=("$1")
          shift
        done
        echo "${flags[@]}" >"$NODE.srun"
        exec "$@"
    """,
    "ray": """
        echo "${@:2}" >"$NODE.ray"
        [[ $NODE == "$ENDS" ]] && exit 1
        [[ $NODE == "$NEVER_JOINS" ]] || touch "$NODE.joined"
        exec /bin/sleep 60
    """,
    "hbf": """
        trap 'exit 130' TERM
        printf '%s\\n' "$@" >hbf.arguments
        echo *.joined
        for _ in {1..600}; do /bin/sleep 0.05; done
    """,
}
MOCK_RAY_MODULE = """
import os

def init(address, log_to_driver):
    if not os.path.exists("node10.joined"):
        raise ConnectionError("the head is not up")

def nodes():
    return [{"NodeName": name, "Alive": os.path.exists(f"{name}.joined")} for name in ("node1", "node10", "node2")]
"""
# An exported function, which moves the script's clock on without taking that long.
MOCK_SLEEP = {"BASH_FUNC_sleep%%": "() { /bin/sleep 0.05; SECONDS=$((SECONDS + $1)); }"}
ALLOCATION = {
    "SLURM_JOB_ID": "7",
    "SLURM_JOB_NODELIST": "node[1,10,2]",
    "SLURMD_NODENAME": "node10",
    "SLURM_CPUS_PER_TASK": "6",
    "HEAD_IP": "192.0.2.1",
}


@contextlib.contextmanager
def batch_job(folder, **variables):
    """Run study.sbatch in `folder`, where the mocks leave their arguments in files."""
    mocks = folder / "mocks"
    mocks.mkdir()
    (mocks / "ray.py").write_text(MOCK_RAY_MODULE)
    for name, script in MOCK_COMMANDS.items():
        (mocks / name).write_text(f"#!/usr/bin/env bash\n{script}\n")
        (mocks / name).chmod(0o755)
    paths = {"PATH": f"{mocks}:{os.defpath}", "PYTHONPATH": str(mocks), "HOME": str(folder)}
    command = ["bash", ROOT / "infra/study.sbatch", "my study.yaml", "--profile", "small"]
    with (
        (folder / "errors").open("w") as errors,
        subprocess.Popen(
            command,
            cwd=folder,
            env=paths | MOCK_SLEEP | ALLOCATION | variables,
            stdout=subprocess.PIPE,
            stderr=errors,
            text=True,
            start_new_session=True,
        ) as job,
    ):
        try:
            yield job
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(job.pid, signal.SIGKILL)  # as Slurm ends a job's steps


def ray_settings(folder, node):
    return parse_ray_start((folder / f"{node}.ray").read_text().split())


@pytest.mark.parametrize(("head_ip", "host"), [("192.0.2.1", "192.0.2.1"), ("127.0.1.1", "node10")])
def test_sbatch_runs_the_study_once_all_nodes_joined_and_passes_on_the_signal(tmp_path, head_ip, host):
    with batch_job(tmp_path, HEAD_IP=head_ip) as job:
        assert sorted(job.stdout.readline().split()) == ["node1.joined", "node10.joined", "node2.joined"]
        job.terminate()
        assert job.wait(timeout=30) == 130
    head = ray_settings(tmp_path, "node10")
    address = f"{host}:{head['port']}"
    assert head["head"]
    assert [ray_settings(tmp_path, node)["address"] for node in ("node1", "node2")] == [address, address]
    arguments = (tmp_path / "hbf.arguments").read_text().splitlines()
    assert arguments == ["run", "my study.yaml", "--profile", "small", "--address", address]


@pytest.mark.parametrize(
    ("variables", "srun_flags", "gpus", "memory"),
    [
        ({"SLURM_GPUS_ON_NODE": "2", "SLURM_MEM_PER_NODE": "4096"}, {"--gpus-per-node=2", "--mem=4096M"}, 2, 2**32),
        ({"SLURM_MEM_PER_CPU": "1024"}, {"--mem=6144M"}, 0, 6 * 2**30),
        ({"SLURM_MEM_PER_NODE": "0"}, set(), 0, None),
    ],
)
def test_sbatch_gives_each_node_its_allocation_and_no_fixed_port(tmp_path, variables, srun_flags, gpus, memory):
    with batch_job(tmp_path, **variables) as job:
        job.stdout.readline()
    for node in ("node1", "node10", "node2"):
        common = {"--nodes=1", "--ntasks=1", "--export=ALL", "--cpus-per-task=6", f"--nodelist={node}"}
        assert set((tmp_path / f"{node}.srun").read_text().split()) == common | srun_flags
        ray = ray_settings(tmp_path, node)
        assert (ray["node_name"], ray["num_cpus"], ray["num_gpus"]) == (node, 6, gpus)
        assert ray["memory"] == (memory - ray["object_store_memory"] if memory else None)
        fixed_ports = {name for name, value in ray.items() if name.endswith("_port") and value}
        assert fixed_ports == {"dashboard_port"}
        assert ray["ray_client_server_port"] == 0  # Ray turns None into 10001
    assert ray_settings(tmp_path, "node10")["include_dashboard"] is False


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"NEVER_JOINS": "node1", "HBF_JOIN_SECONDS": "40"}, "\nnode1 did not join Ray within 40 s"),
        ({"NEVER_JOINS": "node10", "HBF_JOIN_SECONDS": "0"}, "the head is not up\nnode10 did not join"),
        ({"ENDS": "node2"}, "Ray ended on node2"),
    ],
)
def test_sbatch_names_a_missing_node_and_runs_no_study(tmp_path, variables, message):
    with batch_job(tmp_path, **variables) as job:
        assert job.wait(timeout=30) == 2
    assert message in (tmp_path / "errors").read_text()
    assert not (tmp_path / "hbf.arguments").exists()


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
