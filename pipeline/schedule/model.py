"""A model is one network that a study trains. It knows the job that trains it."""

from dataclasses import dataclass, field, replace

from hbf.settings.training import Training
from pipeline.common.text import digest
from pipeline.jobs.specs import Ranking, TrainJob
from pipeline.storage.records import Record
from pipeline.study.lineage import Branch
from pipeline.study.network_checks import parts_to_start
from pipeline.study.saved import SavedModel
from pipeline.study.setup import Changes, Data, Setup
from pipeline.study.space import Tuned, tuned_setup

UNUSED_TRAIN_SAMPLES = 2
"""The job of a saved model names this many training samples and reads none. The number is part of its key."""


@dataclass(frozen=True)
class Model:
    """A model is a branch of the study with one seed, and with what its searches chose."""

    branch: Branch
    repeat: int = 0
    tuned: Tuned = field(default_factory=dict)
    selected: bool = False
    """This tells whether the model is, or follows from, the trial that won a search against others."""

    @property
    def setup(self) -> Setup:
        """Return the settings that the model trains with."""
        return tuned_setup(self.branch, self.tuned)

    @property
    def file(self) -> SavedModel | None:
        """Return the saved model that stands for this one, or None if the study trains it."""
        return None if self.branch.stage else self.branch.saved

    @property
    def place(self) -> str:
        """Return a digest of the model's branch, which all of its repeats share."""
        return digest(self.branch.choices)

    def choosing(self, changes: Changes) -> "Model":
        """Return the model with `changes` as the choice of its own stage's search."""
        return replace(self, tuned={**self.tuned, self.branch.stage_name: changes})

    def children(self) -> list["Model"]:
        """Return the models one stage further. A saved model is the parent of every repeat."""
        repeats = range(self.branch.study.most_seeds) if self.file else [self.repeat]
        children = []
        for branch in self.branch.children():
            children += [replace(self, branch=branch, repeat=repeat) for repeat in repeats]
        return children

    def job(self, parent: Record | None, ranking: Ranking | None = None) -> TrainJob:
        """Return the model's training. `parent` is the training whose weights it starts from."""
        branch = self.branch
        setup = self.setup
        if self.file:  # a training of no epochs validates and measures it, and gives it a record like any other
            data = Data(train=UNUSED_TRAIN_SAMPLES, validation=setup.data.validation, fresh=True)
            untrained = setup.for_training().model_copy(update={"data": data, "training": Training(epochs=0)})
            return TrainJob(seed=branch.study.seed, setup=untrained, repeat=0, parent=self.file.digest)
        return TrainJob(
            seed=branch.study.seed,
            setup=setup.for_training(),
            repeat=self.repeat,
            parent=parent.key if parent else None,
            freeze=tuple(sorted(branch.stage.freeze)) if branch.stage else (),
            started=parts_to_start(setup, tuned_setup(branch.parent, self.tuned)) if branch.parent else (),
            ranking=ranking,
            own_draws=self.repeat > 0,
        )
