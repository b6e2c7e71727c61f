"""Ray's own autoscaler, with its provider of local nodes, from no worker at all."""

import contextlib
import json
import os
import secrets
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import pytest
from ray.autoscaler._private.fake_multi_node.node_provider import FAKE_HEAD_NODE_ID

from pipeline.storage.folder import Folder
from pipeline.storage.store import Store
from tests.pipeline.scene import Scene
from tests.pipeline.support import PATIENCE, finish, free_port, start

pytestmark = [pytest.mark.slow, pytest.mark.cluster]

MEMORY = 80 * 2**20
WATCH = """
import sys, time, ray
ray.init(address=sys.argv[1], logging_level="CRITICAL")
while ray.cluster_resources().get("CPU"):
    time.sleep(0.5)
"""


def cluster_config(address):
    """The provider is named as an external one, since Ray's wheel lacks the defaults of its own name for it."""
    provider = "ray.autoscaler._private.fake_multi_node.node_provider.FakeMultiNodeProvider"
    no_setup = ["use_node_id_as_ip", "disable_node_updaters", "disable_launch_config_check", "launch_multiple"]
    worker = {"resources": {"CPU": 1, "object_store_memory": MEMORY}, "min_workers": 0, "max_workers": 2}
    return {
        "cluster_name": "test",
        "max_workers": 2,
        "idle_timeout_minutes": 0.1,
        "provider": {"type": "external", "module": provider, "gcs_address": address} | dict.fromkeys(no_setup, True),
        "head_node_type": "ray.head.default",
        "available_node_types": {
            "ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0},
            "worker": worker | {"node_config": {}},
        },
        "auth": {},
        "file_mounts": {},
        **{name: [] for name in ("cluster_synced_files", "initialization_commands", "setup_commands")},
        **{f"{node}_{name}_commands": [] for node in ("head", "worker") for name in ("setup", "start_ray")},
    }


@pytest.fixture
def address(tmp_path, monkeypatch):
    (tmp_path / "ray_bootstrap_config.yaml").write_text("{}")  # or Ray asks cloud metadata addresses who hosts it
    port = free_port()
    temporary = tempfile.mkdtemp(dir="/tmp")  # short, and apart from the other tests' clusters
    variables = {
        "HOME": str(tmp_path),
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        "RAY_TMPDIR": temporary,
        "RAY_FAKE_CLUSTER": "1",
        "RAY_enable_autoscaler_v2": "1",
        "AUTOSCALER_UPDATE_INTERVAL_S": "1",
    }
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    address = f"127.0.0.1:{port}"
    (tmp_path / "cluster.json").write_text(json.dumps(cluster_config(address)))
    command = ["ray", "start", "--head", f"--port={port}", "--num-cpus=0", "--include-dashboard=false"]
    command += [f"--object-store-memory={MEMORY}", f"--autoscaling-config={tmp_path}/cluster.json"]
    command += [f"--ray-client-server-port={free_port()}", "--min-worker-port=0", "--max-worker-port=0"]
    head = dict.fromkeys(["RAY_OVERRIDE_NODE_ID_FOR_TESTING", "RAY_CLOUD_INSTANCE_ID"], FAKE_HEAD_NODE_ID)
    try:
        subprocess.run(command, env=os.environ | head, check=True, stdout=subprocess.DEVNULL)
        yield address
    finally:
        for other in psutil.process_iter():
            with contextlib.suppress(psutil.Error):
                if other.pid != os.getpid() and other.environ().get("RAY_AUTH_TOKEN") == variables["RAY_AUTH_TOKEN"]:
                    other.kill()
        shutil.rmtree(temporary, ignore_errors=True)


def test_a_study_grows_the_cluster_from_nothing_and_gives_it_back(address, tmp_path):
    scene = Scene(tmp_path, resources={"cpus": 1, "gpus": 0})
    scene.hold()
    process = start(*scene.command, "--address", address)
    scene.wait_until_held(process)  # both trainings at once, which takes two nodes
    scene.release()
    output = finish(process)
    assert "Asking the cluster's autoscaler" in output
    assert "Trial " not in output
    records = Folder(Store.at(scene.out)).contents()[1].values()
    assert len({record.environment["node"] for record in records if record.history}) == 2
    subprocess.run([sys.executable, "-c", WATCH, address], check=True, timeout=PATIENCE)
