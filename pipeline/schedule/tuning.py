"""The tuning of one branch's learning rate, which all of its repeats wait for."""

from dataclasses import replace

from hbf.settings.training import Training
from hbf.training.rate_ladder import RateLadder
from pipeline.schedule.model import DEVELOPMENT_REPEAT, Model
from pipeline.schedule.seeds import WaitingModel
from pipeline.storage.records import Record


class RateTuning:
    """Walks a `RateLadder` with short trainings. It keeps no journal, as their records give the same steps again."""

    def __init__(self, training: Training) -> None:
        self.waiting: list[WaitingModel] = []
        self.start: WaitingModel | None = None
        """The tries have this model's settings and its parent's weights. There is none until the tuning has begun."""
        self.choice: float | None = None
        self._ladder = RateLadder(training)
        self._open = 0
        """This many tries have not ended well or diverged. So one that failed holds the choice back."""

    def next_tries(self) -> list[Model]:
        """Return the models to try now. If the ladder has ended, make the choice."""
        assert self.start is not None
        if self._open:
            return []
        rates = self._ladder.ask()
        self._open = len(rates)
        if not rates:
            self.choice = self._ladder.choice
        model = replace(self.start.model, repeat=DEVELOPMENT_REPEAT, aside="learning rate")
        return [replace(model, learning_rate=rate) for rate in rates]

    def tell(self, model: Model, training: Record) -> None:
        """Take the record of a try."""
        assert model.learning_rate is not None
        if training.status != "failed":
            self._ladder.tell(model.learning_rate, training.reached.mean if training.reached else None)
            self._open -= 1

    def release(self) -> list[WaitingModel]:
        """Return the waiting models with the chosen rate, once there is one."""
        if self.choice is None:
            return []
        waiting, self.waiting = self.waiting, []
        return [WaitingModel(replace(model, learning_rate=self.choice), parent) for model, parent in waiting]
