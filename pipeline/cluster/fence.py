"""This module books GPUs in Ray without using them. Ray knows nothing of busy GPUs, and would place workers there."""

import contextlib
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from pipeline.cluster.sizes import Gpu, Node

WAIT_SECONDS = 20
"""A GPU that cannot be booked within this time is in use by another Ray job."""


class _Booking:
    def gpu_id(self) -> str:
        return str(ray.get_gpu_ids()[0])


@contextlib.contextmanager
def fenced_off(gpus: Collection[Gpu], nodes: Sequence[Node]) -> Iterator[None]:
    """Keep workers off `gpus`. Ray cannot be asked for a certain GPU, so book all of its node and return the others."""
    booking = ray.remote(num_cpus=0, num_gpus=1)(_Booking)
    asked: dict[Any, tuple[Any, Node]] = {}
    for node in nodes:
        if any(gpu.node == node.id for gpu in gpus):
            on_node = booking.options(scheduling_strategy=NodeAffinitySchedulingStrategy(node.id, soft=False))
            actors = [on_node.remote() for _ in range(node.gpus)]
            asked |= {actor.gpu_id.remote(): (actor, node) for actor in actors}
    ray.wait(list(asked), num_returns=len(asked), timeout=WAIT_SECONDS)
    for answer, (actor, node) in asked.items():
        with contextlib.suppress(ray.exceptions.RayError):
            if Gpu(node.id, ray.get(answer, timeout=0)) in gpus:
                continue
        ray.kill(actor)
    yield  # Ray ends the other actors when `asked` is dropped, or with the driver
