"""This module waits for storage that does not answer.

A command gives up within seconds, since the cause is mostly a wrong address. Once a run has reached its folder, all of
its threads and workers wait for minutes.
"""

import contextlib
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

ReplyT = TypeVar("ReplyT")

WAIT_VARIABLE = "HBF_STORAGE_WAIT_SECONDS"
WAIT_SECONDS = 600
"""A run waits this long for storage, unless the environment variable says otherwise."""
QUICK_ATTEMPTS = 3
"""Every request gets this many attempts, since S3 fails one now and then. Only after them is it an outage."""
QUICK_RETRY_SECONDS = 0.2
RETRY_SECONDS = 2.0

_only_once = ContextVar("only_once", default=False)


class Outages:
    """This repeats the requests of this process that storage does not answer."""

    def __init__(self) -> None:
        self._patience = 0.0
        self._tell: Callable[[str], None] | None = None
        self._lock = threading.Lock()
        self._waiting = 0
        """This many requests wait now. An outage begins with the first of them, and ends with the last."""
        self._last_failure = -math.inf

    def wait_out(self, seconds: float, tell: Callable[[str], None] | None = None) -> None:
        """From now on, repeat each request for that long. `tell` is given a sentence as an outage begins and ends."""
        self._patience = seconds
        self._tell = tell

    @contextlib.contextmanager
    def waited_out(self, seconds: float, tell: Callable[[str], None]) -> Iterator[None]:
        """Repeat each request for that long within a block, as `wait_out` does, and stop waiting after it."""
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

    def repeat(self, request: Callable[[], ReplyT]) -> ReplyT:
        """Return the answer to `request`, which must be safe to repeat."""
        try:
            return self._try_quickly(request)
        except OutageError as error:
            if _only_once.get() or not self._patience:
                raise
            cause = error
        return self._wait_for(request, cause)

    def _try_quickly(self, request: Callable[[], ReplyT]) -> ReplyT:
        """Give a request its quick attempts, and raise the error of the last if all of them fail."""
        attempts_left = 1 if _only_once.get() else QUICK_ATTEMPTS
        while True:
            try:
                return request()
            except OutageError:
                self._last_failure = time.monotonic()
                attempts_left -= 1
                if attempts_left == 0:
                    raise
            time.sleep(QUICK_RETRY_SECONDS)

    def _wait_for(self, request: Callable[[], ReplyT], cause: OutageError) -> ReplyT:
        """Repeat a request that has failed with `cause`, until storage answers or the patience runs out."""
        start = time.monotonic()
        limit = duration(self._patience)
        answered = False
        self._count_waiting(+1, f"Storage does not answer, so the run waits for it, for up to {limit} ({cause}).")
        try:
            while time.monotonic() - start < self._patience:
                time.sleep(RETRY_SECONDS)
                try:
                    reply = request()
                except OutageError as error:
                    cause = error
                else:
                    answered = True
                    return reply
        finally:
            self._last_failure = time.monotonic()
            self._count_waiting(-1, "Storage is back, and the run goes on." if answered else None)
        raise OutageError(
            f"storage has not answered for {limit} ({cause}). Nothing is lost: run the same command once it is back."
        ) from cause

    def _count_waiting(self, change: int, news: str | None) -> None:
        """Change the count of waiting requests, and tell the `news` if an outage begins or ends with that."""
        with self._lock:
            was_out = self._waiting > 0
            self._waiting += change
            is_out = self._waiting > 0
            if news and self._tell and was_out != is_out:
                self._tell(news)


outages = Outages()


def chosen_patience() -> float:
    """Return the seconds for which a run waits for storage."""
    text = os.environ.get(WAIT_VARIABLE, str(WAIT_SECONDS))
    if not text.isdecimal():
        raise InputError(f"{WAIT_VARIABLE} must be a whole number of seconds, not '{text}'")
    return float(text)
