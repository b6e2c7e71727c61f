"""The dispatcher stands between the scheduler and the workers. It decides who runs what, and handles their deaths."""

import re
import time
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from hbf.errors import HbfError
from pipeline.cluster.packing import Packing
from pipeline.cluster.pool import Pool, Slot
from pipeline.cluster.sizes import Node, Size
from pipeline.jobs.specs import Job, TrainJob
from pipeline.schedule.scheduler import Scheduler
from pipeline.storage.records import Record

RESTARTS = 2
"""A job whose process or node dies is restarted this many times in a row. A new epoch resets the count."""
FAILED_STARTS = 3
"""The run stops when this many workers in a row have failed to start."""
NO_ROOM_SECONDS = 900
"""A run waits this long for a node that fits a job. A cloud can take ten minutes to start one with GPUs."""
MAX_CAUSE_CHARACTERS = 500
_OUT_OF_MEMORY = re.compile(r"out of memory|_ALLOC_FAILED")
"""This is how CUDA and its libraries say that memory has run out."""


class Assignment(NamedTuple):
    """An assignment gives a worker the new record of its next job, and says where to compute it."""

    record: Record
    on_gpu: bool


class Dispatcher:
    """A dispatcher reacts to what workers report. It starts and stops nothing itself, so it runs without Ray too."""

    def __init__(self, scheduler: Scheduler, packing: Packing, *, elastic: bool) -> None:
        self.scheduler = scheduler
        self.pool = Pool(elastic=elastic)
        self._packing = packing
        self._training_size = packing.largest
        """This is the size of the latest training, which stands for the sizes of the jobs that are not ready yet."""
        self._furthest: dict[str, int] = {}
        """This has the last epoch that each job has reached in any attempt, by key."""
        self._deaths = Counter[str]()
        """This counts how often each job's worker has died since its last new epoch, by key."""
        self._failed_starts = 0
        self._unsound: set[str] = set()
        """These workers must not take another job."""
        self._had_room_at = time.monotonic()

    def see_nodes(self, nodes: Sequence[Node]) -> None:
        """Take the nodes that are up now, and raise if none has had room for long."""
        self.pool.nodes = nodes
        self._refresh()
        if self.pool.has_room or self.scheduler.finished:
            self._had_room_at = time.monotonic()
        elif time.monotonic() - self._had_room_at > NO_ROOM_SECONDS:
            size = self._packing.largest
            raise HbfError(f"no node has had room for {size} in {NO_ROOM_SECONDS} s; add one and run again")

    def _refresh(self) -> None:
        """Move the jobs that have become ready into the pool, and plan workers for them and for those to come."""
        for job in self.scheduler.take_ready():
            self.pool.add(job, self._size_of(job))
        blocked = self.scheduler.queue.blocked
        if blocked:
            self._size_of(blocked[0])  # only to update the size of trainings
        expected = len(blocked) + self.scheduler.trials_on_offer
        self.pool.plan({self._training_size: expected})

    def _size_of(self, job: Job) -> Size:
        """Return a job's size, and remember it if the job is a training."""
        size = self._packing.size_of(job)
        if isinstance(job, TrainJob):
            self._training_size = size
        return size

    def start_worker(self, name: str) -> Size | None:
        """Count on a new worker called `name`, and return its size, if one is needed."""
        size = self.pool.size_to_start()
        if size:
            self.pool.slots[name] = Slot(size)
        return size

    def forget_worker(self, name: str) -> None:
        """Note that a worker was stopped between jobs, or before it was up."""
        del self.pool.slots[name]
        self._unsound.discard(name)

    def worker_is_up(self, name: str) -> None:
        """Note that a worker can take jobs."""
        self.pool.slots[name].up = True
        self._failed_starts = 0

    def receive(self, name: str, record: Record) -> bool:
        """Take a worker's report on its job, and return whether the worker is free."""
        slot = self.pool.slots[name]
        job = slot.job
        assert job is not None
        if record.history and record.history[-1].epoch > self._furthest.get(job.key, 0):
            self._furthest[job.key] = record.history[-1].epoch
            del self._deaths[job.key]
        if record.fault:
            self._unsound.add(name)  # a CUDA error stays with its process
        if record.fault == "memory" and self._packing.back_off(job, slot.size):
            self._put_back(job)
        elif not self.scheduler.receive(record):
            return False
        slot.job = None
        self._refresh()
        return True

    def should_end(self, name: str) -> bool:
        """Return whether a free worker should be stopped."""
        return name in self._unsound or self.pool.should_end(self.pool.slots[name], time.monotonic())

    def assign(self, name: str) -> Assignment | None:
        """Give a free worker a job, if there is one for it."""
        slot = self.pool.slots[name]
        taken = self.pool.take(slot)
        # A search is asked only now, so that it knows the most. Trials that are already queued come first.
        if taken is None and self.scheduler.trials_on_offer and self._needs_a_trial(slot):
            self.scheduler.propose()
            self._refresh()
            taken = self.pool.take(slot)
        if taken is None:
            slot.idle_since = slot.idle_since or time.monotonic()
            return None
        slot.job, size = taken
        slot.idle_since = None
        return Assignment(self.scheduler.begin(slot.job), on_gpu=size.gpus > 0)

    def _needs_a_trial(self, slot: Slot) -> bool:
        """Return whether this worker could run a trial, and more workers are free than jobs are queued."""
        can_train = bool(slot.size.gpus) == bool(self._packing.gpus)
        free = sum(other.up and other.job is None for other in self.pool.slots.values())
        queued = self.pool.waiting + len(self.scheduler.queue.blocked)
        return can_train and queued < free

    def worker_died(self, name: str, trace: str) -> None:
        """Restart or fail the job of a dead worker. A job catches its own errors, so the process or node is gone."""
        slot = self.pool.slots.pop(name)
        if not slot.up and _OUT_OF_MEMORY.search(trace) and self._packing.make_room(slot.size):
            self._resize_waiting_jobs()
        elif not slot.up:
            self._failed_starts += 1
            if self._failed_starts >= FAILED_STARTS:
                raise HbfError(f"a worker could not start: {cause_in(trace)}")
        elif slot.job:
            self._deaths[slot.job.key] += 1
            if self._deaths[slot.job.key] <= RESTARTS:
                self._put_back(slot.job)
            else:
                self._fail(slot.job, trace)
        self._refresh()

    def _resize_waiting_jobs(self) -> None:
        """Size the waiting and the expected jobs again, now that fewer may share a GPU."""
        smallest_share = self._packing.share(self._packing.most_per_gpu)
        self._training_size = max(self._training_size, smallest_share)
        for job in self.pool.take_all():
            self.pool.add(job, self._size_of(job))

    def _put_back(self, job: Job) -> None:
        self.scheduler.interrupt(job)
        self.pool.add(job, self._size_of(job), first=True)

    def _fail(self, job: Job, trace: str) -> None:
        record = self.scheduler.begin(job)
        record.status = "failed"
        record.error = f"its process died {RESTARTS + 1} times without finishing an epoch: {cause_in(trace)}"
        record.traceback = trace
        self.scheduler.receive(record)


def cause_in(trace: str) -> str:
    """Return the cause in Ray's account of a dead worker, as one line."""
    if "low on memory" in trace:
        return "its node ran out of memory. Try a smaller batch, or more resources so that fewer jobs run at once"
    if "exit type: SYSTEM_ERROR" in trace:
        return "it crashed or was killed, as the system also does when memory runs out"
    lines = [line.strip() for line in trace.splitlines() if line.strip()]
    return lines[-1][:MAX_CAUSE_CHARACTERS] if lines else "Ray gave no cause"
