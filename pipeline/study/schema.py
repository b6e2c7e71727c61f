"""The sections of a study file."""

import itertools
import math
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator, TypeAdapter, model_validator

from hbf.errors import suggest
from hbf.settings.base import Settings, error_at
from hbf.settings.baseline import BASELINES, BaselineSettings
from hbf.settings.metric import MetricSettings
from hbf.settings.training import AUTO
from pipeline.storage.manifest import PRETRAIN
from pipeline.storage.stored import seed_counts
from pipeline.study.saved import model_names
from pipeline.study.setup import Changes, Setup

SCRATCH = "scratch"
LEARNING_RATE = "training.learning_rate"
MAX_REPEATS = 100
MAX_VARIANTS = 32
VARIANT_SECTIONS = (*Setup.model_fields, "grid", "search", "stages")
"""What a variant may change."""


def _listed(value: Any) -> Any:
    if not isinstance(value, list | tuple):
        raise ValueError("expected a list of the values to try, such as [1, 2]")
    return value


Axes = dict[str, Annotated[list[Any], BeforeValidator(_listed), Field(min_length=1)]]
Name = Annotated[str, Field(min_length=1, max_length=100, pattern=r"^[^\x00-\x1f\x7f]*$", coerce_numbers_to_str=True)]
AnyBaseline = Annotated[BaselineSettings, *BASELINES.annotations()]


def cross(axes: Axes) -> list[Changes]:
    """Return every combination of the axes' values; one empty combination if there are no axes."""
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def count(axes: Axes) -> int:
    """Return `len(cross(axes))` without building it."""
    return math.prod(map(len, axes.values()))


class Dimension(Settings):
    """What a search may try for one key: `values`, or `min` to `max` inclusive in the type of the key."""

    values: list[Any] | None = Field(None, min_length=1, max_length=1000)
    min: float | None = None
    max: float | None = None
    log: bool = False
    step: float | None = Field(None, gt=0)

    @model_validator(mode="before")
    @classmethod
    def _refuse_other_tools_names(cls, given: Any) -> Any:
        """By its letters, Optuna's `low` is nearest to `log`."""
        names = {"low": "min", "lower": "min", "high": "max", "upper": "max", "choices": "values"}
        for theirs, ours in names.items():
            if isinstance(given, Mapping) and theirs in given:
                raise error_at((theirs,), f"unknown key. Did you mean '{ours}'?")
        return given

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.values is not None:
            if (self.min, self.max, self.log, self.step) != (None, None, False, None):
                raise ValueError("give either 'values' or a range, not both")
        elif self.min is None or self.max is None:
            raise ValueError("give 'values', or both 'min' and 'max'")
        elif self.min > self.max:
            raise ValueError(f"min {self.min:g} is above max {self.max:g}")
        elif self.log and (self.min <= 0 or self.step):
            raise ValueError("a log range needs min above 0 and takes no step")
        return self

    @property
    def extremes(self) -> list[Any]:
        """The values to validate: all of them, or both ends."""
        return self.values or [self.min, self.max]

    def holds(self, value: Any) -> bool:
        """Return whether a search could try `value`."""
        if self.min is None or self.max is None:
            return value in self.extremes
        if isinstance(value, bool) or not isinstance(value, int | float) or not self.min <= value <= self.max:
            return False
        steps = (value - self.min) / self.step if self.step else 0
        return math.isclose(steps, round(steps), abs_tol=1e-8)


Rate = Literal["mean", "worst"]
Cost = Literal["flops", "parameters"]


def _objectives(value: Any) -> Any:
    names = list(value) if isinstance(value, list | tuple) else [value]
    if len(names) not in (1, 2):
        raise ValueError("give one objective, or a rate and a cost such as [mean, flops]")
    for name, valid in zip(names, (get_args(Rate), get_args(Cost)), strict=False):
        if name not in valid:
            raise ValueError(f"'{name}' is unknown in this place. {suggest(name, valid)}")
    return tuple(names) if len(names) == 2 else names[0]


