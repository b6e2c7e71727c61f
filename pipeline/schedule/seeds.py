"""How many seeds each model gets, in a study whose `repeats` has a target for its precision."""

from collections import defaultdict
from dataclasses import replace

from pipeline.results.findings import Answer
from pipeline.results.precision import in_need_of_seeds
from pipeline.results.summary import summarize
from pipeline.schedule.model import Model
from pipeline.storage.folder import Folder
from pipeline.storage.manifest import Entry, Manifest
from pipeline.storage.records import Record
from pipeline.storage.stored import StoredStudy
from pipeline.study.schema import Repeats, Study

Training = tuple[Model, Record | None]
"""A model, and the training whose weights it starts from."""


class Seeds:
    """Holds back the repeats beyond a study's fewest, and releases those that its answer needs."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._counts = study.seed_counts
        self._granted: dict[str, int] = defaultdict(lambda: self._counts[0])
        """The seeds that each place may train."""
        self._held: list[Training] = []
        self._models: dict[str, list[Model]] = defaultdict(list)
        """By the key of their training."""
        self._settled = False

    @property
    def may_grow(self) -> bool:
        """Whether another look at the answer could release a seed."""
        return bool(self._held) and not self._settled

    def holds_back(self, model: Model, parent: Record | None) -> bool:
        """Return whether a repeat has to wait until it is needed, and if so keep it."""
        if model.file or model.repeat < self._granted[model.place]:
            return False
        self._held.append((model, parent))
        return True

    def note(self, model: Model, training: Record) -> None:
        """Learn which model a training made."""
        self._models[training.key].append(model)

    def grow(self, entries: list[Entry], folder: Folder) -> list[Training]:
        """Look at the answer that `entries` give, and return the repeats to train next, if it needs any."""
        repeats = self._study.repeats
        assert isinstance(repeats, Repeats)
        study = StoredStudy(**self._study.document())
        manifest = Manifest(id="", study=study, shards="", tracking_uri="", entries=entries)
        answer = Answer(summarize(manifest, folder.records_of(manifest), folder.store), study.evaluate)
        needy = [self._models[str(result.entry.model)] for result in in_need_of_seeds(answer, repeats.ci95)]
        wanted = [(model, self._next_count(model)) for models in needy for model in models]
        for model, count in wanted:
            for steps in range(len(model.branch.steps) + 1):  # a stage follows the stages before it, seed by seed
                place = Model(replace(model.branch, steps=model.branch.steps[:steps])).place
                self._granted[place] = max(self._granted[place], count)
        waiting, self._held = self._held, []
        released = [training for training in waiting if not self.holds_back(*training)]
        self._settled = not released
        return released

    def _next_count(self, model: Model) -> int:
        return next((count for count in self._counts if count > self._granted[model.place]), self._counts[-1])
