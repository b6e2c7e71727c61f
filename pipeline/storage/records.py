"""Records say what happened to each job; the manifest says what each job means to the study."""

from typing import Any, Literal

from pydantic import BaseModel, Field

Status = Literal["running", "complete", "pruned", "diverged", "failed"]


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


class Record(BaseModel):
    """The outcome of a job."""

    format: Literal[1] = 1
    key: str
    job: dict[str, Any]
    sources: dict[str, str] = Field(default_factory=dict)
    status: Status = "running"
    error: str | None = None
    traceback: str | None = None
    seconds: float = 0
    environment: dict[str, Any] = Field(default_factory=dict)
    datasets: dict[str, str] = Field(default_factory=dict)
    """Digest by split."""
    output: str | None = None
    """The model or the per-sample rates, relative to the study's folder."""
    output_bytes: int | None = None

    history: list[Epoch] = Field(default_factory=list)
    best_epoch: int | None = None
    parameters: int | None = None
    flops: int | None = None
    """In the layers' matrix products and convolutions, for one sample."""

    sum_rate: float | None = None
    ci95: float | None = None
    seconds_per_sample: float | None = None
    """Processor time of scoring in batches, the link's simulation included."""
    choices: dict[str, Any] = Field(default_factory=dict)
    """What a baseline chose on validation data."""

    @property
    def objective(self) -> float | None:
        """The last value of the search's objective."""
        return next((epoch.objective for epoch in reversed(self.history) if epoch.objective is not None), None)


class Entry(BaseModel):
    """A job's place in the study. One job can have several."""

    key: str = ""
    kind: Literal["train", "score"]
    name: str
    method: str
    stage: str | None = None
    repeat: int | None = None
    axes: dict[str, Any] = Field(default_factory=dict)
    """The values of the grids that lead to the model."""
    train: dict[str, Any] = Field(default_factory=dict)
    test: dict[str, Any] = Field(default_factory=dict)
    model: str | None = None
    """The key of the training that a score belongs to."""
    trial: int | None = None
    tuned: dict[str, Any] = Field(default_factory=dict)


class Manifest(BaseModel):
    """The latest run of a study."""

    format: Literal[1] = 1
    id: str
    """Stays the same when the study is run again or edited."""
    study: dict[str, Any]
    shards: str
    tracking_uri: str
    """Without a password."""
    planned: int = 0
    entries: list[Entry] = Field(default_factory=list)
    running: dict[str, int] = Field(default_factory=dict)
    """Epochs done, by key."""
    run_ids: dict[str, str] = Field(default_factory=dict)
    """MLflow runs by key; the study's own is under `id`."""
