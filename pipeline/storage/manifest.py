"""The manifest, which says what each job means to the study. What happened to a job is in its record.

Earlier formats read with the later fields at their defaults, and `pipeline.results.upgrades` fills those in.
"""

from typing import Any, Literal

from pydantic import BaseModel, Field, field_serializer

from pipeline.storage.stored import Key, StoredStudy

PRETRAIN = "pretrain"
"""This names the first training of a cell, which is no stage of the study file."""
VARIANT_AXIS = "variant"
MODEL_AXIS = "model"
STUDY_AXIS = "study"
"""Among the values of a grid, these keys hold the names of a variant, of a saved model and of a joined study."""

Values = dict[str, Any]
"""These are settings by their dotted keys, such as {"system.snr_db": 10}."""
Aside = Literal["learning rate", "budget"]
"""A short training that is no model of the study tries a learning rate, or checks the budget."""


class MethodPlace(BaseModel):
    """These fields of an entry say which model or baseline a job is about."""

    method: str
    """This is the name of the network, of its variant or of the baseline."""
    stage: str | None = None
    """A baseline has no stage."""
    repeat: int | None = None
    cell: Values = Field(default_factory=dict)
    """These are the values of the study's grid, before a search or a stage changed any."""
    axes: Values = Field(default_factory=dict)
    """These are the model's own values of the keys of the grids that lead to it."""
    origin: dict[str, Values] = Field(default_factory=dict)
    """This has, by stage, the grid values that a later stage replaced, where only they tell this model from another."""
    new_parts: list[str] = Field(default_factory=list)
    """A stage changed the shapes of these parts of the network, so they start anew."""
    saved: bool = False
    """This tells whether it is one of the study's `models`, which the study did not train."""
    labelled: bool = False
    """This tells whether `method` is a name that the user gave."""

    @property
    def variant(self) -> str | None:
        """This is the name of the study's variant that the job belongs to, if there are variants."""
        return self.cell.get(VARIANT_AXIS)


class TablePlace(BaseModel):
    """These fields of an entry fill the `train.*` and `test.*` columns of the results."""

    train: Values = Field(default_factory=dict)
    """These are the values with which the model trained, of the keys that the study varies."""
    test: Values = Field(default_factory=dict)
    """These are the values of the test's condition, of the keys that the study varies."""
    unused: list[str] = Field(default_factory=list)
    """These varied keys have no effect on this job."""


class SearchPlace(BaseModel):
    """These fields of an entry say what a job has to do with a search, with `learning_rate: auto` and with `checks`."""

    trial: int | None = None
    """This is the trial's number within its search."""
    search: str | None = None
    """This names a trial's search, if that is a stage's."""
    kept: bool = False
    """This tells whether a trial was taken over from before the search was edited."""
    rating: Key | None = None
    """This is the key of the job that finds a kept trial's objective in the present test conditions."""
    tuned: Values = Field(default_factory=dict)
    """These are the values that searches chose for the model, in its own stage and in those before it."""
    selected: bool = False
    """This tells whether it is, or follows from, the trial that won a search against others."""
    tunes_rate: bool = False
    """This tells whether the study gives `auto` for the model's learning rate. Its job has the chosen number."""
    aside: Aside | None = None
    """The job is a short training with this purpose, or a test of one."""


class Entry(SearchPlace, TablePlace, MethodPlace):
    """An entry is a job's place in the study. A job that serves in several places has an entry for each.

    It is stored as one flat object, with the fields of its three parts.
    """

    key: Key = ""
    """This is the key of the job, and so of its record."""
    kind: Literal["train", "score", "rating"]
    name: str = ""
    """The terminal and MLflow show this name, and `--force` matches it."""
    model: Key | None = None
    """This is the key of the training whose weights a test or a rating scores."""


class Manifest(BaseModel):
    """A manifest describes the latest run of a study."""

    format: Literal[1, 2, 3, 4] = 4
    id: Key
    """This stays the same when the study is run again, edited or moved."""
    study: StoredStudy
    shards: str
    tracking_uri: str
    """This never holds a password."""
    experiment_id: str | None = None
    warnings: list[str] = Field(default_factory=list)
    """The checks of the study gave these, and the report repeats them."""
    planned: int = 0
    """The run expects this many trainings and tests."""
    entries: list[Entry] = Field(default_factory=list)
    running: dict[str, int] = Field(default_factory=dict)
    """This has the epochs that each running job has done, by its key."""
    expected_end: float | None = None
    """The active run should end at this time, in seconds since 1970."""
    run_ids: dict[str, str] = Field(default_factory=dict)
    """This has the MLflow run of each job, by its key. The study's own run is under `id`."""

    @field_serializer("study")
    def _study_as_written(self, study: StoredStudy) -> dict[str, Any]:
        return study.as_written()
