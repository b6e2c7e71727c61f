"""Which results belong together in a figure or a table, and which come first where it cannot hold all."""

from collections.abc import Collection, Mapping, Sequence
from typing import TypeVar

from pipeline.common.text import digest
from pipeline.results.summary import Result, best_by_condition

Item = TypeVar("Item")


def series_of(result: Result, along: Collection[str]) -> object:
    """Return what the results of one curve or one row share, if it runs along those keys."""
    return result.model.method, result.model.stage, digest(list(result.model.choices_besides(along).items()))


def evenly(items: Sequence[Item], most: int) -> list[Item]:
    """Return at most that many of `items`, spread from the first to the last."""
    if len(items) <= most:
        return list(items)
    return [items[round(index * (len(items) - 1) / max(1, most - 1))] for index in range(most)]


def best_first(series: Mapping[Item, Sequence[Result]]) -> list[Item]:
    """Return the keys of `series`, by the mean share that they reach of the best validation rates among them."""
    best = best_by_condition(result for results in series.values() for result in results)

    def share(key: Item) -> float:
        shares = [result.rate_to_choose_by / (best[result.condition].rate_to_choose_by or 1) for result in series[key]]
        return sum(shares) / len(shares)

    return sorted(series, key=share, reverse=True)
