"""This module knows the layout of a study's output folder."""

import contextlib
import traceback
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from hbf.errors import HbfError, InputError
from pipeline.storage.errors import OutsideError
from pipeline.storage.manifest import Manifest
from pipeline.storage.records import Record
from pipeline.storage.store import Store

ContentT = TypeVar("ContentT", bound=BaseModel)

CHECKPOINT_FILES = 2
"""A training writes this many checkpoints in turn, so a damaged one costs one epoch."""
COPY_SUFFIXES = ("json", "spare")
"""Each JSON file has a copy with each suffix. They are read in this order and written in the reverse."""


def model_name(key: str) -> str:
    """Return the path of a training's model file."""
    return f"models/{key}.pt"


def rates_name(key: str) -> str:
    """Return the path of a test's per-sample rates."""
    return f"rates/{key}.parquet"


def checkpoint_name(key: str, epoch: int) -> str:
    """Return the path of a training's checkpoint after `epoch`."""
    return f"checkpoints/{key}-{epoch % CHECKPOINT_FILES}.pt"


class Folder:
    """A folder reads and writes the JSON files of a study. Each has a spare copy that stands in if it is damaged."""

    keeps_writes = True
    """This is False in a preview of a run, which changes nothing."""

    def __init__(self, store: Store) -> None:
        self.store = store

    def read(self, name: str, kind: type[ContentT]) -> ContentT | None:
        """Return the file `name`.json, or None if it is missing or both copies are damaged."""
        path = f"{self.store.uri}/{name}.json"
        bad_name = None
        for suffix in COPY_SUFFIXES:
            content = self.store.read(f"{name}.{suffix}")
            if content is None:
                break
            try:
                return kind.model_validate_json(content)
            except ValidationError as error:
                for problem in error.errors():
                    if problem["loc"] == ("format",):
                        raise InputError(f"{path} has format {problem['input']}; upgrade hbf-studies") from error
                    if problem["type"] == "string_pattern_mismatch":
                        bad_name = f"{problem['loc'][-1]} {problem['input']!r:.100}"
        if bad_name:
            raise OutsideError(f"{path} has the {bad_name}, which is no name within a study's folder. Delete the file.")
        return None

    def write(self, name: str, value: BaseModel) -> None:
        """Write `name`.json and its spare."""
        content = value.model_dump_json().encode()
        for suffix in reversed(COPY_SUFFIXES):
            self.store.write(f"{name}.{suffix}", content)

    def record(self, key: str) -> Record | None:
        """Return a job's record. One that lacks a part, or whose output is missing or cut short, does not count."""
        record = self.read(f"records/{key}", Record)
        if record is None or record.key != key or not record.is_whole:
            return None
        if record.output and self.store.size(record.output) != record.output_bytes:
            return None
        return record

    def save(self, record: Record) -> None:
        """Store a final record, and drop the checkpoints that it makes useless."""
        self.write(f"records/{record.key}", record)
        if record.history and record.status != "failed":
            self._delete_checkpoints(record.key)

    def has_checkpoint(self, key: str) -> bool:
        """Return whether a training was begun, and can go on."""
        return any(self.store.size(checkpoint_name(key, epoch)) for epoch in range(CHECKPOINT_FILES))

    def keep_model(self, key: str, content: bytes) -> None:
        """Store a model from elsewhere where jobs look for the weights of `key`."""
        if self.keeps_writes and self.store.read(model_name(key)) != content:
            self.store.write(model_name(key), content)

    def discard(self, key: str) -> None:
        """Forget a job, so that it runs again from its start. Its output stays until the job replaces it."""
        self._delete_checkpoints(key)
        for suffix in COPY_SUFFIXES:
            self.store.delete(f"records/{key}.{suffix}")

    def _delete_checkpoints(self, key: str) -> None:
        for epoch in range(CHECKPOINT_FILES):
            self.store.delete(checkpoint_name(key, epoch))

    def manifest(self) -> Manifest | None:
        """Return the manifest of the latest run, or None if this is not a study's folder."""
        return self.read("manifest", Manifest)

    def contents(self) -> tuple[Manifest, dict[str, Record]]:
        """Return the manifest of the latest run and the records of its jobs."""
        if (manifest := self.manifest()) is None:
            if self.store.size("manifest.json") is not None:
                raise InputError(f"{self.store.uri}/manifest.json is damaged; running its study again writes a new one")
            raise InputError(f"{self.store.uri} holds no study; it is the folder that 'hbf run' printed")
        return manifest, self.records_of(manifest)

    def records_of(self, manifest: Manifest) -> dict[str, Record]:
        """Return the records of a manifest's jobs, by key."""
        keys = dict.fromkeys(entry.key for entry in manifest.entries)
        records = {}
        for key in keys:
            if record := self.record(key):
                records[key] = record
        if circular := _own_ancestor(records):
            raise InputError(f"{self.store.uri}/records/{circular}.json descends from itself. Delete the file.")
        return records

    def run_ids(self) -> dict[str, str]:
        """Return the MLflow run of each key, or nothing if this is not a study's folder."""
        manifest = self.manifest()
        return manifest.run_ids if manifest else {}


def _own_ancestor(records: Mapping[str, Record]) -> str | None:
    """Return the key of a training whose line of parents comes back to it, and so would never end."""
    for record in records.values():
        line = {record.key}
        while parent := records.get(record.job.parent or ""):
            if parent.key in line:
                return parent.key
            line.add(parent.key)
            record = parent
    return None


@contextlib.contextmanager
def interpreting(*folders: Folder) -> Iterator[None]:
    """Turn any unforeseen error of code that draws conclusions from these folders into an InputError.

    Each file is validated as it is read. But settings and environments are free-form, and files that are each valid
    can contradict one another in more ways than can be listed.
    """
    try:
        yield
    except (HbfError, OSError):
        raise
    except Exception as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        cause = f"{type(error).__name__}: {error!s:.200}, at {Path(frame.filename).name}:{frame.lineno}"
        raise InputError(
            f"cannot make sense of the records in {', '.join(folder.store.uri for folder in folders)} ({cause}). "
            "If they were edited, run the study into a new folder. If not, this is a fault of hbf-studies."
        ) from error
