"""The jobs that a study asks for. Nothing here looks at what is done, or changes anything."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import PurePath
from typing import Any

from pipeline.common.text import digest, show_settings
from pipeline.jobs.specs import ScoreJob, TrainJob
from pipeline.schedule.search import Trial
from pipeline.storage.records import Entry, Inputs, Record
from pipeline.study.lineage import Branch, varied_keys
from pipeline.study.network_checks import parts_to_start
from pipeline.study.plugin_imports import imports_digest
from pipeline.study.references import references
from pipeline.study.schema import Study
from pipeline.study.setup import Changes, Setup

DEPARTURES = {"network.align": False, "training.recipe": "paper"}
"""Keys that results have a column for whenever they are not at the paper's value, varied or not."""


@dataclass(frozen=True)
class Model:
    """One network that the study trains."""

    branch: Branch
    repeat: int = 0
    tuned: Changes = field(default_factory=dict)
    """What the search chose."""
    selected: bool = False
    """Whether it is, or follows from, the trial that won a search against others."""

    @property
    def setup(self) -> Setup:
        """The settings that it trains with."""
        return self.branch.setup(self.tuned)


@dataclass(frozen=True)
class Task:
    """A job, and its place in the study."""

    job: TrainJob | ScoreJob
    entry: Entry
    inputs: Inputs
    model: Model | None = None
    """What a training makes, unless it is a trial."""
    trial: Trial | None = None


class Expansion:
    """Makes the tasks of grid x search x repeats x stages x tests, and of the baselines."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self.roots = Branch.roots(study)
        self._trained_keys, self._tested_keys = varied_keys(study)
        self._method_names = _plugin_names(study)
        self._origins = self._find_origins()

    def training(self, model: Model, parent: Record | None = None) -> Task:
        """Return the training of `model`. `parent` is the training of the stage before."""
        branch = model.branch
        setup = model.setup
        source = parent if branch.parent else None
        job = TrainJob(
            seed=self.study.seed,
            setup=setup.for_training(),
            repeat=model.repeat,
            parent=source.key if source else None,
            freeze=tuple(sorted(branch.stage.freeze)) if branch.stage else (),
            started=parts_to_start(setup, branch.parent.setup(model.tuned)) if branch.parent else (),
        )
        return _task(job, self._entry(model), source, model)

    def trial(self, trial: Trial) -> Task:
        """Return the training of a search's trial."""
        model = Model(trial.search.root, tuned=trial.tuned)
        job = TrainJob(seed=self.study.seed, setup=model.setup.for_training(), repeat=0, ranking=trial.search.ranking)
        return replace(_task(job, self._entry(model, trial.number)), trial=trial)

    def after(self, model: Model, record: Record) -> list[Task]:
        """Return the tests of a trained model, and the stages that follow it."""
        entry = self._entry(model)
        network = model.setup.network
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
        return tasks + [self.training(replace(model, branch=child), record) for child in model.branch.children()]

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
        entry = Entry(
            kind="train",
            method=self._method_names.get(setup.network.name, setup.network.name),
            stage=branch.stage_name,
            repeat=model.repeat,
            cell=_values(Branch(self.study, branch.cell).setup(), branch.cell),
            axes=_values(setup, branch.axes),
            origin=self._origins.get(digest(branch.choices), {}),
            aligned="network.align" in departures,
            train=_values(setup, [*self._trained_keys, *departures]),
            unused=[key for key in branch.unused_keys(model.tuned) if key in self._trained_keys + self._tested_keys],
            trial=trial,
            tuned=model.tuned,
            selected=model.selected,
        )
        entry.name = entry.label()
        if trial is not None:
            entry.name += f" trial {trial}"
        elif self.study.repeats > 1:
            entry.name += f" repeat {model.repeat}"
        return entry

    def _find_origins(self) -> dict[str, dict[str, Changes]]:
        """Return `Entry.origin` by the digest of a branch's choices. It tells apart branches that end alike."""
        alike: dict[str, list[dict[str, Changes]]] = defaultdict(list)
        for root in self.roots:
            for branch in root.walk():
                alike[digest([branch.stage_name, _values(branch.setup(), branch.axes)])].append(branch.choices)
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


def _task(job: TrainJob | ScoreJob, entry: Entry, source: Record | None = None, model: Model | None = None) -> Task:
    """`source` is the training whose weights the job reads."""
    inputs = Inputs(weights=source.weights if source else None, imports=imports_digest(job.model_dump(mode="json")))
    return Task(job, entry.model_copy(update={"key": job.key}), inputs, model)


def _values(setup: Setup, keys: Iterable[str]) -> dict[str, Any]:
    return {key: setup.value(key) for key in keys}


def _plugin_names(study: Study) -> dict[str, str]:
    """Return a short name for each plug-in: its class, with as much of its path as tells it from the others."""
    data = study.model_dump(mode="json", exclude={"baselines"})
    plugins = {holder[index] for holder, index, kind in references(data) if kind == "code"}

    def names(plugin: str) -> list[str]:
        parts = PurePath(plugin).parts
        return [plugin.rpartition(":")[2], *(str(PurePath(*parts[-count:])) for count in range(1, len(parts) + 1))]

    def shortest(plugin: str) -> str:
        taken = {name for other in plugins - {plugin} for name in names(other)}
        return next((name for name in names(plugin) if name not in taken), plugin)

    return {plugin: shortest(plugin) for plugin in plugins}
