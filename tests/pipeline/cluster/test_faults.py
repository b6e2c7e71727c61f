"""After each fault the same command finishes the study, with the results of a run that had none."""

import contextlib
import os
import signal
import subprocess
import sys

import psutil
import pytest

from pipeline.storage.folder import Folder
from pipeline.storage.store import Store
from tests.pipeline.scene import MODELS, Scene, sections, truncate
from tests.pipeline.support import (
    PATIENCE,
    finish,
    free_port,
    hbf_command,
    mlflow_runs,
    serve_mlflow,
    start,
    stop,
    wait_for,
)

pytestmark = [pytest.mark.slow, pytest.mark.cluster]


def interrupt(scene, number):
    scene.hold()
    process = start(*scene.command)
    scene.wait_until_held(process)
    wait_for(lambda: sum(run.data.tags["kind"] == "training" for run in mlflow_runs(scene.out)[1]) == MODELS, process)
    family = psutil.Process(process.pid).children(recursive=True)
    # A terminal sends Ctrl+C to the whole group; a scheduler or the kernel signals the driver alone.
    (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)
    finish(process, -9 if number == signal.SIGKILL else 130)

    def alive(child):
        with contextlib.suppress(psutil.NoSuchProcess):
            return child.status() != psutil.STATUS_ZOMBIE

    wait_for(lambda: not any(map(alive, family)))
    scene.release()


def test_the_driver_gets_each_signal_and_then_files_are_truncated(tmp_path, cli):
    """One study suffers them in turn, because every run has to start Ray."""
    scene = Scene(tmp_path)
    for round_, number in enumerate((signal.SIGINT, signal.SIGKILL, signal.SIGTERM), 1):
        interrupt(scene, number)
        # Each run went on from the last whole epoch of the one before.
        status = cli("status", scene.out)
        assert "no run is active" in status
        runs = mlflow_runs(scene.out)[1]
        assert len({run.info.run_name for run in runs}) == len(runs)
        if number != signal.SIGKILL:
            assert status.count(f"{2 * round_} epochs done") == MODELS
            assert {run.info.status for run in runs if run.data.tags["kind"] != "baseline"} == {"KILLED"}

    latest = sorted(scene.out.glob("checkpoints/*-0.pt"))
    assert len(latest) == MODELS
    for path in (*latest, *scene.out.glob("_shards/*/*.parquet"), scene.out / "manifest.json"):
        truncate(path)
    hbf_command(*scene.command)
    for path in scene.out.glob("records/*.json"):
        truncate(path)
    assert "already done. To go further" in cli(*scene.command)
    # Half an epoch for each signal, and the epoch that the damaged checkpoint held.
    scene.check_recovered(lost_epochs=(3 * 0.5 + 1) * MODELS)


def test_a_worker_is_killed_while_a_second_run_is_refused(tmp_path, cli):
    scene = Scene(tmp_path)
    scene.hold()
    process = start(*scene.command)
    worker, _ = scene.wait_until_held(process)
    assert "another run is using" in cli(*scene.command, code=2)
    wait_for(lambda: "2 running" in cli("status", scene.out), process)
    os.kill(worker, signal.SIGKILL)
    scene.release()
    finish(process)
    scene.check_recovered(lost_epochs=1)


def test_mlflow_goes_down_and_comes_back(tmp_path, cli):
    port = free_port()
    scene, uri, store = (
        Scene(tmp_path),
        f"http://127.0.0.1:{port}",
        (f"sqlite:///{tmp_path}/server.db", tmp_path / "artifacts"),
    )
    assert "cannot use MLflow" in cli(*scene.command, "--tracking-uri", uri, code=2)
    server = serve_mlflow(port, *store)
    try:
        scene.hold()
        process = start(*scene.command, "--tracking-uri", uri)
        scene.wait_until_held(process)
        stop(server)
        scene.release()
        wait_for(lambda: len(list(scene.out.glob("rates/*.parquet"))) == 2 * MODELS, process)
        server = serve_mlflow(port, *store)
        output = finish(process)
        assert "work goes on" in output
        if "MLflow is behind" in output:  # the server took longer to start than a run waits
            hbf_command(*scene.command, "--tracking-uri", uri)
        scene.check_recovered(lost_epochs=0, tracking=uri)
    finally:
        stop(server)


SLOW_START = """
import os, psutil, ray
from pipeline.cluster.connection import connect, live_nodes
from pipeline.cluster.fence import fenced_off
from pipeline.cluster.sizes import Gpu

def init(*arguments, real=ray.init, waits=iter(["0", "300"]), **options):
    os.environ["RAY_gcs_server_port_wait_time_s"] = next(waits)  # no machine is fast enough for the first
    return real(*arguments, **options, num_gpus=2)

ray.init = init
with connect(None, []):
    servers = [child for child in psutil.Process().children() if child.name() == "gcs_server"]
    print(len(live_nodes()), "node,", sum(server.status() != "zombie" for server in servers), "server")
    with fenced_off([Gpu(live_nodes()[0].id, "0")], live_nodes()):
        print("GPU", *ray.get(ray.remote(num_gpus=0.5)(lambda: ray.get_gpu_ids()).remote()))
"""


def test_a_local_ray_that_misses_its_own_limit_is_started_again_and_places_no_job_on_a_fenced_gpu():
    """Both in one test, because Ray is slow to start."""
    done = subprocess.run(
        [sys.executable, "-c", SLOW_START], capture_output=True, text=True, timeout=PATIENCE, check=False
    )
    assert done.stderr.count("Ray did not start, so it is tried again") == 1, done.stderr
    assert (done.returncode, done.stdout) == (0, "1 node, 1 server\nGPU 1\n"), done.stderr


def test_the_disk_fills_up(tmp_path):
    scene = Scene(tmp_path)
    scene.out.mkdir()
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=16m", "tmpfs", scene.out], capture_output=True, check=False
    ).returncode:
        pytest.skip("needs the right to mount a small file system")
    try:
        scene.hold()
        process = start(*scene.command)
        scene.wait_until_held(process)
        with contextlib.suppress(OSError):
            (scene.out / "filler").write_bytes(bytes(2**24))
        scene.release()
        output = finish(process, code=1)
        assert "No space left on device" in output
        assert "Traceback" not in output
        (scene.out / "filler").unlink()
        hbf_command(*scene.command)
        scene.check_recovered(lost_epochs=MODELS)
    finally:
        subprocess.run(["umount", "--lazy", scene.out], check=True)


def test_nan_out_of_memory_and_crashing_trials_leave_the_search_going(tmp_path):
    search = {"pruner": "none", "space": {"network.fault": {"values": ["none", "nan", "memory", "crash"]}}}
    scene = Scene(tmp_path, grid={}, search=search, resources={"cpus": 1}, network=sections(tmp_path)["network"])

    def statuses():
        manifest, records = Folder(Store.at(scene.out)).contents()
        return {
            entry.tuned["network.fault"]: records[entry.key].status
            for entry in manifest.entries
            if entry.trial is not None
        }

    (tmp_path / "short").touch()
    output = hbf_command(*scene.command, code=1)
    assert "out of memory: lower training.batch_size" in output
    assert "its process died 3 times without finishing an epoch: it crashed" in output
    assert statuses() == {"none": "complete", "nan": "diverged", "memory": "failed", "crash": "failed"}
    (tmp_path / "short").unlink()
    hbf_command(*scene.command)
    assert statuses() == {"none": "complete", "nan": "diverged", "memory": "complete", "crash": "complete"}
    assert sorted(run.info.status for run in mlflow_runs(scene.out)[1]) == ["FAILED", *["FINISHED"] * 5]
