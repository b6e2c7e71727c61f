"""This module puts the space of one search into Optuna's terms."""

import contextlib
import math
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from pydantic import ValidationError

from pipeline.common.text import digest
from pipeline.study.setup import Changes, Setup
from pipeline.study.space import Space, applicable, applying

Point = dict[str, Any]
"""A point holds, by dotted key, a number for a range, and the position in `values` for a choice."""


class Points:
    """This converts between points and changes of settings. Keys that no trial would have are left out."""

    def __init__(self, untuned: Setup, space: Space) -> None:
        """`untuned` has the model's settings before the search changes any."""
        self._untuned = untuned
        self._space = space
        self.distributions: dict[str, BaseDistribution] = {}
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # the study warns if steps miss `max`
            for key in space:
                if distribution := _distribution(untuned, space, key):
                    self.distributions[key] = distribution
        self.count = math.prod(map(_count, self.distributions.values()))
        """The space has this many points, which is infinite if a range has no step."""

    def changes(self, point: Mapping[str, Any]) -> Changes:
        """Return the values of `point`, with those that its network or channel model does not have."""
        changes = {}
        for key in self.distributions:
            values = self._space[key].values
            changes[key] = values[point[key]] if values else point[key]
        return changes

    def identity(self, point: Mapping[str, Any]) -> str:
        """Return a digest that points with the same settings share, though 0.1 + 2 x 0.1 is not quite 0.3."""
        changes = applicable(self._untuned, self.changes(point))
        for key, value in changes.items():
            dimension = self._space[key]
            if dimension.step and dimension.min is not None:
                changes[key] = round((value - dimension.min) / dimension.step)
        return digest(changes)

    def locate(self, changes: Changes) -> Point:
        """Return the point of the untuned settings with `changes`, without the keys that lie outside the space."""
        try:
            setup = self._untuned.changed(applicable(self._untuned, changes)).with_batches()
        except ValidationError:
            return {}
        point: Point = {}
        for key, distribution in self.distributions.items():
            dimension = self._space[key]
            value = changes.get(key, setup.value(key))
            if not dimension.holds(value):
                continue
            if dimension.values:
                point[key] = dimension.values.index(value)
            else:
                point[key] = int(value) if isinstance(distribution, IntDistribution) else float(value)
        return point

    def lowest(self) -> Point:
        """Return the first value of each key."""
        return {key: _quantile(distribution, 0) for key, distribution in self.distributions.items()}

    def quasi_random(self, number: int, seed: int) -> Point:
        """Return the point with this number in a scrambled Sobol sequence.

        Optuna's QMCSampler counts its own calls, so it would start again when a search is rebuilt from its journal.
        """
        engine = torch.quasirandom.SobolEngine(max(1, len(self.distributions)), scramble=True, seed=seed)
        shares = engine.fast_forward(number).draw(1, dtype=torch.float64)[0].tolist()
        point: Point = {}
        for key, share in zip(self.distributions, shares, strict=False):  # an empty space still draws one share
            point[key] = _quantile(self.distributions[key], share)
        return point


def _distribution(untuned: Setup, space: Space, key: str) -> BaseDistribution | None:
    """Return the distribution of a key, or None if no trial has the key. A range takes the type of its key."""
    dimension = space[key]
    examples = applying(untuned, space, key, dimension.extremes[0])
    if not examples:
        return None
    if dimension.min is None or dimension.max is None:
        return CategoricalDistribution(range(len(dimension.extremes)))
    for changes in examples:
        with contextlib.suppress(ValidationError):
            if isinstance(untuned.changed(changes).value(key), int):
                return IntDistribution(int(dimension.min), int(dimension.max), dimension.log, int(dimension.step or 1))
    return FloatDistribution(dimension.min, dimension.max, dimension.log, dimension.step)


def _count(distribution: BaseDistribution) -> float:
    """Return how many values a distribution has."""
    if isinstance(distribution, CategoricalDistribution):
        return len(distribution.choices)
    assert isinstance(distribution, IntDistribution | FloatDistribution)
    if distribution.step:
        return round((distribution.high - distribution.low) / distribution.step) + 1
    return 1 if distribution.single() else math.inf


def _quantile(distribution: BaseDistribution, share: float) -> int | float:
    """Return the quantile `share`, in [0, 1), of a distribution."""
    if isinstance(distribution, CategoricalDistribution):
        return int(share * len(distribution.choices))
    assert isinstance(distribution, IntDistribution | FloatDistribution)
    low = distribution.low
    high = distribution.high
    value: float
    if distribution.log and isinstance(distribution, IntDistribution):
        value = int(low * ((high + 1) / low) ** share)
    elif distribution.log:
        value = low * (high / low) ** share
    elif distribution.step:
        value = low + distribution.step * int(share * _count(distribution))
    else:
        value = low + share * (high - low)
    return min(value, high)
