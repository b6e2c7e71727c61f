"""This module reads and writes files on a file system, by their absolute paths."""

import contextlib
import errno
import os
import stat
import uuid
from pathlib import Path

_PASSING_ERRORS = (errno.EIO, errno.ESTALE, errno.ETIMEDOUT, errno.ENOTCONN, errno.EHOSTDOWN, errno.EHOSTUNREACH)
"""A network file system gives these errors while its server is away."""


class Disk:
    """This does the requests of a `Store` on a file system. Each raises OSError if it fails."""

    def may_pass(self, error: OSError) -> bool:
        """Return whether the same request may succeed later."""
        return error.errno in _PASSING_ERRORS

    def read(self, path: str) -> bytes | None:
        """Return a file's content, or None if there is no such file."""
        try:
            if not stat.S_ISREG(Path(path).stat().st_mode):  # a pipe or a device may never end
                raise OSError("it is not a regular file")
            return Path(path).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, path: str, content: bytes) -> None:
        """Replace a file whole or not at all. A link is replaced, and not followed."""
        target = Path(path)
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = target.with_name(f".{uuid.uuid4().hex}.partial")
        try:
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)

    def swap(self, path: str, expected: bytes | None, content: bytes) -> None:
        """Replace a file if it holds `expected`. Another writer can come between the read and the write."""
        if self.read(path) == expected:
            self.write(path, content)

    def size(self, path: str) -> int | None:
        """Return a file's size in bytes, or None if there is no such file."""
        try:
            status = Path(path).stat()
        except (FileNotFoundError, NotADirectoryError):
            return None
        return status.st_size if stat.S_ISREG(status.st_mode) else None

    def names(self, path: str) -> list[str]:
        """Return the names in a folder, which need not exist."""
        try:
            return [child.name for child in Path(path).iterdir()]
        except FileNotFoundError:
            return []

    def delete(self, path: str) -> None:
        """Remove a file if it is there."""
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            Path(path).unlink()
