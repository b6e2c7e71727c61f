"""The dispatcher stands between the scheduler and the workers. It decides who runs what, and handles their deaths."""

import re
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from hbf.errors import HbfError
from pipeline.cluster.hardware import GpuReport
from pipeline.cluster.packing import Packing
from pipeline.cluster.pool import Pool, Slot
from pipeline.cluster.roster import too_little
from pipeline.cluster.sizes import Gpu, Node, Size
from pipeline.jobs.specs import Job, TrainJob
from pipeline.schedule.scheduler import Scheduler
from pipeline.storage.records import Record

RESTARTS = 2
"""A job whose process, node or GPU fails is restarted this many times in a row. A new epoch resets the count."""
FAILED_STARTS = 3
"""The run stops when this many workers in a row have failed to start."""
NO_ROOM_SECONDS = 900
"""A run waits this long for a node that fits a job. A cloud can take ten minutes to start one with GPUs."""
MAX_CAUSE_CHARACTERS = 500
_OUT_OF_MEMORY = re.compile(r"out of memory|_ALLOC_FAILED")
"""This is how CUDA and its libraries say that memory has run out."""
_TAKEN = "busy or unavailable"
"""This is how CUDA says that a GPU takes one process, and has one."""


class Assignment(NamedTuple):
    """An assignment gives a worker the new record of its next job, and says where to compute it."""

    record: Record
    on_gpu: bool


class Dispatcher:
    """A dispatcher reacts to what workers report. It starts and stops nothing itself, so it runs without Ray too."""

    def __init__(self, scheduler: Scheduler, packing: Packing, *, elastic: bool) -> None:
        self.scheduler = scheduler
        self.pool = Pool(elastic=elastic)
        self.roster = packing.roster
        self.parked: dict[str, Slot] = {}
        """Ray put these workers on GPUs that are left out. They stay there idle, or the next would land there too."""
        self.warnings: list[str] = []
        """Whoever tells the user of these removes them."""
        self._packing = packing
        self._elastic = elastic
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
        self.pool.nodes = [self._usable_part(node) for node in nodes]
        self._refresh()
        if self.pool.has_room or self.scheduler.finished:
            self._had_room_at = time.monotonic()
        elif self.roster.left_out and not (self._elastic or self.scheduler.running):
            raise HbfError(
                "no job can run without the GPUs that are left out. "
                "Nothing is lost: run the same command once one is free."
            )
        elif time.monotonic() - self._had_room_at > NO_ROOM_SECONDS:
            size = self._packing.largest
            raise HbfError(f"no node has had room for {size} in {NO_ROOM_SECONDS} s; add one and run again")

    def _usable_part(self, node: Node) -> Node:
        idle_cpus = sum(slot.size.cpus for slot in self.parked.values() if slot.gpu and slot.gpu.node == node.id)
        return replace(self.roster.remaining(node), cpus=node.cpus - idle_cpus)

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

    def worker_is_up(self, name: str, gpu: Gpu | None = None, report: GpuReport | None = None) -> None:
        """Note that a worker has started on `gpu`. It has a `report` on that unless it has left it untouched."""
        slot = self.pool.slots[name]
        slot.up = True
        slot.gpu = gpu
        self._failed_starts = 0
        if gpu in self.roster.left_out:
            if report is None:  # any other holds memory there, so it ends
                self.parked[name] = self.pool.slots.pop(name)
        elif report and report.problem:
            self._unsound.add(name)
            self._avoid(report.gpu, report.problem, slot.size)
        elif report:
            self.roster.usable.setdefault(report.gpu, report.free_bytes)

    def _avoid(self, gpu: Gpu, problem: str, had: Size) -> None:
        """Put fewer jobs on a GPU if the run's own workers may have kept another off it. Otherwise leave it out."""
        if _TAKEN in problem and had.gpus < 1:
            if self._packing.stop_sharing():
                self.warnings.append(f"{gpu} takes one process at a time, so each job gets a whole GPU.")
            self._resize_waiting_jobs()
        elif _OUT_OF_MEMORY.search(problem) and not self.roster.has_other_than(gpu) and self._packing.make_room(had):
            self._resize_waiting_jobs()
        else:
            self.warnings.append(self.roster.leave_out(gpu, problem))

    def receive(self, name: str, record: Record, room_bytes: int | None = None) -> bool:
        """Take a worker's report on its job, and return whether the worker is free.

        After a job has run out of memory, `room_bytes` is what torch could have had of the worker's GPU.
        """
        slot = self.pool.slots[name]
        job = slot.job
        assert job is not None
        if record.history and record.history[-1].epoch > self._furthest.get(job.key, 0):
            self._furthest[job.key] = record.history[-1].epoch
            del self._deaths[job.key]
        if record.fault:
            self._unsound.add(name)  # a CUDA error stays with its process
        if record.fault and self._may_retry(job, slot, record.fault, room_bytes):
            self._put_back(job)
        elif not self.scheduler.receive(record):
            return False
        slot.job = None
        self._refresh()
        return True

    def _may_retry(self, job: Job, slot: Slot, fault: str, room_bytes: int | None) -> bool:
        """Return whether a job that met a fault of its device may fare better in another worker."""
        gpu = slot.gpu
        if gpu in self.roster.left_out:
            return True
        if fault == "device":
            # Each new worker checks the GPU, and so tells a broken one from a job that is at fault.
            self._unsound.update(name for name, other in self.pool.slots.items() if gpu and other.gpu == gpu)
            self._deaths[job.key] += 1
            return self._deaths[job.key] <= RESTARTS
        if gpu and room_bytes is not None and self._packing.is_short(gpu, slot.size, room_bytes):
            self.warnings.append(self.roster.leave_out(gpu, too_little(room_bytes)))
            return True
        return self._packing.back_off(job, slot.size)

    def should_end(self, name: str) -> bool:
        """Return whether a free worker should be stopped."""
        slot = self.pool.slots[name]
        return name in self._unsound or slot.gpu in self.roster.left_out or self.pool.should_end(slot, time.monotonic())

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
        slot = self.parked.pop(name, None) or self.pool.slots.pop(name)
        if not slot.up:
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
