"""`findings.md`, which is also the description of the study's MLflow run."""

import re

from pipeline.report.effect_table import EffectTable, cell_text
from pipeline.report.subject import Subject

FINDINGS = "findings.md"

_ROLES = {"title": "***{}***", "change": "**{}**", "test": "{}", "part": "&emsp;{}"}
_ENTITIES = {"&": "&amp;", "<": "&lt;", ">": "&gt;"}
_MARKUP = re.compile(r"[\\`*\[\]~$|#]|(?<![^\W_])_|_(?![^\W_])")
"""An underscore within a word, as in `snr_db`, is no markup."""


def findings_markdown(subject: Subject) -> bytes:
    """Return the file."""
    wording = subject.wording
    blocks = [f"# {_as_text(subject.manifest.study.name)}"]
    if subject.missing:
        blocks.append(f"Partial results: {subject.missing} jobs have not ended.")
    blocks += map(_as_text, wording.results)
    blocks += map(_table, wording.tables)
    blocks.append("\n".join(f"- {_as_text(sentence)}" for sentence in (*wording.advice, *subject.caveats)))
    blocks.append(_as_text(wording.method))
    return ("\n\n".join(filter(None, blocks)) + "\n").encode()


def _table(table: EffectTable) -> str:
    rows = [[_as_text(title) for title in (table.corner, *table.columns)], ["---"] * (1 + len(table.columns))]
    for line in table.lines:
        name = _ROLES[line.role].format(_as_text(line.name))
        rows.append([name, *(_as_text(cell_text(finding)) if finding else "" for finding in line.cells)])
    return "\n".join(f"|{'|'.join(row)}|" for row in rows)


def without_title(markdown: bytes) -> str:
    """Return the file for MLflow, which has the name already and folds all but the first lines."""
    return markdown.decode().partition("\n\n")[2]


def _as_text(text: str) -> str:
    escaped = _MARKUP.sub(r"\\\g<0>", " ".join(text.split()))
    return "".join(_ENTITIES.get(mark, mark) for mark in escaped)
