"""This module makes the jobs that a study asks for. Nothing here looks at what is done, or changes anything."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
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
from pipeline.study.keys import Identity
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


class _Template:
    """A template makes the tasks of all repeats of a training or a test, and works out what they share only once."""

    def __init__(self, job: TrainJob | ScoreJob, entry: Entry) -> None:
        self.entry = entry
        self._job = job
        self._identity = Identity.of(job, job.components)
        self._imports = imports_digest(job.model_dump(mode="json"))

    def task(self, source: Record | None = None, placed: Changes | None = None, **values: str | int | None) -> Task:
        """Return a task with other `values` in its job, and those `placed` in its entry.

        `source` is the training whose weights the job reads.
        """
        job = self._job.model_copy(update=values)
        key = vars(job)["key"] = self._identity.with_values(type(job), values).key  # where `job.key` keeps it
        entry = self.entry.model_copy(update={**(placed or {}), "key": key})
        return Task(job, entry, Inputs(weights=source.weights if source else None, imports=self._imports))


class Expansion:
    """An expansion makes the tasks of grid x search x repeats x stages x tests, and of the baselines."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self.roots = Branch.roots(study)
        self._trained_keys, self._tested_keys = varied_keys(study)
        self._names = Names(StoredStudy(**study.document()))
        self._branches = [branch for root in self.roots for branch in root.walk()]
        self._origins = _origins_by_place(self._branches)
        self._trainings: dict[Hashable, _Template] = {}
        self._tests: dict[Hashable, list[tuple[_Template, str]]] = {}
        """Both have their templates by `Model.design`."""

    def training(self, model: Model, parent: Record | None, *, own_draws: bool = True) -> Task:
        """Return the training of `model`. `parent` is the training whose weights it starts from.

        Without `own_draws`, the job is the one that earlier releases ran for a repeat.
        """
        design = model.design
        if design not in self._trainings:
            self._trainings[design] = _Template(model.job(parent), self._entry(model))
        template = self._trainings[design]
        placed = {"repeat": model.repeat, "name": template.entry.name + self._name_ending(model)}
        values = model.repeat_values(parent) | ({} if own_draws else {"own_draws": False})
        task = replace(template.task(parent, placed, **values), model=model)
        if model.file:
            task.inputs.weights = model.file.digest
        return task

    def trial(self, trial: Trial) -> Task:
        """Return the training of a search's trial."""
        search = trial.search
        model = search.model.choosing(trial.tuned)
        job = model.job(search.parent, trial.kept_ranking or search.ranking)
        entry = self._entry(model)
        entry.trial = trial.number
        entry.name += f" trial {trial.number}"
        entry.tuned = trial.tuned
        entry.search = str(self._names.of(self._entry(search.model))) if model.branch.stage else None
        entry.kept = trial.kept_ranking is not None
        entry.rating = _rating_job(job, search.ranking).key if trial.needs_rating else None
        return replace(_Template(job, entry).task(search.parent), trial=trial)

    def rating(self, task: Task, training: Record) -> Task:
        """Return the rating of a kept trial, whose `task` has ended with the record `training`."""
        assert isinstance(task.job, TrainJob)
        assert task.trial is not None
        job = _rating_job(task.job, task.trial.search.ranking)
        name = f"{task.entry.name} | rating"
        entry = task.entry.model_copy(update={"kind": "rating", "name": name, "model": training.key})
        return replace(_Template(job, entry).task(training), trial=task.trial, training=training)

    def tests(self, model: Model, training: Record) -> list[Task]:
        """Return the tests of a trained model."""
        design = model.design
        if design not in self._tests:
            self._tests[design] = self._test_templates(model)
        ending = self._name_ending(model)
        tasks = []
        for template, condition in self._tests[design]:
            name = f"{template.entry.name}{ending} | test {condition}".strip()
            placed = {"repeat": model.repeat, "name": name, "model": training.key}
            tasks.append(template.task(training, placed, model=training.key))
        return tasks

    def _test_templates(self, model: Model) -> list[tuple[_Template, str]]:
        """Return the template of each test of a model, with the words for its condition."""
        entry = self._entry(model)
        network = model.setup.for_training().network
        templates = []
        for test in model.branch.tests:
            job = ScoreJob(
                seed=self.study.seed,
                metric=self.study.metric.for_jobs(),
                condition=test.condition,
                samples=test.data.test,
                network=network,
            )
            test_entry = entry.model_copy(update={"kind": "score", "test": _values(test, self._tested_keys)})
            templates.append((_Template(job, test_entry), self._shown(_values(test, self.study.evaluate))))
        return templates

    def baselines(self) -> list[Task]:
        """Return a test of each baseline in each distinct test condition."""
        if not self.study.baselines:
            return []
        tests = {(test.condition, test.data.test): test for branch in self._branches for test in branch.tests}
        tasks = []
        for baseline in self.study.baselines:
            method = baseline.label or baseline.describe()
            for test in tests.values():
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
                tasks.append(_Template(job, entry).task())
        return tasks

    def _entry(self, model: Model) -> Entry:
        """Return the entry of a model's training, without the job's key and the ending of its name."""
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
            origin=self._origins.get(branch.place, {}),
            labelled=is_named_by_variant or setup.network.label is not None,
            new_parts=model.new_parts,
            saved=model.file is not None,
            train=branch.source | _values(setup, [*self._trained_keys, *departures]),
            unused=[key for key in _unused_keys(model) if key in varied],
            tuned=_all_tuned(model),
            selected=model.selected,
            tunes_rate=setup.training.learning_rate == AUTO and not model.file,
            aside=model.aside,
        )
        entry.name = str(self._names.of(entry))
        return entry

    def _name_ending(self, model: Model) -> str:
        """Return what tells a model from the others of its branch."""
        if model.aside == "learning rate":
            return f" at learning rate {model.learning_rate:g}"
        repeat = f" repeat {model.repeat}" if self.study.most_seeds > 1 and not model.file else ""
        return f"{repeat} on a quarter" if model.aside == "budget" else repeat

    def _network_name(self, setup: Setup) -> str:
        network = setup.network
        return network.label or self._names.network(network.name)

    def _shown(self, values: Changes) -> str:
        return show_settings(self._names.values(values))


def _origins_by_place(branches: list[Branch]) -> dict[str, dict[str, Changes]]:
    """Return `Entry.origin` by `Branch.place`. It tells apart branches that end in one stage with the same values."""
    alike: dict[str, list[Branch]] = defaultdict(list)
    for branch in branches:
        axes = branch.source | _values(branch.setup(), branch.axes)
        alike[digest([branch.stage_name, axes])].append(branch)
    origins = {}
    for group in alike.values():
        choices = [branch.choices for branch in group]
        differing = {stage: differing_keys(own[stage] for own in choices) for stage in choices[0]}
        for branch, own in zip(group, choices, strict=True):
            origin = {stage: {key: own[stage][key] for key in keys} for stage, keys in differing.items() if keys}
            origins[branch.place] = origin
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


def _unused_keys(model: Model) -> list[str]:
    """Return the keys that have no effect on a model, with those that its own stage searched in vain."""
    unused = with_stage_choices(model.branch, model.tuned).unused_keys(model.tuned.get(PRETRAIN, {}))
    searched = model.tuned.get(model.branch.stage_name, {})
    return [key for key in model.setup.keys_without_effect() if key in unused or key in searched]


def _values(setup: Setup, keys: Iterable[str]) -> dict[str, Any]:
    return {key: setup.value(key) for key in keys}
