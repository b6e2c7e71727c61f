"""A three-node Ray cluster with logical GPUs and a token, MLflow on PostgreSQL, and S3, all on loopback."""

import contextlib
import errno
import os
import re
import secrets
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import boto3
import psutil
import pytest
from mlflow import MlflowClient

from hbf import HbfError, InputError
from pipeline.cluster.preflight import Reach, tracking_problem
from pipeline.storage import store
from pipeline.storage.folder import Folder
from pipeline.storage.lock import LOCK, hold
from pipeline.storage.store import Store
from tests.pipeline.scene import MODELS, Scene
from tests.pipeline.support import (
    finish,
    free_port,
    hbf_command,
    run_inline,
    serve,
    serve_mlflow,
    start,
    stop,
    tiny_study,
    wait_for,
)

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("cluster")]

GPU_SHARE = {"cpus": 1, "gpus": 0.5}
CLUSTER = """
import sys, time
from ray.cluster_utils import Cluster
dashboard, agent, gcs = map(int, sys.argv[1:])
small = {"object_store_memory": 80 * 2**20}
head = {"num_cpus": 0, "include_dashboard": True, "dashboard_port": dashboard, "dashboard_agent_listen_port": agent}
cluster = Cluster(initialize_head=True, head_node_args=head | small | {"gcs_server_port": gcs})
for _ in range(2):
    cluster.add_node(num_cpus=1, num_gpus=1, **small)
print("ready", flush=True)
time.sleep(3600)
"""


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    """An S3 server, and the variables that every process of the cluster gets."""
    home, port = tmp_path_factory.mktemp("home"), free_port()
    (home / "ray_bootstrap_config.yaml").write_text("{}")  # or Ray asks cloud metadata addresses who hosts it
    variables = {
        "HOME": str(home),
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        "RAY_GRAFANA_HOST": "DISABLED",
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": secrets.token_hex(8),
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in variables.items():
            patch.setenv(name, value)
        server = serve(port, sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port)
        boto3.client("s3").create_bucket(Bucket="studies")
        yield
        stop(server)


@pytest.fixture(scope="module")
def tracking(environment, tmp_path_factory):
    initdb = shutil.which("initdb") or next(Path("/usr/lib/postgresql").glob("*/bin/initdb"), None)
    if not initdb:
        pytest.skip("needs PostgreSQL")
    database_port, port = free_port(), free_port()
    user = "nobody" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root
    with tempfile.TemporaryDirectory() as data:
        if user:
            shutil.chown(data, user)
        subprocess.run(
            [initdb, "-D", data, "-U", "mlflow", "--no-sync"], user=user, cwd=data, check=True, capture_output=True
        )
        postgres = [
            Path(initdb).with_name("postgres"),
            "-D",
            data,
            "-p",
            database_port,
            "-h",
            "127.0.0.1",
            "-k",
            data,
            "-F",
        ]
        database = serve(database_port, *postgres, user=user, cwd=data)
        server = serve_mlflow(
            port,
            f"postgresql+psycopg2://mlflow@127.0.0.1:{database_port}/postgres",
            tmp_path_factory.mktemp("artifacts"),
        )
        yield f"http://127.0.0.1:{port}"
        stop(server)
        database.terminate()
        database.wait()


@pytest.fixture(scope="module")
def cluster(environment):
    ports = [free_port() for _ in range(3)]
    process = subprocess.Popen(
        [sys.executable, "-c", CLUSTER, *map(str, ports)], stdout=subprocess.PIPE, text=True, start_new_session=True
    )
    assert process.stdout.readline() == "ready\n"
    yield SimpleNamespace(url=f"http://127.0.0.1:{ports[0]}", address=f"127.0.0.1:{ports[2]}")
    family = psutil.Process(process.pid).children(recursive=True)
    stop(process)
    for child in family:
        with contextlib.suppress(psutil.NoSuchProcess):
            child.kill()


def raylet_of(worker):
    return next(parent for parent in psutil.Process(worker).parents() if parent.name() == "raylet")


def test_a_submitted_job_is_stopped_and_then_finished_by_plain_ray_job_submit(cluster, tracking, tmp_path, cli):
    scene, out = Scene(tmp_path, resources=GPU_SHARE), "s3://studies/a b; c"
    submit = ["submit", "--address", cluster.url]
    scene.hold()
    # The address given wins over Ray's own variable.
    output = hbf_command(
        *submit,
        scene.study,
        "--out",
        out,
        "--tracking-uri",
        tracking,
        "--detach",
        env=os.environ | {"RAY_ADDRESS": "http://127.0.0.1:1"},
    )
    job = re.search(r"Submitted (\S+)", output)[1]
    following = start(*submit, "--follow", job)
    assert len({raylet_of(worker).pid for worker in scene.wait_until_held(following)}) == 2
    wait_for(lambda: "2 running" in cli("status", out), following)
    hbf_command(*submit, "--stop", job)
    assert "Interrupted" in finish(following, code=130)
    scene.release()

    command = ["hbf", "run", str(scene.study), "--out", out, "--tracking-uri", tracking]
    done = subprocess.run(
        ["ray", "job", "submit", "--address", cluster.url, "--", *command], capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert "Jobs run on the CPU, although Ray has GPUs" in done.stdout
    scene.check_recovered(lost_epochs=MODELS, out=out, tracking=tracking)
    trainings = [record.environment for record in Folder(Store(out)).contents()[1].values() if record.history]
    assert [environment["gpus"] for environment in trainings] == [["0"], ["0"]]


def test_a_wrong_token_and_a_job_that_fits_no_node_are_explained(cluster, tmp_path):
    scene = Scene(tmp_path, resources={"cpus": 2, "gpus": 0})
    submit = ["submit", scene.study, "--address", cluster.url, "--out", scene.out]
    assert "RAY_AUTH_TOKEN" in hbf_command(*submit, code=2, env=os.environ | {"RAY_AUTH_TOKEN": "wrong"})
    # The cluster has two CPUs, but on different nodes.
    assert "a job needs 2 CPU and 0 GPU on one node" in hbf_command(*submit, code=2)


def test_a_worker_says_what_it_cannot_reach(tracking, tmp_path):
    stores = {"--out": Store.at(tmp_path)}
    assert "is not shared with the driver. Give --out" in Reach(stores, "marker", ()).problem()
    stores["--out"].write("marker", b"")
    assert Reach(stores, "marker", ()).problem() is tracking_problem(tracking) is None
    assert "cannot use MLflow" in tracking_problem(f"http://127.0.0.1:{free_port()}")
    assert "has no channels.json" in Reach(stores, "marker", (str(tmp_path),)).problem()


def test_mlflow_keeps_its_artifacts_in_s3(environment, tmp_path, cli, empty_database, quick_figures):
    shutil.copy(empty_database, tmp_path)
    client = MlflowClient(f"sqlite:///{tmp_path}/mlflow.db")
    client.create_experiment("/Shared/beams", "s3://studies/artifacts")
    run_inline(tiny_study(tmp_path, experiment="/Shared/beams"), tmp_path)
    assert "warning" not in cli("run", tmp_path / "study.yaml", "--out", tmp_path)
    stored = {Path(item["Key"]).name for item in boto3.client("s3").list_objects(Bucket="studies")["Contents"]}
    assert {"report.html", "model.pt"} < stored


def test_s3_takes_its_region_from_the_aws_config_and_explains_a_failed_read(environment, tmp_path, monkeypatch):
    (tmp_path / "config").write_text("[default]\nregion = eu-west-3\n")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.delenv("AWS_DEFAULT_REGION")
    assert store._s3.__wrapped__().region == "eu-west-3"
    with pytest.raises(HbfError, match="cannot read"):
        Store.at(tmp_path.parent).read(tmp_path.name)


@pytest.mark.parametrize("place", ["S3", "a mount without flock"])
def test_a_folder_without_locks_takes_one_run_at_a_time_and_outlives_a_killed_one(
    environment, monkeypatch, tmp_path, place
):
    def refuse(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", refuse)
    monkeypatch.setattr("pipeline.storage.lock.BEAT_SECONDS", 0.4)
    folder = Store.at("s3://studies/locked" if place == "S3" else tmp_path)
    folder.write(LOCK, b"left by a killed run")
    with hold(folder), pytest.raises(InputError, match="another run"), hold(folder):
        pass
    assert folder.read(LOCK) is None


def test_a_node_is_lost(cluster, tmp_path):
    """Last, because it leaves the cluster one node short."""
    scene = Scene(tmp_path, resources={"cpus": 1, "gpus": 1})
    scene.hold()
    process = start(*scene.command, "--address", cluster.address)
    worker = psutil.Process(scene.wait_until_held(process)[0])
    raylet_of(worker.pid).kill()
    with contextlib.suppress(psutil.NoSuchProcess):
        worker.kill()
    scene.release()
    finish(process)
    scene.check_recovered(lost_epochs=1)
