"""This module checks a cluster from the workers' side, before any training starts."""

import contextlib
import time
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from hbf.errors import HbfError, InputError
from pipeline.cluster.hardware import NodeReport, inspect_node
from pipeline.cluster.sizes import Node, Size
from pipeline.common.defaults import apply_defaults
from pipeline.storage.catalog import read_catalog
from pipeline.storage.outage import outages
from pipeline.storage.store import Store
from pipeline.storage.workspace import Workspace
from pipeline.study.references import references
from pipeline.study.schema import Resources, Study

TIMEOUT_SECONDS = 180
"""All nodes must have answered their checks within this time."""


@dataclass(frozen=True)
class Reach:
    """Every node must share this storage with the driver."""

    stores: dict[str, Store]
    """This has each store by the flag that names it, such as `--out`."""
    marker: str
    """The driver keeps a file of this name in each store."""
    imported: tuple[str, ...]
    """These are the folders of the study's imported channels."""

    def problem(self) -> str | None:
        """Return a message on what this node cannot reach, or None if it reaches everything."""
        for flag, store in self.stores.items():
            advice = f"Give {flag} a path that every node mounts, or an s3:// URI that every node has credentials for."
            try:
                if store.read(self.marker) is None:
                    return f"{store.uri} is not shared with the driver. {advice}"
                store.write(self.marker, b"worker")
            except HbfError as error:
                return f"{error}. {advice}"
        try:
            for path in self.imported:
                read_catalog(Store(path))
        except HbfError as error:
            return str(error)
        return None


class _Check(NamedTuple):
    """A node answers its check with a report on its hardware, and with what it cannot reach, if anything."""

    report: NodeReport
    problem: str | None


@contextlib.contextmanager
def marked_storage(study: Study, workspace: Workspace) -> Iterator[Reach]:
    """Keep a marker in the study's storage, by which nodes can tell that they share it."""
    document = study.model_dump(mode="json")
    imported = {holder[at] for holder, at, kind in references(document) if kind == "data"}
    stores = {"--out": workspace.out, "--shards": workspace.shards}
    reach = Reach(stores, f".preflight-{uuid.uuid4().hex}", tuple(sorted(imported)))
    try:
        for store in stores.values():
            store.write(reach.marker, b"driver")
        yield reach
    finally:
        for store in stores.values():
            with contextlib.suppress(OSError), outages.without_waiting():
                store.delete(reach.marker)


def check_nodes(
    nodes: Sequence[Node], resources: Resources, reach: Reach | None, tracking_uri: str
) -> list[NodeReport]:
    """Return a report on each node, or raise if one that could take a job cannot reach storage or tracking.

    `reach` is None for a local run.
    """
    gpus = bool(resources.gpus)
    if reach is None and not (gpus and nodes[0].gpus):
        return [inspect_node(nodes[0], gpus=False)]
    usable = [node for node in nodes if node.capacity(Size(0, resources.cpus))]
    start = time.monotonic()
    checks = _ask_nodes(usable, gpus, reach, tracking_uri)
    if reach and any(check.problem for check in checks):
        for store in reach.stores.values():
            store.read(reach.marker)  # which waits, if storage is away for the driver too
        if outages.any_since(start):
            checks = _ask_nodes(usable, gpus, reach, tracking_uri)
    for report, problem in checks:
        could_take_a_job = resources.gpus in (0, "auto") or report.node.gpus
        if problem and could_take_a_job:
            raise InputError(f"on node {report.node.host}: {problem}")
    too_small = [NodeReport(node, cpu_bf16=False) for node in nodes if node not in usable]
    return [check.report for check in checks] + too_small


def _ask_nodes(nodes: Sequence[Node], gpus: bool, reach: Reach | None, tracking_uri: str) -> list[_Check]:
    """Run `_check_node` on each of the nodes."""
    # One call, so that the process ends and frees its memory.
    check = ray.remote(num_cpus=0, max_calls=1)(_check_node)
    calls = []
    for node in nodes:
        on_node = NodeAffinitySchedulingStrategy(node.id, soft=False)
        calls.append(check.options(scheduling_strategy=on_node).remote(node, gpus, reach, tracking_uri))
    try:
        return ray.get(calls, timeout=TIMEOUT_SECONDS)
    except ray.exceptions.RayError as error:
        raise InputError(
            f"a worker could not run a first check: {str(error).strip().splitlines()[-1]}\n"
            "Every node needs the dependencies of hbf-studies, in the same versions as the driver."
        ) from error


def _check_node(node: Node, gpus: bool, reach: Reach | None, tracking_uri: str) -> _Check:
    apply_defaults()  # a job that plain 'ray job submit' started has sent none to its workers
    problem = (reach.problem() or tracking_problem(tracking_uri)) if reach else None
    return _Check(inspect_node(node, gpus=gpus), problem)


def tracking_problem(uri: str) -> str | None:
    """Return why this node cannot reach a tracking server, or None if it can or `uri` names no server."""
    if not uri.startswith("http"):
        return None
    # Here, because a worker needs MLflow for nothing else, and it is slow to import.
    from pipeline.tracking.connection import check_reachable

    try:
        check_reachable(uri)
    except HbfError as error:
        return str(error)
    return None
