"""One network that a study trains, and the job that trains it."""

from dataclasses import dataclass, field, replace

from pipeline.jobs.specs import Ranking, TrainJob
from pipeline.storage.records import Record
from pipeline.study.lineage import Branch
from pipeline.study.network_checks import parts_to_start
from pipeline.study.setup import Changes, Setup
from pipeline.study.space import Tuned, tuned_setup


@dataclass(frozen=True)
class Model:
    """A branch of the study with one seed."""

    branch: Branch
    repeat: int = 0
    tuned: Tuned = field(default_factory=dict)
    selected: bool = False
    """Whether it is, or follows from, the trial that won a search against others."""

    @property
    def setup(self) -> Setup:
        """The settings that it trains with."""
        return tuned_setup(self.branch, self.tuned)

    def choosing(self, changes: Changes) -> "Model":
        """Return it with the choice of its own stage's search."""
        return replace(self, tuned={**self.tuned, self.branch.stage_name: changes})

    def children(self) -> list["Model"]:
        """Return the models one stage further."""
        return [replace(self, branch=child) for child in self.branch.children()]

    def job(self, parent: Record | None, ranking: Ranking | None = None) -> TrainJob:
        """Return its training. `parent` is the training whose weights it starts from."""
        branch = self.branch
        setup = self.setup
        return TrainJob(
            seed=branch.study.seed,
            setup=setup.for_training(),
            repeat=self.repeat,
            parent=parent.key if parent else None,
            freeze=tuple(sorted(branch.stage.freeze)) if branch.stage else (),
            started=parts_to_start(setup, tuned_setup(branch.parent, self.tuned)) if branch.parent else (),
            ranking=ranking,
        )
