"""A model is one network that a study trains. It knows the job that trains it."""

import json
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from hbf.settings.training import Training
from pipeline.common.text import overlaps
from pipeline.jobs.specs import Ranking, TrainJob
from pipeline.storage.manifest import Aside
from pipeline.storage.records import Record
from pipeline.study.lineage import Branch
from pipeline.study.network_checks import parts_to_start
from pipeline.study.saved import SavedModel
from pipeline.study.schema import LEARNING_RATE
from pipeline.study.setup import Changes, Data, Setup
from pipeline.study.skeleton import skeleton
from pipeline.study.space import Tuned, space_of, tuned_setup

UNUSED_TRAIN_SAMPLES = 2
"""The job of a saved model names this many training samples and reads none. The number is part of its key."""
DEVELOPMENT_REPEAT = -1
"""Learning rates are tried on this seed, so that no reported one is chosen for its luck."""


@dataclass(frozen=True)
class Model:
    """A model is a branch of the study with one seed, and with what its searches chose."""

    branch: Branch
    repeat: int = 0
    tuned: Tuned = field(default_factory=dict)
    selected: bool = False
    """This tells whether the model is, or follows from, the trial that won a search against others."""
    learning_rate: float | None = None
    """This takes the place of `auto` in its own stage."""
    aside: Aside | None = None
    """With a purpose here, it is trained on a quarter of the samples."""

    @cached_property
    def setup(self) -> Setup:
        """Return the settings that the model trains with."""
        return tuned_setup(self.branch, self.tuned)

    @property
    def file(self) -> SavedModel | None:
        """Return the saved model that stands for this one, or None if the study trains it."""
        return None if self.branch.stage else self.branch.saved

    @property
    def lacks_rate(self) -> bool:
        """Return whether it has to wait for its learning rate. A search of that key takes the place of `auto`."""
        if self.file or self.learning_rate or overlaps(LEARNING_RATE, space_of(self.branch)):
            return False
        return self.setup.training.tunes_rate

    @property
    def design(self) -> Hashable:
        """Return all that it is but for its repeat."""
        return self.branch, json.dumps(self.tuned), self.selected, self.learning_rate, self.aside

    @property
    def new_parts(self) -> list[str]:
        """Return the parts of the network whose shapes its stage changes, so that its parent cannot supply them."""
        if self.branch.parent is None:
            return []
        setups = (self.setup, tuned_setup(self.branch.parent, self.tuned))
        network, parent = (skeleton(setup.network, setup.system) for setup in setups)
        return sorted(network.parts() - network.fitting_parts(parent.state_dict()))

    def choosing(self, changes: Changes) -> "Model":
        """Return the model with `changes` as the choice of its own stage's search."""
        return replace(self, tuned={**self.tuned, self.branch.stage_name: changes})

    def children(self) -> list["Model"]:
        """Return the models one stage further. A saved model is the parent of every repeat."""
        repeats = range(self.branch.study.most_seeds) if self.file else [self.repeat]
        children = []
        for branch in self.branch.children:
            children += [replace(self, branch=branch, repeat=repeat, learning_rate=None) for repeat in repeats]
        return children

    def repeat_values(self, parent: Record | None) -> dict[str, Any]:
        """Return the fields of its training in which the repeats of one design differ."""
        if self.file:
            return {"repeat": 0, "parent": self.file.digest}
        return {"repeat": self.repeat, "parent": parent.key if parent else None, "own_draws": self.repeat > 0}

    def job(self, parent: Record | None, ranking: Ranking | None = None) -> TrainJob:
        """Return the model's training. `parent` is the training whose weights it starts from."""
        branch = self.branch
        setup = self.setup
        metric = branch.study.metric.for_jobs()
        if self.file:  # a training of no epochs validates and measures it, and gives it a record like any other
            data = Data(train=UNUSED_TRAIN_SAMPLES, validation=setup.data.validation, fresh=True)
            untrained = setup.for_training().model_copy(update={"data": data, "training": Training(epochs=0)})
            return TrainJob(seed=branch.study.seed, metric=metric, setup=untrained, **self.repeat_values(parent))
        learning_rate = self.learning_rate or setup.training.fixed_rate
        return TrainJob(
            seed=branch.study.seed,
            metric=metric,
            setup=setup.for_training().trained_with(learning_rate, self.aside),
            freeze=tuple(sorted(branch.stage.freeze)) if branch.stage else (),
            started=parts_to_start(setup, tuned_setup(branch.parent, self.tuned)) if branch.parent else (),
            ranking=ranking,
            **self.repeat_values(parent),
        )
