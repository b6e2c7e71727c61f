"""The jobs that a study asks for. Nothing here looks at what is done, or changes anything."""

from collections import defaultdict
from collections.abc import Iterable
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

DEPARTURES = {"network.align": False, "training.recipe": "paper"}
"""Keys that results have a column for whenever they are not at the paper's value, varied or not."""


@dataclass(frozen=True)
class Task:
    """A job, and its place in the study."""

    job: TrainJob | ScoreJob
    entry: Entry
    inputs: Inputs
    model: Model | None = None
    """What a training makes, unless it is a trial."""
    trial: Trial | None = None
    rated: Record | None = None
    """The training of `trial`, if the job only rates it anew."""


class Expansion:
    """Makes the tasks of grid x search x repeats x stages x tests, and of the baselines."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self.roots = Branch.roots(study)
        self._trained_keys, self._tested_keys = varied_keys(study)
        self._method_names = _plugin_names(study)
        self._origins = self._find_origins()

    def training(self, model: Model, parent: Record | None, *, own_draws: bool = True) -> Task:
        """Return the training of `model`. `parent` is the training whose weights it starts from."""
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

    def rating(self, training: Task, record: Record) -> Task:
        """Return the job that rates a kept trial in the present test conditions."""
        assert isinstance(training.job, TrainJob)
        assert training.trial is not None
        job = _rating_job(training.job, training.trial.search.ranking)
        place = {"kind": "rating", "name": f"{training.entry.name} | rating", "model": record.key}
        return replace(_task(job, training.entry.model_copy(update=place), record), trial=training.trial, rated=record)

    def tests(self, model: Model, record: Record) -> list[Task]:
        """Return the tests of a trained model."""
        entry = self._entry(model)
        network = model.setup.for_training().network
        tasks = []
        for test in model.branch.tests():
            job = ScoreJob(
                seed=self.study.seed,
                condition=test.condition,
                samples=test.data.test,
                model=record.key,
                network=network,
            )
            name = f"{entry.name} | test {show_settings(_values(test, self.study.evaluate))}".strip()
            place = {"kind": "score", "name": name, "model": record.key, "test": _values(test, self._tested_keys)}
            tasks.append(_task(job, entry.model_copy(update=place), record))
        return tasks

    def baselines(self) -> list[Task]:
        """Return a test of each baseline in each distinct test condition."""
        if not self.study.baselines:
            return []
        branches = (branch for root in self.roots for branch in root.walk())
        tests = {(test.condition, test.data.test): test for branch in branches for test in branch.tests()}
        tasks = []
        for baseline in self.study.baselines:
            method = baseline.label or baseline.describe()
            for test in tests.values():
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

    def _entry(self, model: Model, trial: int | None = None) -> Entry:
        branch = model.branch
        setup = model.setup
        departures = [key for key, usual in DEPARTURES.items() if setup.value(key) not in (usual, None)]
        method = setup.network.label or self._method_names.get(setup.network.name, setup.network.name)
        axes = branch.source | _values(setup, branch.axes)
        is_named_by_variant = branch.variant is not None and not _chooses_network(branch)
        if is_named_by_variant:
            method = axes.pop(VARIANT_AXIS)
        entry = Entry(
            kind="train",
            method=method,
            stage=branch.stage_name,
            repeat=model.repeat,
            cell=branch.source | _values(branch.root.setup(), branch.cell),
            axes=axes,
            origin=self._origins.get(digest(branch.choices), {}),
            labelled=is_named_by_variant or setup.network.label is not None,
            aligned="network.align" in departures,
            saved=model.file is not None,
            train=branch.source | _values(setup, [*self._trained_keys, *departures]),
            unused=[key for key in _unused_keys(model) if key in self._trained_keys + self._tested_keys],
            trial=trial,
            tuned={key: value for changes in model.tuned.values() for key, value in changes.items()},
            selected=model.selected,
        )
        entry.name = entry.label()
        if trial is not None:
            entry.name += f" trial {trial}"
        elif self.study.most_seeds > 1 and not model.file:
            entry.name += f" repeat {model.repeat}"
        return entry

    def _find_origins(self) -> dict[str, dict[str, Changes]]:
        """Return `Entry.origin` by the digest of a branch's choices. It tells apart branches that end alike."""
        alike: dict[str, list[dict[str, Changes]]] = defaultdict(list)
        for root in self.roots:
            for branch in root.walk():
                axes = branch.source | _values(branch.setup(), branch.axes)
                alike[digest([branch.stage_name, axes])].append(branch.choices)
        origins = {}
        for group in alike.values():
            first = group[0]
            differing = {
                stage: [key for key in values if any(other[stage][key] != values[key] for other in group)]
                for stage, values in first.items()
            }
            for choices in group:
                origin = {
                    stage: {key: choices[stage][key] for key in keys} for stage, keys in differing.items() if keys
                }
                origins[digest(choices)] = origin
        return origins


def _chooses_network(branch: Branch) -> bool:
    """Return whether a grid, a search or a stage says which network a branch has, so that its name must be shown."""
    keys = [*branch.cell, *branch.study.space, *(key for _, changes in branch.steps for key in changes)]
    return any(key in ("network", "network.name", "network.label") for key in keys)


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
    """`source` is the training whose weights the job reads."""
    inputs = Inputs(weights=source.weights if source else None, imports=imports_digest(job.model_dump(mode="json")))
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

    def names(plugin: str) -> list[str]:
        parts = PurePath(plugin).parts
        return [plugin.rpartition(":")[2], *(str(PurePath(*parts[-count:])) for count in range(1, len(parts) + 1))]

    def shortest(plugin: str) -> str:
        taken = {name for other in plugins - {plugin} for name in names(other)}
        return next((name for name in names(plugin) if name not in taken), plugin)

    return {plugin: shortest(plugin) for plugin in plugins}
