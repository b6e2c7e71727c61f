"""Ray's own autoscaler, with its provider of local nodes, from no worker at all."""

import contextlib
import os
import secrets
import select
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from pipeline.storage.folder import Folder
from pipeline.storage.store import Store
from tests.pipeline.scene import Scene
from tests.pipeline.support import PATIENCE, finish, free_port, start, stop

pytestmark = pytest.mark.slow

CLUSTER = """
import json, os, subprocess, sys, time
import ray
from ray.cluster_utils import FAKE_HEAD_NODE_ID, AutoscalingCluster
port, path = sys.argv[1:]
resources = {"CPU": 1, "object_store_memory": 80 * 2**20}
worker = {"resources": resources, "node_config": {}, "min_workers": 0, "max_workers": 2}
config = AutoscalingCluster({"CPU": 0}, {"worker": worker}, autoscaler_v2=True, idle_timeout_minutes=0.1)._config
config["provider"]["gcs_address"] = f"127.0.0.1:{port}"
json.dump(config, open(path, "w"))
head = ["--head", f"--port={port}", "--num-cpus=0", "--include-dashboard=false", f"--object-store-memory={80 * 2**20}"]
ids = dict.fromkeys(["RAY_OVERRIDE_NODE_ID_FOR_TESTING", "RAY_CLOUD_INSTANCE_ID"], FAKE_HEAD_NODE_ID)
command = ["ray", "start", *head, f"--autoscaling-config={path}"]
subprocess.run(command, env=os.environ | ids, check=True, stdout=subprocess.DEVNULL)
ray.init(address=f"127.0.0.1:{port}", logging_level="CRITICAL", log_to_driver=False)
print("ready", flush=True)
input()
while ray.cluster_resources().get("CPU"):
    time.sleep(0.5)
print("given back", flush=True)
time.sleep(3600)
"""


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    (tmp_path / "ray_bootstrap_config.yaml").write_text("{}")  # or Ray asks cloud metadata addresses who hosts it
    port = free_port()
    variables = {
        "HOME": str(tmp_path),
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        "RAY_FAKE_CLUSTER": "1",
        "RAY_enable_autoscaler_v2": "1",
        "AUTOSCALER_UPDATE_INTERVAL_S": "1",
    }
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    command = [sys.executable, "-c", CLUSTER, str(port), str(tmp_path / "cluster.json")]
    process = subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, start_new_session=True
    )
    try:
        assert process.stdout.readline() == "ready\n"
        yield process, f"127.0.0.1:{port}"
    finally:
        stop(process)
        for other in psutil.process_iter():
            with contextlib.suppress(psutil.Error):
                if other.pid != os.getpid() and other.environ().get("RAY_AUTH_TOKEN") == variables["RAY_AUTH_TOKEN"]:
                    other.kill()


def test_a_study_grows_the_cluster_from_nothing_and_gives_it_back(cluster, tmp_path):
    watcher, address = cluster
    scene = Scene(tmp_path, resources={"cpus": 1, "gpus": 0})
    scene.hold()
    process = start(*scene.command, "--address", address)
    scene.wait_until_held(process)  # both trainings at once, which takes two nodes
    scene.release()
    assert "Asking the cluster's autoscaler" in finish(process)
    records = Folder(Store.at(scene.out)).contents()[1].values()
    assert len({record.environment["node"] for record in records if record.history}) == 2
    print(file=watcher.stdin, flush=True)
    assert select.select([watcher.stdout], [], [], PATIENCE)[0]
    assert watcher.stdout.readline() == "given back\n"
