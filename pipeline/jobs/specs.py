"""The three kinds of job. Each holds all that determines its result, and nothing else."""

from functools import cached_property
from typing import Any, Literal

from hbf.settings.base import Settings
from hbf.settings.plugins import pin_source, source_of
from pipeline.storage.catalog import Split
from pipeline.study.keys import identify
from pipeline.study.references import references
from pipeline.study.schema import AnyBaseline
from pipeline.study.setup import AnyNetwork, Condition, Setup


class _Job(Settings):
    seed: int
    """The study's seed, which fixes the channels and the test noise."""

    @cached_property
    def key(self) -> str:
        """Names the job's record and outputs."""
        return identify(self.model_dump(mode="json"))

    def pack(self) -> dict[str, Any]:
        """Return the job as JSON data, with the source of its plug-in files, for a worker or a record."""
        job = self.model_dump(mode="json")
        names = [holder[index] for holder, index, kind in references(job) if kind == "code"]
        return {"job": job, "sources": {name: source_of(name) for name in names if ".py:" in name}}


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
    ranking: Ranking | None = None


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


Job = ShardJob | TrainJob | ScoreJob
_KINDS: dict[str, type[Job]] = {"shards": ShardJob, "train": TrainJob, "score": ScoreJob}


def unpack(packed: dict[str, Any]) -> Job:
    """Return the job that `pack` described."""
    for reference, source in packed["sources"].items():
        pin_source(reference, source)
    return _KINDS[packed["job"]["kind"]].model_validate(packed["job"])
