"""The Ray Tune trainable: a reusable process that runs one job after another."""

import json
import os
from typing import Any

import ray
import torch
from ray import tune

from pipeline.common.defaults import apply_defaults
from pipeline.jobs.context import Context
from pipeline.jobs.execute import execute
from pipeline.storage.store import Store

USER_HOME = "HBF_USER_HOME"
"""Holds the real HOME while a local Ray's processes have a private one."""


class Worker(tune.Trainable):
    """Each step is an epoch. It keeps no state for Tune: jobs resume from their own checkpoints."""

    def setup(self, config: dict[str, Any]) -> None:
        if USER_HOME in os.environ:
            os.environ["HOME"] = os.environ[USER_HOME]
        apply_defaults()
        self.reset_config(config)

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        order = json.loads(new_config["order"])
        torch.set_num_threads(order["threads"])
        # A job without a GPU still sees them all, so go by what Ray assigned. Ray makes that one device 0.
        self._gpus = [str(gpu) for gpu in ray.get_gpu_ids()]
        device = torch.device("cuda:0" if self._gpus and torch.cuda.is_available() else "cpu")
        self._records = execute(
            order["key"], order["job"], Context(Store(order["out"]), Store(order["shards"]), device)
        )
        return True

    def step(self) -> dict[str, Any]:
        record = next(self._records)
        record.environment |= {"gpus": self._gpus, "node": ray.get_runtime_context().get_node_id()[:8]}
        return {"record": record.model_dump_json()}
