"""Starting a local Ray or joining a cluster, and fitting jobs to its nodes."""

import contextlib
import logging
import os
import secrets
import sys
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ray

from hbf.errors import InputError
from pipeline.cluster.worker import USER_HOME
from pipeline.common.defaults import DEFAULTS, in_ray_job

OBJECT_STORE_BYTES = 100 * 2**20
"""Jobs exchange only small records, and read their data from storage."""


@dataclass(frozen=True)
class Share:
    """The resources of one job."""

    cpus: float
    gpus: float

    def fits(self, node: Mapping[str, Any]) -> int:
        """Return how many jobs a node of `ray.nodes()` can run at once."""
        has = node["Resources"]
        by_cpu = int(has.get("CPU", 0) / self.cpus + 1e-9)
        return min(by_cpu, int(has.get("GPU", 0)) * int(1 / self.gpus + 1e-9)) if self.gpus else by_cpu

    def slots(self) -> int:
        """Return how many jobs the cluster can run at once."""
        return sum(map(self.fits, live_nodes()))

    def __str__(self) -> str:
        return f"{self.cpus:g} CPU and {self.gpus:g} GPU"


def live_nodes() -> list[dict[str, Any]]:
    """Return the nodes that are up."""
    return [node for node in ray.nodes() if node["Alive"]]


@contextlib.contextmanager
def connect(address: str | None, modules: list[str]) -> Iterator[None]:
    """Join the cluster at `address` and send it `modules`, or with None start a Ray that stays on loopback."""
    quiet = {"log_to_driver": False, "logging_level": logging.CRITICAL}
    with contextlib.ExitStack() as stack:
        home = stack.enter_context(tempfile.TemporaryDirectory(prefix="hbf-ray-", ignore_cleanup_errors=True))
        stack.callback(ray.shutdown)
        if address is None:
            with _private_home(home):
                ray.init(address="local", include_dashboard=False, object_store_memory=OBJECT_STORE_BYTES, **quiet)
        else:
            # A job brings its own runtime environment, and Ray refuses a second.
            environment = None if in_ray_job() else {"py_modules": modules, "env_vars": DEFAULTS}
            try:
                ray.init(address=address, runtime_env=environment, **quiet)
            except Exception as error:
                raise InputError(
                    f"cannot join Ray at {address}: {str(error).strip()}\n"
                    "--address takes 'auto' or the head's HOST:6379; for an http:// address use 'hbf submit'."
                ) from error
        logging.getLogger("ray.tune").setLevel(logging.CRITICAL)
        yield


@contextlib.contextmanager
def _private_home(home: str) -> Iterator[None]:
    """Give the processes that Ray starts a HOME of their own.

    Ray asks three cloud metadata addresses who hosts it, whatever its usage settings, unless HOME has this file.
    """
    Path(home, "ray_bootstrap_config.yaml").write_text("{}")
    os.environ.setdefault("RAY_AUTH_TOKEN", secrets.token_hex(32))
    real = str(Path.home())
    os.environ.update({"HOME": home, USER_HOME: real, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))})
    try:
        yield
    finally:
        os.environ["HOME"] = real
