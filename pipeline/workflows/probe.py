"""How long jobs take on this machine, from timing a few samples of each kind."""

import contextlib
import time
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import torch

from hbf.channels.tensors import Channels
from hbf.errors import HbfError, InputError
from hbf.link.method import calibrate_by
from hbf.link.metrics import total_rate
from hbf.link.scoring import leak_of, score_only
from hbf.networks.reloading import lost_in_reloading
from hbf.settings.process import kept_switches
from hbf.training.hardware import start_device
from hbf.training.train import START_SAMPLES
from hbf.training.trainer import Trainer
from pipeline.cluster.apart import call_apart
from pipeline.cluster.roster import Roster
from pipeline.cluster.sizes import Node
from pipeline.data.dataset import Dataset
from pipeline.jobs.specs import Job, ScoreJob, ShardJob, TrainJob, job_of
from pipeline.storage.catalog import Split
from pipeline.storage.records import Record
from pipeline.storage.workspace import Workspace
from pipeline.study.schema import Study
from pipeline.study.setup import Condition, Setup

PROBE_SAMPLES = 128
PROBE_SECONDS = 30
"""After this long, jobs not yet probed are taken to cost as much for a sample as the mean of the others."""


def _timed(action: Callable[[], Any]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


class Probe:
    """Times each kind of work once on a few samples."""

    def __init__(self, study: Study, workspace: Workspace, device: torch.device) -> None:
        self._seed = study.seed
        searches = (search for member in study.members().values() for search in member.searches.values())
        self._search = next(searches, None)
        self.leaks: dict[str, str] = {}
        """How each network that it has met uses more than its link, by the network's name."""
        self._workspace = workspace
        self._device = device
        self._deadline = time.monotonic() + PROBE_SECONDS
        self._measured: dict[str, dict[Any, float]] = {}

    def _cost(self, kind: str, key: Any, measure: Callable[[], float]) -> float:
        known = self._measured.setdefault(kind, {})
        if key not in known:
            if known and time.monotonic() > self._deadline:
                return sum(known.values()) / len(known)
            with kept_switches():
                known[key] = measure()
        return known[key]

    def _channels(self, condition: Condition, samples: int, split: Split = "test") -> Channels:
        dataset = Dataset(self._workspace.shards, condition, self._seed, split, samples)
        return next(dataset.epoch(0, samples, 0, fresh=True))

    def _build(self, settings: Any, condition: Condition) -> Any:
        return settings.build(condition.system).to(self._device)

    def _scoring(self, settings: Any, condition: Condition) -> float:
        """Return the seconds to score one sample."""

        def measure() -> float:
            method = self._build(settings, condition)
            channels = self._channels(condition, PROBE_SAMPLES).to(self._device)
            if method.needs_calibration:
                calibrate_by(method, channels, total_rate)
            if settings.plugin and (leak := leak_of(method, channels)):
                self.leaks[type(method).__name__] = leak
            score_only(method, channels[:8])
            return _timed(lambda: score_only(method, channels)) / PROBE_SAMPLES

        return self._cost(f"score {settings.name}", (settings, condition), measure)

    def _training(self, setup: Setup) -> float:
        """Return the seconds to train on one sample."""
        samples = min(2 * PROBE_SAMPLES, setup.training.batch_size)

        def measure() -> float:
            recipe = setup.training.model_copy(update={"compile": False})
            trainer = Trainer(self._build(setup.network, setup.condition), recipe, 1)
            batch = self._channels(setup.condition, samples, "train").to(self._device)
            seconds = min(_timed(lambda: trainer.train_epoch([batch[:]])) for _ in range(2))
            if problem := lost_in_reloading(trainer.network):
                raise InputError(problem)
            return seconds / samples

        return self._cost(f"train {setup.network.name}", (setup.network, setup.condition, samples), measure)

    def _starting(self, setup: Setup) -> float:
        def measure() -> float:
            network = self._build(setup.network, setup.condition)
            channels = self._channels(setup.condition, min(START_SAMPLES, setup.data.train), "train")
            return _timed(lambda: network.start_from(channels.to(start_device(network))))

        return self._cost("start", setup.network.name, measure)

    def _calibrating(self, job: ScoreJob) -> float:
        def measure() -> float:
            method = self._build(job.baseline, job.condition)
            if not method.needs_calibration:
                return 0
            channels = self._channels(job.condition, job.calibration).to(self._device)
            return _timed(lambda: calibrate_by(method, channels, total_rate))

        # Measured once for each baseline, because it does not scale with the samples.
        return self._cost(f"calibrate {job.baseline}", None, measure)

    def _expected_epochs(self, job: TrainJob) -> float:
        """ASHA lets about one trial in `reduction` past each rung, and in a short search the first few as well."""
        search = self._search
        epochs = job.setup.training.epochs
        if not job.ranking or not search:
            return epochs
        marks = [0, *(rung for rung in job.ranking.rungs if rung < epochs), epochs]
        shares = (max(search.reduction**-rung, min(1, 2 / search.trials)) for rung in range(len(marks)))
        return sum(share * (end - start) for share, (start, end) in zip(shares, pairwise(marks), strict=False))

    def seconds(self, job: Job) -> float:
        """Return the expected length of a job."""
        if isinstance(job, ScoreJob):
            each = self._scoring(job.network or job.baseline, job.condition)
            if job.ranking:
                return each * job.samples * len(job.ranking.conditions)
            return each * (job.samples + job.validation_samples) + (self._calibrating(job) if job.baseline else 0)
        if isinstance(job, ShardJob):
            return 0
        setup = job.setup
        ranked = job.ranking.conditions if job.ranking else ()
        validation = setup.data.validation * self._scoring(setup.network, setup.condition)
        epochs = self._expected_epochs(job)
        comparisons = 1 + sum(rung < epochs for rung in job.ranking.rungs) if job.ranking else 0
        training = epochs and epochs * setup.data.train * self._training(setup)
        return (
            (0 if job.parent and not job.started else self._starting(setup))
            + training
            + validation * (1 + epochs + comparisons * len(ranked))
        )


def rough_seconds(
    study: Study, workspace: Workspace, node: Node, work: Sequence[tuple[Job, float]], enough: float
) -> float:
    """Return about how long `work` takes on this machine, `node`. It has jobs, each with the number that it stands for.

    Baselines are slow to time, so they are left out once the total has reached `enough`. A GPU is timed in another
    process, since the driver would hold it for the whole run.
    """
    roster = Roster.of(node) if study.resources.gpus else Roster()
    at_once = max(1, len(roster.usable) or node.cpus)
    probe = Probe(study, workspace, torch.device("cuda" if roster.freest else "cpu"))
    if roster.freest is None:
        return _one_at_a_time(probe, work, enough * at_once) / at_once
    records = [(job.new_record(None), count) for job, count in work]
    try:
        return call_apart(roster.freest.id, partial(_of_records, probe, records, enough * at_once)) / at_once
    except HbfError:  # the run's own check of the GPU says why
        return 0


def _of_records(probe: Probe, work: Sequence[tuple[Record, float]], enough: float) -> float:
    """Jobs reach another process as records, which carry the code of their plug-ins."""
    return _one_at_a_time(probe, [(job_of(record), count) for record, count in work], enough)


def _one_at_a_time(probe: Probe, work: Sequence[tuple[Job, float]], enough: float) -> float:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    seconds = 0.0
    for job, count in sorted(work, key=lambda item: isinstance(item[0], ScoreJob)):
        if isinstance(job, ScoreJob):
            if seconds >= enough:
                break
            job = job.model_copy(update={"calibration": min(job.calibration, PROBE_SAMPLES)})
        with contextlib.suppress(Exception):  # it fails as a job, which says why
            seconds += probe.seconds(job) * count
    torch.set_num_threads(threads)
    return seconds
