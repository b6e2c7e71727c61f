"""Records, which say what happened to each job. What a job means to the study is in the manifest.

Each format adds fields to the one before, which reads with those fields at their defaults. Rates are in bit/s/Hz.
What is measured on validation channels is the job's metric, which by default is the sum rate.
"""

from typing import Any, Literal, cast, get_args

from pydantic import BaseModel, Field, field_serializer

from hbf.errors import Leak
from pipeline.storage.stored import Key, StoredJob

Status = Literal["running", "complete", "pruned", "diverged", "failed"]
Advantage = Literal["perfect CSI", "unlimited feedback", "fully digital"] | Leak

PRINTED = "printed"
"""This folder holds what plug-ins printed, in one file for each job."""


class Measured(BaseModel):
    """This is a mean over samples, with half the width of its 95% interval."""

    mean: float
    ci95: float


class Epoch(BaseModel):
    """This is one point of a training curve."""

    epoch: int
    loss: float | None
    """There is no loss at epoch 0, which only scores the starting weights."""
    validation: float
    validation_ci95: float
    objective: float | None = None
    """A trial has the search's objective for its best weights so far, at each rung and at its end."""
    seconds: float
    time: float
    """The epoch ended at this time, in seconds since 1970."""


class Inputs(BaseModel):
    """These digests cover what a result depends on besides its key. A record is reused only while they are the same."""

    weights: str | None = None
    """This is the digest of the model that a test scores or a stage starts from."""
    imports: str | None = None
    """This is the digest of the modules that a plug-in imports from its own package."""


class UserRates(BaseModel):
    """These figures say how the sum rate is shared among the users. `pipeline.results.fairness` defines them."""

    weakest: Measured
    p5: Measured
    fairness: Measured
    starved: bool
    least: Measured | None = None


class Order(BaseModel):
    """These fields of a record tell a worker what to do."""

    key: Key
    job: StoredJob
    sources: dict[str, str] = Field(default_factory=dict)
    """This holds the text of each plug-in file by its reference, and that of its imports by REFERENCE/PATH."""
    inputs: Inputs = Field(default_factory=Inputs)

    @field_serializer("job")
    def _job_as_written(self, job: StoredJob) -> dict[str, Any]:
        return job.as_written()


class Attempt(BaseModel):
    """These fields of a record say how the latest attempt at a job of any kind went."""

    status: Status = "running"
    error: str | None = None
    traceback: str | None = None
    fault: Literal["memory", "device"] | None = None
    """This is set if the job failed because the GPU's memory ran out, or with another error of the GPU."""
    printed: bool = False
    """This tells whether a plug-in printed anything, which is then kept under `PRINTED`."""
    seconds: float = 0
    time: float | None = None
    """The record was last filled in at this time, in seconds since 1970."""
    environment: dict[str, Any] = Field(default_factory=dict)
    datasets: dict[str, str] = Field(default_factory=dict)
    """This has the digest of the channels that the job read, by split."""
    output: str | None = Field(default=None, pattern=r"^[a-z]+/[0-9A-Za-z_-]+\.[a-z]+$")
    """This is the path of the model or of the per-sample rates, within the study's folder."""
    output_bytes: int | None = None


class TrainingOutcome(BaseModel):
    """A training fills in these fields of its record."""

    history: list[Epoch] = Field(default_factory=list)
    untrained: Measured | None = None
    """This is the validation rate of the starting weights."""
    added: Measured | None = None
    """The best epoch gains this over the starting weights, paired sample by sample."""
    best_epoch: int | None = None
    weights: str | None = None
    """This is the digest of the model file."""
    parameters: int | None = None
    flops: int | None = None
    """For one sample: those of a built-in's dense and convolution layers, or of all a plug-in's products."""
    counts: dict[str, int] = Field(default_factory=dict)
    """The fields of `hbf.networks.complexity.Counts`. Read them through `pipeline.results.costs`."""

    @property
    def best(self) -> Epoch:
        """This is the epoch whose weights were kept."""
        return max(self.history, key=lambda epoch: epoch.validation)


class ScoreOutcome(BaseModel):
    """A test fills in these fields of its record. A rating fills in only the first."""

    rating: float | None = None
    """This is the objective of a kept trial in the present test conditions."""
    sum_rate: float | None = None
    ci95: float | None = None
    metric: Measured | None = None
    """This is the job's metric on the test channels, unless that is the sum rate."""
    site_users: int | None = None
    """Imported test samples hold this many different users. The intervals are over them."""
    users: UserRates | None = None
    validation: Measured | None = None
    """This is the rate on validation channels of the test's condition, by which methods are chosen."""
    advantages: list[Advantage] | None = None
    """The method had these beyond the pilots, the bits and the phase shifters. Any of them makes it a bound."""
    seconds_per_sample: float | None = None
    """This is the processor time of scoring in batches, with the link's simulation."""
    latencies: list[tuple[float, float]] = Field(default_factory=list)
    """The users' and the station's seconds for each of a few single samples, without the link."""
    choices: dict[str, Any] = Field(default_factory=dict)
    """A baseline chose these settings on validation data."""

    @property
    def judged(self) -> Measured | None:
        """This is what the test is judged by: its metric, or else its sum rate."""
        if self.sum_rate is None or self.ci95 is None:
            return None
        return self.metric or Measured(mean=self.sum_rate, ci95=self.ci95)

    @property
    def leak(self) -> Leak | None:
        """This is how the network failed to keep to its link, if it did."""
        leaks = [advantage for advantage in self.advantages or () if advantage in get_args(Leak)]
        return cast(Leak, leaks[0]) if leaks else None


class Record(ScoreOutcome, TrainingOutcome, Attempt, Order):
    """A record is a job and its outcome. A worker is given a new one, and fills it in.

    It is stored as one flat object, with the fields of its four parts.
    """

    format: Literal[1, 2, 3, 4] = 4

    @property
    def is_whole(self) -> bool:
        """This tells whether it has all that a job of its kind leaves when it ends with its status."""
        is_training = self.job.kind == "train"
        settings = self.job.setup if is_training else self.job.condition
        if settings is None or self.status == "running":
            return False
        if self.status in ("failed", "diverged"):
            return self.error is not None
        if is_training:
            return bool(self.history)
        return self.rating is not None or None not in (self.sum_rate, self.ci95, self.output)

    @property
    def reached(self) -> Measured | None:
        """This is the best validation rate of a complete training after its starting weights, which are all alike."""
        if self.status != "complete":
            return None
        trained = [epoch for epoch in self.history if epoch.epoch] or self.history
        best = max(trained, key=lambda epoch: epoch.validation)
        return Measured(mean=best.validation, ci95=best.validation_ci95)

    @property
    def objective(self) -> float | None:
        """This is the last value of the search's objective, whether a trial or a rating found it."""
        for epoch in reversed(self.history):
            if epoch.objective is not None:
                return epoch.objective
        return self.rating

    @property
    def duration(self) -> float:
        """The job has run for this many seconds, with the epochs of earlier attempts."""
        return max(self.seconds, sum(epoch.seconds for epoch in self.history))
