"""Pareto fronts of the rate against a network's size."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

from pipeline.results.summary import Result

Item = TypeVar("Item")


def pareto_front(items: Iterable[Item], cost: Callable[[Item], float], rate: Callable[[Item], float]) -> list[Item]:
    """Return the items that no other matches in both cost and rate, the cheapest first. Of equals the first is kept."""
    front: list[Item] = []
    for item in sorted(items, key=lambda item: (cost(item), -rate(item))):
        if not front or rate(item) > rate(front[-1]):
            front.append(item)
    return front


class Front(NamedTuple):
    """Of the models in one test condition."""

    members: list[Result]
    candidates: int


def model_fronts(results: Iterable[Result], measure: str) -> list[Front]:
    """Return the front of each test condition whose models differ in `flops` or `parameters`, by validation rate."""
    by_condition: dict[str, list[Result]] = {}
    for result in results:
        if result.cost(measure):
            by_condition.setdefault(result.condition, []).append(result)

    def cost(result: Result) -> int:
        return result.cost(measure)

    return [
        Front(pareto_front(models, cost, lambda model: model.rate_to_choose_by), len(models))
        for models in by_condition.values()
        if len(set(map(cost, models))) > 1
    ]
