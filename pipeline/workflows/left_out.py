"""Telling the user of finished results that an edited study no longer includes."""

import json
import shlex
from collections.abc import Iterator
from typing import Any

from pipeline.common.text import counted
from pipeline.storage.folder import Folder
from pipeline.storage.manifest import Entry, Manifest
from pipeline.storage.stored import StoredStudy
from pipeline.study.setup import Setup
from pipeline.workflows.renaming import LABELS

MAX_FLAG_CHARACTERS = 200


def left_out_note(earlier: Manifest | None, entries: list[Entry], study: StoredStudy, folder: Folder) -> str | None:
    """Return how many tests of the `earlier` run are not among the `entries` of `study`, and how to get them back."""
    if earlier is None:
        return None
    dropped = {entry.key for entry in earlier.entries if entry.kind == "score"} - {entry.key for entry in entries}
    finished = sum(record is not None and record.status == "complete" for record in map(folder.record, dropped))
    changes = dict(_changes_back(earlier.study.as_written(), study.as_written()))
    if not (finished and changes):
        return None
    flags = " ".join(f"--set {shlex.quote(f'{key}={json.dumps(value)}')}" for key, value in changes.items())
    if len(flags) > MAX_FLAG_CHARACTERS:
        flags = f"its earlier {', '.join(changes)}"
    results = counted(finished, "finished result")
    return f"The study has changed, which leaves out {results}. Nothing is lost: run it with {flags} to get them back."


def _changes_back(earlier: dict[str, Any], present: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield the keys that differ, with their earlier values. A section whose keys differ is given whole."""
    for section, old in earlier.items():
        new = present.get(section)
        if section in (*LABELS, "profiles") or new == old:
            continue
        if section in Setup.model_fields and new and old.keys() == new.keys():
            yield from ((f"{section}.{key}", value) for key, value in old.items() if new[key] != value)
        else:
            yield section, old
