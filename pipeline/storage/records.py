"""Records say what happened to each job; the manifest says what each job means to the study.

Each format of both adds fields to the one before, which reads with those fields at their defaults.
"""

from collections.abc import Collection
from typing import Any, Literal, cast, get_args

from pydantic import BaseModel, Field, field_serializer

from hbf.errors import Leak
from pipeline.common.text import flatten, show_settings
from pipeline.storage.stored import Key, StoredJob, StoredStudy

Status = Literal["running", "complete", "pruned", "diverged", "failed"]
Advantage = Literal["perfect CSI", "unlimited feedback", "fully digital"] | Leak

PRETRAIN = "pretrain"
"""The name of the first training of a cell, which is no stage of the study file."""
VARIANT_AXIS = "variant"
"""This key holds a variant's name among the values of a grid."""
PRINTED = "printed"
"""This folder holds what plug-ins printed, in one file for each job."""


class Measured(BaseModel):
    """A mean over samples, and half the width of its 95% interval."""

    mean: float
    ci95: float


class Epoch(BaseModel):
    """A point of a training curve. Rates are in bit/s/Hz."""

    epoch: int
    loss: float | None
    """None at epoch 0, which scores the starting weights."""
    validation: float
    validation_ci95: float
    objective: float | None = None
    """The search's objective for the best weights so far, at rungs and at the end."""
    seconds: float
    time: float


class Inputs(BaseModel):
    """Digests of what a result depends on besides its key. A record is reused only while they are the same."""

    weights: str | None = None
    """Of the model that a test scores or a stage starts from."""
    imports: str | None = None
    """Of the modules that a plug-in imports from its own package."""


class UserRates(BaseModel):
    """How the sum rate is shared among the users; see `pipeline.results.fairness`."""

    weakest: Measured
    p5: Measured
    fairness: Measured
    starved: bool


class Record(BaseModel):
    """The outcome of a job. A worker is given a new one, which says what to do, and fills it in."""

    format: Literal[1, 2, 3] = 3
    key: Key
    job: StoredJob
    sources: dict[str, str] = Field(default_factory=dict)
    """This holds the text of each plug-in file by its reference, and that of its imports by REFERENCE/PATH."""
    inputs: Inputs = Field(default_factory=Inputs)
    status: Status = "running"
    error: str | None = None
    traceback: str | None = None
    fault: Literal["memory", "device"] | None = None
    """Set if it failed because the GPU's memory ran out, or with another error of the GPU."""
    printed: bool = False
    """This tells whether a plug-in printed anything, which is then kept under `PRINTED`."""
    seconds: float = 0
    """Of the latest attempt."""
    time: float | None = None
    """When it was last filled in, in seconds since 1970."""
    environment: dict[str, Any] = Field(default_factory=dict)
    datasets: dict[str, str] = Field(default_factory=dict)
    """Digest by split."""
    output: str | None = Field(default=None, pattern=r"^[a-z]+/[0-9A-Za-z_-]+\.[a-z]+$")
    """The model or the per-sample rates, relative to the study's folder."""
    output_bytes: int | None = None

    history: list[Epoch] = Field(default_factory=list)
    untrained: Measured | None = None
    """The validation rate of the starting weights."""
    added: Measured | None = None
    """What the best epoch gains over them, sample by sample."""
    best_epoch: int | None = None
    weights: str | None = None
    """The digest of the model file."""
    parameters: int | None = None
    flops: int | None = None
    """In the layers' matrix products and convolutions, for one sample."""

    rating: float | None = None
    """The objective of a finished trial in new test conditions."""
    sum_rate: float | None = None
    ci95: float | None = None
    site_users: int | None = None
    """On imported channels, how many different users the test samples hold. The intervals are over them."""
    users: UserRates | None = None
    validation: Measured | None = None
    """The rate on validation channels of the test's condition, by which methods are chosen."""
    advantages: list[Advantage] | None = None
    """What the method had beyond the pilots, the bits and the phase shifters. Any makes it a bound."""
    seconds_per_sample: float | None = None
    """Processor time of scoring in batches, the link's simulation included."""
    choices: dict[str, Any] = Field(default_factory=dict)
    """What a baseline chose on validation data."""

    @field_serializer("job")
    def _job_as_written(self, job: StoredJob) -> dict[str, Any]:
        return job.as_written()

    @property
    def is_whole(self) -> bool:
        """Whether it has all that a job of its kind leaves when it ends with its status."""
        job = self.job
        if (job.setup if job.kind == "train" else job.condition) is None or self.status == "running":
            return False
        if self.status in ("failed", "diverged"):
            return self.error is not None
        if job.kind == "train":
            return bool(self.history)
        return self.rating is not None or None not in (self.sum_rate, self.ci95, self.output)

    @property
    def objective(self) -> float | None:
        """The last value of the search's objective."""
        return next((epoch.objective for epoch in reversed(self.history) if epoch.objective is not None), self.rating)

    @property
    def leak(self) -> Leak | None:
        """This is how the network failed to keep to its link, if it did."""
        leaks = [advantage for advantage in self.advantages or () if advantage in get_args(Leak)]
        return cast(Leak, leaks[0]) if leaks else None

    def cost(self, measure: str | None) -> int:
        """Return a training's `flops` or `parameters`, or 0 for no measure."""
        return {"flops": self.flops, "parameters": self.parameters}.get(measure or "") or 0

    @property
    def lacks_site_users(self) -> bool:
        """Whether it is a test on imported channels from before format 3, whose intervals leave out the users."""
        return self.sum_rate is not None and self.site_users is None and self.job.setting.channel.is_imported

    @property
    def duration(self) -> float:
        """The seconds that it has run, with the epochs of earlier attempts."""
        return max(self.seconds, sum(epoch.seconds for epoch in self.history))

    @property
    def best(self) -> Epoch:
        """The epoch of a training whose weights were kept."""
        return max(self.history, key=lambda epoch: epoch.validation)


