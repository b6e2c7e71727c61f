"""This module reads and writes objects in S3, by their `s3://bucket/key` URIs."""

import contextlib
import os
from collections.abc import Iterator
from http import HTTPStatus
from typing import Any

from botocore import UNSIGNED, exceptions
from botocore.config import Config
from botocore.session import get_session

from hbf.errors import InputError

DEFAULT_REGION = "us-east-1"
CONNECT_SECONDS = 5
SILENCE_SECONDS = 15
"""An open connection may stay silent for this long. A large file may take longer than this in all."""

_NO_ANSWER = (
    exceptions.ConnectionError,
    exceptions.HTTPClientError,
    exceptions.IncompleteReadError,
    exceptions.CredentialRetrievalError,
)
_TRY_LATER = (
    HTTPStatus.REQUEST_TIMEOUT,
    HTTPStatus.TOO_MANY_REQUESTS,
    HTTPStatus.INTERNAL_SERVER_ERROR,
    HTTPStatus.BAD_GATEWAY,
    HTTPStatus.SERVICE_UNAVAILABLE,
    HTTPStatus.GATEWAY_TIMEOUT,
)
_NOT_UNDERSTOOD = (HTTPStatus.BAD_REQUEST, HTTPStatus.NOT_IMPLEMENTED)


class _UnmetConditionError(OSError):
    """Another writer came first."""


class _UnsupportedError(OSError):
    """The server lacks a feature of S3, or takes a request for malformed."""


class S3:
    """This does the requests of a `Store` in S3. Each is sent once, and raises OSError if it fails."""

    def __init__(self) -> None:
        """Take the endpoint, the region and the credentials from the `AWS_*` variables and the AWS config."""
        try:
            session = get_session()
            region = os.environ.get("AWS_REGION") or session.get_config_variable("region") or DEFAULT_REGION
            config = Config(
                connect_timeout=CONNECT_SECONDS,
                read_timeout=SILENCE_SECONDS,
                retries={"total_max_attempts": 1},
                signature_version=None if session.get_credentials() else UNSIGNED,  # a public bucket needs none
                # Many servers other than Amazon's refuse the newer checksums.
                request_checksum_calculation="when_required",
                response_checksum_validation="when_required",
            )
            self.client = session.create_client("s3", region, config=config)
        except (exceptions.BotoCoreError, ValueError) as error:
            raise InputError(f"cannot read the AWS configuration: {error}") from error

    def may_pass(self, error: OSError) -> bool:
        """Return whether the same request may succeed later."""
        return isinstance(error, ConnectionError)

    def read(self, uri: str) -> bytes | None:
        """Return an object's content, or None if there is no such object."""
        return self._read_with_tag(uri)[0]

    def _read_with_tag(self, uri: str) -> tuple[bytes | None, str | None]:
        with contextlib.suppress(FileNotFoundError), _as_os_errors():
            answer = self.client.get_object(**_address(uri))
            return answer["Body"].read(), answer["ETag"]
        return None, None

    def write(self, uri: str, content: bytes, **condition: str) -> None:
        """Replace an object, which appears only when it is whole."""
        with _as_os_errors():
            self.client.put_object(**_address(uri), Body=content, **condition)

    def swap(self, uri: str, expected: bytes | None, content: bytes) -> None:
        """Replace an object if it holds `expected`. The server refuses the write if another has come in between."""
        found, tag = self._read_with_tag(uri)
        if found != expected:
            return
        # Ceph matches a tag only without its quotes, and a strict server only with them.
        conditions = [{"IfMatch": tag.strip('"')}, {"IfMatch": tag}] if tag else [{"IfNoneMatch": "*"}]
        is_understood = False
        for condition in conditions:
            try:
                self.write(uri, content, **condition)
                return
            except (_UnmetConditionError, FileNotFoundError):
                is_understood = True
            except _UnsupportedError:
                continue
        if not is_understood:
            self.write(uri, content)

    def size(self, uri: str) -> int | None:
        """Return an object's size in bytes, or None if there is no such object."""
        with contextlib.suppress(FileNotFoundError), _as_os_errors():
            return self.client.head_object(**_address(uri))["ContentLength"]
        return None

    def names(self, uri: str) -> list[str]:
        """Return the names of the objects and folders directly below `uri`, which ends with a slash."""
        bucket, prefix = _address(uri).values()
        keys = []
        with _as_os_errors():
            pages = self.client.get_paginator("list_objects_v2").paginate(Bucket=bucket, Prefix=prefix, Delimiter="/")
            for page in pages:
                keys += [item["Key"] for item in page.get("Contents", [])]
                keys += [item["Prefix"] for item in page.get("CommonPrefixes", [])]
        return [key.removeprefix(prefix).rstrip("/") for key in keys]

    def delete(self, uri: str) -> None:
        """Remove an object if it is there."""
        with contextlib.suppress(FileNotFoundError), _as_os_errors():
            self.client.delete_object(**_address(uri))


def _address(uri: str) -> dict[str, str]:
    bucket, _, key = uri.removeprefix("s3://").partition("/")
    return {"Bucket": bucket, "Key": key}


@contextlib.contextmanager
def _as_os_errors() -> Iterator[None]:
    """Turn botocore's errors into OSErrors. One that may pass becomes a ConnectionError."""
    try:
        yield
    except exceptions.ClientError as error:
        kind = _kind_of(error.response)
        raise kind(str(error)) from error
    except _NO_ANSWER as error:
        raise ConnectionError(str(error)) from error
    except exceptions.BotoCoreError as error:
        raise OSError(str(error)) from error


def _kind_of(answer: dict[str, Any]) -> type[OSError]:
    """Return the kind of error that a server's refusal stands for."""
    status = answer.get("ResponseMetadata", {}).get("HTTPStatusCode")
    code = answer.get("Error", {}).get("Code")
    if status in _TRY_LATER or code == "RequestTimeout":
        return ConnectionError
    if status == HTTPStatus.NOT_FOUND and code != "NoSuchBucket":
        return FileNotFoundError
    if status in (HTTPStatus.PRECONDITION_FAILED, HTTPStatus.CONFLICT):
        return _UnmetConditionError
    return _UnsupportedError if status in _NOT_UNDERSTOOD else OSError
