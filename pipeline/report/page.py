"""Putting the report together."""

import base64
from collections import Counter
from importlib import resources

import jinja2

from pipeline.common.text import show
from pipeline.report.beams import beams_section
from pipeline.report.best import to_yaml
from pipeline.report.cost import cost_section
from pipeline.report.effect_table import cell_text
from pipeline.report.generalization import generalization_section
from pipeline.report.markdown import FINDINGS, findings_markdown
from pipeline.report.questions import rates_section
from pipeline.report.search import search_section
from pipeline.report.sections import Section
from pipeline.report.styles import COLOURS_FILE
from pipeline.report.subject import Subject
from pipeline.report.summary import answer_section, comparisons_section
from pipeline.report.tables import Table
from pipeline.report.training import training_section
from pipeline.report.two_cores import files_of
from pipeline.report.users import users_section
from pipeline.report.view import View
from pipeline.study.references import without_folders


def report_files(subject: Subject) -> dict[str, bytes]:
    """Return `report.html`, which needs no other file, its figures and tables, and `findings.md`."""
    study = subject.manifest.study
    opening, *sections = sections_of(subject)
    files = files_of([plot for section in (opening, *sections) for plot in section.plots])
    for table in (table for section in (opening, *sections) for table in section.filled_tables):
        files |= table.files()
    files[f"{COLOURS_FILE}.json"] = View.of(subject).colours.model_dump_json().encode()
    environments = [record.environment for record in subject.records.values()]
    names = dict.fromkeys(
        name for environment in environments for name in environment if name not in ("node", "gpus", "process")
    )
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    page = jinja2.Template(template, autoescape=True).render(
        study=study,
        subject=subject,
        wording=subject.wording,
        cell_text=cell_text,
        statuses=Counter(record.status for record in subject.records.values()),
        opening=opening,
        sections=[section for section in sections if section.plots or section.filled_tables],
        image=lambda plot: base64.b64encode(files[f"{plot.stem}.png"]).decode(),
        environment={name: sorted({show(item[name]) for item in environments if name in item}) for name in names},
        settings=to_yaml(without_folders(study.as_written())),
    )
    return files | {"report.html": page.encode(), FINDINGS: findings_markdown(subject)}


def sections_of(subject: Subject) -> list[Section]:
    """Return the parts of the report, the answer first."""
    view = View.of(subject)
    broken = [
        (entry.name, record.status, record.error)
        for entry in subject.manifest.entries
        if (record := subject.records.get(entry.key)) and record.error
    ]
    errors = Table("errors", "Their causes", ["job", "status", "cause"], broken)
    return [
        answer_section(view),
        rates_section(view),
        generalization_section(view),
        search_section(view),
        comparisons_section(subject.answer),
        training_section(view),
        users_section(view),
        cost_section(view),
        beams_section(view),
        Section("Jobs that did not complete", "", tables=[errors]),
    ]
