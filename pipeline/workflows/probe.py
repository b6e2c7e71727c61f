"""How long jobs take on this machine, from timing a few samples of each kind."""

import time
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import torch

from hbf.channels.tensors import Channels
from hbf.link.scoring import leak_of, score_only
from hbf.training.train import START_SAMPLES
from hbf.training.trainer import Trainer
from pipeline.data.dataset import Dataset
from pipeline.jobs.specs import Job, ScoreJob, ShardJob, TrainJob
from pipeline.storage.catalog import Split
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
        self._study = study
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
            method = self._build(settings, condition)
            channels = self._channels(condition, PROBE_SAMPLES)
            if method.needs_calibration:
                method.calibrate(channels)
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
            batch = self._channels(setup.condition, samples, "train")
            return min(_timed(lambda: trainer.train_epoch([batch[:]])) for _ in range(2)) / samples

        return self._cost(f"train {setup.network.name}", (setup.network, setup.condition, samples), measure)

    def _starting(self, setup: Setup) -> float:
        def measure() -> float:
            network = self._build(setup.network, setup.condition)
            channels = self._channels(setup.condition, min(START_SAMPLES, setup.data.train), "train")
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
