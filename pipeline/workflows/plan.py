"""What `hbf plan` prints: jobs, disk space, and a time estimate from a short probe."""

import os
import time
from collections import Counter
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import torch

from hbf.channels.tensors import Channels
from hbf.link.scoring import score
from hbf.training.trainer import Trainer
from pipeline.data.dataset import Dataset, sample_bytes, shard_name, shard_samples
from pipeline.jobs.specs import Job, ScoreJob, ShardJob, TrainJob
from pipeline.jobs.train import START_SAMPLES
from pipeline.schedule.preview import rehearse
from pipeline.storage.catalog import Split
from pipeline.storage.folder import Folder
from pipeline.storage.workspace import Workspace
from pipeline.study.network_checks import skeleton
from pipeline.study.schema import Study
from pipeline.study.setup import Condition, Setup

STARTUP_SECONDS = 25
"""Starting Ray and MLflow, and writing the report."""
JOB_SECONDS = 0.2
PROBE_SAMPLES = 128
PROBE_SECONDS = 30
"""After this long, jobs not yet probed are taken to cost as much for a sample as the mean of the others."""


def describe_plan(study: Study, workspace: Workspace, *, probe: bool) -> tuple[list[tuple[Any, ...]], list[str]]:
    """Return a table of (work, jobs, cached, to run), and sentences on disk and time."""
    rehearsal = rehearse(study, Folder(workspace.out))
    jobs, cached = Counter[str](), Counter[str]()
    for key, entry in {entry.key: entry for entry in rehearsal.board.entries}.items():
        if entry.kind == "train":
            work = f"train: {entry.stage}" if entry.trial is None else "search trials"
        else:
            work = "test models" if entry.model else f"baseline: {entry.method}"
        for name in (work, "total"):
            jobs[name] += 1
            cached[name] += key in rehearsal.board.reused
    names = sorted(jobs, key=lambda name: (name == "total", name.startswith("baseline"), name.startswith("test")))
    rows = [(name, jobs[name], cached[name], jobs[name] - cached[name]) for name in names]
    notes = [_disk(rehearsal.missing, workspace)]
    if probe and rehearsal.missing:
        notes.append(_time(study, rehearsal.missing, workspace))
    return rows, notes


def _disk(jobs: list[Job], workspace: Workspace) -> str:
    shards, outputs, largest = dict[str, int](), 0, 0
    for job in jobs:
        if isinstance(job, ShardJob):
            folder = Dataset(workspace.shards, job.condition, job.seed, job.split, 1).folder
            stored, size = folder.names(), shard_samples(job.condition) * sample_bytes(job.condition)
            wanted = map(shard_name, range(job.start, job.stop))
            shards |= {f"{folder.uri}/{name}": size for name in wanted if name not in stored}
        elif isinstance(job, TrainJob):
            size = sum(tensor.nbytes for tensor in skeleton(job.setup.network, job.setup.system).state_dict().values())
            outputs, largest = outputs + 2 * size, max(largest, size)  # MLflow keeps a copy
        else:
            outputs += 4 * job.samples
    # Two checkpoints, each with the weights, the best weights and Adam's two moments.
    return (
        f"Disk: {sum(shards.values()) / 1e6:,.1f} MB of new shards, up to {outputs / 1e6:,.1f} MB of models and rates, "
        f"and up to {8 * largest / 1e6:,.1f} MB of checkpoints for each running training."
    )


def _time(study: Study, jobs: list[Job], workspace: Workspace) -> str:
    cpus, gpus = study.resources.cpus, study.resources.gpus
    on_gpu = bool(gpus) and torch.cuda.is_available()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    slots = max(1, int(cores / max(1, cpus)))
    if on_gpu:
        slots = min(slots, int(torch.cuda.device_count() / (1 if gpus == "auto" else gpus)))
    torch.set_num_threads(max(1, int(cpus)))
    probe = _Probe(study, workspace, torch.device("cuda" if on_gpu else "cpu"))
    seconds = [JOB_SECONDS + probe.seconds(job) for job in jobs]
    total = STARTUP_SECONDS + max(sum(seconds) / slots, *seconds)
    amount = f"{total / 60:.1f} minutes" if total < 7200 else f"{total / 3600:,.1f} hours"
    return f"Time: about {amount} on this machine, {slots} at a time, if patience ends no training."


