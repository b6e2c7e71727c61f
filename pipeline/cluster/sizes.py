"""This module describes the resources that a job takes, and counts how many jobs the nodes hold."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

ROUNDING = 1e-6
"""This margin lets ten jobs of 0.1 fit in 1."""


@dataclass(frozen=True, order=True)
class Size:
    """A size is the resources of a worker, or those that a job needs. Sizes sort by their share of a GPU."""

    gpus: float
    cpus: float

    @property
    def bundle(self) -> dict[str, float]:
        """Return the size as a bundle of one of Ray's placement groups."""
        return {"CPU": self.cpus, "GPU": self.gpus} if self.gpus else {"CPU": self.cpus}

    def __str__(self) -> str:
        return f"{self.cpus:g} CPU and {self.gpus:g} GPU"


@dataclass(frozen=True)
class Node:
    """A node is a machine that is up."""

    id: str
    host: str
    cpus: float
    gpus: int

    def capacity(self, size: Size) -> int:
        """Return how many jobs of one size the node runs at once. A fraction of a GPU does not span two."""
        most = math.ceil(self.cpus / size.cpus)
        placed = place({size: most}, [self])
        return placed[size]


@dataclass(frozen=True)
class Gpu:
    """A GPU is known by the id of its node, and by its own id there, as CUDA_VISIBLE_DEVICES takes it."""

    node: str
    id: str
    host: str = field(default="", compare=False)

    def __str__(self) -> str:
        return f"GPU {self.id} of {self.host}"


def place(wanted: Mapping[Size, int], nodes: Iterable[Node]) -> Counter[Size]:
    """Return how many of the `wanted` workers fit on the nodes, placing the largest shares of a GPU first."""
    placed = Counter[Size]()
    for node in nodes:
        free_cpus = node.cpus
        free_gpus = [1.0] * node.gpus
        for size in sorted(wanted, reverse=True):
            unplaced = wanted[size] - placed[size]
            count = min(unplaced, _times_within(free_cpus, size.cpus))
            if size.gpus:
                count = _take_gpus(free_gpus, size.gpus, count)
            free_cpus -= count * size.cpus
            placed[size] += count
    return placed


def _times_within(free: float, needed: float) -> int:
    return int(free / needed + ROUNDING)


def _take_gpus(free: list[float], share: float, most: int) -> int:
    """Take up to `most` shares from the `free` part of each GPU, and return how many there were."""
    taken = 0
    for gpu, left in enumerate(free):
        count = min(most - taken, _times_within(left, share))
        free[gpu] -= count * share
        taken += count
    return taken
