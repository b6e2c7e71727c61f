"""What the users and the station each spend on one sample, for any method and in any measure."""

import contextlib
import time
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from hbf.channels.tensors import Channels
from hbf.link.link import Link
from hbf.link.method import Method
from hbf.link.placement import full_fp32
from hbf.seeds import stream

Amount = TypeVar("Amount")

LEAST_TIMINGS = 3
MOST_TIMINGS = 7
TIMING_SECONDS = 0.05
"""Once it has `LEAST_TIMINGS`, a test spends no longer than this on more."""


class Spending(NamedTuple, Generic[Amount]):
    """The amounts of one pass, with one for each stretch of work between two uses of the link."""

    users: list[Amount]
    """Of all K users together. A stretch is theirs if it ends in feedback, so without feedback there is none."""
    station: list[Amount]


def spending(method: Method, sample: Channels, since_last: Callable[[], Amount]) -> Spending[Amount]:
    """Run `method` once. `since_last` returns what was spent since its last call. The link's own work is left out."""
    link = _MeteredLink(method, sample, since_last)
    since_last()
    method(link)
    link.spent.station.append(since_last())
    return link.spent


class _MeteredLink(Link, Generic[Amount]):
    def __init__(self, method: Method, channels: Channels, since_last: Callable[[], Amount]) -> None:
        super().__init__(method, channels, stream("flops"))
        self._since_last = since_last
        self.spent: Spending[Amount] = Spending([], [])

    def sound(self, pilots: Tensor) -> Tensor:
        self.spent.station.append(self._since_last())
        received = super().sound(pilots)
        self._since_last()
        return received

    def perfect_csi(self) -> Channels:
        self.spent.station.append(self._since_last())
        channels = super().perfect_csi()
        self._since_last()
        return channels

    def feed_back(self, bits: Tensor) -> Tensor:
        self.spent.users.append(self._since_last())
        delivered = super().feed_back(bits)
        self._since_last()
        return delivered


@torch.no_grad()
def latencies(method: Method, channels: Channels) -> list[tuple[float, float]]:
    """Return the users' and the station's seconds for each of the first samples by itself.

    A first pass fills the caches, and is not counted. The K users of a sample run in one call. A plug-in that
    fails on a batch of one sample has no timings. On a CPU the clock is the calling thread's, which stands still while
    other jobs have its core.
    """
    clock = time.thread_time if channels.device.type == "cpu" else time.perf_counter
    last = 0.0

    def since_last() -> float:
        nonlocal last
        if channels.device.type == "cuda":
            torch.cuda.synchronize(channels.device)
        before = last
        last = clock()
        return last - before

    timings: list[tuple[float, float]] = []
    with full_fp32(channels.device), contextlib.suppress(Exception):
        spending(method.eval(), channels[:1], since_last)
        deadline = clock() + TIMING_SECONDS
        for sample in channels[:MOST_TIMINGS].split(1):
            users, station = spending(method, sample, since_last)
            timings.append((sum(users), sum(station)))
            if len(timings) >= LEAST_TIMINGS and clock() > deadline:
                break
    return timings
