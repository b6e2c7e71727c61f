"""This module decides what share of a GPU each job gets."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from ray._common.utils import get_system_memory

from hbf.errors import InputError
from pipeline.cluster.hardware import NodeReport
from pipeline.cluster.roster import Roster
from pipeline.cluster.sizes import Gpu, Node, Size
from pipeline.jobs.memory import CONTEXT_BYTES, device_bytes
from pipeline.jobs.specs import Job, ScoreJob, ShardJob, TrainJob
from pipeline.study.schema import Resources

MAX_JOBS_PER_GPU = 8
"""More processes than this gain nothing from taking turns on one GPU."""
USABLE_MEMORY = 0.9
"""Jobs that share a GPU may fill this fraction of its free memory."""
SHARE_STEPS = 10_000
"""Ray counts a GPU in this many steps."""


@dataclass
class Packing:
    """A packing sizes jobs. Shards are always written on the CPU, and with `gpus: auto` baselines run there too."""

    cpus: float
    gpus: float
    """The study asks for this share of a GPU. With `auto`, it is 1 if there is a GPU to use."""
    gpu_bytes: int | None = None
    """With `auto`, this is the free memory of the fullest usable GPU, by which jobs share every GPU."""
    most_per_gpu: int = 1
    roster: Roster = field(default_factory=Roster)
    _limits: dict[int, int] = field(default_factory=dict)
    """This maps the estimated bytes of a job that ran out of memory to the most jobs as large that may share a GPU."""

    @property
    def largest(self) -> Size:
        """Return the largest size that a job may need."""
        return Size(self.gpus, self.cpus)

    def size_of(self, job: Job) -> Size:
        """Return the resources that `job` should have."""
        if isinstance(job, ShardJob):
            return Size(0, self.cpus)
        if self.gpu_bytes is None:
            return self.largest
        if isinstance(job, ScoreJob) and job.baseline:
            return Size(0, self.cpus)
        return self.share(self.jobs_per_gpu(job))

    def share(self, jobs: int) -> Size:
        """Return the size of one of so many jobs on a GPU. It is rounded down, so that all of them fit."""
        return Size(math.floor(SHARE_STEPS / jobs) / SHARE_STEPS, self.cpus)

    def jobs_per_gpu(self, job: TrainJob | ScoreJob) -> int:
        """Return `most_per_gpu`, halved until jobs like this one fit. Few sizes let workers serve many jobs."""
        needed = self._bytes(job)
        limit = USABLE_MEMORY * (self.gpu_bytes or 0) / needed
        for failed_bytes, learned_limit in self._limits.items():
            if needed >= failed_bytes:
                limit = min(limit, learned_limit)
        count = self.most_per_gpu
        while count > 1 and count > limit:
            count //= 2
        return count

    def back_off(self, job: Job, had: Size) -> bool:
        """Double the share of a job that ran out of memory, and of all as large. Return whether that was possible."""
        if self.gpu_bytes is None or isinstance(job, ShardJob) or had.gpus in (0, 1):
            return False
        needed = self._bytes(job)
        limit = _half_as_many(had)
        self._limits[needed] = min(limit, self._limits.get(needed, limit))
        return True

    def make_room(self, had: Size) -> bool:
        """Halve the jobs on a GPU, since a worker of size `had` found no memory to start. Return whether that helps."""
        if self.gpu_bytes is None or had.gpus in (0, 1):
            return False
        self.most_per_gpu = min(self.most_per_gpu, max(1, _half_as_many(had)))
        return True

    def stop_sharing(self) -> bool:
        """Give every job a whole GPU, and return whether that is a change."""
        was_shared = self.gpus < 1 or self.most_per_gpu > 1
        self.gpus = self.most_per_gpu = 1
        return was_shared

    def is_short(self, gpu: Gpu, had: Size, room_bytes: int) -> bool:
        """Return whether a job of size `had` ran out of memory because its GPU could give torch only `room_bytes`.

        A share is owed its part of the fullest GPU, and a whole GPU as much as the freest had. On the last GPU, a
        share is never short, since the run's other jobs may be what fills it.
        """
        free_bytes = self.roster.usable.values()
        if had.gpus == 1:
            return room_bytes < _torch_bytes(1, max(free_bytes))
        return self.roster.has_other_than(gpu) and room_bytes < _torch_bytes(had.gpus, min(free_bytes))

    def _bytes(self, job: TrainJob | ScoreJob) -> int:
        try:
            return device_bytes(job)
        except Exception:  # the job itself will fail and say why, so let it have a whole GPU
            return self.gpu_bytes or 1


def _half_as_many(size: Size) -> int:
    """Return half the number of jobs of this size that share a GPU, rounded down."""
    return round(1 / size.gpus) // 2


def memory_cap(share: float, free_bytes: int, total_bytes: int) -> float:
    """Return the fraction of a GPU's total memory that torch may take in a worker with this share of it.

    The shares divide what was free when the run began, and each must hold its process's CUDA context too. A worker
    that has the whole GPU takes what it can.
    """
    if share == 1:
        return 1.0
    return _torch_bytes(share, free_bytes) / total_bytes


def _torch_bytes(share: float, free_bytes: int) -> float:
    return max(0.0, share * USABLE_MEMORY * free_bytes - CONTEXT_BYTES)


def choose_packing(resources: Resources, reports: Sequence[NodeReport], trainings: int) -> tuple[Packing, list[str]]:
    """Return how to size jobs on these nodes, and warnings. `trainings` counts those that are left to run.

    Raises:
        InputError: no node fits a job, or the study asks for a GPU and none is usable.
    """
    cpus = resources.cpus
    with_gpus = [report for report in reports if report.node.capacity(Size(1, cpus))] if resources.gpus else []
    roster = Roster(gpu for report in with_gpus for gpu in report.gpus)
    warnings = roster.reasons()
    if roster.left_out and not roster.usable:
        reasons = " ".join(warnings)
        # Without CUDA in torch, the GPUs may be Ray's bookkeeping alone, as on a simulated cluster.
        if resources.gpus != "auto" and any(report.has_cuda for report in with_gpus):
            raise InputError(f"{reasons}\nFree or mend a GPU, or train on the CPU with --set resources.gpus=0.")
        warnings = [f"Jobs run on the CPU, although Ray has GPUs: {reasons}"]
        roster = Roster()
    if resources.gpus != "auto":
        packing = Packing(cpus, resources.gpus, roster=roster)
    elif roster.usable:
        nodes = [node for report in with_gpus if (node := roster.remaining(report.node)).gpus]
        packing = Packing(cpus, 1, min(roster.usable.values()), _most_per_gpu(nodes, cpus, trainings), roster)
    else:
        packing = Packing(cpus, gpus=0)
    check_fit(packing.largest, [report.node for report in reports])
    return packing, warnings


def _most_per_gpu(nodes: list[Node], cpus: float, trainings: int) -> int:
    """Return the most jobs that may share a GPU, whatever their memory.

    Ray fills one GPU before it starts on the next, so shares must be large enough to reach them all.
    """
    by_cpus = min(node.capacity(Size(0, cpus)) // node.gpus for node in nodes)
    by_jobs = math.ceil(trainings / sum(node.gpus for node in nodes))
    return max(1, min(MAX_JOBS_PER_GPU, by_cpus, by_jobs))


def takes_every_cpu(resources: Resources, jobs: int, node: Node) -> bool:
    """Return whether so many jobs will have a worker of one thread, and without a GPU, on each CPU of a node."""
    return resources.cpus <= 1 and jobs >= node.cpus and not (resources.gpus and node.gpus)


def memory_warning(training_bytes: int, trainings: int, packing: Packing, node: Node) -> str | None:
    """Return a warning if this machine, `node`, lacks the memory for the trainings that its CPUs would run at once."""
    each, total = training_bytes - CONTEXT_BYTES, get_system_memory()
    at_once = min(trainings, node.capacity(packing.largest))
    if at_once * each <= total:
        return None
    advice = "Lower training.batch_size."
    if fitting := total // each:
        advice = f"Run fewer at a time with --set resources.cpus={min(node.cpus, math.ceil(node.cpus / fitting)):g}."
    needed = f"{at_once} x {each / 1e9:.1f} GB"
    return f"trainings may need {needed} of memory, and this machine has {total / 1e9:.1f} GB. {advice}"


def check_fit(size: Size, nodes: Sequence[Node]) -> None:
    """Raise InputError unless one of the nodes can run a job of this size."""
    if not any(node.capacity(size) for node in nodes):
        sizes = sorted({str(Size(node.gpus, node.cpus)) for node in nodes})
        raise InputError(
            f"a job needs {size} on one node, but the nodes have {'; '.join(sizes)}. "
            "Lower resources.cpus or resources.gpus, or add a larger node."
        )
