"""The effects of stages. A stage usually changes a setting and trains on, and the two must not be confused."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from pipeline.common.phrases import SEARCHED
from pipeline.common.text import differing_keys, digest, grouped, is_within
from pipeline.results.contrasts import Pair
from pipeline.results.description import Description, is_same_network
from pipeline.results.effects import Effect, StageChange, Treatment, effects_by_condition
from pipeline.results.settings import KIND_KEYS, defaults_of
from pipeline.results.summary import Result
from pipeline.storage.manifest import Values

EPOCHS = "training.epochs"
_RECIPE_SECTIONS = ("training", "data")


class _Step(NamedTuple):
    """A model of a stage in one test condition, with what the stage did to it."""

    result: Result
    treatment: Treatment


class _PairedChange(NamedTuple):
    """A change with one of the pairs that show it."""

    change: StageChange
    pair: Pair
    is_asked: bool = True


def stage_effects(results: list[Result]) -> Iterator[Effect]:
    """Yield each stage's effect against its control or its start, and the effects between sibling stages."""
    found: list[_PairedChange] = []
    for start, steps in _steps_by_start(results).items():
        found += _changes_after(start, steps)
    peers = grouped(results, lambda result: (result.model.method, result.model.stage))
    # A change holds dicts and cannot be hashed, so its text is the key.
    for same in grouped(found, lambda item: (item.pair[1].model.method, repr(item.change), item.is_asked)).values():
        change, (_, theirs), is_asked = same[0]
        trained_only = tuple(key for key in change.treatment.conditions if is_within(key, theirs.evaluated))
        change = replace(change, trained_only=trained_only)
        pairs = list(dict.fromkeys(item.pair for item in same))
        yield from effects_by_condition(
            change, pairs, peers[theirs.model.method, theirs.model.stage], is_asked=is_asked
        )


def _changes_after(start: Result, steps: list[_Step]) -> Iterator[_PairedChange]:
    """Compare each step with its control and with `start`. The latter is not asked for where it has or is a control."""
    controls = {step.result: control for step in steps if (control := _control(step, steps))}
    control_results = {control.result for control in controls.values()}
    for result, treatment in steps:
        if control := controls.get(result):
            yield _PairedChange(StageChange(treatment, "control", control.treatment), (result, control.result))
        is_asked = result not in controls and result not in control_results
        yield _PairedChange(StageChange(treatment, "start"), (result, start), is_asked)
    yield from _against_siblings(
        [step for step in steps if step.treatment.conditions or step.result in control_results]
    )


def _against_siblings(steps: list[_Step]) -> Iterator[_PairedChange]:
    """Compare each step with the one that changes the same conditions and has the next fewer epochs.

    Steps from scratch come after all that are fine-tuned. What the conditions were before is no part of this change.
    """
    previous: dict[str, _Step] = {}
    for result, treatment in sorted(steps, key=lambda step: (step.treatment.from_scratch, step.treatment.epochs)):
        conditions = {key: (new, new) for key, (_, new) in treatment.conditions.items()}
        step = _Step(result, replace(treatment, conditions=conditions))
        if sibling := previous.get(digest(conditions)):
            yield _PairedChange(StageChange(step.treatment, "sibling", sibling.treatment), (result, sibling.result))
        previous[digest(conditions)] = step


def _control(step: _Step, steps: list[_Step]) -> _Step | None:
    """Return the sibling that trains as `step` does, and changes nothing else."""
    treatment = step.treatment
    if not treatment.conditions or not treatment.epochs:
        return None
    for other in steps:
        if other.treatment == replace(treatment, stage=other.treatment.stage, conditions={}, new_parts=()):
            return other
    return None


def _steps_by_start(results: list[Result]) -> dict[Result, list[_Step]]:
    """Group the stages' models by the result of their start in the same condition of `evaluate`."""
    by_test = {(result.model, digest(result.evaluated)): result for result in results}
    steps: dict[Result, list[_Step]] = {}
    for (model, tested), result in by_test.items():
        for start in model.starts:
            is_known = EPOCHS in model.settings and EPOCHS in start.settings
            if is_known and (start, tested) in by_test and is_same_network(start.settings, model.settings):
                steps.setdefault(by_test[start, tested], []).append(_Step(result, _treatment(model, start)))
    return steps


def _treatment(model: Description, start: Description) -> Treatment:
    """Read a stage's treatment from all the settings of the two trainings, so that no change goes unnamed."""
    assert model.step is not None
    epochs = model.settings[EPOCHS]
    searched = list(model.step.search.space) if model.step.search else []
    changed = [key for key in _changed_keys(model, start) if key != EPOCHS and not is_within(key, searched)]
    new_values = {key: model.settings.get(key) for key in changed} | dict.fromkeys(searched, SEARCHED)
    of_recipe = [key for key in new_values if is_within(key, _RECIPE_SECTIONS)]
    return Treatment(
        stage=model.step.name,
        conditions={key: (start.settings.get(key), new) for key, new in new_values.items() if key not in of_recipe},
        recipe={key: new_values[key] for key in of_recipe if epochs},
        epochs=epochs,
        frozen=model.frozen,
        from_scratch=model.parent is None,
        new_parts=model.new_parts,
    )


def _changed_keys(model: Description, start: Description) -> Iterator[str]:
    """Yield the keys whose values differ, without those that only follow from another channel model or recipe."""
    assert model.step is not None
    written = [*model.step.set, *model.step.grid]
    for key in differing_keys([model.settings, start.settings]):
        if start.is_saved and is_within(key, _RECIPE_SECTIONS):  # its file does not say how it was trained
            is_named = is_within(key, written)
        else:
            is_named = not _follows_its_kind(key, start.settings, model.settings)
        if is_named:
            yield key


def _follows_its_kind(key: str, before: Values, after: Values) -> bool:
    """Return whether a key's section is now of another kind, and the key is at that kind's default on both sides."""
    section, _, name = key.partition(".")
    kind_key = f"{section}.{KIND_KEYS.get(section)}"
    if key == kind_key or before.get(kind_key) == after.get(kind_key):
        return False
    if key not in after:
        return True
    sides = (side for side in (before, after) if key in side)
    return all(side[key] == defaults_of(section, side[kind_key]).get(name, ...) for side in sides)
