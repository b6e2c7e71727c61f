"""python -m docs.rebuild [RUN_FOLDER ...]

The tables and the picture of each given run first replace those that the docs have under its folder's name.
"""

import sys
from pathlib import Path

from docs.rebuild.data import take_tables
from docs.rebuild.pages import rebuilt_pages

for run in sys.argv[1:]:
    take_tables(Path(run))
for page, text in rebuilt_pages().items():
    page.write_text(text, encoding="utf-8")
