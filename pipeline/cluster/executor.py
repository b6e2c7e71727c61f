"""Running a board's jobs as the trials of one Ray Tune experiment."""

import json
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from ray import tune
from ray.tune.schedulers import FIFOScheduler
from ray.tune.search import Searcher

from hbf.errors import HbfError
from pipeline.cluster.connection import Share
from pipeline.cluster.worker import Worker
from pipeline.schedule.queue import Board
from pipeline.storage.records import Record
from pipeline.storage.store import Store

RETRIES = 2
"""Restarts of a job whose process or node died."""
PENDING_SECONDS = 300
"""How long to wait for a node that fits a job once the last one is gone."""


class _Dispatcher(Searcher):
    """Gives Tune the next job whenever the cluster has room for one."""

    def __init__(self, board: Board, share: Share, order: dict[str, Any], tick: Callable[[], None]) -> None:
        super().__init__(metric="record", mode="max")
        self.board, self.share, self.order, self.tick = board, share, order, tick
        self.slots = share.slots()
        self.counted = self.had_room = time.monotonic()

    def suggest(self, trial_id: str) -> Any:
        self.tick()
        self._count_slots()
        if len(self.board.running) >= self.slots:
            return None
        if job := self.board.take():
            # One string, so that Tune neither parses nor logs the settings.
            return {"order": json.dumps({**self.order, "key": job.key, "job": job.pack()})}
        return None if self.board.has_work() else Searcher.FINISHED

    def _count_slots(self) -> None:
        now = time.monotonic()
        if now - self.counted > 2:
            self.slots, self.counted = self.share.slots(), now
        if self.slots:
            self.had_room = now
        elif now - self.had_room > PENDING_SECONDS:
            raise HbfError(f"no node has had room for {self.share} in {PENDING_SECONDS} s; add one and run again")

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        """The scheduler has told the board."""

    def save(self, checkpoint_path: str) -> None:
        """The records are the state."""


class _Referee(FIFOScheduler):
    """Passes each result to the board, and stops the trial when the board says its job has ended."""

    def __init__(self, board: Board) -> None:
        super().__init__()
        self.board = board
        self.deaths = Counter[str]()

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> str:
        return self.STOP if self.board.update(Record.model_validate_json(result["record"])) else self.CONTINUE

    def on_trial_error(self, tune_controller: Any, trial: Any) -> None:
        """A job catches its own errors, so its process or its node died."""
        order = json.loads(trial.config["order"])
        key = order["key"]
        self.deaths[key] += 1
        if self.deaths[key] <= RETRIES:
            self.board.put_back(key)
            return
        error = f"its process died {RETRIES + 1} times, perhaps out of memory; try a smaller batch or more resources"
        self.board.update(Record(key=key, status="failed", error=error, traceback=trial.get_error(), **order["job"]))


def run_on_tune(board: Board, share: Share, out: Store, shards: Store, tick: Callable[[], None]) -> None:
    """Run until the board is empty, calling `tick` several times a second."""
    order = {"out": out.uri, "shards": shards.uri, "threads": max(1, int(share.cpus))}
    with tempfile.TemporaryDirectory(prefix="hbf-tune-", ignore_cleanup_errors=True) as scratch:
        try:
            tune.run(
                Worker,
                name="study",
                search_alg=_Dispatcher(board, share, order, tick),
                scheduler=_Referee(board),
                num_samples=-1,
                resources_per_trial={"cpu": share.cpus, "gpu": share.gpus},
                reuse_actors=True,
                raise_on_failed_trial=False,
                storage_path=scratch,
                trial_dirname_creator=lambda trial: trial.trial_id,
                verbose=0,
            )
        except tune.TuneError as error:
            # Tune wraps what its scheduler raises, such as a full disk.
            if isinstance(error.__context__, HbfError):
                raise error.__context__ from None
            raise
