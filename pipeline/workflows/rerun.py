"""Why work that an earlier run finished will run again."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import PurePath
from typing import Any

from pipeline.common.text import counted, listed, show
from pipeline.jobs.specs import Job, ShardJob
from pipeline.schedule.preview import Preview
from pipeline.storage.folder import Folder, interpreting
from pipeline.storage.manifest import Entry
from pipeline.storage.records import Record
from pipeline.storage.stored import StoredStudy
from pipeline.study.document import Document
from pipeline.study.plugin_imports import imports_digest
from pipeline.study.references import references
from pipeline.study.schema import LEARNING_RATE, Study
from pipeline.workflows.left_out import left_out_note

_DERIVED = ("parent", "model", "started", "own_draws", "ranking")
"""The fields of a job that follow from other jobs and settings."""
_STUDY_KEYS = {"samples": "data.test", "calibration": "data.calibration"}
"""What a study file calls the fields of a test."""


def why_again(study: Study, planned: Preview, folder: Folder) -> list[str]:
    """Return a sentence for each cause, and one that says how to get back the results that are left out."""
    earlier = folder.manifest()
    if earlier is None:
        return []
    present = StoredStudy(**study.document())
    keys = {_place(entry): entry.key for entry in earlier.entries}
    entries = {entry.key: entry for entry in planned.entries}
    causes: dict[str, str] = {}
    with interpreting(folder):
        for job in planned.missing:
            if isinstance(job, ShardJob):
                continue
            entry = entries[job.key]
            old = folder.record(job.key) or folder.record(keys.get(_place(entry), job.key))
            if old and old.status != "failed" and old.key not in planned.reused:
                search_edited = _searched(earlier.study, entry) != _searched(present, entry)
                forced = job.key in planned.forced
                causes[job.key] = "--force asks for it" if forced else _cause(old, job, entry, causes, search_edited)
        note = left_out_note(earlier, planned.entries, present, folder)
    counts = Counter(causes.values()).items()
    sentences = [f"{counted(count, 'finished job')} will run again: {cause}." for cause, count in counts]
    return sentences + ([note] if note else [])


def _place(entry: Entry) -> tuple[str, str, int | None]:
    """A name has its repeat only while the study has several."""
    return entry.kind, re.sub(r" repeat \d+", "", entry.name), entry.repeat


def _searched(study: StoredStudy, entry: Entry) -> tuple[object, ...]:
    """Return the search of an entry's stage, and the conditions in which it ranks trials."""
    return study.search_in(entry.stage, entry.variant), study.evaluate


def _cause(old: Record, job: Job, entry: Entry, causes: dict[str, str], search_edited: bool) -> str:
    """Return why `job` takes the place of `old`. `causes` has those of the jobs before it, by key."""
    new = job.new_record()
    if source := causes.get(new.job.parent or new.job.model or ""):
        return source
    data = new.job.as_written()
    edited = [_file_of(name) for name, text in new.sources.items() if text not in old.sources.values()]
    found = [f"{name} was edited" for name in edited if old.sources]
    found += _changed_settings(old.job.as_written(), data, entry)
    if imports_digest(data) != old.inputs.imports:
        found.append("a module that a plug-in imports was edited")
    if found:
        return listed(found)
    if (old.job.parent, old.job.model) != (new.job.parent, new.job.model) or (old.key == job.key and old.format > 2):
        return "the weights that they read have changed"
    outside = [holder[index] for holder, index, _ in references(data) if holder[index] not in new.sources]
    if old.key != job.key and entry.tuned and (search_edited or not outside):
        return "their search has changed"
    if old.key != job.key and outside:
        return f"the content of {' or '.join(dict.fromkeys(outside))} has changed"
    return "this release computes them in another way"


def _file_of(source: str) -> str:
    """Return the file's name in a key of `Record.sources`: `net.py` of `/a/net.py:Net`, `b.py` of `net.py:Net/b.py`."""
    return PurePath(source).name.partition(":")[0]


def _changed_settings(old: dict[str, Any], new: dict[str, Any], entry: Entry) -> Iterator[str]:
    """Yield each setting that both jobs have and that differs, but for those that a search chooses."""
    before, after = (Document("", job | job.get("setup", {}) | job.get("condition", {})).values() for job in (old, new))
    for key, (_, value, _) in after.items():
        section = key.partition(".")[0]
        if section in (*_DERIVED, "setup", "condition") or entry.tuned.keys() & {key, section} or key not in before:
            continue
        if key == LEARNING_RATE and entry.tunes_rate and before[key].value != value:
            yield f"{key} is chosen anew"
        elif before[key].value != value:
            yield f"{_STUDY_KEYS.get(key, key)} is {show(value)} instead of {show(before[key].value)}"
