"""One run at a time in a folder."""

import contextlib
import fcntl
import tempfile
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

import filelock

from hbf.errors import HbfError, InputError
from pipeline.storage.store import Store

LOCK = ".lock"
BEAT_SECONDS = 2.0
MISSED_BEATS = 5


@contextlib.contextmanager
def hold(store: Store) -> Iterator[None]:
    """Hold the folder, or raise if another run does. A killed run leaves nothing to clean up."""
    with contextlib.ExitStack() as stack:
        try:
            taken = stack.enter_context(_file_lock(store) if _has_flock(store) else _lease(store))
        except (OSError, HbfError) as error:
            raise InputError(f"cannot use {store.uri} for output: {error}") from error
        if not taken:
            raise InputError(f"another run is using {store.uri}; wait for it, stop it, or choose another --out")
        yield


def is_held(store: Store) -> bool:
    """Return whether a run is using the folder now."""
    try:
        if not _has_flock(store):
            return _beating(store)
        with _file_lock(store) as taken:
            return not taken
    except OSError:  # a read-only copy
        return False


def _has_flock(store: Store) -> bool:
    """Return whether the kernel can hold the lock. S3 cannot, nor can some mounts of Lustre and NFS."""
    if not store.local:
        return False
    Path(store.uri).mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=store.uri, prefix=".") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


@contextlib.contextmanager
def _file_lock(store: Store) -> Iterator[bool]:
    lock = filelock.FileLock(Path(store.uri, LOCK))
    with contextlib.suppress(filelock.Timeout):
        lock.acquire(timeout=0.5)  # long enough for 'hbf status' to let go
    try:
        yield lock.is_locked
    finally:
        lock.release()


def _beating(store: Store) -> bool:
    """Watch the lease change, which needs no agreement between clocks."""
    first = store.read(LOCK)
    for _ in range(MISSED_BEATS if first else 0):
        time.sleep(BEAT_SECONDS)
        if (now := store.read(LOCK)) != first:
            return now is not None
    return False


@contextlib.contextmanager
def _lease(store: Store) -> Iterator[bool]:
    """Without locks, the holder keeps rewriting a file."""
    owner = uuid.uuid4().hex.encode()
    if not _beating(store):
        store.write(LOCK, owner)
        time.sleep(BEAT_SECONDS / 2)  # of two that start together, the later write wins
    if store.read(LOCK) != owner:
        yield False
        return
    released = threading.Event()

    def beat() -> None:
        while not released.wait(BEAT_SECONDS):
            with contextlib.suppress(HbfError):
                store.write(LOCK, owner + f" {time.time()}".encode())

    thread = threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        yield True
    finally:
        released.set()
        thread.join()
        with contextlib.suppress(OSError):
            store.delete(LOCK)
