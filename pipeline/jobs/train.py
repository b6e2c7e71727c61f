"""Running a TrainJob."""

import contextlib
import io
import statistics
import time
from collections.abc import Iterator
from typing import Any

import torch

from hbf.errors import InputError
from hbf.link.scoring import Score, score
from hbf.networks.base import Network
from hbf.networks.complexity import count_flops
from hbf.networks.model_file import read_tensors, save_model
from hbf.seeds import derive_seed
from hbf.training.trainer import Trainer
from pipeline.jobs.context import Context
from pipeline.jobs.specs import Ranking, TrainJob
from pipeline.storage.folder import checkpoint_name, model_name
from pipeline.storage.records import Epoch, Record
from pipeline.study.setup import Condition

CHECKPOINT_FORMAT = 1
START_SAMPLES = 8192
"""Training channels from which a new network may take its starting point."""


class Training:
    """Trains a job's network, from its latest checkpoint if there is one, and keeps `record` up to date."""

    def __init__(self, job: TrainJob, record: Record, context: Context) -> None:
        self.job, self.record, self.context = job, record, context
        setup = job.setup
        self.seed = derive_seed(job.seed, "repeat", job.repeat)
        torch.manual_seed(self.seed)
        self.network: Network = setup.network.build(setup.system).to(context.device)
        self.train = context.dataset(setup.condition, job.seed, "train", setup.data.train)
        self.validation = context.dataset(setup.condition, job.seed, "validation", setup.data.validation)
        checkpoint = self._latest_checkpoint()
        if job.parent:
            self.network.transfer(context.weights(job.parent))
        elif not checkpoint:
            self.network.start_from(self.train.head(START_SAMPLES).to(context.device))
        steps = setup.data.train // setup.training.batch_size
        self.trainer = Trainer(self.network, setup.training, steps, self.seed, job.freeze)
        if checkpoint:
            self.trainer.load_state_dict(checkpoint["trainer"])
            record.history = [Epoch(**epoch) for epoch in checkpoint["history"]]
            record.best_epoch = self.trainer.best_epoch
        record.environment["precision"] = "bf16" if self.trainer.bf16 else "fp32"
        record.parameters = sum(parameter.numel() for parameter in self.network.parameters())
        record.flops = count_flops(self.network)

    def run(self) -> Iterator[None]:
        """Train to the end, pausing after each checkpoint."""
        setup, trainer, record = self.job.setup, self.trainer, self.record
        if record.history:
            yield  # the driver may not have seen this epoch
        elif self.job.parent or trainer.finished:
            # The starting weights compete too, so fine-tuning never ends below them on validation data.
            self._validate(None, time.perf_counter())
        while not trainer.finished:
            start = time.perf_counter()
            batches = self.train.epoch(trainer.epoch, setup.training.batch_size, self.seed, fresh=setup.data.fresh)
            self._validate(trainer.train_epoch(batches), start)
            if not trainer.finished:
                self._save_checkpoint()
                yield
        self.network.load_state_dict(trainer.best_weights)
        content = io.BytesIO()
        save_model(self.network, content)
        self.context.deliver(record, model_name(record.key), content.getvalue())

    def _score(self, network: Network, condition: Condition) -> Score:
        dataset = self.context.dataset(condition, self.job.seed, "validation", self.validation.samples)
        return score(network, dataset.stream(self.context.device), derive_seed(self.job.seed, "validation"))

    def _validate(self, loss: float | None, start: float) -> None:
        """Choose the best epoch on the training distribution, so that test conditions never steer training."""
        trainer, ranking, setup = self.trainer, self.job.ranking, self.job.setup
        result = self._score(self.network, setup.condition)
        trainer.record(result.mean)
        compared = ranking and (trainer.finished or trainer.epoch in ranking.rungs)
        objective = self._objective(ranking) if ranking and compared else None
        self.record.best_epoch = trainer.best_epoch
        self.record.history.append(
            Epoch(
                epoch=trainer.epoch,
                loss=loss,
                validation=result.mean,
                validation_ci95=result.ci95,
                objective=objective,
                seconds=time.perf_counter() - start,
                time=time.time(),
            )
        )
        if not self.record.datasets:
            train = f"fresh-{self.train.name}" if setup.data.fresh else self.train.digest
            self.record.datasets = {"train": train, "validation": self.validation.digest}

    def _objective(self, ranking: Ranking) -> float:
        rates = []
        for condition in ranking.conditions:
            with torch.random.fork_rng(devices=[]):
                network = self.job.setup.network.build(condition.system).to(self.context.device)
            network.load_state_dict(self.trainer.best_weights)
            rates.append(self._score(network, condition).mean)
        return min(rates) if ranking.objective == "worst" else statistics.fmean(rates)

    def _save_checkpoint(self) -> None:
        history = [epoch.model_dump() for epoch in self.record.history]
        content = io.BytesIO()
        torch.save({"format": CHECKPOINT_FORMAT, "trainer": self.trainer.state_dict(), "history": history}, content)
        self.context.out.write(checkpoint_name(self.record.key, self.trainer.epoch), content.getvalue())

    def _latest_checkpoint(self) -> dict[str, Any] | None:
        found = []
        for slot in (0, 1):
            name = checkpoint_name(self.record.key, slot)
            if (content := self.context.out.read(name)) is not None:
                with contextlib.suppress(InputError):
                    found.append(read_tensors(content, name))
        usable = [checkpoint for checkpoint in found if checkpoint["format"] == CHECKPOINT_FORMAT]
        return max(usable, key=lambda checkpoint: len(checkpoint["history"]), default=None)
