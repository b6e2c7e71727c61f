"""A store is a folder on a file system or in S3. Its writes are atomic, and no name or link in it leads out of it."""

import functools
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from hbf.errors import InputError
from pipeline.storage.disk import Disk
from pipeline.storage.errors import OutageError, OutsideError, StorageError, TakenOverError
from pipeline.storage.outage import outages

if TYPE_CHECKING:
    from pipeline.storage.s3 import S3

ReplyT = TypeVar("ReplyT")

LOCK = ".lock"
"""This file says which run holds a folder; see `pipeline.storage.lock`."""


@functools.cache
def _s3() -> "S3":
    from pipeline.storage.s3 import S3  # here, because it is slow to import

    return S3()


@dataclass(frozen=True)
class Store:
    """A store has the files below `uri`, an absolute path or `s3://bucket/prefix`.

    The user chose `uri`, but what is in the folder may come from anyone. So every request checks its name.
    """

    uri: str
    holder: str | None = field(default=None, compare=False)
    """This names the run that has the folder's lease, if any. Nothing is written or deleted once another has it."""

    @classmethod
    def at(cls, location: str | Path, base: Path | None = None) -> "Store":
        """Return the store that a user named; a relative path starts from `base` or the working directory."""
        text = str(location)
        if text.startswith("s3://"):
            return cls(text.rstrip("/"))
        if "://" in text:
            raise InputError(f"cannot use {text}: storage is a path or an s3:// URI")
        path = (base or Path()) / Path(text).expanduser()
        return cls(str(path.resolve()))

    @property
    def local(self) -> bool:
        """Return whether the store is on a file system."""
        return not self.uri.startswith("s3://")

    @property
    def _files(self) -> "Disk | S3":
        return Disk() if self.local else _s3()

    def __truediv__(self, name: str) -> "Store":
        return Store(self.path(name))

    def path(self, name: str, *, follow: bool = True) -> str:
        """Return the path or the URI of `name`, or raise OutsideError if it leads out of this folder.

        Without `follow`, the last part of the name may be any link, as the caller will only replace or delete it.
        """
        parts = name.split("/")
        if "\0" in name or any(part in ("", ".", "..") for part in parts):
            raise OutsideError(f"{name!r} is not the name of a file inside {self.uri}")
        followed = parts if follow else parts[:-1]
        for count in range(1, len(followed) + 1):
            prefix = "/".join(followed[:count])
            if self._is_link_out(prefix):
                raise OutsideError(
                    f"{self.uri}/{prefix} is a symbolic link that leads out of its folder, so it is not followed. "
                    "Remove it, or put what it stands for in its place."
                )
        return f"{self.uri}/{name}"

    def _is_link_out(self, name: str) -> bool:
        path = f"{self.uri}/{name}"
        if not (self.local and os.path.islink(path)):  # noqa: PTH114, as pathlib raises for a name that is too long
            return False
        target = Path(os.path.realpath(path))
        folder = os.path.realpath(f"{self.uri}/")
        return not target.is_relative_to(folder)

    def read(self, name: str) -> bytes | None:
        """Return a file's content, or None if there is no such file."""
        return self._ask("read", self.path(name), self._files.read)

    def size(self, name: str) -> int | None:
        """Return a file's size in bytes, or None if there is no such file."""
        return self._ask("read", self.path(name), self._files.size)

    def names(self) -> list[str]:
        """Return the names in this folder, without unfinished writes and without links that lead out of it."""
        found = self._ask("list", f"{self.uri}/", self._files.names)
        visible = [name for name in found if name and not name.startswith(".")]
        return sorted(name for name in visible if not self._is_link_out(name))

    def write(self, name: str, content: bytes) -> None:
        """Replace a file whole or not at all."""
        self._change("write", name, lambda path: self._files.write(path, content))

    def swap(self, name: str, expected: bytes | None, content: bytes) -> None:
        """Replace a file if it holds `expected`, or with None if there is none. Read it to see who came first."""
        self._ask("write", self.path(name), lambda path: self._files.swap(path, expected, content))

    def delete(self, name: str) -> None:
        """Remove a file if it is there."""
        self._change("delete", name, self._files.delete)

    def _change(self, action: str, name: str, request: Callable[[str], None]) -> None:
        """Make a request that changes a file, unless another run has taken the folder's lease."""

        def if_still_held(path: str) -> None:
            # Before each attempt, since an outage is just when a lease runs out.
            if self.holder and holder_in(self._files.read(self.path(LOCK))) != self.holder:
                raise TakenOverError(
                    f"another run took over {self.uri} while this one could not renew its hold, so this one stops"
                )
            request(path)

        self._ask(action, self.path(name, follow=False), if_still_held)

    def _ask(self, action: str, path: str, request: Callable[[str], ReplyT]) -> ReplyT:
        """Make a request for `path`, and repeat it through an outage. `action` is the verb of its error message."""

        def attempt() -> ReplyT:
            try:
                return request(path)
            except StorageError:
                raise
            except OSError as error:
                kind = OutageError if self._files.may_pass(error) else StorageError
                raise kind(f"cannot {action} {path}: {error.strerror or error}") from error

        return outages.repeat(attempt)


def holder_in(lease: bytes | None) -> str:
    """Return the run that a lease names, which is its first word. A free lease is empty or missing."""
    first_word, _, _ = (lease or b"").partition(b" ")
    return first_word.decode(errors="replace")
