"""The Pareto fronts of the rate against a network's cost, in FLOPs or parameters."""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import NamedTuple, TypeVar

from pipeline.results.contrasts import Pair
from pipeline.results.summary import Result, rivals_by_condition

Item = TypeVar("Item")

MEASURES = ("parameters", "flops")


def pareto_front(items: Iterable[Item], cost: Callable[[Item], float], rate: Callable[[Item], float]) -> list[Item]:
    """Return the items that no other matches in both cost and rate, the cheapest first. Of equals the first is kept."""
    front: list[Item] = []
    for item in sorted(items, key=lambda item: (cost(item), -rate(item))):
        if not front or rate(item) > rate(front[-1]):
            front.append(item)
    return front


class Front(NamedTuple):
    """The front of the models in one test condition, by their mean validation rates."""

    members: list[Result]
    """The smallest first."""
    candidates: list[Result]
    """All models of the test condition that have a cost, on the front or not."""

    @property
    def steps(self) -> list[Pair]:
        """Each larger member, with the one before it."""
        return [(larger, smaller) for smaller, larger in pairwise(self.members)]


def model_fronts(results: Iterable[Result], measure: str) -> list[Front]:
    """Return the front of each test condition whose models differ in `measure`, which is one of `MEASURES`."""
    fronts = []
    for models in rivals_by_condition(result for result in results if result.cost(measure)).values():
        if len({model.cost(measure) for model in models}) > 1:
            members = pareto_front(models, lambda model: model.cost(measure), lambda model: model.rate_to_choose_by)
            fronts.append(Front(members, models))
    return fronts
