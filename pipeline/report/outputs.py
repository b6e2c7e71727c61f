"""Everything that is derived from the records for people to read."""

import re
from collections.abc import Mapping
from typing import Literal, NamedTuple

from pydantic import BaseModel

from pipeline.report.best import best_study
from pipeline.report.page import Subject, report_files
from pipeline.results.optuna_export import optuna_database
from pipeline.results.table import result_files, results_table
from pipeline.results.winners import winners
from pipeline.storage.folder import Folder
from pipeline.storage.records import Manifest, Record

_OWN_NAME = re.compile(r"(figures|tables)/[\w-]+\.\w+|[\w-]+\.\w+")
"""What the list of outputs may name, so that a changed list cannot have other files deleted."""


class OutputList(BaseModel):
    """`outputs.json`, which tells the files that a report wrote from the user's own."""

    format: Literal[1] = 1
    current: list[str]
    retired: list[str]
    """Written by an earlier report, and deleted since."""


class Outputs(NamedTuple):
    files: dict[str, bytes]
    """By name."""
    retired: list[str]
    winners: dict[str, str] | None = None
    """What each winning training won, by its key."""


def write_results(folder: Folder, manifest: Manifest, records: Mapping[str, Record]) -> Outputs:
    """Write only the results table, which is quick."""
    files = result_files(results_table(manifest, records))
    for name, content in files.items():
        folder.store.write(name, content)
    return Outputs(files, [])


def write_outputs(folder: Folder, manifest: Manifest, records: Mapping[str, Record]) -> Outputs:
    """Write the results, the Optuna history and the report, and delete what an earlier report had besides."""
    subject = Subject.of(manifest, dict(records), folder.store)
    files = result_files(results_table(manifest, records)) | report_files(subject)
    if manifest.study.has_search:
        files["optuna.db"] = optuna_database(manifest, records)
    if best := best_study(manifest.study, subject.searches):
        files["best.yaml"] = best
    return replace_outputs(folder, files)._replace(winners=winners(subject.results, subject.searches))


def replace_outputs(folder: Folder, files: dict[str, bytes]) -> Outputs:
    """Write `files` in place of those of the earlier report."""
    earlier = folder.read("outputs", OutputList) or _listed_in_report(folder)
    stale = {name for name in earlier.current if name not in files and _OWN_NAME.fullmatch(name)}
    for name in stale:
        folder.store.delete(name)
    retired = sorted((stale | set(earlier.retired)) - files.keys())
    folder.write("outputs", OutputList(current=sorted(files), retired=retired))
    for name, content in files.items():
        folder.store.write(name, content)
    return Outputs(files, retired)


def _listed_in_report(folder: Folder) -> OutputList:
    """A folder without the list may still have a report, whose captions name its files."""
    page = (folder.store.read("report.html") or b"").decode(errors="replace")
    figures = re.findall(r"\((figures/[\w-]+)\.pdf\)</figcaption>", page)
    tables = re.findall(r'<p class="source">(tables/\w+)\.csv and \.tex</p>', page)
    names = [f"{stem}.{suffix}" for stem in figures for suffix in ("pdf", "png")]
    names += [f"{stem}.{suffix}" for stem in tables for suffix in ("csv", "tex")]
    if "tables/search" in tables:
        names.append("optuna.db")
    return OutputList(current=names, retired=[])
