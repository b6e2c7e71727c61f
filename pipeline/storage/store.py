"""A folder on a file system or in S3, with atomic writes."""

import contextlib
import functools
import os
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pyarrow import fs

from hbf.errors import HbfError, InputError


class StorageError(HbfError, OSError):
    """Storage refused a read or a write."""


@functools.cache
def _s3() -> fs.FileSystem:
    # Here, because it is slow to import. It reads the region from AWS_DEFAULT_REGION or from the AWS config.
    from botocore.exceptions import BotoCoreError
    from botocore.session import get_session

    try:
        configured = get_session().get_config_variable("region")
    except BotoCoreError as error:
        raise InputError(f"cannot read the AWS configuration: {error}") from error
    # With a region given, Arrow asks no server for one.
    region = os.environ.get("AWS_REGION") or configured or "us-east-1"
    return fs.S3FileSystem(region=region, endpoint_override=os.environ.get("AWS_ENDPOINT_URL"), connect_timeout=5)


@dataclass(frozen=True)
class Store:
    """Files below `uri`, an absolute path or `s3://bucket/prefix`."""

    uri: str

    @classmethod
    def at(cls, location: str | Path, base: Path | None = None) -> "Store":
        """Return the store that a user named; a relative path starts from `base` or the working directory."""
        text = str(location)
        if text.startswith("s3://"):
            return cls(text.rstrip("/"))
        if "://" in text:
            raise InputError(f"cannot use {text}: storage is a path or an s3:// URI")
        return cls(str(((base or Path()) / Path(text).expanduser()).resolve()))

    @property
    def local(self) -> bool:
        """Whether it is on a file system."""
        return not self.uri.startswith("s3://")

    @property
    def _files(self) -> fs.FileSystem:
        return fs.LocalFileSystem() if self.local else _s3()

    def __truediv__(self, name: str) -> "Store":
        return Store(f"{self.uri}/{name}")

    def _path(self, name: str) -> str:
        return f"{self.uri.removeprefix('s3://')}/{name}"

    @contextlib.contextmanager
    def _explained(self, action: str, name: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StorageError(f"cannot {action} {self.uri}/{name}: {error.strerror or error}") from error

    def read(self, name: str) -> bytes | None:
        """Return a file's content, or None if there is no such file."""
        with (
            self._explained("read", name),
            contextlib.suppress(FileNotFoundError, NotADirectoryError),
            self._files.open_input_stream(self._path(name), compression=None) as file,
        ):
            return file.read()
        return None

    def write(self, name: str, content: bytes) -> None:
        """Replace a file whole or not at all."""
        with self._explained("write", name):
            if self.local:
                _replace(Path(self._path(name)), content)
            else:  # an S3 object appears only when its upload completes
                with self._files.open_output_stream(self._path(name), compression=None) as file:
                    file.write(content)

    def size(self, name: str) -> int | None:
        """Return a file's size in bytes, or None if there is no such file."""
        with self._explained("read", name):
            return self._files.get_file_info(self._path(name)).size

    def names(self) -> list[str]:
        """Return the names in this folder, without unfinished writes."""
        with self._explained("list", ""):
            found = self._files.get_file_info(fs.FileSelector(self._path("").rstrip("/"), allow_not_found=True))
        return sorted(info.base_name for info in found if not info.base_name.startswith("."))

    def delete(self, name: str) -> None:
        """Remove a file if it is there."""
        with self._explained("delete", name), contextlib.suppress(FileNotFoundError):
            self._files.delete_file(self._path(name))


def _replace(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
