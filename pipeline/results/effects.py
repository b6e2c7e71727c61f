"""The paired effect of each axis and each stage of a study."""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from pipeline.common.text import digest, show_settings
from pipeline.results.contrasts import Pair
from pipeline.results.summary import Result
from pipeline.results.table import ordering
from pipeline.storage.records import PRETRAIN


class Effect(NamedTuple):
    """Changes from one reference. Each has the pairs of results that differ in nothing else, the changed one first."""

    subject: str
    reference: str
    changes: dict[str, list[Pair]]


def effects(results: list[Result], evaluated: Collection[str]) -> list[Effect]:
    """Return the effects of the grid's axes, of the stages and of the axes of `evaluate`."""
    first = [result for result in results if result.entry.stage == PRETRAIN]
    subjects = first or _strongest_baseline(results)
    grid = dict.fromkeys(key for result in subjects for key in _trained(result, evaluated))
    found = [
        *(_axis_effect(subjects, key, evaluated, in_training=True) for key in grid),
        *_stage_effects(results, evaluated),
        *(_axis_effect(subjects, key, evaluated, in_training=False) for key in evaluated),
    ]
    return [effect for effect in found if effect.changes]


def _strongest_baseline(results: list[Result]) -> list[Result]:
    """Return the results of the baseline that stands for a study without models."""
    by_name: dict[str, list[Result]] = {}
    for result in [result for result in results if not result.is_bound] or results:
        by_name.setdefault(result.model, []).append(result)
    return max(by_name.values(), key=lambda tests: sum(test.rate_to_choose_by for test in tests), default=[])


def _trained(result: Result, evaluated: Collection[str]) -> dict[str, Any]:
    """Return its values of the grid. A baseline has them in its test condition."""
    if result.learned:
        return _disentangled(result.entry.cell or result.entry.axes)
    return {key: value for key, value in result.test.items() if key not in evaluated}


def _disentangled(axes: dict[str, Any]) -> dict[str, Any]:
    """A whole section, such as `network`, holds the value of `network.width` too. Leave that to its own axis."""
    return {
        key: {name: item for name, item in value.items() if f"{key}.{name}" not in axes}
        if isinstance(value, dict)
        else value
        for key, value in axes.items()
    }


def _tested(result: Result, evaluated: Collection[str]) -> dict[str, Any]:
    return {key: value for key, value in result.test.items() if key in evaluated}


def _axis_effect(results: list[Result], key: str, evaluated: Collection[str], *, in_training: bool) -> Effect:
    """Compare each value of `key` with the least, or with a section that is all defaults."""
    values = {}
    by_value: dict[str, dict[str, Result]] = {}
    for result in results:
        trained = dict(_trained(result, evaluated))
        tested = _tested(result, evaluated)
        varied = trained if in_training else tested
        if key in varied and key not in result.entry.unused:
            value = varied.pop(key)
            is_named_network = key == "network" and ("label" in value or value.keys() == {"name"})
            name = result.entry.method if is_named_network else show_settings({key: value})
            values[name] = value
            by_value.setdefault(name, {})[digest([trained, tested, result.samples])] = result
    names = sorted(values, key=lambda name: (values[name] != {}, ordering(values[name])))
    changes = {}
    for name in names[1:]:
        references = by_value[names[0]]
        if pairs := [(result, references[rest]) for rest, result in by_value[name].items() if rest in references]:
            changes[name] = _of_one_size(pairs)
    if results and not results[0].learned:
        subject = f"For {results[0].model}"
    elif not in_training:
        subject = "In testing"
    else:
        subject = "In training" if key in evaluated else "In the grid"
    return Effect(subject, names[0] if names else "", changes)


def _stage_effects(results: list[Result], evaluated: Collection[str]) -> Iterator[Effect]:
    """Compare each model of a stage with the one that it starts from, or if it is new with its cell's first."""
    sources = {}
    for result in results:
        tested = digest([_tested(result, evaluated), result.samples])
        for test in result.repeats:
            sources[test.entry.model, tested] = result
        if result.entry.stage == PRETRAIN:
            sources[digest(result.entry.cell), tested] = result
    by_stage: dict[str, Effect] = {}
    for result in results:
        stage = result.entry.stage
        training = result.repeats[0].training
        if not stage or stage == PRETRAIN or training is None:
            continue
        tested = digest([_tested(result, evaluated), result.samples])
        source = sources.get((training.job.parent or digest(result.entry.cell), tested))
        if source and (training.job.parent or _is_variant_of(result, source)):
            effect = by_stage.setdefault(stage, Effect(f"In stage {stage}", str(source.entry.stage), {}))
            effect.changes.setdefault(_stage_change(result, source), []).append((result, source))
    for effect in by_stage.values():
        yield effect._replace(changes={name: _of_one_size(pairs) for name, pairs in effect.changes.items()})


def _is_variant_of(new: Result, first: Result) -> bool:
    """Another network is no change to a cell's model. Nor is one that overrides a grid key, for several cells."""
    grid_keys = [key for key in first.entry.cell if "." in key]
    keeps_the_cell = all(new.entry.axes.get(key) == first.entry.axes.get(key) for key in grid_keys)
    return keeps_the_cell and new.entry.method == first.entry.method


def _stage_change(result: Result, source: Result) -> str:
    """Name what a stage's grid chose, and what the stage changed of the test condition."""
    chosen = {key: value for key, value in result.entry.axes.items() if key not in source.entry.axes}
    changed = {key: value for key, value in result.test.items() if value != source.test.get(key)}
    return show_settings(chosen | changed) or "the new model"


def _of_one_size(pairs: list[Pair]) -> list[Pair]:
    """Pairs are averaged sample by sample, which a grid over `data.test` would not allow."""
    return [pair for pair in pairs if pair[0].samples == pairs[0][0].samples]
