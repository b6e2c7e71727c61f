"""This module makes the jobs that a study asks for. Nothing here looks at what is done, or changes anything."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Any

from pipeline.common.text import digest, show_settings
from pipeline.jobs.specs import Ranking, ScoreJob, TrainJob
from pipeline.schedule.model import Model
from pipeline.schedule.search import Trial
from pipeline.storage.manifest import PRETRAIN, VARIANT_AXIS, Entry
from pipeline.storage.records import Inputs, Record
from pipeline.study.lineage import Branch, varied_keys
from pipeline.study.plugin_imports import imports_digest
from pipeline.study.references import plugins_in
from pipeline.study.schema import Study
from pipeline.study.setup import Changes, Setup
from pipeline.study.space import with_stage_choices

PAPER_VALUES = {"network.align": False, "training.recipe": "paper"}
"""These are the paper's values of two keys. Any other value gets a column in the results, even if it is not varied."""
NETWORK_CHOICES = ("network", "network.name", "network.label")
"""These keys say which network a model has."""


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
        self._plugin_names = _plugin_names(study)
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
        entry.search = self._entry(search.model).label() if model.branch.stage else None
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
                condition=test.condition,
                samples=test.data.test,
                model=training.key,
                network=network,
            )
            name = f"{entry.name} | test {show_settings(_values(test, self.study.evaluate))}".strip()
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
                job = ScoreJob(
                    seed=self.study.seed,
                    condition=test.condition.model_copy(update={"system": baseline.essential(test.system)}),
                    samples=test.data.test,
                    baseline=baseline.on_channel(test.channel).model_copy(update={"label": None}),
                    calibration=test.data.calibration,
                )
                values = _values(test, self._tested_keys)
                name = f"{method} {show_settings(values)}".strip()
                unused = [key for key in values if key in test.keys_without_effect()]
                tasks.append(_task(job, Entry(kind="score", name=name, method=method, test=values, unused=unused)))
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
            aligned="network.align" in departures,
            saved=model.file is not None,
            train=branch.source | _values(setup, [*self._trained_keys, *departures]),
            unused=[key for key in _unused_keys(model) if key in varied],
            trial=trial,
            tuned=_all_tuned(model),
            selected=model.selected,
        )
        entry.name = entry.label()
        if trial is not None:
            entry.name += f" trial {trial}"
        elif self.study.most_seeds > 1 and not model.file:
            entry.name += f" repeat {model.repeat}"
        return entry

    def _network_name(self, setup: Setup) -> str:
        network = setup.network
        return network.label or self._plugin_names.get(network.name, network.name)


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
        differing = _differing_keys([branch.choices for branch in group])
        for branch in group:
            origins[Model(branch).place] = _chosen_values(branch, differing)
    return origins


def _differing_keys(choices: list[dict[str, Changes]]) -> dict[str, list[str]]:
    """Return, by stage, the keys in which the `choices` of some branches differ. Stages with none are left out."""
    differing: dict[str, list[str]] = {}
    for stage, values in choices[0].items():
        for key, value in values.items():
            if any(other[stage][key] != value for other in choices):
                differing.setdefault(stage, []).append(key)
    return differing


def _chosen_values(branch: Branch, keys_by_stage: dict[str, list[str]]) -> dict[str, Changes]:
    """Return, by stage, the values that a branch took from the grids for these keys."""
    choices = branch.choices
    values = {}
    for stage, keys in keys_by_stage.items():
        values[stage] = {key: choices[stage][key] for key in keys}
    return values


def _chooses_network(branch: Branch) -> bool:
    """Return whether a grid, a search or a stage says which network a branch has, so that its name must be shown."""
    keys = [*branch.cell, *branch.study.space]
    for _, changes in branch.steps:
        keys.extend(changes)
    return any(key in NETWORK_CHOICES for key in keys)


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


def _plugin_names(study: Study) -> dict[str, str]:
    """Return a short name for each plug-in: its class, with as much of its path as tells it from the others."""
    plugins = set(plugins_in(study.model_dump(mode="json", exclude={"baselines"})))
    short_names = {}
    for plugin in plugins:
        taken: set[str] = set()
        for other in plugins - {plugin}:
            taken.update(_possible_names(other))
        free = [name for name in _possible_names(plugin) if name not in taken]
        short_names[plugin] = free[0] if free else plugin
    return short_names


def _possible_names(plugin: str) -> list[str]:
    """Return a plug-in's names, the shortest first: `Net`, `net.py:Net` and `own/net.py:Net` for the last of these."""
    parts = PurePath(plugin).parts
    names = [plugin.rpartition(":")[2]]
    for count in range(1, len(parts) + 1):
        names.append(str(PurePath(*parts[-count:])))
    return names
