"""This module finds what a study changes, and the pairs of results that show each change in each test condition."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from pipeline.common.phrases import joined
from pipeline.common.text import digest
from pipeline.results.contrasts import Pair
from pipeline.results.summary import Result, by_model
from pipeline.results.table import ordering
from pipeline.storage.manifest import PRETRAIN

SNR = "system.snr_db"

Where = Literal["grid", "training", "testing"]


@dataclass(frozen=True)
class AxisChange:
    """This change gives a key a `value` in place of its `reference`."""

    key: str
    value: Any
    reference: Any
    where: Where
    """In the `grid`, training and test change together. A key of `evaluate` changes in only one of them."""
    subject: str | None = None
    """This names what the change is measured on, if that is a baseline or only some of the study's methods."""


@dataclass(frozen=True)
class Treatment:
    """A treatment is all that a stage did to the model that it starts from."""

    stage: str
    conditions: dict[str, tuple[Any, Any]] = field(default_factory=dict)
    """This has the old and the new value of each key of the system, the channel, the impairments or the network."""
    recipe: dict[str, Any] = field(default_factory=dict)
    """This has the new value of each key of the training or its data, but for the epochs."""
    epochs: int = 0
    frozen: tuple[str, ...] = ()
    from_scratch: bool = False


@dataclass(frozen=True)
class StageChange:
    """This change sets a stage against its start, against a control with the same training, or against a sibling."""

    treatment: Treatment
    against: Literal["start", "control", "sibling"]
    other: Treatment | None = None
    """This is the treatment of the control or the sibling."""
    trained_only: tuple[str, ...] = ()
    """These keys of the treatment change the training alone, since `evaluate` sets them for every test."""


class Effect(NamedTuple):
    """An effect is a change in one test condition. Its pairs differ in nothing else, and have the changed one first."""

    change: AxisChange | StageChange
    test: dict[str, Any]
    """All tests of the pairs share these values."""
    pairs: list[Pair]
    is_asked: bool = True
    """This tells whether the effect belongs in the answer. The others are only in the table of effects."""


def effects_by_condition(
    change: AxisChange | StageChange, pairs: Iterable[Pair], *, is_asked: bool = True
) -> Iterator[Effect]:
    """Yield an effect for each test condition, since a mean over -10 dB and 10 dB would describe neither."""
    groups: dict[tuple[str, str], list[Pair]] = {}
    for ours, theirs in pairs:
        groups.setdefault((ours.condition, theirs.condition), []).append((ours, theirs))
    for group in groups.values():
        ours, theirs = group[0]
        shared = {key: value for key, value in ours.test.items() if theirs.test.get(key) == value}
        yield Effect(change, shared, group, is_asked)


def tested_values(result: Result, evaluated: Collection[str]) -> dict[str, Any]:
    """Return a result's values of the keys of `evaluate`."""
    return {key: value for key, value in result.test.items() if key in evaluated}


def grid_effects(results: list[Result], evaluated: Collection[str]) -> Iterator[Effect]:
    """Yield the effects of the grid's axes on the pre-trained models."""
    subjects = _subjects(results)
    for key in _grid_keys(subjects, evaluated):
        where: Where = "training" if key in evaluated else "grid"
        for change, pairs in _axis_changes(subjects, key, evaluated, where):
            yield from effects_by_condition(change, pairs)


def condition_effects(results: list[Result], evaluated: Collection[str]) -> Iterator[Effect]:
    """Yield the effects of the axes of `evaluate`.

    That more SNR is easier answers no question. Nor does an axis that is there to test the grid's models on each
    other's conditions.
    """
    subjects = _subjects(results)
    grid_keys = _grid_keys(subjects, evaluated)
    for key in evaluated:
        is_asked = key != SNR and key not in grid_keys
        for change, pairs in _axis_changes(subjects, key, evaluated, "testing"):
            yield from effects_by_condition(change, pairs, is_asked=is_asked)


