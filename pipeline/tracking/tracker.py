"""Keeping MLflow up to date from a thread, so that an outage never holds up training."""

import contextlib
import threading
import time
from collections.abc import Hashable
from dataclasses import dataclass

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

RETRY_SECONDS = 2.0
ATTEMPTS = 3
"""An update that fails this often while MLflow answers other requests will never succeed."""
REFUSALS = ("INVALID_PARAMETER_VALUE", "PERMISSION_DENIED", "UNAUTHENTICATED")
"""Codes of errors that are permanent the first time."""


@dataclass(frozen=True)
class _Begin:
    def write(self, runs: StudyRuns) -> None:
        runs.begin()


@dataclass(frozen=True)
class _JobUpdate:
    entry: Entry
    record: Record

    def write(self, runs: StudyRuns) -> None:
        runs.write(self.entry, self.record)


@dataclass(frozen=True)
class _End:
    ending: Ending

    def write(self, runs: StudyRuns) -> None:
        runs.end(self.ending)


_Update = _Begin | _JobUpdate | _End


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
        self._queue: dict[Hashable, _Update] = {"begin": _Begin()}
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

        A short training beside the study's models gets no run. The report has what it found.
        """
        if not entry.aside:
            self._add((record.key, entry.name), _JobUpdate(entry, record))

    def end(self, ending: Ending) -> None:
        """Queue the closing of the study's run."""
        self._add("end", _End(ending))

    def _add(self, place: Hashable, update: _Update) -> None:
        with self._changed:
            self._queue[place] = update
            self._changed.notify_all()

    def flush(self, patience: float) -> bool:
        """Wait until all is written, or until nothing has been for `patience` seconds. Return which."""
        with self._changed:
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
                place, update = next(iter(self._queue.items()))
            self._deliver(update)
            with self._changed:
                if self._queue[place] is update:
                    del self._queue[place]
                self._changed.notify_all()

    def _deliver(self, update: _Update) -> None:
        failures = 0
        while True:
            start = time.monotonic()
            if (error := self._attempt(update)) is None:
                return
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

    def _attempt(self, update: _Update) -> Exception | None:
        try:
            update.write(self._runs)
        except Exception as error:
            return error
        return None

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
