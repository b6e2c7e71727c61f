"""This module gets a first node from an autoscaler. Later ones come because the workers of `pool` wait for them."""

import contextlib
import json
import time
from collections.abc import Iterator, Sequence

import ray
from ray._private.ray_constants import DEBUG_AUTOSCALING_STATUS
from ray.autoscaler.v2.sdk import get_cluster_status
from ray.autoscaler.v2.utils import is_autoscaler_v2
from ray.experimental.internal_kv import _internal_kv_get
from ray.util.placement_group import PlacementGroup, placement_group, remove_placement_group

from hbf.errors import HbfError
from pipeline.cluster.connection import live_nodes
from pipeline.cluster.dispatch import NO_ROOM_SECONDS
from pipeline.cluster.sizes import Size
from pipeline.study.schema import Resources

ANSWER_SECONDS = 20
"""An autoscaler looks every 5 s, so one that has begun no node after this long will not."""


def sizes_to_ask_for(resources: Resources) -> list[Size]:
    """Return the sizes to ask an autoscaler for, the preferred first; none if a node that is up fits a job."""
    shares = [1.0, 0.0] if resources.gpus == "auto" else [resources.gpus]
    sizes = [Size(share, resources.cpus) for share in shares]
    smallest = sizes[-1]
    if any(node.capacity(smallest) for node in live_nodes()):
        return []
    return sizes


@contextlib.contextmanager
def first_node(sizes: Sequence[Size]) -> Iterator[None]:
    """Hold a place of the first size that an autoscaler provides, if any does, so that its node stays meanwhile."""
    for size in sizes:
        group = placement_group([size.bundle])
        try:
            if _wait_for(group):
                yield
                return
        finally:
            remove_placement_group(group)
    yield


def _wait_for(group: PlacementGroup) -> bool:
    """Wait until a group is placed and return True, or return False if no node is on its way.

    A node that is on its way and never arrives is an error, and no reason to take a smaller one.
    """
    start = last_sign = time.monotonic()
    while not group.wait(timeout_seconds=1):
        now = time.monotonic()
        if _nodes_are_coming():
            last_sign = now
        if now - last_sign > ANSWER_SECONDS:
            return False
        if now - start > NO_ROOM_SECONDS:
            raise HbfError(f"the autoscaler began a node, but none was up after {NO_ROOM_SECONDS} s; see 'ray status'")
    return True


def _nodes_are_coming() -> bool:
    """Read what `ray status` prints, which each version of the autoscaler keeps in its own place."""
    if is_autoscaler_v2():
        status = get_cluster_status(ray.get_runtime_context().gcs_address)
        return bool(status.pending_launches or status.pending_nodes)
    debug_status = json.loads(_internal_kv_get(DEBUG_AUTOSCALING_STATUS) or "{}")
    report = debug_status.get("autoscaler_report") or {}
    return bool(report.get("pending_launches") or report.get("pending_nodes"))
