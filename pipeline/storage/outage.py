"""Waiting for storage that does not answer.

A command gives up within seconds, since the cause is mostly a wrong address. Once a run has reached its folder, all of
its threads and workers wait for minutes.
"""

import contextlib
import itertools
import math
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TypeVar

from hbf.errors import InputError
from pipeline.common.text import duration
from pipeline.storage.errors import OutageError

Result = TypeVar("Result")

WAIT_VARIABLE = "HBF_STORAGE_WAIT_SECONDS"
WAIT_SECONDS = 600
QUICK_ATTEMPTS = 3
"""Every request gets these, since S3 fails one now and then. Only after them is it an outage."""
QUICK_RETRY_SECONDS = 0.2
RETRY_SECONDS = 2.0

_only_once = ContextVar("only_once", default=False)


class Outages:
    """Repeats the requests of this process that storage does not answer."""

    def __init__(self) -> None:
        self._patience = 0.0
        self._tell: Callable[[str], None] | None = None
        self._lock = threading.Lock()
        self._waiting = 0
        """The requests that wait now. An outage is told of when the first begins to, and when the last is through."""
        self._last_failure = -math.inf

    def wait_out(self, seconds: float, tell: Callable[[str], None] | None = None) -> None:
        """From now on, repeat each request for that long. `tell` is given a sentence as an outage begins and ends."""
        self._patience = seconds
        self._tell = tell

    @contextlib.contextmanager
    def waited_out(self, seconds: float, tell: Callable[[str], None]) -> Iterator[None]:
        """Do as `wait_out` does, within a block."""
        self.wait_out(seconds, tell)
        try:
            yield
        finally:
            self.wait_out(0)

    @contextlib.contextmanager
    def without_waiting(self) -> Iterator[None]:
        """Try each request of this thread only once."""
        token = _only_once.set(True)
        try:
            yield
        finally:
            _only_once.reset(token)

    def any_since(self, moment: float) -> bool:
        """Return whether storage has failed to answer since a value of `time.monotonic`."""
        return self._waiting > 0 or self._last_failure >= moment

    def repeat(self, request: Callable[[], Result]) -> Result:
        """Return the answer to `request`, which must be safe to repeat."""
        for attempt in itertools.count(1):
            try:
                return request()
            except OutageError as error:
                self._last_failure = time.monotonic()
                if _only_once.get() or (attempt == QUICK_ATTEMPTS and not self._patience):
                    raise
                if attempt == QUICK_ATTEMPTS:
                    cause = error
                    break
            time.sleep(QUICK_RETRY_SECONDS)
        return self._wait_for(request, cause)

    def _wait_for(self, request: Callable[[], Result], cause: OutageError) -> Result:
        start = time.monotonic()
        limit = duration(self._patience)
        answered = False
        self._count(+1, f"Storage does not answer, so the run waits for it, for up to {limit} ({cause}).")
        try:
            while time.monotonic() - start < self._patience:
                time.sleep(RETRY_SECONDS)
                try:
                    result = request()
                except OutageError as error:
                    cause = error
                else:
                    answered = True
                    return result
        finally:
            self._last_failure = time.monotonic()
            self._count(-1, "Storage is back, and the run goes on." if answered else None)
        raise OutageError(
            f"storage has not answered for {limit} ({cause}). Nothing is lost: run the same command once it is back."
        ) from cause

    def _count(self, change: int, news: str | None) -> None:
        with self._lock:
            was_out = self._waiting > 0
            self._waiting += change
            if news and self._tell and was_out != (self._waiting > 0):
                self._tell(news)


outages = Outages()


def chosen_patience() -> float:
    """Return the seconds for which a run waits for storage."""
    text = os.environ.get(WAIT_VARIABLE, str(WAIT_SECONDS))
    if not text.isdecimal():
        raise InputError(f"{WAIT_VARIABLE} must be a whole number of seconds, not '{text}'")
    return float(text)
