"""This module lets only one run at a time use a folder.

Where the kernel cannot hold a lock, as in S3, the run holds a lease: a file with its name, which it keeps rewriting.
Another run may take a lease that has stopped changing. Each write of it is conditional on the content that the writer
last saw, so only one of two rivals succeeds, and a holder that was only slow cannot take it back.
"""

import contextlib
import fcntl
import tempfile
import threading
import time
import uuid
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import filelock

from hbf.errors import HbfError, InputError
from pipeline.storage.errors import StorageError
from pipeline.storage.outage import outages
from pipeline.storage.store import LOCK, Store, holder_in

BEAT_SECONDS = 2.0
"""The holder of a lease rewrites it at this interval."""
MISSED_BEATS = 5
"""A lease that stays the same for this many beats has run out."""
FREE = b""
"""A lease that its holder has let go has this content."""
FILE_LOCK_SECONDS = 0.5
"""A run waits this long for the kernel's lock, which is enough for `hbf status` to let go of it."""


@contextlib.contextmanager
def hold(store: Store) -> Iterator[Store]:
    """Hold the folder, or raise if another run does. A killed run leaves nothing to clean up.

    Write through the store that this yields. It raises TakenOverError if the hold is lost.
    """
    with contextlib.ExitStack() as stack:
        try:
            held = stack.enter_context(_file_lock(store) if _has_flock(store) else _lease(store))
        except (OSError, HbfError) as error:
            raise InputError(f"cannot use {store.uri} for output: {error}") from error
        if held is None:
            raise InputError(f"another run is using {store.uri}; wait for it, stop it, or choose another --out")
        yield held


def is_held(store: Store) -> bool:
    """Return whether a run is using the folder now."""
    try:
        if not _has_flock(store):
            return _is_renewed(store, store.read(LOCK))
        with _file_lock(store) as held:
            return held is None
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
def _file_lock(store: Store) -> Iterator[Store | None]:
    """Hold the kernel's lock and yield the store, or yield None if another process has the lock."""
    lock = filelock.FileLock(store.path(LOCK))
    with contextlib.suppress(filelock.Timeout):
        lock.acquire(timeout=FILE_LOCK_SECONDS)
    try:
        yield store if lock.is_locked else None
    finally:
        lock.release()


def _is_renewed(store: Store, lease: bytes | None) -> bool:
    """Watch whether `lease` gives way to a newer one, which needs no agreement between clocks."""
    if not lease:
        return False
    for _ in range(MISSED_BEATS):
        time.sleep(BEAT_SECONDS)
        latest = store.read(LOCK)
        if latest != lease:
            return bool(latest)
    return False


@contextlib.contextmanager
def _lease(store: Store) -> Iterator[Store | None]:
    """Hold and renew the lease and yield a store that checks it, or yield None if another run has the lease."""
    holder = uuid.uuid4().hex
    if not _take(store, holder):
        yield None
        return
    released = threading.Event()

    def beat() -> None:
        while not released.wait(BEAT_SECONDS):
            _rewrite_own(store, holder, f"{holder} {time.time()}".encode())

    thread = threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        yield replace(store, holder=holder)
    finally:
        released.set()
        thread.join()
        _rewrite_own(store, holder, FREE)


def _take(store: Store, holder: str) -> bool:
    """Take the lease if it is free or has run out, and return whether that succeeded."""
    lease = store.read(LOCK)
    if _is_renewed(store, lease):
        return False
    latest = store.read(LOCK)
    if not latest:  # its holder may have let go meanwhile
        lease = latest
    store.swap(LOCK, lease, holder.encode())
    time.sleep(BEAT_SECONDS / 2)  # where writes have no conditions, the later of two that start together wins
    return holder_in(store.read(LOCK)) == holder


def _rewrite_own(store: Store, holder: str, content: bytes) -> None:
    """Replace the lease if it is still `holder`'s. If storage is away, the next beat tries again."""
    with contextlib.suppress(StorageError), outages.without_waiting():
        lease = store.read(LOCK)
        if holder_in(lease) == holder:
            store.swap(LOCK, lease, content)
