"""This module decides how many seeds each model gets, in a study whose `repeats` has a target for its precision."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from pipeline.schedule.model import Model
from pipeline.storage.folder import Folder
from pipeline.storage.manifest import Entry, Manifest
from pipeline.storage.records import Record
from pipeline.storage.stored import StoredStudy
from pipeline.study.schema import Repeats, Study


class WaitingModel(NamedTuple):
    """A model waits to be trained until its seed is needed, or until its search has ended."""

    model: Model
    parent: Record | None
    """The model starts from the weights of this training."""


class Seeds:
    """This holds back the repeats beyond a study's fewest, and releases those that its answer needs."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._counts = study.seed_counts
        self._granted: dict[str, int] = defaultdict(lambda: self._counts[0])
        """This has the number of seeds that a branch may train, by `Branch.place`."""
        self._held: list[WaitingModel] = []
        self._models: dict[str, list[Model]] = defaultdict(list)
        """This has the models that each training made, by its key."""
        self._settled = False
        """This is set once a look at the answer has released no seed."""

    @property
    def may_grow(self) -> bool:
        """Return whether another look at the answer could release a seed."""
        return bool(self._held) and not self._settled

    def holds_back(self, model: Model, parent: Record | None) -> bool:
        """Return whether a repeat has to wait until it is needed, and if so keep it."""
        if model.file or model.repeat < self._granted[model.branch.place]:
            return False
        self._held.append(WaitingModel(model, parent))
        return True

    def note(self, model: Model, training: Record) -> None:
        """Learn which model a training made."""
        self._models[training.key].append(model)

    def grow(self, entries: list[Entry], folder: Folder) -> list[WaitingModel]:
        """Look at the answer that `entries` give, and return the repeats to train next, if it needs any."""
        models = self._models_in_need(entries, folder)
        counts = [self._next_count(model) for model in models]  # before any grant, or a branch would grow twice
        for model, count in zip(models, counts, strict=True):
            self._grant(model, count)
        released = self._release()
        self._settled = not released
        return released

    def release_spare(self, was_trained: Callable[[Model, Record | None], bool]) -> list[WaitingModel]:
        """Once the answer needs no more seeds, return the next repeats that are trained all the same."""
        for model, parent in self._held if self._settled else ():
            if model.repeat == self._granted[model.branch.place] and was_trained(model, parent):
                self._granted[model.branch.place] += 1
        return self._release()

    def _release(self) -> list[WaitingModel]:
        """Return the held repeats that have been granted, and keep the others."""
        held, self._held = self._held, []
        return [waiting for waiting in held if not self.holds_back(waiting.model, waiting.parent)]

    def _models_in_need(self, entries: list[Entry], folder: Folder) -> list[Model]:
        """Return the models of which the answer needs more seeds to reach the study's precision."""
        # Here, because the statistics are slow to import, and most studies have a fixed number of seeds.
        from pipeline.results.findings import Answer
        from pipeline.results.precision import in_need_of_seeds

        repeats = self._study.repeats
        assert isinstance(repeats, Repeats)
        study = StoredStudy(**self._study.document())
        manifest = Manifest(id="", study=study, shards="", tracking_uri="", entries=entries)
        answer = Answer.of(manifest, folder.records_of(manifest), folder.store)
        models = []
        for result in in_need_of_seeds(answer, repeats.ci95):
            models += self._models[str(result.repeats[0].entry.model)]
        return models

    def _next_count(self, model: Model) -> int:
        """Return the next number of seeds at which a model can stop, or the last if it has reached that."""
        larger = [count for count in self._counts if count > self._granted[model.branch.place]]
        return larger[0] if larger else self._counts[-1]

    def _grant(self, model: Model, count: int) -> None:
        """Allow `count` seeds to a model's branch, and to the stages before it, which it follows seed by seed."""
        steps = model.branch.steps
        for length in range(len(steps) + 1):
            place = replace(model.branch, steps=steps[:length]).place
            self._granted[place] = max(self._granted[place], count)