class Search(Settings):
    """Settings tuned by Optuna within each cell of the grid, or for each model of a stage."""

    space: dict[str, Dimension] = Field(min_length=1)
    trials: int = Field(24, ge=1, le=10_000)
    """A total for each cell: raising it continues the search."""
    minutes: float | None = Field(None, gt=0)
    """No more trials start once those of a cell have trained this long in all."""
    objective: Annotated[Rate | tuple[Rate, Cost], BeforeValidator(_objectives)] = "mean"
    """Of the validation rates over the conditions in `evaluate`. With a cost beside it, the search finds the front."""
    start: list[Changes] = Field(default_factory=list, max_length=1000)
    """Points to try first. A key left out is as in the study, or is drawn if that is outside the space."""
    sampler: Literal["tpe", "random", "qmc"] = "tpe"
    pruner: Literal["asha", "none"] = "asha"
    grace_epochs: int = Field(3, ge=1)
    """ASHA first compares trials after this many epochs."""
    reduction: int = Field(3, ge=2, le=100)
    """ASHA keeps one trial in this many, and compares again after this many times the epochs."""
    deterministic: bool = False
    """Run a search's trials one at a time, so that the search repeats exactly."""

    @property
    def first_objective(self) -> Rate:
        """This is the mean or the worst of the rates in the test conditions. It names the winner."""
        return self.objective if isinstance(self.objective, str) else self.objective[0]

    @property
    def cost(self) -> Cost | None:
        """This is the second objective, if there is one."""
        return None if isinstance(self.objective, str) else self.objective[1]

    @model_validator(mode="after")
    def _check_learning_rates(self) -> Self:
        if LEARNING_RATE in self.space and AUTO in self.space[LEARNING_RATE].extremes:
            raise error_at(("space", LEARNING_RATE), f"a search tries numbers; give '{AUTO}' under 'training' instead")
        return self

    @model_validator(mode="after")
    def _check_start(self) -> Self:
        for index, point in enumerate(self.start):
            for key, value in point.items():
                if key not in self.space:
                    raise error_at(("start", index, key), f"this key is not in 'space'. {suggest(key, self.space)}")
                if not self.space[key].holds(value):
                    raise error_at(("start", index, key), f"{value} is outside the space")
        return self


class Stage(Settings):
    """Further training of every model of an earlier stage."""

    name: Name
    source: Name = Field(PRETRAIN, alias="from")
    """`pretrain`, an earlier stage, one of `models`, or `scratch` for pretrain's settings with new weights."""
    grid: Axes = Field(default_factory=dict)
    set: Changes = Field(default_factory=dict)
    freeze: tuple[str, ...] = ()
    """Parts that keep their weights: `pilots`, `feedback`."""
    search: Search | None = None
    """Run for each of its models, from the weights of repeat 0."""

    @property
    def parent(self) -> str:
        """The stage whose settings it starts from."""
        return PRETRAIN if self.source == SCRATCH else self.source

    @property
    def cells(self) -> list[Changes]:
        """The changes of each model that it makes from one parent."""
        return [self.set | cell for cell in cross(self.grid)]