def _subjects(results: list[Result]) -> list[Result]:
    """Return the pre-trained models, or in a study without any the results of its strongest baseline."""
    if models := [result for result in results if result.entry.stage == PRETRAIN]:
        return models
    without_bounds = [result for result in results if not result.is_bound]
    results_by_baseline = by_model(without_bounds or results)
    return max(results_by_baseline.values(), key=_total_rate, default=[])


def _total_rate(results: list[Result]) -> float:
    return sum(result.rate_to_choose_by for result in results)


def _grid_keys(results: list[Result], evaluated: Collection[str]) -> list[str]:
    """Return the keys of the grid, in the order in which the results name them."""
    keys: list[str] = []
    for result in results:
        keys.extend(_grid_values(result, evaluated))
    return list(dict.fromkeys(keys))


def _grid_values(result: Result, evaluated: Collection[str]) -> dict[str, Any]:
    """Return a result's values of the grid. A baseline has them in its test condition."""
    if result.learned:
        return _without_nested_axes(result.entry.cell or result.entry.axes)
    return {key: value for key, value in result.test.items() if key not in evaluated}


def _without_nested_axes(axes: dict[str, Any]) -> dict[str, Any]:
    """Take out of each whole section the keys that are axes of their own.

    If `network` and `network.width` are both axes, the value of the first holds the width too. Two widths would then
    differ in both axes, and never make a pair.
    """
    separated = dict(axes)
    for key, value in axes.items():
        if isinstance(value, dict):
            separated[key] = {name: item for name, item in value.items() if f"{key}.{name}" not in axes}
    return separated


@dataclass
class _Level:
    """A level is one value of an axis, with the results that have it."""

    value: Any
    by_other_values: dict[str, Result] = field(default_factory=dict)
    """Each result is under a digest of all else that tells it apart. Those with equal digests make a pair."""

    def pairs_with(self, reference: "_Level") -> list[Pair]:
        theirs = reference.by_other_values
        return [(ours, theirs[others]) for others, ours in self.by_other_values.items() if others in theirs]


def _axis_changes(
    results: list[Result], key: str, evaluated: Collection[str], where: Where
) -> Iterator[tuple[AxisChange, list[Pair]]]:
    """Compare each value of `key` with the least, or with a section that is all defaults."""
    levels = _levels(results, key, evaluated, where)
    if not levels:
        return
    reference, *others = sorted(levels, key=lambda level: (level.value != {}, ordering(level.value)))
    for level in others:
        pairs = level.pairs_with(reference)
        subject = _methods_if_not_all(pairs, reference) if results[0].learned else results[0].model
        yield AxisChange(key, level.value, reference.value, where, subject), pairs


def _methods_if_not_all(pairs: list[Pair], reference: _Level) -> str | None:
    """Name the methods of the pairs if some other lacks this value. Their mean would pass for one over all methods."""
    paired = dict.fromkeys(theirs.entry.method for _, theirs in pairs)
    every = {result.entry.method for result in reference.by_other_values.values()}
    return joined(paired) if paired and paired.keys() != every else None


def _levels(results: list[Result], key: str, evaluated: Collection[str], where: Where) -> list[_Level]:
    """Group the results by their value of `key`. Those on which it has no effect are left out."""
    levels: dict[str, _Level] = {}
    for result in results:
        of_grid = _grid_values(result, evaluated)
        of_test = tested_values(result, evaluated)
        varied = of_test if where == "testing" else of_grid
        if key not in varied or key in result.entry.unused:
            continue
        value = varied.pop(key)  # this leaves only the other values in `of_grid` and `of_test`
        if _only_names_a_network(key, value):
            value = result.entry.method
        level = levels.setdefault(digest(value), _Level(value))
        level.value = value  # of sections that differ only in the order of their keys, the last is shown
        level.by_other_values[digest([of_grid, of_test, result.samples])] = result
    return list(levels.values())


def _only_names_a_network(key: str, value: Any) -> bool:
    """Return whether the method's name can stand for this value of an axis."""
    if key == "network":
        return "label" in value or value.keys() == {"name"}
    return key == "network.name"
