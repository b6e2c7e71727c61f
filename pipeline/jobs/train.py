"""Running a TrainJob."""

import contextlib
import time
from collections.abc import Iterator

import torch

from hbf.errors import ConstraintError, DivergedError, InputError
from hbf.link.leaks import PROOF_SAMPLES
from hbf.link.scoring import Score, leak_of
from hbf.networks.base import Network
from hbf.networks.model_file import model_bytes
from hbf.networks.reloading import lost_in_reloading
from hbf.seeds import derive_seed, seed_all
from hbf.training.hardware import start_device
from hbf.training.prefetch import ready_batches
from hbf.training.train import START_SAMPLES
from hbf.training.trainer import Trainer
from pipeline.common.text import file_digest
from pipeline.jobs.checkpoint import Checkpoint
from pipeline.jobs.context import Context
from pipeline.jobs.measuring import size_of
from pipeline.jobs.score import measured, objective, validate
from pipeline.jobs.specs import TrainJob
from pipeline.storage.folder import checkpoint_name, model_name
from pipeline.storage.records import Epoch, Record


class Training:
    """Trains a job's network, from its latest checkpoint if there is one, and keeps `record` up to date."""

    def __init__(self, job: TrainJob, record: Record, context: Context) -> None:
        self.job = job
        self.record = record
        self.context = context
        setup = job.setup
        self.seed = derive_seed(record.key) if job.own_draws else derive_seed(job.seed, "repeat", job.repeat)
        seed_all(self.seed)
        self.network: Network = setup.network.build(setup.system).to(context.device)
        channel_seed = self.seed if job.own_draws and setup.data.fresh else job.stored_channel_seed
        self.train = context.dataset(setup.condition, channel_seed, "train", setup.data.train)
        self.validation = context.dataset(setup.condition, job.seed, "validation", setup.data.validation)
        self._untrained: Score | None = None
        checkpoint = self._latest_checkpoint()
        if not checkpoint:
            self._set_starting_weights()
        steps = setup.data.train // setup.training.batch_size
        has_bf16 = None if context.precision == "auto" else context.precision == "bf16"
        self.trainer = Trainer(self.network, setup.training, steps, self.seed, job.freeze, has_bf16=has_bf16)
        if checkpoint:
            self.trainer.load_state_dict(checkpoint.trainer)
            record.history = checkpoint.history
            record.added = checkpoint.added
            if checkpoint.untrained_rates is not None:
                self._keep_untrained(Score(checkpoint.untrained_rates))
            record.best_epoch = self.trainer.best_epoch
        record.environment["precision"] = "bf16" if self.trainer.bf16 else "fp32"
        record.parameters = sum(parameter.numel() for parameter in self.network.parameters())
        record.flops, counts = size_of(self.network, context.device)
        record.counts = counts._asdict()

    def _set_starting_weights(self) -> None:
        """Start the network as a new one if any part needs that, and then take what the parent has."""
        job = self.job
        if job.started or not job.parent:
            start = self.train.head(START_SAMPLES, fresh=job.setup.data.fresh)
            self.network.start_from(start.to(start_device(self.network)))
        if job.parent:
            self.network.transfer(self.context.weights(job.parent, self.record.inputs.weights))

    def run(self) -> Iterator[Record]:
        """Train to the end, yielding the record after each checkpoint."""
        setup = self.job.setup
        trainer = self.trainer
        record = self.record
        if record.history:
            yield record  # the driver may not have seen this epoch
        else:
            self._rate_starting_weights()
        while not trainer.finished:
            start = time.perf_counter()
            batches = self.train.epoch(trainer.epoch, setup.training.batch_size, self.seed, fresh=setup.data.fresh)
            self._validate(trainer.train_epoch(ready_batches(batches, self.context.device)), start)
            if not trainer.finished:
                self._save_checkpoint()
                yield record
        self.network.load_state_dict(trainer.best_weights)
        content = model_bytes(self.network)
        if problem := lost_in_reloading(self.network):
            raise InputError(problem)
        record.weights = file_digest(content)
        self.context.deliver(record, model_name(record.key), content)

    def _rate_starting_weights(self) -> None:
        if self.job.parent or self.trainer.finished:
            # They compete as epoch 0, so fine-tuning never ends below them on validation data.
            self._validate(None, time.perf_counter())
            return
        # A plug-in need not keep the constraints before it has taken a step, and may draw random numbers when scored.
        with contextlib.suppress(ConstraintError, DivergedError), torch.random.fork_rng(devices=[]):
            self._keep_untrained(validate(self.network, self.validation, self.job, self.context))

    def _keep_untrained(self, result: Score) -> None:
        self._untrained = result
        self.record.untrained = measured(result, self.validation)

    def _validate(self, loss: float | None, start: float) -> None:
        """Choose the best epoch on the training distribution, so that test conditions never steer training."""
        trainer = self.trainer
        ranking = self.job.ranking
        setup = self.job.setup
        result = validate(self.network, self.validation, self.job, self.context)
        trainer.record(result.mean)
        if trainer.epoch == 0:
            self._keep_untrained(result)
        if trainer.best_epoch == trainer.epoch and self._untrained is not None:
            self.record.added = measured(result - self._untrained, self.validation)
        compared = ranking and (trainer.finished or trainer.epoch in ranking.rungs)
        rating = self._objective() if compared else None
        self.record.best_epoch = trainer.best_epoch
        self.record.history.append(
            Epoch(
                epoch=trainer.epoch,
                loss=loss,
                validation=result.mean,
                validation_ci95=measured(result, self.validation).ci95,
                objective=rating,
                seconds=time.perf_counter() - start,
                time=time.time(),
            )
        )
        if not self.record.datasets:
            train = f"fresh-{self.train.name}" if setup.data.fresh else self.train.digest
            self.record.datasets = {"train": train, "validation": self.validation.digest}

    def _objective(self) -> float:
        """A plug-in's trial is also shown to keep to its link, since one that does not may not win."""
        job = self.job
        if job.setup.network.plugin:
            leak = leak_of(self.network, self.validation.head(PROOF_SAMPLES))
            self.record.advantages = [leak] if leak else []
        return objective(job, job.setup.network, self.trainer.best_weights, self.validation.samples, self.context)

    def _save_checkpoint(self) -> None:
        record = self.record
        checkpoint = Checkpoint(
            trainer=self.trainer.state_dict(),
            history=record.history,
            untrained_rates=self._untrained.rates if self._untrained else None,
            added=record.added,
            inputs=record.inputs,
        )
        self.context.out.write(checkpoint_name(record.key, self.trainer.epoch), checkpoint.to_bytes())

    def _latest_checkpoint(self) -> Checkpoint | None:
        found = (Checkpoint.read(self.context.out, checkpoint_name(self.record.key, slot)) for slot in (0, 1))
        usable = [checkpoint for checkpoint in found if checkpoint and checkpoint.continues(self.record.inputs)]
        return max(usable, key=lambda checkpoint: len(checkpoint.history), default=None)
