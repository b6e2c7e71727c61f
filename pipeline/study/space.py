"""Which points of a search space can run. A key applies only to the networks and channel models that have it."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import ValidationError

from pipeline.study.lineage import Branch
from pipeline.study.schema import Dimension, cross
from pipeline.study.setup import FAMILIES, Changes, Setup

MAX_COMBINATIONS = 1000
"""Points that are tried in search of one in which a value can run."""

Space = Mapping[str, Dimension]


def chooses_variant(key: str) -> bool:
    """Return whether a dotted key says which network or channel model is used."""
    section, _, field = key.partition(".")
    return section in FAMILIES and field in ("", FAMILIES[section].base.tag)


def applicable(cell: Setup, point: Changes) -> Changes:
    """Return `point` without the keys that its network or its channel model does not have."""
    choices = {key: value for key, value in point.items() if chooses_variant(key)}
    chosen = cell.changed(choices) if choices else cell

    def exists(key: str) -> bool:
        section, _, field = key.partition(".")
        return section not in FAMILIES or key in choices or field in getattr(chosen, section).key_names()

    return {key: value for key, value in point.items() if exists(key)}


def in_each_variant(space: Space, key: str, value: Any) -> list[Changes]:
    """Return `{key: value}` with each network, or each channel model, that the space may choose for it."""
    if chooses_variant(key):
        return [{key: value}]
    section = key.partition(".")[0]
    choices = {
        name: dimension.extremes
        for name, dimension in space.items()
        if chooses_variant(name) and name.partition(".")[0] == section
    }
    return [choice | {key: value} for choice in cross(choices)]


def applying(cell: Setup, space: Space, key: str, value: Any) -> list[Changes]:
    """Return those of `in_each_variant` that have `key`."""
    return [point for point in in_each_variant(space, key, value) if key in applicable(cell, point)]


def is_conditional(cell: Setup, space: Space) -> bool:
    """Return whether some key of the space does not apply to every trial of a cell."""
    return any(
        key not in applicable(cell, point)
        for key, dimension in space.items()
        for point in in_each_variant(space, key, dimension.extremes[0])
    )


def corners(root: Branch) -> Iterator[Changes]:
    """Yield no change, and then each listed value and each end of a range in the cell's search, where it can run."""
    yield {}
    cell = root.setup()
    space = root.study.space
    for key, dimension in space.items():
        for value in dimension.extremes:
            yield from (point for point in applying(cell, space, key, value) if clash(root, point) is None)


def clash(root: Branch, point: Changes) -> ValidationError | None:
    """Return why a trial or one of its stages could not run. Values that are valid one by one can still clash."""
    try:
        tuned = applicable(root.setup(), point)
        for branch in root.walk():
            branch.setup(tuned)
    except ValidationError as error:
        return error
    return None


def lasting_clash(root: Branch, key: str, value: Any) -> ValidationError | None:
    """Return why a value cannot run in a cell whatever the other keys are, or None if it can."""
    others = {name: dimension.extremes for name, dimension in root.study.space.items() if name != key}
    error = None
    for values in itertools.islice(itertools.product(*others.values()), MAX_COMBINATIONS):
        error = clash(root, dict(zip(others, values, strict=True)) | {key: value})
        if error is None:
            break
    return error
