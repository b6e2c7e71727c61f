"""Filling in the pages.

What stands between `<!-- begin NAME -->` and `<!-- end -->` becomes the table or the text of that name.
"""

import re
from pathlib import Path

from docs.rebuild.api import api_reference
from docs.rebuild.data import DOCS, Run
from docs.rebuild.tables import TABLES
from docs.rebuild.tables.common import Table

ROOT = DOCS.parent
BLOCK = re.compile(r"(<!-- begin ([\w-]+) -->\n).*?(<!-- end -->)", re.DOTALL)


def markdown(table: Table) -> str:
    """Return a table whose first column names the rows."""
    columns = list(dict.fromkeys(column for cells in table.values() for column in cells))
    rows = [[row, *(str(cells.get(column, "")) for column in columns)] for row, cells in table.items()]
    lines = [f"| {' | '.join(row)} |" for row in (["", *columns], *rows)]
    lines.insert(1, "|---" * (1 + len(columns)) + "|")
    return "\n".join(lines)


def _quoted(text: str) -> str:
    return "\n".join(f"> {line}".rstrip() for line in text.splitlines())


TEXTS = {
    "api": api_reference,
    "quickstart-file": lambda: f"```yaml\n{(ROOT / 'studies/quickstart.yaml').read_text(encoding='utf-8')}```",
    "quickstart-findings": lambda: _quoted(Run("quickstart").findings()),
}


def _block(match: re.Match[str]) -> str:
    begin, name, end = match.groups()
    content = TEXTS[name]() if name in TEXTS else markdown(TABLES[name]())
    return f"{begin}\n{content}\n\n{end}"


def rebuilt_pages() -> dict[Path, str]:
    """Return the text that each page should have."""
    pages = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
    return {page: BLOCK.sub(_block, page.read_text(encoding="utf-8")) for page in pages}
