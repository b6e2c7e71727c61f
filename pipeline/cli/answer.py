"""A study's answer in the terminal, on one screen."""

import textwrap
from collections.abc import Iterator

from pipeline.cli.display import console, print_table
from pipeline.report.effect_table import EffectTable, cell_text
from pipeline.report.headline import condition_words
from pipeline.report.subject import Subject
from pipeline.storage.manifest import Manifest
from pipeline.storage.records import Record
from pipeline.storage.store import Store

MAX_RATES = 8
"""A longer table stays in the files."""
COLUMNS = 100
GAP = 2
INDENT = "  "
_UNBROKEN = "\N{NO-BREAK SPACE}±\N{NO-BREAK SPACE}"


def print_results(manifest: Manifest, records: dict[str, Record], store: Store) -> None:
    """Print the answer, after the test rates if there are few."""
    subject = Subject.of(manifest, records, store)
    results = subject.answer.results
    if 1 < len(results) <= MAX_RATES:
        rows = [(result.model.words, condition_words(result, subject.answer), result.estimate) for result in results]
        console.print()
        print_table(
            ["method", "tested at" if any(test for _, test, _ in rows) else "", str(subject.answer.metric)], rows
        )
    console.print(f"\n{answer_text(subject)}")


def answer_text(subject: Subject) -> str:
    """Return the main result, the table of effects and what to do next."""
    wording = subject.wording
    advice = [*wording.advice, *subject.caveats]
    paragraphs = [
        [line for sentence in wording.results for line in _wrapped(sentence)],
        *(list(_table_lines(table)) for table in wording.tables),
        [line for sentence in advice for line in _wrapped(sentence, "- ", "  ")],
        _wrapped(wording.method) if wording.results or wording.tables else [],
    ]
    return "\n\n".join("\n".join(lines) for lines in paragraphs if lines)


def _wrapped(text: str, first: str = "", later: str = "") -> list[str]:
    """A path or a flag stays whole, so that it can be copied. So does a figure with its interval."""
    wrapper = textwrap.TextWrapper(COLUMNS, first, later, break_long_words=False, break_on_hyphens=False)
    return [line.replace(_UNBROKEN, " ± ") for line in wrapper.wrap(text.replace(" ± ", _UNBROKEN))]


def _table_lines(table: EffectTable) -> Iterator[str]:
    """Yield the table. A name that is too long for its column has the line to itself."""
    rows = [(table.corner, table.columns)]
    for line, depth in zip(table.lines, table.depths, strict=True):
        rows.append((depth * INDENT + line.name, [cell_text(finding) if finding else "" for finding in line.cells]))
    widths = [max(len(cells[column]) for _, cells in rows) + GAP for column in range(len(table.columns))]
    room = max(len(INDENT), COLUMNS + GAP - sum(widths))
    start = max((len(name) + GAP for name, cells in rows if any(cells) and len(name) + GAP <= room), default=room)
    for name, cells in rows:
        figures = "".join(cell.ljust(width) for cell, width in zip(cells, widths, strict=True)).rstrip()
        if len(name) + GAP > start:
            yield from _wrapped(name, later=3 * INDENT)
            if figures:
                yield " " * start + figures
        else:
            yield (name.ljust(start) + figures).rstrip()
