"""Asynchronous successive halving (ASHA). Optuna's own refuses a search with two objectives."""

from collections import defaultdict

MAX_EPOCHS = 100_000


def rungs(grace_epochs: int, reduction: int) -> tuple[int, ...]:
    """Return the epochs after which trials are compared."""
    epochs = []
    while grace_epochs < MAX_EPOCHS:
        epochs.append(grace_epochs)
        grace_epochs *= reduction
    return tuple(epochs)


class Halving:
    """Lets a trial past a rung if it is among the best 1 / `reduction` of those that have reached it.

    Only trials that cost no more count as its rivals, so a small network is never pruned for being small.
    """

    def __init__(self, reduction: int) -> None:
        self._reduction = reduction
        self._reached: dict[int, list[tuple[float, int]]] = defaultdict(list)

    def passes(self, rung: int, objective: float, cost: int = 0) -> bool:
        """Note that a trial has reached a rung, and return whether it goes on."""
        self._reached[rung].append((objective, cost))
        rivals = [other for other, other_cost in self._reached[rung] if other_cost <= cost]
        places = max(1, len(rivals) // self._reduction)
        return sum(other > objective for other in rivals) < places
