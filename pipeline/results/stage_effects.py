"""The effects of stages. A stage usually changes a setting and trains on, and the two must not be confused."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from pipeline.common.phrases import SEARCHED
from pipeline.common.text import digest, flatten
from pipeline.results.contrasts import Pair
from pipeline.results.effects import Effect, StageChange, Treatment, by_test, tested_values
from pipeline.results.summary import Result
from pipeline.storage.manifest import PRETRAIN

_RECIPE_SECTIONS = ("training", "data")
_CHOOSING_KEYS = {"network": "network.name", "channel": "channel.model", "training": "training.recipe"}
"""Each brings other keys or other defaults to its section, which are not named one by one."""


class _Step(NamedTuple):
    """A model of a stage in one test condition."""

    result: Result
    treatment: Treatment


def stage_effects(results: list[Result], evaluated: Collection[str]) -> Iterator[Effect]:
    """Yield each stage's effect against its control or its start, and the effects between sibling stages."""
    changes: dict[str, tuple[StageChange, bool, list[Pair]]] = {}
    for start, steps in _steps_by_start(results, evaluated).items():
        for change, pair, is_asked in _comparisons(start, steps):
            trained_only = tuple(key for key in change.treatment.conditions if _is_evaluated(key, evaluated))
            named = replace(change, trained_only=trained_only)
            changes.setdefault(repr(named), (named, is_asked, []))[2].append(pair)
    for change, is_asked, pairs in changes.values():
        yield from by_test(change, pairs, is_asked=is_asked)


def _is_evaluated(key: str, evaluated: Collection[str]) -> bool:
    return key in evaluated or key.partition(".")[0] in evaluated


def _comparisons(start: Result, steps: list[_Step]) -> Iterator[tuple[StageChange, Pair, bool]]:
    """Yield each change among the models that come from `start`, with its pair and whether it is asked for."""
    controls = {step.result: control for step in steps if (control := _control(step, steps))}
    explained = {*controls, *(control.result for control in controls.values())}
    for result, treatment in steps:
        if control := controls.get(result):
            yield StageChange(treatment, "control", control.treatment), (result, control.result), True
        yield StageChange(treatment, "start"), (result, start), result not in explained
    latest: dict[str, _Step] = {}
    for step in sorted(steps, key=lambda step: (step.treatment.from_scratch, step.treatment.epochs)):
        conditions = digest(step.treatment.conditions)
        if step.treatment.conditions and (sibling := latest.get(conditions)):
            yield StageChange(step.treatment, "sibling", sibling.treatment), (step.result, sibling.result), True
        latest[conditions] = step


def _control(step: _Step, steps: list[_Step]) -> _Step | None:
    """Return the sibling that trains as `step` does, and changes nothing else."""
    treatment = step.treatment
    if not treatment.conditions or not treatment.epochs:
        return None
    wanted = replace(treatment, conditions={})
    return next((other for other in steps if replace(other.treatment, stage=treatment.stage) == wanted), None)


def _steps_by_start(results: list[Result], evaluated: Collection[str]) -> dict[Result, list[_Step]]:
    """A model starts from its parent. One from scratch is set beside its cell's first model."""
    starts = {}
    for result in results:
        tested = digest([tested_values(result, evaluated), result.samples])
        for test in result.repeats:
            starts[test.entry.model, tested] = result
        if result.entry.stage == PRETRAIN:
            starts[digest(result.entry.cell), tested] = result
    steps: dict[Result, list[_Step]] = {}
    for result in results:
        if result.training is None or result.entry.stage in (None, PRETRAIN):
            continue
        parent = result.training.job.parent
        tested = digest([tested_values(result, evaluated), result.samples])
        start = starts.get((parent or digest(result.entry.cell), tested))
        if start and start.training and (parent or _is_variant_of(result, start)):
            steps.setdefault(start, []).append(_Step(result, _treatment(result, start)))
    return steps


def _is_variant_of(new: Result, first: Result) -> bool:
    """Another network is no change to a cell's model. Nor is one that overrides a grid key, for several cells."""
    grid_keys = [key for key in first.entry.cell if "." in key]
    keeps_the_cell = all(new.entry.axes.get(key) == first.entry.axes.get(key) for key in grid_keys)
    return keeps_the_cell and new.entry.method == first.entry.method


def _treatment(result: Result, start: Result) -> Treatment:
    """Read it from the two trainings' settings, so that nothing that changed goes unnamed."""
    assert result.training is not None
    before = _settings(start)
    after = _settings(result)
    changed = [key for key, value in after.items() if before.get(key, value) != value]
    for section, choosing in _CHOOSING_KEYS.items():
        if choosing in changed:
            given = {choosing, *result.entry.train}
            changed = [key for key in changed if key in given or not key.startswith(f"{section}.")]
    if start.entry.saved:  # its file does not say how it was trained
        changed = [key for key in changed if key in result.entry.train or not _is_of_recipe(key)]
    searched = [key for key, value in result.entry.tuned.items() if start.entry.tuned.get(key) != value]
    new = {key: after[key] for key in changed if key != "training.epochs"} | dict.fromkeys(searched, SEARCHED)
    epochs = after["training.epochs"]
    return Treatment(
        stage=str(result.entry.stage),
        conditions={key: (before.get(key), value) for key, value in new.items() if not _is_of_recipe(key)},
        recipe={key: value for key, value in new.items() if _is_of_recipe(key) and epochs},
        epochs=epochs,
        frozen=result.training.job.freeze,
        from_scratch=result.training.job.parent is None,
    )


def _is_of_recipe(key: str) -> bool:
    return key.partition(".")[0] in _RECIPE_SECTIONS


def _settings(result: Result) -> dict[str, Any]:
    assert result.training is not None
    return flatten(result.training.job.setting.as_written())
