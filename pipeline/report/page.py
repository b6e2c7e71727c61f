"""Putting the report together."""

import base64
import io
from collections import Counter
from collections.abc import Mapping
from importlib import resources

import jinja2
import matplotlib
from ruamel.yaml import YAML

from pipeline.common.text import show
from pipeline.report.beams import beams_section
from pipeline.report.comparisons import cost_section, generalization_section, paired_section
from pipeline.report.curves import rates_section
from pipeline.report.elements import STYLE, Section, Table
from pipeline.report.learning import gain_section, users_section
from pipeline.report.markdown import FINDINGS, findings_markdown
from pipeline.report.training import convergence_section, search_section
from pipeline.results.caveats import caveats
from pipeline.results.findings import findings
from pipeline.results.searches import searches_of
from pipeline.results.summary import summarize
from pipeline.storage.records import Manifest, Record
from pipeline.storage.store import Store


def report_files(manifest: Manifest, records: Mapping[str, Record], store: Store) -> dict[str, bytes]:
    """Return `report.html`, which needs no other file, its figures and tables, and `findings.md`."""
    results = summarize(manifest, records, store)
    evaluated = manifest.study.evaluate
    found = findings(results, evaluated, searches_of(manifest, records))
    notes = caveats(manifest, records, results)
    missing = max(0, manifest.planned - len(records))
    sizes = {key: (record.parameters, record.flops or 0) for key, record in records.items() if record.parameters}
    broken = [
        (entry.name, record.status, record.error)
        for entry in manifest.entries
        if (record := records.get(entry.key)) and record.error
    ]
    with matplotlib.rc_context(STYLE):
        sections = [
            rates_section(results, evaluated),
            generalization_section(results, manifest),
            paired_section(results, evaluated),
            gain_section(results),
            users_section(results),
            convergence_section(results),
            search_section(manifest, records),
            cost_section(results, sizes),
            beams_section(results),
            Section("Jobs that did not complete", "", tables=[Table("errors", ["job", "status", "cause"], broken)]),
        ]
        files = {name: content for section in sections for name, content in section.files().items()}
    environments = [record.environment for record in records.values()]
    names = dict.fromkeys(
        name for environment in environments for name in environment if name not in ("node", "gpus", "process")
    )
    settings = io.StringIO()
    yaml = YAML(typ="safe", pure=True)
    yaml.representer.sort_base_mapping_type_on_output = False
    yaml.dump(manifest.study.as_written(), settings)
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    page = jinja2.Template(template, autoescape=True).render(
        study=manifest.study,
        statuses=Counter(record.status for record in records.values()),
        missing=missing,
        findings=found,
        sections=[section for section in sections if section.plots or section.filled_tables],
        caveats=notes,
        image=lambda plot: base64.b64encode(files[f"{plot.stem}.png"]).decode(),
        environment={name: sorted({show(item[name]) for item in environments if name in item}) for name in names},
        settings=settings.getvalue(),
    )
    return files | {"report.html": page.encode(), FINDINGS: findings_markdown(manifest.study, found, notes, missing)}
