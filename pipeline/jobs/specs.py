"""The three kinds of job. Each holds all that determines its result, and nothing else."""

from functools import cached_property
from typing import Literal

from hbf.seeds import derive_seed
from hbf.settings.base import Settings
from hbf.settings.baseline import Classical
from pipeline.storage.catalog import Split
from pipeline.storage.records import Inputs, Record
from pipeline.storage.stored import StoredJob
from pipeline.study.keys import identify
from pipeline.study.numerics import LINK, PHASE_ROUNDING
from pipeline.study.plugin_imports import pin_sources, sources_for
from pipeline.study.schema import AnyBaseline
from pipeline.study.setup import AnyNetwork, Condition, Setup

MAX_SELECTION_SAMPLES = 2048
"""Enough to resolve a paired difference of about 0.03 bit/s/Hz, and a tenth of the default test."""


class _Job(Settings):
    seed: int
    """The study's seed, which fixes the channels and the test noise."""

    @cached_property
    def key(self) -> str:
        """Names the job's record and outputs."""
        return identify(self, self.components)

    @property
    def components(self) -> set[str]:
        """The numerics that it uses besides those that its sections choose."""
        return {LINK}

    def new_record(self, inputs: Inputs | None = None) -> Record:
        """Return the record that tells a worker to do this job. It holds the source of the job's plug-in files."""
        job = self.model_dump(mode="json")
        return Record(key=self.key, job=StoredJob(**job), sources=sources_for(job), inputs=inputs or Inputs())


class ShardJob(_Job):
    """Write some shards ahead of the jobs that read them."""

    kind: Literal["shards"] = "shards"
    condition: Condition
    split: Split
    start: int
    stop: int


class Ranking(Settings):
    """How a search compares a trial with the others."""

    search: str
    conditions: tuple[Condition, ...]
    objective: Literal["mean", "worst"]
    rungs: tuple[int, ...]
    """Epochs after which the pruner looks."""


class TrainJob(_Job):
    """Train one network."""

    kind: Literal["train"] = "train"
    setup: Setup
    repeat: int
    parent: str | None = None
    """The key of the model to start from."""
    freeze: tuple[str, ...] = ()
    started: tuple[str, ...] = ()
    """Parts that the parent cannot supply, and that the network's `start_from` sets as in a new network."""
    ranking: Ranking | None = None
    own_draws: bool = False
    """Whether it draws its own weights, noise and training channels, as each repeat after the first does.

    Without it, all cells start from the same random numbers. Their luck is then partly the same, and averaging over
    cells removes less of it than it seems to.
    """

    @property
    def stored_channel_seed(self) -> int:
        """The seed of its training shards. The cells of a repeat share them, to save space."""
        return derive_seed(self.seed, "training channels", self.repeat) if self.own_draws else self.seed


class ScoreJob(_Job):
    """Score a trained model or a baseline on the test channels of one condition."""

    kind: Literal["score"] = "score"
    condition: Condition
    samples: int
    model: str | None = None
    network: AnyNetwork | None = None
    baseline: AnyBaseline | None = None
    calibration: int = 0
    """Validation samples on which a baseline chooses its free parameters."""
    ranking: Ranking | None = None
    """If set, the job only finds the model's objective, on `samples` validation samples of each of its conditions."""

    @property
    def components(self) -> set[str]:
        hybrid_chain = isinstance(self.baseline, Classical) and self.baseline.precoder != "digital"
        return {LINK, PHASE_ROUNDING} if hybrid_chain and self.condition.system.phase_bits else {LINK}

    @property
    def validation_samples(self) -> int:
        """It is also scored on this many validation samples, so that a report can choose between methods."""
        return min(self.samples, MAX_SELECTION_SAMPLES)


Job = ShardJob | TrainJob | ScoreJob
_KINDS: dict[str, type[Job]] = {"shards": ShardJob, "train": TrainJob, "score": ScoreJob}


def job_of(record: Record) -> Job:
    """Return the job of a record. This runs the code of its plug-ins."""
    job = record.job.as_written()
    pin_sources(job, record.sources)
    return _KINDS[record.job.kind].model_validate(job)
