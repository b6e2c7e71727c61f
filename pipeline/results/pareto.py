"""This module finds the Pareto fronts of the rate against a network's cost, in FLOPs or parameters."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

from pipeline.results.summary import Result, rivals_by_condition
from pipeline.results.verdicts import Comparison, Judge

Item = TypeVar("Item")


def pareto_front(items: Iterable[Item], cost: Callable[[Item], float], rate: Callable[[Item], float]) -> list[Item]:
    """Return the items that no other matches in both cost and rate, the cheapest first. Of equals the first is kept."""
    front: list[Item] = []
    for item in sorted(items, key=lambda item: (cost(item), -rate(item))):
        if not front or rate(item) > rate(front[-1]):
            front.append(item)
    return front


class Challenge(NamedTuple):
    """A `model` that beats all smaller ones on validation data meets the `holder`, the front's largest so far."""

    model: Result
    holder: Result
    lead: Comparison


class Front(NamedTuple):
    """This is the front of the models in one test condition. A larger model joins it only with a decided lead."""

    smallest: Result
    challenges: list[Challenge]
    candidates: int
    """This counts all models of the test condition that have a cost, on the front or not."""

    @property
    def members(self) -> list[Result]:
        """These models are on the front, the smallest first."""
        joined = [challenge.model for challenge in self.challenges if challenge.lead.verdict == "gains"]
        return [self.smallest, *joined]

    @property
    def lacks_seeds(self) -> bool:
        """This tells whether a larger model may be missing from the front only because it has one seed."""
        return any(challenge.lead.verdict == "one seed" for challenge in self.challenges)


def model_fronts(results: Iterable[Result], measure: str, judge: Judge) -> list[Front]:
    """Return the front of each test condition whose models differ in `measure`, which is "flops" or "parameters"."""
    with_cost = [result for result in results if result.cost(measure)]
    fronts = []
    for models in rivals_by_condition(with_cost).values():
        costs = {model.cost(measure) for model in models}
        if len(costs) > 1:
            fronts.append(_front(models, measure, judge))
    return fronts


def _front(models: list[Result], measure: str, judge: Judge) -> Front:
    smallest, *larger = pareto_front(models, lambda model: model.cost(measure), lambda model: model.rate_to_choose_by)
    front = Front(smallest, [], len(models))
    for model in larger:
        holder = front.members[-1]
        front.challenges.append(Challenge(model, holder, judge.lead(model, holder)))
    return front
