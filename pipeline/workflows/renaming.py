"""A study that was only renamed takes over the results of its earlier name, although its folder is new."""

import contextlib

from hbf.errors import HbfError
from pipeline.storage.folder import Folder
from pipeline.storage.store import Store
from pipeline.storage.stored import StoredStudy
from pipeline.storage.workspace import RUNS, shared_folder
from pipeline.study.schema import Study

LABELS = ("name", "description", "experiment", "resources", "focus")
"""The sections that change no result."""


def earlier_folder(study: Study, out: Store) -> Folder | None:
    """Return the folder in runs/ of the same study under another name, if `out` is a new folder beside it."""
    runs = Store.at(RUNS)
    if shared_folder(out) != runs or out.names():
        return None
    for name in runs.names():
        folder = Folder(runs / name)
        with contextlib.suppress(HbfError):  # a folder of a later release, or of another user
            manifest = folder.manifest()
            if manifest and manifest.study.name != study.name and _same_study(manifest.study, study):
                return folder
    return None


def _same_study(stored: StoredStudy, study: Study) -> bool:
    """Compare with all that `stored` says, since an earlier release knew fewer keys. The jobs' keys decide the rest."""
    return _agrees(stored.as_written(), study.model_dump(mode="json", by_alias=True), skipped=LABELS)


def _agrees(stored: object, now: object, skipped: tuple[str, ...] = ()) -> bool:
    if isinstance(stored, dict) and isinstance(now, dict):
        return all(key in now and _agrees(value, now[key]) for key, value in stored.items() if key not in skipped)
    if isinstance(stored, list) and isinstance(now, list):
        return len(stored) == len(now) and all(map(_agrees, stored, now))
    return stored == now


def copy_work(source: Folder, target: Folder) -> None:
    """Copy the journals, checkpoints, outputs and records. The records go last, as they vouch for the outputs."""
    journals = [f"searches/{search}" for search in (source.store / "searches").names()]
    for part in (*journals, "checkpoints", "models", "rates", "records"):
        for name in (source.store / part).names():
            if (content := source.store.read(f"{part}/{name}")) is not None:
                target.store.write(f"{part}/{name}", content)
