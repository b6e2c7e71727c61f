"""How `learning_rate: auto` finds a rate from a few short trainings."""

import math

from hbf.settings.training import Training

STEP = 2
"""The ratio of neighbouring rates."""
FIRST_RUNGS = (0, -1, 1)
MAX_TRIES = 12
LEAST_GAIN = 0.001
"""A lower rate is followed only if it gains this share. Fine-tuning that cannot help would else sink to the limit."""
FALLING_LIFT = 1.3
"""A whole training whose rate falls wants about this multiple of what suits the tries. Tuned on three networks."""
DIGITS = 2


class RateLadder:
    """Tries rates that are `STEP` apart around the usual one, and goes on while the lowest or the highest wins.

    Until `ask` returns nothing, train briefly with each of its rates and `tell` the outcome. Then read `choice`.
    Hold the rate in those trainings: a short one whose rate falls wants up to three times as much as a long one.
    """

    def __init__(self, training: Training) -> None:
        """The usual rate is that of the recipe of `training`."""
        self._usual_rate = training.fixed_rate
        self._lift = 1 if training.schedule == "constant" else FALLING_LIFT
        self._outcomes: dict[int, float] = {}
        """The validation rate of each rung that has ended. Rung i has the learning rate usual x STEP^i."""

    def ask(self) -> list[float]:
        """Return the learning rates to try next."""
        if not self._outcomes:
            return [self._rate(rung) for rung in FIRST_RUNGS]
        if len(self._outcomes) >= MAX_TRIES:
            return []
        best, lowest, highest = self._best, min(self._outcomes), max(self._outcomes)
        outcome = self._outcomes[best]
        gains_downward = best == lowest and outcome - self._outcomes[lowest + 1] > LEAST_GAIN * abs(outcome)
        if gains_downward or outcome == -math.inf:
            return [self._rate(lowest - 1)]
        return [self._rate(highest + 1)] if best == highest else []

    def tell(self, learning_rate: float, validation_rate: float | None) -> None:
        """Take the outcome of a rate that `ask` returned. A training that diverged has None."""
        rung = round(math.log(learning_rate / self._usual_rate, STEP))
        self._outcomes[rung] = -math.inf if validation_rate is None else validation_rate

    @property
    def choice(self) -> float:
        """The rate for the whole training, from the peak of a parabola through the best rung and its neighbours."""
        best = self._best
        peak = float(best)
        if best - 1 in self._outcomes and best + 1 in self._outcomes:
            peak += _towards_peak(*(self._outcomes[best] - self._outcomes[best + side] for side in (-1, 1)))
        return float(f"{self._lift * self._rate(peak):.{DIGITS}g}")

    @property
    def _best(self) -> int:
        """The best rung. Of equals it is the nearest to the usual rate, and if all diverged the lowest."""
        if max(self._outcomes.values()) == -math.inf:
            return min(self._outcomes)
        from_the_middle = sorted(self._outcomes, key=lambda rung: (abs(rung), rung))
        return max(from_the_middle, key=self._outcomes.__getitem__)

    def _rate(self, rung: float) -> float:
        return float(self._usual_rate * STEP**rung)


def _towards_peak(fall_below: float, fall_above: float) -> float:
    """Return where a parabola peaks, in rungs above the best, from how much lower it is one rung below and above."""
    if math.isinf(fall_above):
        return -0.5
    total = fall_below + fall_above
    return (fall_below - fall_above) / (2 * total) if 0 < total < math.inf else 0.0
