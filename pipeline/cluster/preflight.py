"""Checks from the workers' side, before any training starts."""

import uuid
from collections.abc import Callable
from typing import Any

import ray
import torch
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from hbf.errors import HbfError, InputError
from pipeline.cluster.connection import Share, live_nodes
from pipeline.storage.catalog import read_catalog
from pipeline.storage.store import Store
from pipeline.study.references import references
from pipeline.study.schema import Study
from pipeline.tracking.connection import check_reachable

TIMEOUT_SECONDS = 180


def choose_share(study: Study, warn: Callable[[str], None]) -> Share:
    """Return the resources of a job, or raise if no node has them."""
    cpus, gpus, nodes = study.resources.cpus, study.resources.gpus, live_nodes()
    gpu_nodes = [node for node in nodes if node["Resources"].get("GPU")]
    cuda = bool(gpus and gpu_nodes) and _on_nodes(gpu_nodes[:1], _has_cuda)[0]
    share = Share(cpus, float(cuda) if gpus == "auto" else gpus)
    if not share.slots():
        sizes = {str(Share(node["Resources"].get("CPU", 0), node["Resources"].get("GPU", 0))) for node in nodes}
        raise InputError(
            f"a job needs {share} on one node, but the nodes have {'; '.join(sorted(sizes))}. "
            "Lower resources.cpus or resources.gpus, or add a larger node."
        )
    if gpus and gpu_nodes and not cuda:
        warn("Ray has GPUs, but torch cannot use them there, so jobs run on the CPU. Install a CUDA build of torch.")
    return share


def check_workers(study: Study, share: Share, stores: dict[str, Store], tracking_uri: str) -> None:
    """Raise unless every node that can run a job reaches the `stores` (by flag), imported channels and tracking."""
    imported = {holder[at] for holder, at, kind in references(study.model_dump(mode="json")) if kind == "data"}
    token = f".preflight-{uuid.uuid4().hex}"
    nodes = [node for node in live_nodes() if share.fits(node)]
    try:
        for store in stores.values():
            store.write(token, b"driver")
        problems = _on_nodes(nodes, _problem, stores, token, imported, tracking_uri)
    finally:
        for store in stores.values():
            store.delete(token)
    for node, problem in zip(nodes, problems, strict=True):
        if problem:
            raise InputError(f"on node {node['NodeManagerHostname']}: {problem}")


def _on_nodes(nodes: list[dict[str, Any]], function: Callable[..., Any], *arguments: Any) -> list[Any]:
    task = ray.remote(num_cpus=0)(function)
    places = [NodeAffinitySchedulingStrategy(node["NodeID"], soft=False) for node in nodes]
    try:
        return ray.get(
            [task.options(scheduling_strategy=place).remote(*arguments) for place in places], timeout=TIMEOUT_SECONDS
        )
    except ray.exceptions.RayError as error:
        raise InputError(
            f"a worker could not run a first check: {str(error).strip().splitlines()[-1]}\n"
            "Every node needs the dependencies of hbf-studies, in the same versions as the driver."
        ) from error


def _has_cuda() -> bool:
    return torch.cuda.is_available()


def _problem(stores: dict[str, Store], token: str, imported: set[str], tracking_uri: str) -> str | None:
    for flag, store in stores.items():
        advice = f"Give {flag} a path that every node mounts, or an s3:// URI that every node has credentials for."
        try:
            if store.read(token) is None:
                return f"{store.uri} is not shared with the driver. {advice}"
            store.write(token, b"worker")
        except (OSError, HbfError) as error:
            return f"{error}. {advice}"
    try:
        for path in imported:
            read_catalog(Store(path))
        if tracking_uri.startswith("http"):
            check_reachable(tracking_uri)
    except HbfError as error:
        return str(error)
    return None