class Repeats(Settings):
    """As many training seeds as the answer needs."""

    min: int = Field(3, ge=2, le=MAX_REPEATS)
    """The seeds of every model."""
    max: int = Field(10, ge=2, le=MAX_REPEATS)
    ci95: float = Field(0.1, gt=0)
    """In the metric's unit. The models of a finding get more seeds while half its interval is wider than this."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min > self.max:
            raise ValueError(f"min {self.min} is above max {self.max}")
        return self


_FixedRepeats = Annotated[int, Field(ge=0, le=MAX_REPEATS)]


def _parse_repeats(value: Any) -> int | Repeats:
    """A plain union would report each mistake once for the number and once for the mapping."""
    if isinstance(value, Mapping | Repeats):
        return Repeats.model_validate(value)
    return TypeAdapter(_FixedRepeats).validate_python(value)


AnyRepeats = Annotated[
    int | Repeats,
    PlainValidator(_parse_repeats, json_schema_input_type=_FixedRepeats | Repeats),
    PlainSerializer(lambda repeats: repeats if isinstance(repeats, int) else repeats.model_dump()),
]


class Resources(Settings):
    """What each job takes. Fractions are allowed."""

    cpus: float = Field(1, ge=0.01, le=1024)
    gpus: Literal["auto"] | Annotated[float, Field(ge=0, le=1)] = "auto"
    """With `auto`, trainings share the GPUs that torch can use as far as their memory allows."""


class Study(Setup):
    """A study of learned hybrid beamforming. Every default is the paper's."""

    extends: str | None = Field(None, exclude=True)
    """A file or a shipped study to start from. This file's keys win."""
    name: Name = "study"
    description: str = Field("", max_length=4000)
    experiment: str | None = Field(None, min_length=1, max_length=500, coerce_numbers_to_str=True)
    """The MLflow experiment. Null is the study's name."""
    seed: int = Field(0, ge=0, lt=2**63)
    models: list[str] = Field(default_factory=list, max_length=100)
    """Model files, relative to the study file, that take the place of pre-training. Each has its own system."""
    grid: Axes = Field(default_factory=dict)
    """Reported axes: every combination is trained."""
    variants: dict[Name, dict[str, Any]] = Field(default_factory=dict, exclude_if=lambda variants: not variants)
    """Named sets of changes, written like `profiles` and crossed with the grid. Loading writes their sections out."""
    focus: Name | None = None
    """The variant, the network or the saved model that the answer is about. Null is the first one written."""
    metric: MetricSettings = Field(MetricSettings(), exclude_if=lambda metric: metric.is_sum_rate)
    """What is judged: `sum_rate`, `min_rate`, or a function of your own."""
    margin: float | None = Field(None, gt=0)
    """In the metric's unit. A difference whose interval lies within it gets the verdict `level`."""
    checks: list[Literal["budget"]] = Field(default_factory=list, max_length=1)
    """`budget` also trains each model on a quarter of its samples, and marks the findings that move."""
    search: Search | None = None
    repeats: AnyRepeats = 1
    """Training seeds of each cell's best settings: a number, or `{min, max, ci95}`. With 0, nothing is trained."""
    stages: list[Stage] = Field(default_factory=list, max_length=32)
    evaluate: Axes = Field(default_factory=dict)
    """Test conditions, crossed. Keys left out are as in the cell."""
    baselines: list[AnyBaseline] = Field(default_factory=list, max_length=100)
    resources: Resources = Resources()
    profiles: dict[str, Mapping[str, Any]] = Field(default_factory=dict)
    """Named sets of `--set` changes, chosen with `--profile`."""

    def folder_name(self, profile: str | None) -> str:
        """Return the name of its folder under runs/."""
        slug = re.sub(r"[^\w.-]+", "-", self.name).strip("._-") or "study"
        return f"{slug}-{profile}" if profile else slug

    def members(self) -> dict[str | None, "Study"]:
        """Return the study that each variant stands for, by its name. Without variants it is this one, under None."""
        if not self.variants:
            return {None: self}
        shared = self.document() | {"variants": {}, "profiles": self.profiles}
        return {name: Study.model_validate(shared | sections) for name, sections in self.variants.items()}

    @property
    def seed_counts(self) -> list[int]:
        """The numbers of seeds at which a model can stop. A fixed `repeats` has one."""
        return [self.repeats] if isinstance(self.repeats, int) else seed_counts(self.repeats.min, self.repeats.max)

    @property
    def most_seeds(self) -> int:
        """The seeds that a model may come to have."""
        return self.seed_counts[-1]

    @property
    def space(self) -> dict[str, Dimension]:
        """What the search may try; nothing if there is no search."""
        return self.search.space if self.search else {}

    @property
    def searches(self) -> dict[str, Search]:
        """The searches, by stage."""
        found = {PRETRAIN: self.search} | {stage.name: stage.search for stage in self.stages}
        return {name: search for name, search in found.items() if search}

    def document(self) -> dict[str, Any]:
        """Return the JSON data of a study file that gives this study."""
        data = self.model_dump(mode="json", by_alias=True, exclude={"profiles"})
        if self.models:  # they supply the other keys
            data["system"] = self.system.model_dump(mode="json", exclude_unset=True)
        return data | {"training": self.written("training")}

    @model_validator(mode="after")
    def _check_models(self) -> Self:
        for index, path in enumerate(self.models):
            if path in self.models[:index]:
                raise error_at(("models", index), "this file is listed twice")
        if self.models and self.search:
            raise error_at(("search",), "saved models are not trained again; put the search in a stage")
        return self

    @model_validator(mode="after")
    def _check_stages(self) -> Self:
        known = [PRETRAIN, SCRATCH, *model_names(self.models)]
        for index, stage in enumerate(self.stages):
            if stage.name in known:
                raise error_at(("stages", index, "name"), f"the name '{stage.name}' is taken")
            if stage.source not in known:
                kinds = "an earlier stage or a saved model" if self.models else "an earlier stage"
                message = f"'{stage.source}' is not {kinds}. {suggest(stage.source, known)}"
                raise error_at(("stages", index, "from"), message)
            if stage.source == SCRATCH and stage.freeze:
                raise error_at(("stages", index, "freeze"), "a stage from scratch has no trained part to freeze")
            for key in stage.grid.keys() & stage.set.keys():
                raise error_at(("stages", index, "set", key), "this key is in the stage's grid too")
            for key in (stage.grid.keys() | stage.set.keys()) & set(stage.search.space if stage.search else ()):
                raise error_at(("stages", index, "search", "space", key), "the stage's grid or set has this key too")
            known.append(stage.name)
        return self

    def children(self, parent: str) -> list[Stage]:
        """Return the stages that start from the stage called `parent`."""
        sources = [parent, *model_names(self.models)] if parent == PRETRAIN else [parent]
        return [stage for stage in self.stages if stage.parent in sources]
