"""`findings.md`, which is also the description of the study's MLflow run."""

import re

from pipeline.storage.stored import StoredStudy

FINDINGS = "findings.md"

_ENTITIES = {"&": "&amp;", "<": "&lt;", ">": "&gt;"}
_MARKUP = re.compile(r"[\\`*\[\]~$|#]|(?<![^\W_])_|_(?![^\W_])")
"""An underscore within a word, as in `snr_db`, is no markup."""


def findings_markdown(study: StoredStudy, findings: list[str], caveats: list[str], missing: int) -> bytes:
    """Return the file. `missing` counts the jobs that have not ended."""
    blocks = [f"# {_as_text(study.name)}", _as_text(study.description)]
    if missing:
        blocks.append(f"Partial results: {missing} jobs have not ended.")
    blocks += [_bullets(findings), "Rates are in bit/s/Hz, with 95% intervals."]
    if caveats:
        blocks += ["## Notes", _bullets(caveats)]
    return ("\n\n".join(filter(None, blocks)) + "\n").encode()


def without_title(markdown: bytes) -> str:
    """Return the file for MLflow, which has the name already and folds all but the first lines."""
    return markdown.decode().partition("\n\n")[2]


def _bullets(sentences: list[str]) -> str:
    return "\n".join(f"- {_as_text(sentence)}" for sentence in sentences)


def _as_text(text: str) -> str:
    escaped = _MARKUP.sub(r"\\\g<0>", " ".join(text.split()))
    return "".join(_ENTITIES.get(mark, mark) for mark in escaped)
