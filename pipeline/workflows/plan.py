"""What `hbf plan` prints: jobs, how they are packed, disk space, and a time estimate."""

import contextlib
import functools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch

from hbf.errors import InputError
from hbf.settings.plugins import explain_error
from pipeline.cluster.connection import this_machine
from pipeline.cluster.hardware import inspect_node
from pipeline.cluster.packing import Packing, choose_packing, memory_warning
from pipeline.cluster.sizes import Node
from pipeline.common.text import duration
from pipeline.data.dataset import Dataset, sample_bytes, shard_name, shard_samples
from pipeline.jobs.memory import device_bytes
from pipeline.jobs.specs import Job, ShardJob, TrainJob
from pipeline.schedule.preview import Preview, preview
from pipeline.storage.folder import Folder
from pipeline.storage.manifest import Entry
from pipeline.storage.rates import most_bytes
from pipeline.storage.workspace import Workspace
from pipeline.study.schema import Study
from pipeline.study.setup import imports_of
from pipeline.study.skeleton import skeleton
from pipeline.workflows.probe import Probe, rough_seconds
from pipeline.workflows.renaming import earlier_folder
from pipeline.workflows.stored_channels import stored_channel_warnings
from pipeline.workflows.time_left import Kind, workloads

STARTUP_SECONDS = 25
"""Starting Ray and MLflow, and writing the report."""
JOB_SECONDS = 0.1
CHECKPOINT_COPIES = 8
"""Two checkpoints, each with the weights, the best weights and Adam's two moments."""
MAX_MEASURED = 16
"""Kinds of training whose memory is measured for the plan."""
LONG_RUN_SECONDS = 2 * 3600
SAMPLES_WORTH_PROBING = {"train": 1_000_000, "baseline": 100_000}
"""Fewer take even the slowest built-in methods under an hour, so that a short study starts at once."""


class Work(NamedTuple):
    """A row of the plan's table."""

    name: str
    jobs: int
    cached: int
    to_run: int


def plan_jobs(study: Study, workspace: Workspace, force: Sequence[str] = ()) -> Preview:
    """Return what `hbf run` would do."""
    return preview(study, earlier_folder(study, workspace.out) or Folder(workspace.out), force)


def work_table(planned: Preview) -> list[Work]:
    """Return the jobs by kind: trainings, tests, baselines and the total."""
    jobs = Counter[str]()
    cached = Counter[str]()
    for key, entry in {entry.key: entry for entry in planned.entries}.items():
        for name in (_kind_of_work(entry), "total"):
            jobs[name] += 1
            cached[name] += key in planned.reused
    names = sorted(jobs, key=lambda name: (name == "total", name.startswith("baseline"), name.startswith("test")))
    return [Work(name, jobs[name], cached[name], jobs[name] - cached[name]) for name in names]


def _kind_of_work(entry: Entry) -> str:
    if entry.aside and not entry.saved:
        return "try learning rates, at least" if entry.aside == "learning rate" else "check the budget"
    if entry.kind == "train" and entry.saved:
        return "validate saved models"
    if entry.kind == "train":
        return f"train: {entry.stage}" if entry.trial is None else "search trials"
    if entry.kind == "rating":
        return "rate kept trials"
    return "test models" if entry.model else f"baseline: {entry.method}"


def describe_costs(study: Study, workspace: Workspace, planned: Preview, *, probe: bool) -> Iterator[str]:
    """Yield sentences on disk, packing and time. Raise InputError where a run on this machine would."""
    yield from (f"warning: {warning}" for warning in stored_channel_warnings(study, planned, workspace.shards))
    yield _disk(planned.missing, workspace)
    if not planned.missing:
        return
    most = _with_every_seed(study, workspace, planned)
    if most.to_run > planned.to_run:
        seeds = study.seed_counts
        extent = f"{seeds[0]} to {seeds[-1]} for each model, so {planned.to_run:,} to {most.to_run:,} jobs to run"
        yield f"Seeds: {extent}. The table and the disk space are for the fewest."
    node = this_machine()
    trainings = [job for job in planned.missing if isinstance(job, TrainJob)]
    packing, warnings = choose_packing(
        study.resources, [inspect_node(node, gpus=bool(study.resources.gpus))], len(trainings)
    )
    yield from (f"warning: {warning}" for warning in warnings)
    device = packing.roster.freest_device(node)
    node = packing.roster.remaining(node)
    yield from describe_packing(trainings, packing, node)
    if probe:
        torch.set_num_threads(max(1, int(packing.cpus)))
        timer = Probe(study, workspace, device)
        try:
            times = dict.fromkeys(duration(_seconds(plan.missing, timer, packing, node)) for plan in (planned, most))
        except Exception as error:
            raise InputError(f"a job would fail: {explain_error(error)}") from error
        for name, leak in timer.leaks.items():
            yield f"warning: {name} {leak}, so it will count only as a bound."
        yield f"Time: about {' to '.join(times)} on this machine, if patience ends no training."


