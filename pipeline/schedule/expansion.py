"""This module makes the jobs that a study asks for. Nothing here looks at what is done, or changes anything."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from hbf.settings.training import AUTO
from pipeline.common.text import differing_keys, digest, show_settings
from pipeline.jobs.specs import Ranking, ScoreJob, TrainJob
from pipeline.results.description import NETWORK_KEYS
from pipeline.results.names import Names
from pipeline.schedule.model import Model
from pipeline.schedule.search import Trial
from pipeline.storage.manifest import PRETRAIN, VARIANT_AXIS, Entry
from pipeline.storage.records import Inputs, Record
from pipeline.storage.stored import StoredStudy
from pipeline.study.lineage import Branch, varied_keys
from pipeline.study.plugin_imports import imports_digest
from pipeline.study.schema import Study
from pipeline.study.setup import Changes, Setup
from pipeline.study.space import with_stage_choices

PAPER_VALUES = {"network.align": False, "training.recipe": "paper"}
"""These are the paper's values of two keys. Any other value gets a column in the results, even if it is not varied."""


@dataclass(frozen=True)
class Task:
    """A task is a job with one of its places in the study."""

    job: TrainJob | ScoreJob
    entry: Entry
    inputs: Inputs
    model: Model | None = None
    """A training that is no trial makes this model."""
    trial: Trial | None = None
    """The job is the training or the rating of this trial."""
    training: Record | None = None
    """A rating has the record of its trial's training here."""


class Expansion:
    """An expansion makes the tasks of grid x search x repeats x stages x tests, and of the baselines."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self.roots = Branch.roots(study)
        self._trained_keys, self._tested_keys = varied_keys(study)
        self._names = Names(StoredStudy(**study.document()))
        self._origins = _origins_by_place(self.roots)

    def training(self, model: Model, parent: Record | None, *, own_draws: bool = True) -> Task:
        """Return the training of `model`. `parent` is the training whose weights it starts from.

        Without `own_draws`, the job is the one that earlier releases ran for a repeat.
        """
        job = model.job(parent)
        if not own_draws:
            job = job.model_copy(update={"own_draws": False})
        task = _task(job, self._entry(model), parent, model)
        if model.file:
            task.inputs.weights = model.file.digest
        return task

    def trial(self, trial: Trial) -> Task:
        """Return the training of a search's trial."""
        search = trial.search
        model = search.model.choosing(trial.tuned)
        job = model.job(search.parent, trial.kept_ranking or search.ranking)
        entry = self._entry(model, trial.number)
        entry.tuned = trial.tuned
        entry.search = str(self._names.of(self._entry(search.model))) if model.branch.stage else None
        entry.kept = trial.kept_ranking is not None
        entry.rating = _rating_job(job, search.ranking).key if trial.needs_rating else None
        return replace(_task(job, entry, search.parent), trial=trial)

    def rating(self, task: Task, training: Record) -> Task:
        """Return the rating of a kept trial, whose `task` has ended with the record `training`."""
        assert isinstance(task.job, TrainJob)
        assert task.trial is not None
        job = _rating_job(task.job, task.trial.search.ranking)
        name = f"{task.entry.name} | rating"
        entry = task.entry.model_copy(update={"kind": "rating", "name": name, "model": training.key})
        return replace(_task(job, entry, training), trial=task.trial, training=training)

    def tests(self, model: Model, training: Record) -> list[Task]:
        """Return the tests of a trained model."""
        entry = self._entry(model)
        network = model.setup.for_training().network
        tasks = []
        for test in model.branch.tests():
            job = ScoreJob(
                seed=self.study.seed,
                metric=self.study.metric.for_jobs(),
                condition=test.condition,
                samples=test.data.test,
                model=training.key,
                network=network,
            )
            name = f"{entry.name} | test {self._shown(_values(test, self.study.evaluate))}".strip()
            fields = {"kind": "score", "name": name, "model": training.key, "test": _values(test, self._tested_keys)}
            tasks.append(_task(job, entry.model_copy(update=fields), training))
        return tasks

    def baselines(self) -> list[Task]:
        """Return a test of each baseline in each distinct test condition."""
        if not self.study.baselines:
            return []
        tests = self._distinct_tests()
        tasks = []
        for baseline in self.study.baselines:
            method = baseline.label or baseline.describe()
            for test in tests:
                if not baseline.applies(test.system):
                    continue
                # A user's metric may read keys of the system that the baseline ignores.
                system = test.system if self.study.metric.plugin else baseline.essential(test.system)
                job = ScoreJob(
                    seed=self.study.seed,
                    metric=self.study.metric.for_jobs(),
                    condition=test.condition.model_copy(update={"system": system}),
                    samples=test.data.test,
                    baseline=baseline.on_channel(test.channel).model_copy(update={"label": None}),
                    calibration=test.data.calibration,
                )
                values = _values(test, self._tested_keys)
                unused = [key for key in values if key in test.keys_without_effect()]
                entry = Entry(kind="score", method=method, test=values, unused=unused)
                entry.name = f"{self._names.of(entry)} {self._shown(values)}".strip()
                tasks.append(_task(job, entry))
        return tasks

    def _distinct_tests(self) -> list[Setup]:
        """Return one test of the study for each condition and number of samples."""
        tests = {}
        for branch in _all_branches(self.roots):
            for test in branch.tests():
                tests[test.condition, test.data.test] = test
        return list(tests.values())

    def _entry(self, model: Model, trial: int | None = None) -> Entry:
        """Return the entry of a model's training, or of the trial with that number. `_task` adds the job's key."""
        branch = model.branch
        setup = model.setup
        departures = _departures(setup)
        varied = self._trained_keys + self._tested_keys
        axes = branch.source | _values(setup, branch.axes)
        is_named_by_variant = branch.variant is not None and not _chooses_network(branch)
        method = axes.pop(VARIANT_AXIS) if is_named_by_variant else self._network_name(setup)
        entry = Entry(
            kind="train",
            method=method,
            stage=branch.stage_name,
            repeat=model.repeat,
            cell=branch.source | _values(branch.root.setup(), branch.cell),
            axes=axes,
            origin=self._origins.get(model.place, {}),
            labelled=is_named_by_variant or setup.network.label is not None,
            new_parts=model.new_parts,
            saved=model.file is not None,
            train=branch.source | _values(setup, [*self._trained_keys, *departures]),
            unused=[key for key in _unused_keys(model) if key in varied],
            trial=trial,
            tuned=_all_tuned(model),
            selected=model.selected,
            tunes_rate=setup.training.learning_rate == AUTO and not model.file,
            aside=model.aside,
        )
        entry.name = str(self._names.of(entry))
        if trial is not None:
            entry.name += f" trial {trial}"
        elif model.aside == "learning rate":
            entry.name += f" at learning rate {model.learning_rate:g}"
        elif self.study.most_seeds > 1 and not model.file:
            entry.name += f" repeat {model.repeat}"
        if model.aside == "budget":
            entry.name += " on a quarter"
        return entry

    def _network_name(self, setup: Setup) -> str:
        network = setup.network
        return network.label or self._names.network(network.name)

    def _shown(self, values: Changes) -> str:
        return show_settings(self._names.values(values))


