"""There are three kinds of job. Each holds all that determines its result, and nothing else."""

from functools import cached_property
from typing import Literal

from pydantic import Field

from hbf.seeds import derive_seed
from hbf.settings.base import Settings
from hbf.settings.metric import MetricSettings
from pipeline.storage.catalog import Split
from pipeline.storage.records import Inputs, Record
from pipeline.storage.stored import StoredJob
from pipeline.study.keys import identify
from pipeline.study.numerics import LINK, components_of_test
from pipeline.study.plugin_imports import pin_sources, sources_for
from pipeline.study.schema import AnyBaseline
from pipeline.study.setup import AnyNetwork, Condition, Setup

MAX_SELECTION_SAMPLES = 2048
"""So many validation samples resolve a paired difference of about 0.03 bit/s/Hz, at a tenth of the default test."""


def repeat_channel_seed(seed: int, repeat: int) -> int:
    """Return the seed of the training shards of a repeat that has its own draws."""
    return derive_seed(seed, "training channels", repeat)


class _Job(Settings):
    seed: int
    """The study's seed fixes the channels and the test noise."""
    metric: MetricSettings = Field(MetricSettings(), exclude_if=lambda metric: metric.is_sum_rate)
    """A training chooses its best epoch by this, and a test stores its values. Shards have the default."""

    @cached_property
    def key(self) -> str:
        """Return the hash of the job, which names its record and its outputs."""
        return identify(self, self.components)

    @property
    def components(self) -> set[str]:
        """Return the numerics that the job uses besides those that its sections choose."""
        return {LINK}

    def new_record(self, inputs: Inputs | None = None) -> Record:
        """Return the record that tells a worker to do this job. It holds the source of the job's plug-in files."""
        job = self.model_dump(mode="json")
        return Record(key=self.key, job=StoredJob(**job), sources=sources_for(job), inputs=inputs or Inputs())


class ShardJob(_Job):
    """This job writes the shards from `start` up to but not including `stop`, ahead of the jobs that read them."""

    kind: Literal["shards"] = "shards"
    condition: Condition
    split: Split
    start: int
    stop: int


class Ranking(Settings):
    """A ranking says how a search compares a trial with the others."""

    search: str
    """This is the key of the search, which names its journal."""
    conditions: tuple[Condition, ...]
    objective: Literal["mean", "worst"]
    """The objective is the mean or the worst of the validation rates in the `conditions`."""
    rungs: tuple[int, ...]
    """The pruner compares trials after these epochs."""


class TrainJob(_Job):
    """This job trains one network."""

    kind: Literal["train"] = "train"
    setup: Setup
    repeat: int
    parent: str | None = None
    """The training starts from the weights of the model with this key."""
    freeze: tuple[str, ...] = ()
    started: tuple[str, ...] = ()
    """The parent cannot supply these parts, so the network's `start_from` sets them as in a new network."""
    ranking: Ranking | None = None
    """Only the training of a trial has a ranking."""
    own_draws: bool = False
    """This tells whether the job draws its own weights, noise and training channels, as each later repeat does.

    Without it, all cells start from the same random numbers. Their luck is then partly the same, and averaging over
    cells removes less of it than it seems to.
    """

    @property
    def stored_channel_seed(self) -> int:
        """Return the seed of the job's training shards. The cells of a repeat share them, to save space."""
        return repeat_channel_seed(self.seed, self.repeat) if self.own_draws else self.seed


class ScoreJob(_Job):
    """This job scores a trained model or a baseline on the test channels of one condition."""

    kind: Literal["score"] = "score"
    condition: Condition
    samples: int
    model: str | None = None
    """This is the key of the training whose weights are scored."""
    network: AnyNetwork | None = None
    baseline: AnyBaseline | None = None
    calibration: int = 0
    """A baseline chooses its free parameters on this many validation samples."""
    ranking: Ranking | None = None
    """With a ranking, the job is a rating: it finds the objective on `samples` validation samples of each condition."""

    @property
    def components(self) -> set[str]:
        return components_of_test(self.baseline, self.condition.system)

    @property
    def validation_samples(self) -> int:
        """Return how many validation samples a test also scores, so that a report can choose between methods."""
        return min(self.samples, MAX_SELECTION_SAMPLES)


Job = ShardJob | TrainJob | ScoreJob
_KINDS: dict[str, type[Job]] = {"shards": ShardJob, "train": TrainJob, "score": ScoreJob}


def job_of(record: Record) -> Job:
    """Return the job of a record. This runs the code of its plug-ins."""
    job = record.job.as_written()
    pin_sources(job, record.sources)
    return _KINDS[record.job.kind].model_validate(job)
