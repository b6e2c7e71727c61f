"""This module prunes by asynchronous successive halving (ASHA), since Optuna's own refuses two objectives."""

from collections import defaultdict

MAX_EPOCHS = 100_000
"""The rungs end below this epoch. They are part of each trial's key, so this must not change."""


def rungs(grace_epochs: int, reduction: int) -> tuple[int, ...]:
    """Return the epochs after which trials are compared: grace_epochs * reduction^n, for n = 0, 1, ..."""
    epochs = []
    epoch = grace_epochs
    while epoch < MAX_EPOCHS:
        epochs.append(epoch)
        epoch *= reduction
    return tuple(epochs)


class Halving:
    """A trial passes a rung if it is among the best 1 / `reduction` of those that have reached it.

    Only trials that cost no more count as its rivals, so a small network is never pruned for being small.
    """

    def __init__(self, reduction: int) -> None:
        self._reduction = reduction
        self._reached: dict[int, list[tuple[float, int]]] = defaultdict(list)
        """This holds, by rung, the objective and the cost of each trial that has reached it."""

    def passes(self, rung: int, objective: float, cost: int = 0) -> bool:
        """Note that a trial has reached a rung, and return whether it goes on."""
        self._reached[rung].append((objective, cost))
        rivals = [other for other, other_cost in self._reached[rung] if other_cost <= cost]
        places = max(1, len(rivals) // self._reduction)
        better = sum(other > objective for other in rivals)
        return better < places
