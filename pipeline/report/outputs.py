"""Everything that is derived from the records for people to read."""

import re
from collections.abc import Mapping
from typing import Literal, NamedTuple

from pydantic import BaseModel

from pipeline.common.text import digest, file_digest
from pipeline.jobs.environment import versions
from pipeline.report.best import best_study_files
from pipeline.report.page import report_files
from pipeline.report.subject import Subject
from pipeline.results.optuna_export import optuna_database
from pipeline.results.table import result_files, results_table
from pipeline.results.upgrades import outputs_named_in
from pipeline.storage.folder import Folder, interpreting
from pipeline.storage.manifest import Manifest
from pipeline.storage.records import Record

_OWN_NAME = re.compile(r"(figures|tables)/[\w-]+\.\w+|[\w-]+\.\w+|code/[0-9a-f]+(/[\w-]+)+\.py")
"""What the list of outputs may name, so that a changed list cannot have other files deleted."""


class OutputList(BaseModel):
    """`outputs.json`, which tells the files that a report wrote from the user's own."""

    format: Literal[1] = 1
    current: list[str]
    retired: list[str]
    """Written by an earlier report, and deleted since."""
    source: str | None = None
    """The digest of all that the current files were made from."""
    content: str | None = None
    """The digest of those files."""


class Outputs(NamedTuple):
    files: dict[str, bytes]
    """By name."""
    retired: list[str]
    winners: dict[str, str] | None = None
    """What each winning training won, by its key."""


def write_results(folder: Folder, manifest: Manifest, records: Mapping[str, Record]) -> Outputs:
    """Write only the results table, which is quick."""
    with interpreting(folder):
        files = result_files(results_table(manifest, records))
    for name, content in files.items():
        folder.store.write(name, content)
    return Outputs(files, [])


def write_outputs(folder: Folder, manifest: Manifest, records: Mapping[str, Record]) -> Outputs:
    """Write the results, the Optuna history and the report, and delete what an earlier report had besides.

    Files that this code has made of the same records are left as they are, so a run with nothing to do is quick.
    """
    with interpreting(folder):
        subject = Subject.of(manifest, dict(records), folder.store)
        source = _source(manifest, records)
        outputs = _standing_outputs(folder, source) or replace_outputs(folder, _output_files(subject), source)
        return outputs._replace(winners=subject.answer.winners)


def _output_files(subject: Subject) -> dict[str, bytes]:
    manifest, records = subject.manifest, subject.records
    files = result_files(results_table(manifest, records)) | report_files(subject)
    if manifest.study.has_search:
        files["optuna.db"] = optuna_database(manifest, records)
    return files | best_study_files(manifest.study, subject.answer.searches, records.values())


def _source(manifest: Manifest, records: Mapping[str, Record]) -> str:
    """A resumed run lists the same entries in another order."""
    parts = [*(entry.model_dump_json() for entry in manifest.entries), *map(Record.model_dump_json, records.values())]
    study = manifest.model_dump(mode="json", include={"study", "warnings", "planned", "run_ids"})
    return digest([versions(), study, sorted(parts)])


def _content(files: Mapping[str, bytes]) -> str:
    return digest({name: file_digest(content) for name, content in files.items()})


def _standing_outputs(folder: Folder, source: str) -> Outputs | None:
    """Return the files of the earlier report, if it was made from `source` and none of them has changed."""
    earlier = folder.read("outputs", OutputList)
    if earlier is None or earlier.source != source:
        return None
    files = {name: folder.store.read(name) or b"" for name in earlier.current if _OWN_NAME.fullmatch(name)}
    return Outputs(files, earlier.retired) if _content(files) == earlier.content else None


def replace_outputs(folder: Folder, files: dict[str, bytes], source: str | None = None) -> Outputs:
    """Write `files` in place of those of the earlier report."""
    earlier = folder.read("outputs", OutputList) or _listed_in_report(folder)
    stale = {name for name in earlier.current if name not in files and _OWN_NAME.fullmatch(name)}
    for name in (*stale, *files):
        folder.store.path(name, follow=False)  # a link that leads out is refused before anything has changed
    for name in stale:
        folder.store.delete(name)
    retired = sorted((stale | set(earlier.retired)) - files.keys())
    folder.write("outputs", OutputList(current=sorted(files), retired=retired, source=source, content=_content(files)))
    for name, content in files.items():
        folder.store.write(name, content)
    return Outputs(files, retired)


def _listed_in_report(folder: Folder) -> OutputList:
    """A folder without the list may still have a report, whose captions name its files."""
    page = (folder.store.read("report.html") or b"").decode(errors="replace")
    return OutputList(current=outputs_named_in(page), retired=[])
