"""What a study changes in each method, and the pairs of results that show each change in each test condition."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from pipeline.common.text import differing_keys, digest, grouped, is_within, ordering, overlaps
from pipeline.results.contrasts import Pair
from pipeline.results.description import Choice, Method
from pipeline.results.summary import Result, shared_test
from pipeline.storage.manifest import PRETRAIN, Values

SNR = "system.snr_db"
_RESOURCES = (
    "network",
    "system.rf_chains",
    "system.feedback_bits",
    "system.pilots",
    "system.phase_bits",
    "training.epochs",
    "data.train",
)

Where = Literal["grid", "training", "testing"]


@dataclass(frozen=True)
class AxisChange:
    """A key has a `value` in place of its `reference`."""

    key: str
    value: Any
    reference: Any
    where: Where
    """In the `grid`, training and test change together. A key of `evaluate` changes in only one of them."""
    searched: tuple[str, ...] = ()
    """Each side has the values that its own search chose for these keys."""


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
    new_parts: tuple[str, ...] = ()
    """These parts of the network changed their shapes, and so start anew."""


@dataclass(frozen=True)
class StageChange:
    """A stage against its start, against a control with the same training, or against a sibling."""

    treatment: Treatment
    against: Literal["start", "control", "sibling"]
    other: Treatment | None = None
    """The treatment of the control or the sibling."""
    trained_only: tuple[str, ...] = ()
    """These keys of the treatment change the training alone, since `evaluate` sets them for every test."""


class Effect(NamedTuple):
    """A change to a method in one test condition. Its pairs differ in nothing else, and have the changed one first."""

    method: Method
    change: AxisChange | StageChange
    test: Values
    """All tests of the pairs share these values."""
    pairs: list[Pair]
    given: dict[Choice, Any]
    """The pairs have only these values of the method's other axes, so the effect says nothing of the rest."""
    is_asked: bool = True
    """Whether it belongs in the answer. The others are only in the table of effects."""


def is_resource(key: str, values: Iterable[Any]) -> bool:
    """Return whether these values of a key are amounts that cost something, so that one asks how few suffice."""
    amounts = (type(value) in (int, float) or (key, value) == ("system.phase_bits", None) for value in values)
    return is_within(key, _RESOURCES) and all(amounts)


def effects_by_condition(
    change: AxisChange | StageChange, pairs: Iterable[Pair], peers: list[Result], *, is_asked: bool = True
) -> Iterator[Effect]:
    """Yield an effect for each test condition, since a mean over -10 dB and 10 dB would describe neither.

    `peers` has all the results that could have been the second of a pair.
    """
    peers_by_condition = grouped(peers, lambda result: result.condition)
    for group in grouped(pairs, lambda pair: (pair[0].condition, pair[1].condition)).values():
        ours, theirs = group[0]
        of_pairs = [_background(result, change) for _, result in group]
        of_peers = [_background(result, change) for result in peers_by_condition[theirs.condition]]
        varied = differing_keys(of_pairs)
        given = {choice: of_pairs[0].get(choice) for choice in differing_keys(of_peers) if choice not in varied}
        yield Effect(theirs.model.method, change, shared_test(ours, theirs), group, given, is_asked)


def _background(result: Result, change: AxisChange | StageChange) -> dict[Choice, Any]:
    """Return a model's values of the grids, without those that the change itself names."""
    if isinstance(change, AxisChange):
        named = [] if change.where == "testing" else [change.key]
    else:
        named = [*change.treatment.conditions, *(change.other.recipe if change.other else ())]
        named += ["training.epochs"] if change.other else []
    return result.model.choices_besides(named)


def by_other_axes(effect: Effect) -> dict[Choice, list[Any]]:
    """Return the value of each pair, for each axis over which an effect is a mean."""
    backgrounds = [theirs.model.choices for _, theirs in effect.pairs]
    unused = {key for _, theirs in effect.pairs for key in theirs.model.unused}
    axes = [choice for choice in differing_keys(backgrounds) if choice.key not in unused]
    return {choice: [background.get(choice) for background in backgrounds] for choice in axes}


