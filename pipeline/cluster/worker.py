"""A worker is Ray Tune's trainable: a process that runs the jobs that it is given, one after another."""

import contextlib
import gc
import os
import socket
import sys
import time
from collections.abc import Iterator
from typing import Any

import ray
import torch
from pydantic import BaseModel
from ray import cloudpickle, tune

from hbf.errors import HbfError
from pipeline.cluster.connection import USER_FOLDER, USER_HOME
from pipeline.cluster.hardware import GpuReport, inspect_gpu
from pipeline.cluster.packing import memory_cap
from pipeline.cluster.preflight import Reach
from pipeline.cluster.sizes import Gpu, Size
from pipeline.common.defaults import apply_defaults
from pipeline.jobs.context import Context, Precision
from pipeline.jobs.execute import execute
from pipeline.storage.errors import StorageError
from pipeline.storage.outage import outages
from pipeline.storage.records import Record
from pipeline.storage.store import Store

IDLE_STEP_SECONDS = 0.1
"""Tune steps a worker without pause, so one that has no job sleeps this long in each step."""
NODE_ID_CHARACTERS = 8
"""A record names its node by this many characters from the end of Ray's id."""


class WorkerSettings(BaseModel):
    """All workers of a run share these settings."""

    out: Store
    shards: Store
    precision: Precision
    reach: Reach | None
    """A worker on a cluster checks this first, since its node may have joined after the run's own checks."""
    free_gpu_bytes: int | None
    """If this is set, a job may use only its share of it, so that the job fails rather than its neighbour."""
    storage_patience: float
    """A job waits this many seconds for storage that does not answer."""


class Worker(tune.Trainable):
    """A worker does an epoch of its job in each step. Tune holds no state: jobs resume from their own checkpoints."""

    @classmethod
    def default_resource_request(cls, config: dict[str, Any]) -> tune.PlacementGroupFactory:
        return tune.PlacementGroupFactory([Size(config["gpus"], config["cpus"]).bundle])

    def setup(self, config: dict[str, Any]) -> None:
        if USER_HOME in os.environ:
            os.environ["HOME"] = os.environ[USER_HOME]
            os.chdir(os.environ[USER_FOLDER])
            sys.path.append(os.environ[USER_FOLDER])  # last, so that it hides nothing
        apply_defaults()
        gc.freeze()  # or each full collection walks through all that was imported
        torch.set_num_threads(max(1, int(config["cpus"])))
        self._settings = WorkerSettings.model_validate_json(config["settings"])
        outages.wait_out(self._settings.storage_patience)
        if self._settings.reach and (problem := self._settings.reach.problem()):
            raise HbfError(problem)
        self._gpu_ids = [str(gpu) for gpu in ray.get_gpu_ids()]
        node = ray.get_runtime_context().get_node_id()
        self._gpu = Gpu(node, self._gpu_ids[0], socket.gethostname()) if self._gpu_ids else None
        self._device = torch.device("cpu")
        self._report = None
        if self._gpu and (node, self._gpu.id) not in config["left_out"]:
            self._report = self._open_gpu(self._gpu, config["gpus"])
        self._records: Iterator[Record] | None = None
        self._introduced = False

    def _open_gpu(self, gpu: Gpu, share: float) -> GpuReport | None:
        """Check the worker's GPU and report on it. If it works, make it the worker's device and cap its memory.

        Ray makes the assigned GPU device 0. The driver has already warned if torch is built without CUDA.
        """
        if not torch.backends.cuda.is_built():
            return None
        report = inspect_gpu(gpu)
        if not report.problem:
            self._device = torch.device("cuda:0")
            if free_bytes := self._settings.free_gpu_bytes:
                torch.cuda.set_per_process_memory_fraction(memory_cap(share, free_bytes, report.total_bytes))
        return report

    def assign(self, record: str, on_gpu: bool) -> None:
        """Take the job of a new record, in JSON."""
        settings = self._settings
        device = self._device if on_gpu else torch.device("cpu")
        context = Context(settings.out, settings.shards, device, settings.precision)
        self._on_gpu = on_gpu
        self._records = execute(Record.model_validate_json(record), context)

    def drop(self) -> None:
        """Give up the present job, which has ended or was pruned."""
        self._records = None
        if self._device.type == "cuda":
            with contextlib.suppress(RuntimeError):  # after an error of the GPU, which ends this worker
                torch.cuda.empty_cache()

    def _room_bytes(self) -> int | None:
        """Return what torch holds of the GPU and what is free there, or None if that cannot be known."""
        with contextlib.suppress(RuntimeError):
            if self._device.type == "cuda":
                return torch.cuda.memory_reserved() + torch.cuda.mem_get_info()[0]
        return None

    def step(self) -> dict[str, Any]:
        """Return first the GPU and a handle for calls of `assign` and `drop`, and then the job's record, if any."""
        runtime = ray.get_runtime_context()
        if not self._introduced:
            self._introduced = True
            return {"introduction": cloudpickle.dumps((runtime.current_actor, self._gpu, self._report)).hex()}
        if self._records is None:
            time.sleep(IDLE_STEP_SECONDS)
            return {"record": ""}
        try:
            record = next(self._records)
        except StorageError as error:
            return {"record": "", "storage_error": f"on node {socket.gethostname()}: {error}"}
        gpus = self._gpu_ids if self._on_gpu else []
        node = runtime.get_node_id()[-NODE_ID_CHARACTERS:]
        record.environment |= {"gpus": gpus, "node": node, "process": os.getpid()}
        room_bytes = self._room_bytes() if record.fault == "memory" else None
        return {"record": record.model_dump_json(), "room_bytes": room_bytes}
