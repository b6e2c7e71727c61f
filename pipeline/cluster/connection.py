"""This module starts a local Ray, or joins a cluster."""

import contextlib
import logging
import os
import secrets
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from unittest import mock

import psutil
import ray
import torch
from ray._private import node as ray_node
from ray._private.utils import get_num_cpus

from hbf.errors import HbfError, InputError
from pipeline.cluster.sizes import Node
from pipeline.common.defaults import DEFAULTS, in_ray_job

DRAIN_SECONDS = 2
"""Ray gets this long to answer about withdrawn workers. An answer during `ray.shutdown` ends the process."""
OBJECT_STORE_BYTES = 100 * 2**20
"""Jobs exchange only small records, and read their data from storage."""
NO_STATISTICS = {"enable_metrics_collection": False, "task_events_report_interval_ms": 0}
"""Only a dashboard would read them, and a local Ray has none."""
PRELOADING = {"preload_python_modules": ["pipeline.cluster.worker"], "idle_worker_killing_time_threshold_ms": 60_000}
"""Ray starts a process for each CPU. With this, each imports a worker's code at once, and waits to become one."""
START_ATTEMPTS = 3
START_SECONDS = 120
"""The first process of a local Ray may take this long to start. It is the one wait that Ray lets us lengthen."""
MAX_TEMP_PATH_BYTES = 32
"""Ray adds 70 bytes to the path for its sockets, and a socket's path has at most 103 on macOS and 107 on Linux."""
SHORT_TEMP_FOLDERS = ("/tmp", "/var/tmp", "/dev/shm")

THREADS = "OMP_NUM_THREADS"
USER_HOME = "HBF_USER_HOME"
USER_FOLDER = "HBF_USER_FOLDER"
"""These variables hold the real HOME and working folder, while a local Ray's processes start with private ones."""


def live_nodes() -> list[Node]:
    """Return the nodes that are up."""
    return [
        Node(
            id=node["NodeID"],
            host=node["NodeManagerHostname"],
            cpus=node["Resources"].get("CPU", 0),
            gpus=int(node["Resources"].get("GPU", 0)),
        )
        for node in ray.nodes()
        if node["Alive"]
    ]


def this_machine() -> Node:
    """Return the node that a local Ray would have, without starting it."""
    cpus = get_num_cpus(override_docker_cpu_warning=True)
    return Node(id="", host="localhost", cpus=cpus, gpus=torch.cuda.device_count())


@contextlib.contextmanager
def connect(address: str | None, modules: list[str], *, preload: bool = False) -> Iterator[None]:
    """Join the cluster at `address` and send it `modules`, or with None start a Ray that stays on loopback.

    With `preload`, a local Ray prepares a worker of one thread for each CPU, while the caller gets ready for them.
    """
    with contextlib.ExitStack() as stack:
        private = stack.enter_context(tempfile.TemporaryDirectory(prefix="hbf-ray-", ignore_cleanup_errors=True))
        stack.callback(ray.shutdown)
        if address is None:
            _start(private, preload)
        else:
            _join(address, modules, private)
            stack.callback(time.sleep, DRAIN_SECONDS)
        logging.getLogger("ray.tune").setLevel(logging.CRITICAL)
        yield


def _init(private: str, **options: object) -> None:
    """Call `ray.init` from the run's `private` folder.

    Ray puts the working folder first on its workers' path, where a user's pipeline.py would hide this package.
    """
    # By descriptor, because Ray may replace a job's working folder meanwhile.
    working_folder = os.open(os.curdir, os.O_RDONLY)
    os.chdir(private)
    try:
        ray.init(log_to_driver=False, logging_level=logging.CRITICAL, **options)
    finally:
        os.fchdir(working_folder)
        os.close(working_folder)


def _join(address: str, modules: list[str], private: str) -> None:
    # A job brings its own runtime environment, and Ray refuses a second.
    environment = None if in_ray_job() else {"py_modules": modules, "env_vars": DEFAULTS}
    try:
        _init(private, address=address, runtime_env=environment)
    except Exception as error:
        raise InputError(
            f"cannot join Ray at {address}: {str(error).strip()}\n"
            "--address takes 'auto' or the head's HOST:6379; for an http:// address use 'hbf submit'."
        ) from error


def _start(private: str, preload: bool) -> None:
    """Start a local Ray, whose processes have the `private` folder as their HOME."""
    # Ray asks three cloud metadata addresses who hosts it, whatever its usage settings, unless HOME has this file.
    Path(private, "ray_bootstrap_config.yaml").write_text("{}")
    home = str(Path.home())
    os.environ.setdefault("RAY_AUTH_TOKEN", secrets.token_hex(32))
    os.environ["RAY_TMPDIR"] = _socket_folder()
    os.environ["PYTHONPATH"] = os.pathsep.join(str(Path(folder).absolute()) for folder in sys.path if folder)
    os.environ.update({USER_HOME: home, USER_FOLDER: str(Path.cwd()), "HOME": private})
    os.environ.setdefault("RAY_gcs_server_port_wait_time_s", str(START_SECONDS))
    sets_threads = preload and THREADS not in os.environ
    if sets_threads:  # Ray would set it only as a process becomes a worker, too late for what it has imported
        os.environ[THREADS] = "1"
    try:
        _init_local(private, NO_STATISTICS | (PRELOADING if preload else {}))
    finally:
        os.environ["HOME"] = home
        if sets_threads:
            del os.environ[THREADS]


def _init_local(private: str, config: Mapping[str, object]) -> None:
    """Start Ray in a few attempts, since a busy machine can miss its fixed time limits of 30 s or less."""
    earlier = set(psutil.Process().children(recursive=True))
    for attempt in range(1, START_ATTEMPTS + 1):
        try:
            with mock.patch.object(ray_node, "Node", _LeanNode):  # for which `ray.init` has no option
                _init(
                    private,
                    address="local",
                    include_dashboard=False,
                    object_store_memory=OBJECT_STORE_BYTES,
                    _system_config=dict(config),
                )
            return
        except Exception as error:  # Ray raises nothing more specific
            ray.shutdown()
            # A start that failed leaves its processes running.
            for process in set(psutil.Process().children(recursive=True)) - earlier:
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.kill()
            cause = str(error).strip()
            if attempt == START_ATTEMPTS:
                raise HbfError(f"Ray did not start in {START_ATTEMPTS} attempts: {cause}") from error
            logging.getLogger(__name__).warning("warning: Ray did not start, so it is tried again (%.200s).", cause)


class _LeanNode(ray_node.Node):
    """A local Ray needs no autoscaler, no forwarding of logs and no usage statistics. They take 2.5 s to start."""

    def start_monitor(self) -> None:
        pass

    def start_log_monitor(self) -> None:
        pass

    def start_api_server(self, **_: object) -> None:
        pass


def _socket_folder() -> str:
    """Return the temporary folder, or a standard one if its path is too long for a socket."""
    chosen = Path(os.environ.get("RAY_TMPDIR") or tempfile.gettempdir()).absolute()
    if len(os.fsencode(chosen)) <= MAX_TEMP_PATH_BYTES:
        return str(chosen)
    for folder in SHORT_TEMP_FOLDERS:
        if os.access(folder, os.W_OK):
            return folder
    raise InputError(
        f"{chosen} is too long for Ray's sockets; set RAY_TMPDIR to at most {MAX_TEMP_PATH_BYTES} characters"
    )
