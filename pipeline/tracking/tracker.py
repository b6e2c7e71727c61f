"""Keeping MLflow up to date from a thread, so that an outage never holds up training."""

import contextlib
import threading
import time
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from mlflow.exceptions import MlflowException

from hbf.errors import HbfError
from pipeline.storage.errors import OutsideError, StorageError
from pipeline.storage.manifest import Entry, Manifest
from pipeline.storage.outage import outages
from pipeline.storage.records import Record
from pipeline.storage.store import LOCK, Store
from pipeline.tracking.connection import describe_error, without_password
from pipeline.tracking.identity import refused_experiment
from pipeline.tracking.runs import Ending, StudyRuns

GATHER_SECONDS = 5.0
"""Updates wait this long for more of the same run. MLflow's CPU time goes by the request, and hardly by its size."""
RETRY_SECONDS = 2.0
ATTEMPTS = 3
"""An update that fails this often while MLflow answers other requests will never succeed."""
REFUSALS = ("INVALID_PARAMETER_VALUE", "PERMISSION_DENIED", "UNAUTHENTICATED")
"""Codes of errors that are permanent the first time."""


class _Update(NamedTuple):
    """A call of a method of `StudyRuns`."""

    write: Callable[..., None]
    arguments: tuple[Any, ...] = ()


class Tracker:
    """Queues updates. It repeats each while MLflow is down, and skips one that MLflow will never take."""

    def __init__(self, uri: str, experiment_id: str, manifest: Manifest, store: Store) -> None:
        """Connect, or raise InputError."""
        self._store = store
        self._place = (uri, experiment_id, manifest, store)
        try:
            self._runs = StudyRuns(*self._place)
        except MlflowException as error:
            raise refused_experiment(manifest.study.experiment_name, error) from error
        self._queue: dict[Hashable, _Update] = {"begin": _Update(StudyRuns.begin)}
        self._is_awaited = False
        self._changed = threading.Condition()
        self._warnings: list[str] = []
        self._permanent: set[str] = set()
        """The kinds of error that have turned out to be."""
        threading.Thread(target=self._work, daemon=True).start()

    @property
    def run_ids(self) -> dict[str, str]:
        """The run of each key, as far as MLflow has caught up."""
        return self._runs.run_ids

    def publish(self, entry: Entry, record: Record) -> None:
        """Queue a record. It takes the place of an older one of the same job that is still waiting.

        The scores of one model join each other. A short training beside the study's models gets no run.
        """
        if entry.aside:
            return
        if not entry.model:
            self._add((record.key, entry.name), _Update(StudyRuns.write, (entry, record)))
        elif record.status == "complete":
            earlier = waiting.arguments if (waiting := self._queue.get(entry.model)) else ()
            self._add(entry.model, _Update(StudyRuns.write_scores, (*earlier, (entry, record))))

    def end(self, ending: Ending) -> None:
        """Queue the closing of the study's run."""
        self._add("end", _Update(StudyRuns.end, (ending,)))

    def _add(self, place: Hashable, update: _Update) -> None:
        with self._changed:
            self._queue[place] = update
            self._changed.notify_all()

    def flush(self, patience: float) -> bool:
        """Wait until all is written, or until nothing has been for `patience` seconds. Return which."""
        with self._changed:
            self._is_awaited = True
            self._changed.notify_all()
            while self._queue:
                if not self._changed.wait(patience):
                    return False
        return True

    def take_warnings(self) -> list[str]:
        """Hand over what has gone wrong since the last call."""
        with self._changed:
            warnings, self._warnings = self._warnings, []
        return warnings

    def _warn(self, message: str, error: Exception) -> None:
        with self._changed:
            self._warnings.append(without_password(f"{message} ({type(error).__name__}: {describe_error(error)})"))

    def _work(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._queue)
                self._changed.wait_for(lambda: self._is_awaited, GATHER_SECONDS)
                places = list(self._queue)
            for place in places:
                update = self._queue[place]
                self._deliver(update)
                with self._changed:
                    if self._queue[place] is update:
                        del self._queue[place]
                    self._changed.notify_all()

    def _deliver(self, update: _Update) -> None:
        failures = 0
        while True:
            start = time.monotonic()
            try:
                update.write(self._runs, *update.arguments)
                return
            except Exception as raised:
                error = raised
            if self._storage_was_away(start):
                time.sleep(RETRY_SECONDS)
                continue
            if isinstance(error, StorageError | OutsideError):
                self._warn_of_storage(error)
                return
            code = getattr(error, "error_code", "")
            kind = f"{type(error).__name__} {code}"
            if kind in self._permanent and self._runs.answers():
                return
            if self._wait_until_reachable(error):
                failures = 0
                continue
            failures += 1
            if code in REFUSALS or isinstance(error, ImportError) or failures == ATTEMPTS:
                self._permanent.add(kind)
                self._warn("MLflow refused an update. It and others like it are skipped until the next run.", error)
                return
            time.sleep(RETRY_SECONDS)

    def _storage_was_away(self, since: float) -> bool:
        """Wait for storage, and return whether it has been away. MLflow's artifacts are often on the same server."""
        with contextlib.suppress(HbfError):
            self._store.size(LOCK)
        return outages.any_since(since)

    def _warn_of_storage(self, error: Exception) -> None:
        if "storage" not in self._permanent:
            self._permanent.add("storage")
            with self._changed:
                self._warnings.append(f"Some files are not copied to MLflow: {error}")

    def _wait_until_reachable(self, cause: Exception) -> bool:
        """Read the runs again, as a request that timed out may have gone through. Return whether that had to wait."""
        waited = False
        while True:
            try:
                self._runs = StudyRuns(*self._place)
            except Exception:
                if not waited:
                    self._warn("MLflow did not take an update; work goes on.", cause)
                waited = True
                time.sleep(RETRY_SECONDS)
            else:
                return waited