def _with_every_seed(study: Study, workspace: Workspace, planned: Preview) -> Preview:
    """Return what would run if the answer never became as precise as `repeats` asks."""
    if len(study.seed_counts) == 1:
        return planned
    return plan_jobs(study.model_copy(update={"repeats": study.most_seeds}), workspace, sorted(planned.forced))


def describe_packing(trainings: list[TrainJob], packing: Packing, node: Node) -> Iterator[str]:
    """Yield how many jobs run at once, and what memory a training would take of a GPU."""
    if packing.gpu_bytes is None:
        yield f"Packing: {node.capacity(packing.largest)} jobs at a time here, with {packing.largest} each."
    else:
        for size, count in sorted(Counter(map(packing.size_of, trainings)).items()):
            yield f"Packing: {count} trainings with {size} each, {node.capacity(size)} at a time."
        yield "Shards and baselines run on the CPU."
    kinds = {(job.setup.network, job.setup.system, job.setup.training.batch_size): job for job in trainings}
    with contextlib.suppress(Exception):  # a network that cannot take a step fails as a job, which says why
        largest = max(device_bytes(job) for job in list(kinds.values())[:MAX_MEASURED])
        yield f"A training would take up to {largest / 1e9:.1f} GB of a GPU."
        if not packing.gpus and (warning := memory_warning(largest, len(trainings), packing, node)):
            yield f"warning: {warning}"


def _disk(jobs: list[Job], workspace: Workspace) -> str:
    shards: dict[str, int] = {}
    outputs = 0
    largest = 0
    weight_bytes = functools.cache(lambda network: sum(tensor.nbytes for tensor in network.state_dict().values()))
    for job in jobs:
        if isinstance(job, ShardJob):
            folder = Dataset(workspace.shards, job.condition, job.seed, job.split, 1).folder
            stored = folder.names()
            size = shard_samples(job.condition) * sample_bytes(job.condition)
            wanted = map(shard_name, range(job.start, job.stop))
            shards |= {f"{folder.uri}/{name}": size for name in wanted if name not in stored}
        elif isinstance(job, TrainJob):
            size = weight_bytes(skeleton(job.setup.network, job.setup.system))
            outputs += 3 * size  # MLflow keeps a copy with the run, and one as a LoggedModel
            largest = max(largest, size)
        else:
            imported = bool(imports_of(job.condition.channel))
            outputs += most_bytes(
                job.samples, job.condition.system.users, imported=imported, has_metric=not job.metric.is_sum_rate
            )
    return (
        f"Disk: {sum(shards.values()) / 1e6:,.1f} MB of new shards, up to {outputs / 1e6:,.1f} MB of models and rates, "
        f"and up to {CHECKPOINT_COPIES * largest / 1e6:,.1f} MB of checkpoints for each running training."
    )


def _seconds(jobs: list[Job], probe: Probe, packing: Packing, node: Node) -> float:
    seconds = [JOB_SECONDS + probe.seconds(job) for job in jobs]
    # Jobs that share a core or a GPU are taken to slow each other in proportion.
    slots = min(node.capacity(packing.largest), int(node.cpus), node.gpus if packing.gpus else int(node.cpus))
    return STARTUP_SECONDS + max(sum(seconds) / max(1, slots), *seconds)


def long_run_warning(study: Study, workspace: Workspace, planned: Preview) -> str | None:
    """Return a warning if the run will take hours on this machine. It times only one job of each heavy kind."""
    totals = Counter[Kind]()
    examples: dict[Kind, tuple[int, Job]] = {}
    for kind, samples, job in workloads(planned.missing):
        totals[kind] += samples
        examples.setdefault(kind, (samples, job))
    heavy = [kind for kind, samples in totals.items() if samples > SAMPLES_WORTH_PROBING.get(kind[0], math.inf)]
    if not heavy:
        return None
    work = [(job, totals[kind] / samples) for kind, (samples, job) in examples.items() if kind in heavy]
    seconds = rough_seconds(study, workspace, this_machine(), work, LONG_RUN_SECONDS)
    if seconds < LONG_RUN_SECONDS:
        return None
    small = " For a laptop, stop with Ctrl+C and add --profile small." if "small" in study.profiles else ""
    return f"This will take about {duration(seconds)} on this machine.{small}"
