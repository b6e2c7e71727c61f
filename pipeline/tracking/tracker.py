"""Keeping MLflow up to date from a thread, so that an outage never holds up training."""

import threading
import time
from collections import deque
from collections.abc import Callable, Mapping

from mlflow.exceptions import MlflowException

from pipeline.storage.records import Entry, Manifest, Record
from pipeline.storage.store import Store
from pipeline.tracking.connection import without_password
from pipeline.tracking.runs import Mirror

RETRY_SECONDS = 2.0


class Tracker:
    """Queues writes to a Mirror and repeats each until it succeeds."""

    def __init__(self, uri: str, manifest: Manifest, store: Store, warn: Callable[[str], None]) -> None:
        """Connect, or raise InputError."""
        self._connect = lambda: Mirror(uri, manifest, store)
        self._mirror, self._warn = self._connect(), warn
        self._queue: deque[Callable[[Mirror], None]] = deque([Mirror.begin])
        self._news: dict[tuple[str, str], Record] = {}
        self._changed = threading.Condition()
        self._failing = False
        threading.Thread(target=self._work, daemon=True).start()

    @property
    def run_ids(self) -> dict[str, str]:
        """The run of each key, as far as MLflow has caught up."""
        return self._mirror.run_ids

    def publish(self, entry: Entry, record: Record) -> None:
        """Queue a record. It replaces an older one of the same job that is still waiting."""
        slot = (record.key, entry.name)

        def write(mirror: Mirror) -> None:
            latest = self._news[slot]
            mirror.write(entry, latest)
            with self._changed:
                if self._news[slot] is latest:
                    del self._news[slot]
                else:
                    self._queue.append(write)

        with self._changed:
            if slot not in self._news:
                self._queue.append(write)
            self._news[slot] = record
            self._changed.notify_all()

    def end(self, status: str, files: Mapping[str, bytes]) -> None:
        """Queue the closing of the study's run."""
        with self._changed:
            self._queue.append(lambda mirror: mirror.end(status, files))
            self._changed.notify_all()

    def flush(self, patience: float) -> bool:
        """Wait until all is written, or until nothing has been for `patience` seconds. Return which."""
        with self._changed:
            while self._queue:
                if not self._changed.wait(patience):
                    return False
        return True

    def _work(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._queue)
            try:
                if self._failing:  # a request that timed out may have gone through, so look again
                    self._mirror = self._connect()
                self._attempt(self._queue[0])
            except Exception as error:
                if not self._failing:
                    self._warn(without_password(f"MLflow did not take an update; work goes on. ({error!s:.200})"))
                self._failing = True
                time.sleep(RETRY_SECONDS)
            else:
                self._failing = False
                with self._changed:
                    self._queue.popleft()
                    self._changed.notify_all()

    def _attempt(self, write: Callable[[Mirror], None]) -> None:
        try:
            write(self._mirror)
        except MlflowException as error:
            if error.error_code != "INVALID_PARAMETER_VALUE":
                raise
            # Repeating it would hold up every later update.
            self._warn(f"MLflow refused an update, which is skipped: {error.message:.200}")
