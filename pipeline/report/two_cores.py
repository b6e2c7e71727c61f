"""Drawing a report's figures on two cores. They take nearly all of its time, and Matplotlib holds the GIL."""

import contextlib
import os
import pickle
import signal
import sys
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

from pipeline.report.plots import Plot

LEAST_PLOTS = 5
"""With fewer, a second process hardly makes up for its start."""


def files_of(plots: Sequence[Plot]) -> dict[str, bytes]:
    """Return the files of all `plots`. This process draws from the first onward, and a copy of it from the last.

    It never waits for the copy, and draws whatever that has not. So a copy that fails or hangs costs only time.
    """
    files: dict[str, bytes] = {}
    with tempfile.TemporaryDirectory() as scratch, _copy_drawing(plots, Path(scratch)):
        for number, plot in enumerate(plots):
            drawn = Path(scratch, str(number))
            files |= pickle.loads(drawn.read_bytes()) if drawn.exists() else plot.files()
    return files


@contextlib.contextmanager
def _copy_drawing(plots: Sequence[Plot], scratch: Path) -> Iterator[None]:
    """Have a fork of this process put each plot's files into `scratch`, under its number, until the block ends."""
    child = None
    if len(plots) >= LEAST_PLOTS and sys.platform == "linux" and len(os.sched_getaffinity(0)) > 1:
        # Python warns that a fork may hang on the lock of another thread.
        with contextlib.suppress(OSError), warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            child = os.fork()
    if child == 0:
        try:
            for number in reversed(range(len(plots))):
                partial = scratch / "partial"
                partial.write_bytes(pickle.dumps(plots[number].files()))
                partial.rename(scratch / str(number))
        finally:
            os._exit(0)
    try:
        yield
    finally:
        if child:
            with contextlib.suppress(ProcessLookupError, ChildProcessError):  # where SIGCHLD is ignored
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)
