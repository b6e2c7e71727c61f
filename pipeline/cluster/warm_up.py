"""This module has the processes of a local Ray import a worker's code, while the driver imports Tune.

Ray then makes its workers of these idle processes. They load this module first, so it must be quick to import.
"""

import gc
import importlib

import ray

from pipeline.cluster.sizes import Node, Size


def warm_up(node: Node, size: Size, jobs: int) -> None:
    """Begin the imports in a process for each worker of this size that the `jobs` will need, and do not wait."""
    task = ray.remote(num_cpus=size.cpus, max_retries=0)(_import_worker)
    for _ in range(min(jobs, node.capacity(size), int(node.cpus))):
        task.remote()


def _import_worker() -> None:
    gc.disable()  # nothing that is imported becomes garbage, and looking for it takes a tenth of the time
    try:
        importlib.import_module("pipeline.cluster.worker")
    finally:
        gc.freeze()
        gc.enable()
