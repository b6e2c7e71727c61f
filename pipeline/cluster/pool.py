"""The pool decides which workers to have, and which job each takes next. Nothing here talks to Ray."""

from collections import Counter, defaultdict, deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from pipeline.cluster.sizes import Gpu, Node, Size, place
from pipeline.jobs.specs import Job

IDLE_SECONDS = 30
"""A worker without a job for this long ends, so that an autoscaler can take its node back."""
MAX_UNPLACED = 64
"""At most this many workers are asked for beyond what the nodes hold. They are the demand that an autoscaler reads."""


@dataclass
class Slot:
    """A slot is what the driver knows of one worker, which runs one job after another."""

    size: Size
    up: bool = False
    """This is False while the worker waits for a node or starts."""
    gpu: Gpu | None = None
    job: Job | None = None
    idle_since: float | None = None


class Pool:
    """A pool holds the jobs that can start, by size. A job goes to the first free worker, never to one that starts."""

    def __init__(self, *, elastic: bool) -> None:
        """An `elastic` cluster may add nodes when it is asked for more than it has."""
        self.slots: dict[str, Slot] = {}
        self.nodes: Sequence[Node] = ()
        self._elastic = elastic
        self._waiting: dict[Size, deque[Job]] = defaultdict(deque)
        self._fitting = Counter[Size]()
        """This counts, by size, the workers that the work calls for and that the nodes hold."""
        self._target = Counter[Size]()
        """This counts, by size, the workers to have: those that fit, and those that wait for a new node."""

    def add(self, job: Job, size: Size, *, first: bool = False) -> None:
        """Queue a job; `first` puts it ahead of the others."""
        if first:
            self._waiting[size].appendleft(job)
        else:
            self._waiting[size].append(job)

    @property
    def waiting(self) -> int:
        """Return the number of jobs that have no worker yet."""
        return sum(len(jobs) for jobs in self._waiting.values())

    @property
    def has_room(self) -> bool:
        """Return whether the nodes hold a worker for any of the work."""
        return any(count > 0 for count in self._fitting.values())

    def plan(self, expected: Mapping[Size, int]) -> None:
        """Set the number of workers of each size, for the jobs here and for those `expected` soon."""
        waiting = Counter({size: len(jobs) for size, jobs in self._waiting.items()})
        running = Counter(slot.size for slot in self.slots.values() if slot.job)
        wanted = waiting + Counter(expected) + running
        self._fitting = place(wanted, self.nodes)
        self._target = self._fitting.copy()
        # Only the largest size waits. A smaller one would take each CPU that was freed for a larger.
        if self._elastic and wanted:
            largest = max(wanted)
            unplaced = wanted[largest] - self._fitting[largest]
            self._target[largest] += min(MAX_UNPLACED, unplaced)

    def size_to_start(self) -> Size | None:
        """Return the size of the largest worker that is missing, if any is."""
        missing = self._target - self._sizes()
        return max(missing, default=None)

    def to_cancel(self) -> str | None:
        """Return the name of a worker that is not up, is no longer needed, and has no room."""
        surplus = self._sizes() - self._target
        unneeded = [name for name, slot in self.slots.items() if not slot.up and slot.size in surplus]
        if not unneeded or self._all_fit(self._sizes()):
            return None
        return unneeded[-1]

    def should_end(self, slot: Slot, now: float) -> bool:
        """Return whether a worker between jobs should end: it has long been idle, or is in the way of another size."""
        up = Counter(other.size for other in self.slots.values() if other.up)
        is_needed = up[slot.size] <= self._fitting[slot.size]
        if is_needed:
            return False
        if slot.idle_since is not None and now - slot.idle_since > IDLE_SECONDS:
            return True
        missing = self._fitting - up
        if not missing:
            return False
        return not self._all_fit(up + missing)

    def take(self, slot: Slot) -> tuple[Job, Size] | None:
        """Return the largest waiting job that a worker can run, and the job's size.

        A worker with a GPU takes a job for the CPU only if the nodes have no room for a worker without one.
        """
        for size in sorted(self._waiting, reverse=True):
            wastes_gpu = slot.size.gpus and not size.gpus and self._fitting[size]
            if self._waiting[size] and size <= slot.size and not wastes_gpu:
                return self._waiting[size].popleft(), size
        return None

    def take_all(self) -> list[Job]:
        """Empty the queues and return their jobs, so that each can be added again with another size."""
        jobs: list[Job] = []
        for queue in self._waiting.values():
            jobs.extend(queue)
        self._waiting.clear()
        return jobs

    def _sizes(self) -> Counter[Size]:
        """Count the workers by size, whether they are up or not."""
        return Counter(slot.size for slot in self.slots.values())

    def _all_fit(self, workers: Counter[Size]) -> bool:
        return place(workers, self.nodes) == workers