def _timed(action: Callable[[], Any]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


class _Probe:
    """Times each kind of work once on a few samples."""

    def __init__(self, study: Study, workspace: Workspace, device: torch.device) -> None:
        self._study, self._workspace, self._device = study, workspace, device
        self._deadline = time.monotonic() + PROBE_SECONDS
        self._measured: dict[str, dict[Any, float]] = {}

    def _cost(self, kind: str, key: Any, measure: Callable[[], float]) -> float:
        known = self._measured.setdefault(kind, {})
        if key not in known:
            if known and time.monotonic() > self._deadline:
                return sum(known.values()) / len(known)
            known[key] = measure()
        return known[key]

    def _channels(self, condition: Condition, samples: int, split: Split = "test") -> Channels:
        dataset = Dataset(self._workspace.shards, condition, self._study.seed, split, samples)
        return next(dataset.epoch(0, samples, 0, fresh=True)).to(self._device)

    def _build(self, settings: Any, condition: Condition) -> Any:
        return settings.build(condition.system).to(self._device)

    def _scoring(self, settings: Any, condition: Condition) -> float:
        """Return the seconds to score one sample."""

        def measure() -> float:
            method, channels = self._build(settings, condition), self._channels(condition, PROBE_SAMPLES)
            if method.needs_calibration:
                method.calibrate(channels)
            score(method, channels[:8])
            return _timed(lambda: score(method, channels)) / PROBE_SAMPLES

        return self._cost(f"score {settings.name}", (settings, condition), measure)

    def _training(self, setup: Setup) -> float:
        """Return the seconds to train on one sample."""
        samples = min(2 * PROBE_SAMPLES, setup.training.batch_size)

        def measure() -> float:
            recipe = setup.training.model_copy(update={"compile": False})
            trainer, batch = (
                Trainer(self._build(setup.network, setup.condition), recipe, 1),
                self._channels(setup.condition, samples, "train"),
            )
            return min(_timed(lambda: trainer.train_epoch([batch[:]])) for _ in range(2)) / samples

        return self._cost(f"train {setup.network.name}", (setup.network, setup.condition, samples), measure)

    def _starting(self, setup: Setup) -> float:
        def measure() -> float:
            network, channels = (
                self._build(setup.network, setup.condition),
                self._channels(setup.condition, min(START_SAMPLES, setup.data.train), "train"),
            )
            return _timed(lambda: network.start_from(channels))

        return self._cost("start", setup.network.name, measure)

    def _calibrating(self, job: ScoreJob) -> float:
        def measure() -> float:
            method = self._build(job.baseline, job.condition)
            if not method.needs_calibration:
                return 0
            return _timed(lambda: method.calibrate(self._channels(job.condition, job.calibration)))

        # Measured once for each baseline, because it does not scale with the samples.
        return self._cost(f"calibrate {job.baseline}", None, measure)

    def _expected_epochs(self, job: TrainJob) -> float:
        """ASHA lets about one trial in `reduction` past each rung, and in a short search the first few as well."""
        search, epochs = self._study.search, job.setup.training.epochs
        if not job.ranking or not search:
            return epochs
        marks = [0, *(rung for rung in job.ranking.rungs if rung < epochs), epochs]
        shares = (max(search.reduction**-rung, min(1, 2 / search.trials)) for rung in range(len(marks)))
        return sum(share * (end - start) for share, (start, end) in zip(shares, pairwise(marks), strict=False))

    def seconds(self, job: Job) -> float:
        """Return the expected length of a job."""
        if isinstance(job, ScoreJob):
            each = self._scoring(job.network or job.baseline, job.condition)
            return each * job.samples + (self._calibrating(job) if job.baseline else 0)
        if isinstance(job, ShardJob):
            return 0
        setup, ranked = job.setup, job.ranking.conditions if job.ranking else ()
        validation = setup.data.validation * self._scoring(setup.network, setup.condition)
        epochs = self._expected_epochs(job)
        comparisons = 1 + sum(rung < epochs for rung in job.ranking.rungs) if job.ranking else 0
        training = epochs and epochs * setup.data.train * self._training(setup)
        return (
            (0 if job.parent else self._starting(setup))
            + training
            + validation * (max(1, epochs) + comparisons * len(ranked))
        )
