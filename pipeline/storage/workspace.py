"""This module decides where outputs, shards and the MLflow database go when the user does not say."""

import contextlib
from dataclasses import dataclass
from pathlib import Path

from hbf.errors import InputError
from pipeline.common.defaults import in_ray_job
from pipeline.storage.errors import StorageError
from pipeline.storage.store import Store

RUNS = "runs"
SHARDS = "_shards"
_SIGNS_OF_A_STUDY = {"records", "manifest.spare", "outputs.json"}
_OUTPUT_FILES = {"manifest.json", "results.csv", "results.parquet", "report.html", "findings.md", "optuna.db"}


class FoundDatabase(str):
    """This is the tracking URI of an mlflow.db that the user did not name. It may have come from anyone."""


def sqlite_uri(folder: Store) -> FoundDatabase:
    """Return the tracking URI of the database in a local folder."""
    return FoundDatabase(f"sqlite:///{folder.path('mlflow.db')}")


def shared_folder(out: Store) -> Store:
    """Return the folder of shards and tracking: `./runs` for studies directly in it, else the study's own."""
    runs = Store.at(RUNS)
    return runs if out.local and Path(out.uri).parent == Path(runs.uri) else out


@dataclass(frozen=True)
class Workspace:
    """A workspace is the places that a run writes to."""

    out: Store
    shards: Store
    tracking_uri: str

    @classmethod
    def choose(cls, slug: str, out: str | None, shards: str | None, tracking_uri: str | None) -> "Workspace":
        """Return the places that the user gave, with defaults for the rest. `slug` names the study's folder."""
        if in_ray_job():
            check_lasting(out, tracking_uri)
        folder = Store.at(out or f"{RUNS}/{slug}")
        with contextlib.suppress(StorageError):  # whoever uses the folder says what is wrong with it
            check_own(folder)
        shared = shared_folder(folder)
        shard_store = Store.at(shards) if shards else shared / SHARDS
        if not tracking_uri:
            database_folder = shared if shared.local else Store.at(RUNS)  # SQLite cannot work in S3
            tracking_uri = sqlite_uri(database_folder)
        return cls(folder, shard_store, tracking_uri)


def check_own(out: Store) -> None:
    """Raise if a study or a report in `out` would replace a file that no study made."""
    names = set(out.names())
    if not names & _SIGNS_OF_A_STUDY and (foreign := sorted(names & _OUTPUT_FILES)):
        raise InputError(f"{out.uri}/{foreign[0]} is not from a study, and would be replaced; choose another --out")


def check_lasting(out: str | None, tracking_uri: str | None) -> None:
    """Raise if a Ray job would write into its working directory, which is deleted with it."""
    if not out or not out.startswith(("/", "s3://")):
        raise InputError("a Ray job runs in a temporary folder; give --out an absolute shared path or an s3:// URI")
    if out.startswith("s3://") and not tracking_uri:
        raise InputError("with --out on S3, a Ray job has nowhere to keep MLflow's database; give --tracking-uri")