def _all_branches(roots: list[Branch]) -> Iterator[Branch]:
    for root in roots:
        yield from root.walk()


def _origins_by_place(roots: list[Branch]) -> dict[str, dict[str, Changes]]:
    """Return `Entry.origin` by `Model.place`. It tells apart branches that end in one stage with the same values."""
    alike: dict[str, list[Branch]] = defaultdict(list)
    for branch in _all_branches(roots):
        axes = branch.source | _values(branch.setup(), branch.axes)
        alike[digest([branch.stage_name, axes])].append(branch)
    origins = {}
    for group in alike.values():
        choices = [branch.choices for branch in group]
        differing = {stage: differing_keys(own[stage] for own in choices) for stage in choices[0]}
        for branch, own in zip(group, choices, strict=True):
            origin = {stage: {key: own[stage][key] for key in keys} for stage, keys in differing.items() if keys}
            origins[Model(branch).place] = origin
    return origins


def _chooses_network(branch: Branch) -> bool:
    """Return whether a grid, a search or a stage says which network a branch has, so that its name must be shown."""
    keys = [*branch.cell, *branch.study.space]
    for _, changes in branch.steps:
        keys.extend(changes)
    return any(key in NETWORK_KEYS for key in keys)


def _departures(setup: Setup) -> list[str]:
    """Return the keys of `PAPER_VALUES` that `setup` has at another value."""
    return [key for key, value in PAPER_VALUES.items() if setup.value(key) not in (value, None)]


def _all_tuned(model: Model) -> Changes:
    """Return what the searches of all its stages chose for a model. A later stage overrides an earlier one."""
    tuned: Changes = {}
    for changes in model.tuned.values():
        tuned |= changes
    return tuned


def _rating_job(training: TrainJob, ranking: Ranking) -> ScoreJob:
    return ScoreJob(
        seed=training.seed,
        metric=training.metric,
        condition=ranking.conditions[0],
        samples=training.setup.data.validation,
        model=training.key,
        network=training.setup.network,
        ranking=ranking.model_copy(update={"search": "", "rungs": ()}),  # so that the next edit keeps it too
    )


def _task(job: TrainJob | ScoreJob, entry: Entry, source: Record | None = None, model: Model | None = None) -> Task:
    """Return the task of `job`. `source` is the training whose weights the job reads."""
    weights = source.weights if source else None
    inputs = Inputs(weights=weights, imports=imports_digest(job.model_dump(mode="json")))
    return Task(job, entry.model_copy(update={"key": job.key}), inputs, model)


def _unused_keys(model: Model) -> list[str]:
    """Return the keys that have no effect on a model, with those that its own stage searched in vain."""
    unused = with_stage_choices(model.branch, model.tuned).unused_keys(model.tuned.get(PRETRAIN, {}))
    searched = model.tuned.get(model.branch.stage_name, {})
    return [key for key in model.setup.keys_without_effect() if key in unused or key in searched]


def _values(setup: Setup, keys: Iterable[str]) -> dict[str, Any]:
    return {key: setup.value(key) for key in keys}
