"""A three-node Ray cluster with logical GPUs and a token, MLflow on PostgreSQL, and S3, all on loopback."""

import contextlib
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

from pipeline.cluster.preflight import Reach, tracking_problem
from pipeline.storage.folder import Folder
from pipeline.storage.store import LOCK, Store, _s3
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

pytestmark = [pytest.mark.slow, pytest.mark.cluster, pytest.mark.xdist_group("cluster")]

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
        _s3.cache_clear()  # a client keeps the endpoint that it was made with
        yield
        _s3.cache_clear()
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
    assert "the cluster has no job nothing" in hbf_command(
        "submit", "--address", cluster.url, "--follow", "nothing", code=2
    )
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
    uri = f"sqlite:///{tmp_path}/mlflow.db"
    client = MlflowClient(uri)
    client.create_experiment("/Shared/beams", "s3://studies/artifacts")
    run_inline(tiny_study(tmp_path, experiment="/Shared/beams"), tmp_path)
    assert "warning" not in cli("run", tmp_path / "study.yaml", "--out", tmp_path, "--tracking-uri", uri)
    stored = {Path(item["Key"]).name for item in boto3.client("s3").list_objects(Bucket="studies")["Contents"]}
    assert {"report.html", "model.pt"} < stored


def test_a_run_whose_folder_is_taken_over_stops_and_writes_nothing_more(cluster, tracking, tmp_path):
    scene, out = Scene(tmp_path, resources=GPU_SHARE), Store("s3://studies/taken")
    scene.hold()
    process = start("run", scene.study, "--out", out.uri, "--tracking-uri", tracking, "--address", cluster.address)
    scene.wait_until_held(process)
    out.write(LOCK, b"a rival")
    checkpoints = {name: out.read(f"checkpoints/{name}") for name in (out / "checkpoints").names()}
    scene.release()
    output = finish(process, code=1)
    assert "another run took over s3://studies/taken" in output
    assert "Traceback" not in output
    assert {name: out.read(f"checkpoints/{name}") for name in checkpoints} == checkpoints != {}
    assert (out.read(LOCK), out.read("results.csv"), (out / "models").names()) == (b"a rival", None, [])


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
