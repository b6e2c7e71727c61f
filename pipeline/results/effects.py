"""What a study changes, and the pairs of results that show each change in each test condition."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from pipeline.common.text import digest
from pipeline.results.contrasts import Pair
from pipeline.results.summary import Result, by_model
from pipeline.results.table import ordering
from pipeline.storage.manifest import PRETRAIN

SNR = "system.snr_db"


@dataclass(frozen=True)
class AxisChange:
    """One value of a key in place of another."""

    key: str
    value: Any
    reference: Any
    where: Literal["grid", "training", "testing"]
    """In the `grid`, training and test change together. A key of `evaluate` changes in only one of them."""
    subject: str | None = None
    """The baseline that it is measured on, in a study without models."""


@dataclass(frozen=True)
class Treatment:
    """All that a stage did to the model that it starts from."""

    stage: str
    conditions: dict[str, tuple[Any, Any]] = field(default_factory=dict)
    """The old and the new value of each key of the system, the channel, the impairments or the network."""
    recipe: dict[str, Any] = field(default_factory=dict)
    """The new value of each key of the training or its data, but for the epochs."""
    epochs: int = 0
    frozen: tuple[str, ...] = ()
    from_scratch: bool = False


@dataclass(frozen=True)
class StageChange:
    """A stage against its start, against a control with the same training, or against a sibling stage."""

    treatment: Treatment
    against: Literal["start", "control", "sibling"]
    other: Treatment | None = None
    """That of the control or the sibling."""
    trained_only: tuple[str, ...] = ()
    """Its keys that `evaluate` sets for every test, so that they change the training alone."""


class Effect(NamedTuple):
    """A change in one test condition. Its pairs differ in nothing else, and have the changed result first."""

    change: AxisChange | StageChange
    test: dict[str, Any]
    """The values that all its tests share."""
    pairs: list[Pair]
    is_asked: bool = True
    """Whether it belongs in the answer. The others are only in the table of effects."""


def by_test(change: AxisChange | StageChange, pairs: Iterable[Pair], *, is_asked: bool = True) -> Iterator[Effect]:
    """Yield an effect for each test condition, since a mean over -10 dB and 10 dB would describe neither."""
    groups: dict[tuple[str, str], list[Pair]] = {}
    for ours, theirs in pairs:
        groups.setdefault((ours.condition, theirs.condition), []).append((ours, theirs))
    for group in groups.values():
        ours, theirs = group[0]
        shared = {key: value for key, value in ours.test.items() if theirs.test.get(key) == value}
        yield Effect(change, shared, group, is_asked)


def tested_values(result: Result, evaluated: Collection[str]) -> dict[str, Any]:
    """Return its values of the keys of `evaluate`."""
    return {key: value for key, value in result.test.items() if key in evaluated}


def grid_effects(results: list[Result], evaluated: Collection[str]) -> Iterator[Effect]:
    """Yield the effects of the grid's axes on the pre-trained models."""
    subjects = _subjects(results)
    for key in dict.fromkeys(key for result in subjects for key in _trained_values(result, evaluated)):
        for change, pairs in _axis_changes(subjects, key, evaluated, "training" if key in evaluated else "grid"):
            yield from by_test(change, pairs)


def condition_effects(results: list[Result], evaluated: Collection[str]) -> Iterator[Effect]:
    """Yield the effects of the axes of `evaluate`.

    That more SNR is easier answers no question. Nor does an axis that is there to test the grid's models on each
    other's conditions.
    """
    subjects = _subjects(results)
    trained = {key for result in subjects for key in _trained_values(result, evaluated)}
    for key in evaluated:
        for change, pairs in _axis_changes(subjects, key, evaluated, "testing"):
            yield from by_test(change, pairs, is_asked=key != SNR and key not in trained)


def _subjects(results: list[Result]) -> list[Result]:
    """Return the pre-trained models, or in a study without any the results of its strongest baseline."""
    if models := [result for result in results if result.entry.stage == PRETRAIN]:
        return models
    by_name = by_model([result for result in results if not result.is_bound] or results)
    return max(by_name.values(), key=lambda tests: sum(test.rate_to_choose_by for test in tests), default=[])


def _trained_values(result: Result, evaluated: Collection[str]) -> dict[str, Any]:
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


def _axis_changes(
    results: list[Result], key: str, evaluated: Collection[str], where: Literal["grid", "training", "testing"]
) -> Iterator[tuple[AxisChange, list[Pair]]]:
    """Compare each value of `key` with the least, or with a section that is all defaults."""
    values: dict[str, Any] = {}
    by_value: dict[str, dict[str, Result]] = {}
    for result in results:
        trained = _trained_values(result, evaluated)
        tested = tested_values(result, evaluated)
        varied = tested if where == "testing" else trained
        if key not in varied or key in result.entry.unused:
            continue
        value = varied.pop(key)
        if key == "network.name" or (key == "network" and ("label" in value or value.keys() == {"name"})):
            value = result.entry.method
        values[digest(value)] = value
        by_value.setdefault(digest(value), {})[digest([trained, tested, result.samples])] = result
    if not values:
        return
    first, *others = sorted(values, key=lambda name: (values[name] != {}, ordering(values[name])))
    references = by_value[first]
    subject = None if results[0].learned else results[0].model
    for name in others:
        pairs = [(result, references[rest]) for rest, result in by_value[name].items() if rest in references]
        yield AxisChange(key, values[name], values[first], where, subject), pairs
