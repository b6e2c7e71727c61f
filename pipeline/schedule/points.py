"""The space of one search in Optuna's terms."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import torch
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from pydantic import ValidationError

from pipeline.study.setup import Changes, Setup
from pipeline.study.space import Space, applicable, applying

Point = dict[str, Any]
"""By dotted key: a number for a range, and the position in `values` for a choice."""


class Points:
    """Converts between points and changes of settings. Keys that no trial of the cell has are left out."""

    def __init__(self, cell: Setup, space: Space) -> None:
        self._cell = cell
        self._space = space
        self.distributions = {key: found for key in space if (found := _distribution(cell, space, key))}
        self.count = math.prod(map(_count, self.distributions.values()))
        """Infinite if a range has no step."""

    def changes(self, point: Mapping[str, Any]) -> Changes:
        """Return the values of `point`, with those that its network or channel model does not have."""
        changes = {}
        for key in self.distributions:
            values = self._space[key].values
            changes[key] = values[point[key]] if values else point[key]
        return changes

    def locate(self, changes: Changes) -> Point:
        """Return the cell with `changes` as a point, without the keys whose values are outside the space."""
        try:
            setup = self._cell.changed(applicable(self._cell, changes))
        except ValidationError:
            return {}
        point: Point = {}
        for key, distribution in self.distributions.items():
            dimension = self._space[key]
            value = changes.get(key, setup.value(key))
            if dimension.holds(value) and dimension.values:
                point[key] = dimension.values.index(value)
            elif dimension.holds(value):
                point[key] = int(value) if isinstance(distribution, IntDistribution) else float(value)
        return point

    def lowest(self) -> Point:
        """Return the first value of each key."""
        return {key: _at(distribution, 0) for key, distribution in self.distributions.items()}

    def quasi_random(self, number: int, seed: int) -> Point:
        """Return that point of a scrambled Sobol sequence.

        Optuna's QMCSampler counts its own calls, so it would start again when a search is rebuilt from its journal.
        """
        engine = torch.quasirandom.SobolEngine(max(1, len(self.distributions)), scramble=True, seed=seed)
        shares = engine.fast_forward(number).draw(1, dtype=torch.float64)[0].tolist()
        return {key: _at(item, share) for (key, item), share in zip(self.distributions.items(), shares, strict=False)}


def _distribution(cell: Setup, space: Space, key: str) -> BaseDistribution | None:
    """Return None if no trial of this cell has the key. A range has the type of the key that it sets."""
    dimension = space[key]
    points = applying(cell, space, key, dimension.extremes[0])
    if not points:
        return None
    if dimension.min is None or dimension.max is None:
        return CategoricalDistribution(range(len(dimension.extremes)))
    for point in points:
        with contextlib.suppress(ValidationError):
            if isinstance(cell.changed(point).value(key), int):
                return IntDistribution(int(dimension.min), int(dimension.max), dimension.log, int(dimension.step or 1))
    return FloatDistribution(dimension.min, dimension.max, dimension.log, dimension.step)


def _count(distribution: BaseDistribution) -> float:
    if isinstance(distribution, CategoricalDistribution):
        return len(distribution.choices)
    assert isinstance(distribution, IntDistribution | FloatDistribution)
    if distribution.step:
        return round((distribution.high - distribution.low) / distribution.step) + 1
    return 1 if distribution.single() else math.inf


def _at(distribution: BaseDistribution, share: float) -> int | float:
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
