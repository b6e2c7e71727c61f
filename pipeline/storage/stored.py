"""This module describes jobs and studies as a folder holds them.

These views are typed as far as readers need, and keep every other key. Unlike the settings that they were written from,
they load without the user's plug-ins or imported channels, so reading a folder runs none of the user's code.
"""

import math
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from hbf.settings.plugins import name_in
from hbf.settings.system import System

Key = Annotated[str, Field(pattern=r"^[0-9A-Za-z_-]{0,64}$")]
"""A key identifies a job, a model file or a study. It becomes part of file names and of MLflow's queries."""


class Stored(BaseModel):
    """This is a view of settings as they were written."""

    model_config = ConfigDict(extra="allow", frozen=True)

    def as_written(self) -> dict[str, Any]:
        """Return the JSON data that this was read from."""
        return self.model_dump(mode="json", exclude_unset=True, by_alias=True)


class StoredChannel(Stored):
    model: str
    path: str | None = None

    @property
    def is_imported(self) -> bool:
        """Return whether the channel is an imported site, or a mixture with one."""
        parts = self.as_written().get("of", []) if self.model == "mixture" else []
        return self.model == "file" or any(part.get("model") == "file" for part in parts)


class StoredNetwork(Stored):
    name: str


class StoredTraining(Stored):
    epochs: int
    learning_rate: float
    precision: str


class StoredBaseline(Stored):
    name: str
    csi: str | None = None
    feedback: str | None = None
    precoder: str | None = None


class StoredCondition(Stored):
    system: System
    channel: StoredChannel


class StoredSetup(StoredCondition):
    network: StoredNetwork
    training: StoredTraining


class StoredJob(Stored):
    """A training has `setup`, and the other kinds have `condition`. `pipeline.jobs.specs` describes the keys."""

    kind: Literal["shards", "train", "score"]
    seed: int
    setup: StoredSetup | None = None
    repeat: int | None = None
    parent: Key | None = None
    freeze: tuple[str, ...] = ()
    started: tuple[str, ...] = ()
    own_draws: bool = False
    condition: StoredCondition | None = None
    samples: int = 0
    model: Key | None = None
    network: StoredNetwork | None = None
    baseline: StoredBaseline | None = None

    @property
    def setting(self) -> StoredCondition:
        """Return the system, the channel and the impairments that the job trains or tests in."""
        setting = self.setup or self.condition
        assert setting is not None
        return setting


class StoredDimension(Stored):
    values: list[Any] | None = None
    min: float | None = None
    max: float | None = None
    log: bool = False
    step: float | None = None


class StoredSearch(Stored):
    space: dict[str, StoredDimension]
    objective: str | list[str] = "mean"

    @property
    def first_objective(self) -> str:
        """Return how a trial's validation rates become its objective: by their `mean` or their `worst`."""
        return self.objective if isinstance(self.objective, str) else self.objective[0]

    @property
    def cost(self) -> str | None:
        """Return the second objective, `flops` or `parameters`, if the search has one."""
        return None if isinstance(self.objective, str) else self.objective[1]


class StoredStage(Stored):
    name: str
    source: str = Field("pretrain", alias="from")
    grid: dict[str, list[Any]] = Field(default_factory=dict)
    set: dict[str, Any] = Field(default_factory=dict)
    search: StoredSearch | None = None


class StoredVariant(Stored):
    search: StoredSearch | None = None
    stages: list[StoredStage] = Field(default_factory=list)


SEED_GROWTH = 1.5
"""The seeds grow by this factor between looks at the answer. Each look widens the intervals, so there are few."""


class StoredRepeats(Stored):
    min: int = Field(ge=1)
    max: int
    ci95: float


def seed_counts(fewest: int, most: int) -> list[int]:
    """Return the numbers of seeds at which a model can stop, such as 3, 5, 8 and 10."""
    counts = [fewest]
    while counts[-1] < most:
        counts.append(min(most, math.ceil(SEED_GROWTH * counts[-1])))
    return counts


class StoredMetric(Stored):
    name: str = "sum_rate"
    parameters: dict[str, Any] = Field(default_factory=dict)
    label: str | None = None
    unit: str | None = None

    @property
    def function(self) -> str:
        """Return its name without the file."""
        return name_in(self.name)


class StoredStudy(Stored):
    name: str
    description: str = ""
    experiment: str | None = None
    search: StoredSearch | None = None
    repeats: int | StoredRepeats = 1
    stages: list[StoredStage] = Field(default_factory=list)
    evaluate: dict[str, list[Any]] = Field(default_factory=dict)
    variants: dict[str, StoredVariant] = Field(default_factory=dict)
    focus: str | None = None
    metric: StoredMetric = StoredMetric()
    margin: float | None = None
    checks: list[str] = Field(default_factory=list)

    @property
    def seed_counts(self) -> list[int]:
        """Return the numbers of seeds at which a model can stop. A fixed `repeats` has one."""
        if isinstance(self.repeats, int):
            return [self.repeats]
        return seed_counts(self.repeats.min, self.repeats.max)

    def variant(self, name: str | None) -> "StoredStudy":
        """Return the study that a variant stands for. Any name that is no variant's gives this study."""
        if name is None or name not in self.variants:
            return self
        shared = {key: value for key, value in self.as_written().items() if key != "variants"}
        document = shared | self.variants[name].as_written()
        return StoredStudy(**document)

    def members(self) -> list["StoredStudy"]:
        """Return the study that each variant stands for, or only this one if it has no variants."""
        return [self.variant(name) for name in self.variants] or [self]

    def search_in(self, stage: str | None, variant: str | None = None) -> StoredSearch | None:
        """Return the search of a variant's stage. Any name that is no stage's means pre-training."""
        member = self.variant(variant)
        for candidate in member.stages:
            if candidate.name == stage:
                return candidate.search
        return member.search

    @property
    def has_search(self) -> bool:
        """Return whether pre-training or a stage is searched, in any variant."""
        searches = []
        for member in self.members():
            searches.append(member.search)
            searches += [stage.search for stage in member.stages]
        return any(searches)

    @property
    def experiment_name(self) -> str:
        """Return the name of the study's experiment in MLflow."""
        return self.experiment or self.name