def grid_effects(results: list[Result], *, has_margin: bool) -> Iterator[Effect]:
    """Yield the effects of the grid's axes on the first models of one method, or on a baseline.

    Each value is set against the least. With a margin, the most of a resource is set against each lesser amount.
    """
    subjects = _subjects(results)
    for key in _grid_keys(subjects):
        where: Where = "training" if key in results[0].evaluated else "grid"
        levels = _levels(subjects, key, where)
        compared = [(level, levels[0]) for level in levels[1:]]
        if has_margin and is_resource(key, (level.value for level in levels)):
            compared = [(levels[-1], level) for level in levels[:-1]]
        for level, reference in compared:
            pairs = level.pairs_with(reference)
            searched = dict.fromkeys(name for pair in pairs for result in pair for name in result.model.searched)
            change = AxisChange(key, level.value, reference.value, where, tuple(searched))
            yield from effects_by_condition(change, pairs, subjects)


def condition_effects(results: list[Result]) -> Iterator[Effect]:
    """Yield the effects of the axes of `evaluate` on one method, from the condition of its training where it can.

    That more SNR is easier answers no question. Nor does an axis that is there to test the grid's models on each
    other's conditions.
    """
    subjects = _subjects(results)
    grid_keys = _grid_keys(subjects)
    for key in results[0].evaluated:
        is_asked = key != SNR and key not in grid_keys
        levels = _levels(subjects, key, "testing")
        levels.sort(key=lambda level: not level.is_as_trained(key))
        for level in levels[1:]:
            change = AxisChange(key, level.value, levels[0].value, "testing")
            yield from effects_by_condition(change, level.pairs_with(levels[0]), subjects, is_asked=is_asked)


def _subjects(results: list[Result]) -> list[Result]:
    return [result for result in results if result.model.stage in (PRETRAIN, None)]


def _grid_keys(results: list[Result]) -> list[str]:
    """Return the keys of the grid, in the order in which the results name them."""
    return list(dict.fromkeys(key for result in results for key in _grid_values(result)))


def _grid_values(result: Result) -> Values:
    """Return a result's values of the grid. A baseline has them in its test condition."""
    if result.learned:
        return dict(result.model.axes)
    return {key: value for key, value in result.test.items() if key not in result.evaluated}


@dataclass
class _Level:
    """One value of an axis, with the results that have it."""

    value: Any
    by_other_values: dict[str, Result] = field(default_factory=dict)
    """Each result is under a digest of all else that tells it apart. Those with equal digests make a pair."""

    def pairs_with(self, reference: "_Level") -> list[Pair]:
        theirs = reference.by_other_values
        return [(ours, theirs[others]) for others, ours in self.by_other_values.items() if others in theirs]

    def is_as_trained(self, key: str) -> bool:
        """Return whether its models are tested with the settings under `key` that they were trained with."""
        results = self.by_other_values.values()
        return all(result.learned and not departures(result, [key]) for result in results)


def departures(result: Result, keys: Collection[str]) -> list[str]:
    """Return the settings, among or around `keys`, in which a model's test differs from its training."""
    differing = differing_keys([result.model.settings, result.settings])
    return [name for name in differing if overlaps(name, keys)]


def _levels(results: list[Result], key: str, where: Where) -> list[_Level]:
    """Group the results by their value of `key`: a section of defaults or the usual utility first, and then the least.

    Those on which the key has no effect are left out.
    """
    levels: dict[str, _Level] = {}
    for result in results:
        of_grid = _grid_values(result)
        of_test = dict(result.evaluated)
        varied = of_test if where == "testing" else of_grid
        if key not in varied or key in result.unused:
            continue
        value = varied.pop(key)  # this leaves only the other values in `of_grid` and `of_test`
        level = levels.setdefault(digest(value), _Level(value))
        level.by_other_values[digest([of_grid, of_test])] = result
    default = "sum" if key == "training.utility" else {}
    return sorted(levels.values(), key=lambda level: (level.value != default, ordering(level.value)))
