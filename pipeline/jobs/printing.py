"""Keeping what a plug-in prints, since a worker has no terminal."""

import contextlib
import io
from collections.abc import Iterator

from pipeline.storage.records import PRINTED, Record
from pipeline.storage.store import Store

MAX_CHARACTERS = 100_000


class _Start(io.StringIO):
    """Keeps the first `MAX_CHARACTERS` that are written to it."""

    def write(self, text: str) -> int:
        super().write(text[: max(0, MAX_CHARACTERS - self.tell())])
        return len(text)


def keeping_prints(steps: Iterator[Record], out: Store) -> Iterator[Record]:
    """Yield the steps of a job, and after each one that printed, store all that the job has printed so far."""
    printed = _Start()
    stored = 0
    while True:
        with contextlib.redirect_stdout(printed):
            record = next(steps, None)
        if record is None:
            return
        if printed.tell() > stored:
            stored = printed.tell()
            out.write(f"{PRINTED}/{record.key}.txt", printed.getvalue().encode(errors="backslashreplace"))
            record.printed = True
        yield record
