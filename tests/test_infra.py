"""What can be checked of infra/ without Docker or Kubernetes. tests/deploy runs study.sbatch on Slurm."""

import os
import re
import secrets
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.specifiers import SpecifierSet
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
        [TOOLS / "shellcheck", ROOT / "infra/study.sbatch", ROOT / "infra/venv.sh", ROOT / ".ci/run"],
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
    assert {name for name in DEFAULTS if name.startswith("TORCH")} < variables.keys()
    variables |= YAML(typ="safe").load(RAY_JOB["runtimeEnvYAML"])["env_vars"]
    for name in variables.keys() & DEFAULTS.keys():
        assert variables[name] == DEFAULTS[name]


def python_that_claims(folder, version=sys.version_info[:2], platform="linux"):
    """Return a program that runs `-c` in this Python under another name. Its `-m venv` makes a pip that only logs."""
    program = folder / f"python{version[0]}.{version[1]}"
    program.write_text(f"""#!/bin/sh
if [ "$1" = -c ]; then
  exec {sys.executable} -S -c "import sys; sys.version_info = {version}; sys.platform = '{platform}'$2"
fi
rm -rf "$4" && mkdir -p "$4/bin" && touch "$4/pyvenv.cfg" && cp "$0" "$4/bin/python"
printf '#!/bin/sh\\n[ $1 = --version ] || echo "$*" >>{folder}/pip.log' >"$4/bin/pip" && chmod +x "$4/bin/pip"
""")
    program.chmod(0o755)
    return program


def make_setup(folder, python, *variables):
    """Return what `make setup` printed, and what it asked of pip."""
    (folder / "pip.log").write_text("")
    command = ["make", "--silent", "setup", f"PYTHON={python}", f"VENV={folder}/venv", *variables]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, env={"PATH": os.environ["PATH"]})
    return done.stdout + done.stderr, (folder / "pip.log").read_text().splitlines()


@pytest.mark.parametrize("minor", range(10, 16))
def test_setup_fetches_nothing_for_a_python_that_the_package_refuses(tmp_path, minor):
    allowed = SpecifierSet(tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["requires-python"])
    output, calls = make_setup(tmp_path, python_that_claims(tmp_path, (3, minor)))
    assert bool(calls) == (tmp_path / "venv").exists() == (f"3.{minor}" in allowed)
    assert calls or f"is Python 3.{minor}, but hbf-studies needs 3.11 to 3.14" in output


def test_setup_replaces_a_wrong_environment_but_no_other_folder(tmp_path):
    good, old = python_that_claims(tmp_path, (3, 12)), python_that_claims(tmp_path, (3, 10))
    subprocess.run([old, "-m", "venv", "--clear", tmp_path / "venv"], check=True)
    for stamp in (".made", ".installed", ".ready"):
        (tmp_path / "venv" / stamp).touch()
    output, calls = make_setup(tmp_path, good)
    assert "made anew" in output
    assert ["--no-compile" in call for call in calls] == [True] * 3
    assert make_setup(tmp_path, old) == ("", []), "a good environment needs no Python outside it"
    for name in ("pyvenv.cfg", "bin/python"):
        (tmp_path / "venv" / name).unlink()
    assert "is not a virtual environment" in make_setup(tmp_path, good)[0]
    assert (tmp_path / "venv/bin/pip").exists()


def test_setup_exchanges_torch_for_that_of_another_index_once(tmp_path):
    python, index = python_that_claims(tmp_path), "TORCH_INDEX_URL=file:///whl/cu126"
    assert "--index-url" not in make_setup(tmp_path, python)[1][0]
    removal, install, *rest = make_setup(tmp_path, python, index)[1]
    assert (removal.split()[0], install.split()[-2:]) == (
        "uninstall",
        ["--index-url=file:///whl/cu126", "torch==2.13.0"],
    )
    assert not any("--index-url" in call for call in rest)
    assert make_setup(tmp_path, python, index) == make_setup(tmp_path, python) == ("", [])


def test_windows_is_told_to_use_wsl2(tmp_path):
    assert "inside WSL2" in make_setup(tmp_path, python_that_claims(tmp_path, platform="win32"))[0]
    command = [sys.executable, "-c", "import sys; sys.platform = 'win32'; import pipeline.cli"]
    assert re.fullmatch("error: .* inside WSL2.*\n", subprocess.run(command, capture_output=True, text=True).stderr)


@pytest.mark.slow
def test_the_mlflow_command_of_compose_needs_a_password_and_names_a_refused_host(tmp_path, monkeypatch, empty_database):
    shutil.copy(empty_database, tmp_path)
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
