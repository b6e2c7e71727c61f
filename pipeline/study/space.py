"""Which points of a search space can run. A key applies only to the networks and channel models that have it."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from pydantic import ValidationError

from pipeline.storage.manifest import PRETRAIN
from pipeline.study.lineage import Branch
from pipeline.study.schema import Dimension, cross
from pipeline.study.setup import FAMILIES, Changes, Setup

MAX_COMBINATIONS = 1000
"""Points that are tried in search of one in which a value can run."""

Space = Mapping[str, Dimension]
Tuned = Mapping[str, Changes]
"""What searches chose, by stage."""


def space_of(branch: Branch) -> Space:
    """Return what the search of a branch's last stage may try; nothing if there is none."""
    return branch.search.space if branch.search else {}


def with_stage_choices(branch: Branch, tuned: Tuned) -> Branch:
    """Return `branch` as if each stage had set what its search chose."""
    if not any(tuned.get(stage.name) for stage, _ in branch.steps):
        return branch
    return replace(branch, steps=tuple((stage, changes | tuned.get(stage.name, {})) for stage, changes in branch.steps))


def tuned_setup(branch: Branch, tuned: Tuned) -> Setup:
    """Return the settings that a branch trains with after those choices."""
    return with_stage_choices(branch, tuned).setup(tuned.get(PRETRAIN))


def is_trained(branch: Branch) -> bool:
    """Return whether the study trains the last stage of a branch."""
    return bool(branch.study.repeats and (branch.stage or not branch.saved))


def chooses_kind(key: str) -> bool:
    """Return whether a dotted key says which network or channel model is used."""
    section, _, field = key.partition(".")
    return section in FAMILIES and field in ("", FAMILIES[section].base.tag)


def applicable(untuned: Setup, point: Changes) -> Changes:
    """Return `point` without the keys that its network or its channel model does not have."""
    choices = {key: value for key, value in point.items() if chooses_kind(key)}
    chosen = untuned.changed(choices) if choices else untuned

    def exists(key: str) -> bool:
        section, field, *_ = *key.split("."), ""
        return section not in FAMILIES or key in choices or field in getattr(chosen, section).key_names()

    return {key: value for key, value in point.items() if exists(key)}


def with_each_kind(space: Space, key: str, value: Any) -> list[Changes]:
    """Return `{key: value}` with each network, or each channel model, that the space may choose for it."""
    if chooses_kind(key):
        return [{key: value}]
    section = key.partition(".")[0]
    choices = {
        name: dimension.extremes
        for name, dimension in space.items()
        if chooses_kind(name) and name.partition(".")[0] == section
    }
    return [choice | {key: value} for choice in cross(choices)]


def applying(untuned: Setup, space: Space, key: str, value: Any) -> list[Changes]:
    """Return those of `with_each_kind` that have `key`."""
    return [point for point in with_each_kind(space, key, value) if key in applicable(untuned, point)]


def is_conditional(untuned: Setup, space: Space) -> bool:
    """Return whether some key of the space does not apply to every trial of a cell."""
    return any(
        key not in applicable(untuned, point)
        for key, dimension in space.items()
        for point in with_each_kind(space, key, dimension.extremes[0])
    )


def corners(branch: Branch) -> Iterator[Changes]:
    """Yield no change, and then each listed value and each end of a range in the branch's search, where it can run."""
    yield {}
    untuned = branch.setup()
    space = space_of(branch)
    for key, dimension in space.items():
        for value in dimension.extremes:
            yield from (point for point in applying(untuned, space, key, value) if clash(branch, point, {}) is None)


def clash(branch: Branch, point: Changes, earlier: Tuned) -> ValidationError | None:
    """Return why a trial or a later stage could not run. Values that are valid one by one can still clash."""
    try:
        tuned = {**earlier, branch.stage_name: applicable(tuned_setup(branch, earlier), point)}
        for later in branch.walk():
            tuned_setup(later, tuned).with_batches(is_trained(later))
    except ValidationError as error:
        return error
    return None


def lasting_clash(branch: Branch, key: str, value: Any) -> ValidationError | None:
    """Return why a value cannot run in a branch's search whatever the other keys are, or None if it can."""
    others = {name: dimension.extremes for name, dimension in space_of(branch).items() if name != key}
    error = None
    for values in itertools.islice(itertools.product(*others.values()), MAX_COMBINATIONS):
        error = clash(branch, dict(zip(others, values, strict=True)) | {key: value}, {})
        if error is None:
            break
    return error
