"""This module finds the effects of stages.

A stage usually changes a setting and trains on, and the two must not be confused.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from pipeline.common.phrases import SEARCHED
from pipeline.common.text import digest, flatten
from pipeline.results.contrasts import Pair
from pipeline.results.effects import Effect, StageChange, Treatment, effects_by_condition, tested_values
from pipeline.results.summary import Result
from pipeline.storage.manifest import PRETRAIN

_RECIPE_SECTIONS = ("training", "data")
_CHOOSING_KEYS = {"network": "network.name", "channel": "channel.model", "training": "training.recipe"}
"""Each of these keys brings other keys or defaults to its section, which a treatment does not name one by one."""


class _Step(NamedTuple):
    """A step is a model of a stage in one test condition, with what the stage did to it."""

    result: Result
    treatment: Treatment


class _PairedChange(NamedTuple):
    """This is a change with the pairs that show it, in any test conditions."""

    change: StageChange
    pairs: list[Pair]
    is_asked: bool = True


def stage_effects(results: list[Result], evaluated: Collection[str]) -> Iterator[Effect]:
    """Yield each stage's effect against its control or its start, and the effects between sibling stages."""
    merged: dict[str, _PairedChange] = {}
    for start, steps in _steps_by_start(results, evaluated).items():
        for change, pairs, is_asked in [*_against_controls_and_start(start, steps), *_against_siblings(steps)]:
            trained_only = tuple(key for key in change.treatment.conditions if _is_evaluated(key, evaluated))
            change = replace(change, trained_only=trained_only)
            # A change holds dicts and cannot be hashed, so its text is the key.
            same_change = merged.setdefault(repr(change), _PairedChange(change, [], is_asked))
            same_change.pairs.extend(pairs)
    for change, pairs, is_asked in merged.values():
        yield from effects_by_condition(change, pairs, is_asked=is_asked)


def _is_evaluated(key: str, evaluated: Collection[str]) -> bool:
    return key in evaluated or key.partition(".")[0] in evaluated


def _against_controls_and_start(start: Result, steps: list[_Step]) -> Iterator[_PairedChange]:
    """Compare each step with its control and with `start`. The latter is not asked for where it has or is a control."""
    controls = {step.result: control for step in steps if (control := _control(step, steps))}
    control_results = {control.result for control in controls.values()}
    for result, treatment in steps:
        if control := controls.get(result):
            yield _PairedChange(StageChange(treatment, "control", control.treatment), [(result, control.result)])
        is_asked = result not in controls and result not in control_results
        yield _PairedChange(StageChange(treatment, "start"), [(result, start)], is_asked)


def _against_siblings(steps: list[_Step]) -> Iterator[_PairedChange]:
    """Compare each step with the one that changes the same conditions and has the next fewer epochs.

    Steps from scratch come after all that are fine-tuned.
    """
    previous: dict[str, _Step] = {}
    for step in sorted(steps, key=lambda step: (step.treatment.from_scratch, step.treatment.epochs)):
        conditions = digest(step.treatment.conditions)
        if step.treatment.conditions and (sibling := previous.get(conditions)):
            change = StageChange(step.treatment, "sibling", sibling.treatment)
            yield _PairedChange(change, [(step.result, sibling.result)])
        previous[conditions] = step


def _control(step: _Step, steps: list[_Step]) -> _Step | None:
    """Return the sibling that trains as `step` does, and changes nothing else."""
    treatment = step.treatment
    if not treatment.conditions or not treatment.epochs:
        return None
    for other in steps:
        if other.treatment == replace(treatment, stage=other.treatment.stage, conditions={}):
            return other
    return None


def _steps_by_start(results: list[Result], evaluated: Collection[str]) -> dict[Result, list[_Step]]:
    """Group the stages' models by their start, which is the parent or, from scratch, the cell's first model."""
    starts = {}
    for result in results:
        tested = _evaluated_condition(result, evaluated)
        for test in result.repeats:
            starts[test.entry.model, tested] = result
        if result.entry.stage == PRETRAIN:
            starts[digest(result.entry.cell), tested] = result
    steps: dict[Result, list[_Step]] = {}
    for result in results:
        if result.training is None or result.entry.stage in (None, PRETRAIN):
            continue
        parent = result.training.job.parent
        tested = _evaluated_condition(result, evaluated)
        start = starts.get((parent or digest(result.entry.cell), tested))
        if start and start.training and (parent or _retrains(result, start)):
            steps.setdefault(start, []).append(_Step(result, _treatment(result, start)))
    return steps


def _evaluated_condition(result: Result, evaluated: Collection[str]) -> str:
    """Identify what `evaluate` sets in a result's test, which a stage and its start have in common."""
    return digest([tested_values(result, evaluated), result.samples])


def _retrains(result: Result, start: Result) -> bool:
    """Return whether a model from scratch is its cell's model trained anew, and so a change to that model.

    Another network is not. Nor is a model that overrides a key of the grid, since it serves several cells.
    """
    grid_keys = [key for key in start.entry.cell if "." in key]
    keeps_the_cell = all(result.entry.axes.get(key) == start.entry.axes.get(key) for key in grid_keys)
    return keeps_the_cell and result.entry.method == start.entry.method


def _treatment(result: Result, start: Result) -> Treatment:
    """Read a stage's treatment from the settings of the two trainings, so that nothing that changed goes unnamed."""
    assert result.training is not None
    before = _settings(start)
    after = _settings(result)
    epochs = after["training.epochs"]
    new_values = {key: after[key] for key in _changed_keys(result, start, before, after) if key != "training.epochs"}
    for key, value in result.entry.tuned.items():
        if start.entry.tuned.get(key) != value:
            new_values[key] = SEARCHED
    return Treatment(
        stage=str(result.entry.stage),
        conditions={key: (before.get(key), value) for key, value in new_values.items() if not _is_of_recipe(key)},
        recipe={key: value for key, value in new_values.items() if _is_of_recipe(key) and epochs},
        epochs=epochs,
        frozen=result.training.job.freeze,
        from_scratch=result.training.job.parent is None,
    )


def _changed_keys(result: Result, start: Result, before: dict[str, Any], after: dict[str, Any]) -> list[str]:
    """Return the keys whose values differ, without those that only follow from another key's change."""
    changed = [key for key, value in after.items() if key in before and before[key] != value]
    for section, choosing_key in _CHOOSING_KEYS.items():
        if choosing_key in changed:
            given = {choosing_key, *result.entry.train}
            changed = [key for key in changed if key in given or not key.startswith(f"{section}.")]
    if start.entry.saved:  # its file does not say how it was trained
        changed = [key for key in changed if key in result.entry.train or not _is_of_recipe(key)]
    return changed


def _is_of_recipe(key: str) -> bool:
    return key.partition(".")[0] in _RECIPE_SECTIONS


def _settings(result: Result) -> dict[str, Any]:
    """Return the settings of a model's training, by their dotted keys."""
    assert result.training is not None
    return flatten(result.training.job.setting.as_written())
