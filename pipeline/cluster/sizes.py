"""The resources that a job takes, and how many jobs the nodes hold."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

ROUNDING = 1e-6
"""Lets ten jobs of 0.1 fit in 1."""


@dataclass(frozen=True, order=True)
class Size:
    """The resources of a worker, or those that a job needs. Sizes sort by their share of a GPU."""

    gpus: float
    cpus: float

    @property
    def bundle(self) -> dict[str, float]:
        """As Ray writes it."""
        return {"CPU": self.cpus, "GPU": self.gpus} if self.gpus else {"CPU": self.cpus}

    def __str__(self) -> str:
        return f"{self.cpus:g} CPU and {self.gpus:g} GPU"


@dataclass(frozen=True)
class Node:
    """A machine that is up."""

    id: str
    host: str
    cpus: float
    gpus: int

    def slots(self, size: Size) -> int:
        """Return how many jobs of one size it runs at once. A fraction of a GPU does not span two."""
        return place({size: math.ceil(self.cpus / size.cpus)}, [self])[size]


def place(wanted: Mapping[Size, int], nodes: Iterable[Node]) -> Counter[Size]:
    """Return how many of the `wanted` workers fit on the nodes, placing the largest shares of a GPU first."""
    placed = Counter[Size]()
    for node in nodes:
        free_cpus = node.cpus
        free_gpus = [1.0] * node.gpus
        for size in sorted(wanted, reverse=True):
            count = min(wanted[size] - placed[size], int(free_cpus / size.cpus + ROUNDING))
            if size.gpus:
                count = _take_gpus(free_gpus, size.gpus, count)
            free_cpus -= count * size.cpus
            placed[size] += count
    return placed


def _take_gpus(free: list[float], share: float, most: int) -> int:
    """Take up to `most` shares from the `free` part of each GPU, and return how many there were."""
    taken = 0
    for gpu, left in enumerate(free):
        count = min(most - taken, int(left / share + ROUNDING))
        free[gpu] -= count * share
        taken += count
    return taken
