"""Putting the report together."""

import base64
from collections import Counter
from dataclasses import dataclass
from importlib import resources

import jinja2
import matplotlib

from pipeline.common.text import show
from pipeline.report.beams import beams_section
from pipeline.report.best import to_yaml
from pipeline.report.comparisons import cost_section, effects_section, generalization_section, paired_section
from pipeline.report.curves import rates_section
from pipeline.report.elements import STYLE, Section, Table
from pipeline.report.learning import gain_section, users_section
from pipeline.report.markdown import FINDINGS, findings_markdown
from pipeline.report.search import search_section
from pipeline.report.training import convergence_section
from pipeline.results.caveats import caveats
from pipeline.results.findings import findings
from pipeline.results.searches import SearchResult, searches_of
from pipeline.results.summary import Result, summarize
from pipeline.storage.records import Manifest, Record
from pipeline.storage.store import Store


@dataclass(frozen=True)
class Subject:
    """What a report is about: one study, or several as if they were one."""

    manifest: Manifest
    records: dict[str, Record]
    results: list[Result]
    searches: list[SearchResult]
    caveats: list[str]

    @classmethod
    def of(cls, manifest: Manifest, records: dict[str, Record], store: Store) -> "Subject":
        """Return the study in a folder."""
        results = summarize(manifest, records, store)
        return cls(manifest, records, results, searches_of(manifest, records), caveats(manifest, records, results))


def report_files(subject: Subject) -> dict[str, bytes]:
    """Return `report.html`, which needs no other file, its figures and tables, and `findings.md`."""
    study = subject.manifest.study
    records = subject.records
    with matplotlib.rc_context(STYLE):
        sections = [section for section in _sections(subject) if section.plots or section.filled_tables]
        files = {name: content for section in sections for name, content in section.files().items()}
    found = findings(subject.results, study.evaluate, subject.searches)
    missing = max(0, subject.manifest.planned - len(records))
    environments = [record.environment for record in records.values()]
    names = dict.fromkeys(
        name for environment in environments for name in environment if name not in ("node", "gpus", "process")
    )
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    page = jinja2.Template(template, autoescape=True).render(
        study=study,
        statuses=Counter(record.status for record in records.values()),
        missing=missing,
        findings=found,
        sections=sections,
        caveats=subject.caveats,
        image=lambda plot: base64.b64encode(files[f"{plot.stem}.png"]).decode(),
        environment={name: sorted({show(item[name]) for item in environments if name in item}) for name in names},
        settings=to_yaml(study.as_written()),
    )
    return files | {"report.html": page.encode(), FINDINGS: findings_markdown(study, found, subject.caveats, missing)}


def _sections(subject: Subject) -> list[Section]:
    manifest = subject.manifest
    records = subject.records
    results = subject.results
    evaluated = manifest.study.evaluate
    broken = [
        (entry.name, record.status, record.error)
        for entry in manifest.entries
        if (record := records.get(entry.key)) and record.error
    ]
    return [
        rates_section(results, evaluated),
        generalization_section(results, manifest),
        paired_section(results, evaluated),
        effects_section(results, evaluated),
        gain_section(results),
        users_section(results),
        convergence_section(results),
        search_section(subject.searches),
        cost_section(results),
        beams_section(results),
        Section("Jobs that did not complete", "", tables=[Table("errors", ["job", "status", "cause"], broken)]),
    ]