class Entry(BaseModel):
    """A job's place in the study. One job can have several."""

    key: Key = ""
    kind: Literal["train", "score", "rating"]
    name: str = ""
    method: str
    stage: str | None = None
    repeat: int | None = None
    cell: dict[str, Any] = Field(default_factory=dict)
    """The values of the study's grid, before a search or a stage changed any."""
    axes: dict[str, Any] = Field(default_factory=dict)
    """The model's values of the keys of the grids that lead to it."""
    origin: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """By stage, the grid values that a later stage replaced, where only they tell this model from another."""
    aligned: bool = False
    """Whether the paper's network has `align` on."""
    saved: bool = False
    """Whether it is a model of the study's `models`, which the study did not train."""
    labelled: bool = False
    """Whether `method` is the label that the user gave the network."""
    train: dict[str, Any] = Field(default_factory=dict)
    test: dict[str, Any] = Field(default_factory=dict)
    unused: list[str] = Field(default_factory=list)
    """Varied keys that have no effect on this job."""
    model: Key | None = None
    """The key of the training that a score belongs to."""
    trial: int | None = None
    search: str | None = None
    """The name of a trial's search, if that is a stage's."""
    kept: bool = False
    """Whether a trial was taken over from before the search was edited."""
    rating: Key | None = None
    """The key of the job that rates a kept trial in the present test conditions."""
    tuned: dict[str, Any] = Field(default_factory=dict)
    selected: bool = False
    """Whether it is, or follows from, the trial that won a search against others."""

    @property
    def variant(self) -> str | None:
        """This is the name of the study's variant that the job belongs to, if there are variants."""
        return self.cell.get(VARIANT_AXIS)

    def label(self, without: Collection[str] = ()) -> str:
        """Return the method, its stage and how it was trained, leaving out the keys `without`."""
        parts = self.label_parts(without)
        return " ".join(part if isinstance(part, str) else show_settings(part) for part in parts)

    def label_parts(self, without: Collection[str] = ()) -> list[str | dict[str, Any]]:
        """Return the label as names and settings."""
        axes = {key: value for key, value in self.axes.items() if key != "network"}
        if not self.labelled:  # a label stands for the whole network
            axes |= flatten({"network": self.axes.get("network", {})})
            axes.pop("network.name", None)
            if self.aligned:
                axes.setdefault("network.align", True)
        axes = {key: value for key, value in axes.items() if key != "network.label" and key not in without}
        parts: list[str | dict[str, Any] | None] = [self.method, None if self.stage == PRETRAIN else self.stage, axes]
        for stage, values in self.origin.items():
            parts += ["from", None if stage == PRETRAIN else stage, values]
        return [part for part in parts if part]


class Manifest(BaseModel):
    """The latest run of a study."""

    format: Literal[1, 2, 3] = 3
    id: Key
    """Stays the same when the study is run again, edited or moved."""
    study: StoredStudy
    shards: str
    tracking_uri: str
    """Without a password."""
    experiment_id: str | None = None
    warnings: list[str] = Field(default_factory=list)
    """What the checks of the study found, which the report repeats."""
    planned: int = 0
    entries: list[Entry] = Field(default_factory=list)
    running: dict[str, int] = Field(default_factory=dict)
    """Epochs done, by key."""
    expected_end: float | None = None
    """When the active run should end, in seconds since 1970."""
    run_ids: dict[str, str] = Field(default_factory=dict)
    """MLflow runs by key; the study's own is under `id`."""

    @field_serializer("study")
    def _study_as_written(self, study: StoredStudy) -> dict[str, Any]:
        return study.as_written()
