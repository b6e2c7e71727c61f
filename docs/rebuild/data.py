"""The tables that `hbf run` wrote for the shipped studies, as they are checked in."""

import csv
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from pipeline.report.markdown import without_title
from pipeline.results.statistics import Estimate

DOCS = Path(__file__).parents[1]
DATA = DOCS / "data"
KEPT = ("findings.md", *(f"tables/{name}.csv" for name in ("answer", "rates", "paired", "gain", "cost")))
PICTURES = {
    "quickstart": ("answer", "quickstart"),
    "width-small": ("rate-network-width", "width"),
    "paths-small": ("rate-channel-paths", "paths"),
    "snr-mix-small": ("rate-system-snr-db", "snr-mix"),
    "phase-fdd-small": ("rate-system-phase-bits", "phase-bits"),
    "fdd-bits-three-seeds": ("rate-system-feedback-bits", "feedback-bits"),
}
"""The figure of a run that a page shows, and its name in docs/."""
OPEN_VERDICTS = ("level", "undecided")
BUDGET_MARKS = {"shrinks": "\\*", "grows": "^"}

Row = dict[str, str]


def take_tables(run: Path) -> None:
    """Copy a run's findings and tables to the folder of its name in docs/data, and its picture to docs/."""
    if not (run / "tables/rates.csv").is_file():
        raise SystemExit(f"{run} has no tables/rates.csv; give the folder that 'hbf run' printed")
    folder = DATA / run.resolve().name
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    for source in (run / name for name in KEPT):
        if source.exists():
            shutil.copy(source, folder)
    if folder.name in PICTURES:
        figure, picture = PICTURES[folder.name]
        shutil.copy(run / f"figures/{figure}.png", DOCS / f"{picture}.png")


@cache
def read_rows(path: Path) -> list[Row]:
    """Return the rows of a CSV file."""
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def _signed(row: Row, column: str) -> str:
    return f"{float(row[column]):+.2f} ± {float(row[f'{column} ci95']):.2f}"


def _judged(row: Row) -> str:
    """Return a difference with the verdict and the mark that the study gave it."""
    text = _signed(row, "difference")
    if row["verdict"] in OPEN_VERDICTS:
        text = f"{row['verdict']} ({text})"
    return text + BUDGET_MARKS.get(row.get("with more training", ""), "")


@dataclass(frozen=True)
class Run:
    """The tables of one run. Models and tests go by the names that its report gives them."""

    name: str

    def _row(self, table: str, wanted: Row, fits: Callable[[Row], bool] = bool) -> Row:
        rows = read_rows(DATA / self.name / f"{table}.csv")
        rows = [row for row in rows if wanted.items() <= row.items() and fits(row)]
        if len(rows) != 1:
            raise LookupError(f"{self.name}/{table}.csv has {len(rows)} fitting rows with {wanted}")
        return rows[0]

    def rate(self, method: str, test: str = "", metric: str = "sum rate") -> Estimate:
        """Return a test rate, or the value of the study's other metric."""
        row = self._row("rates", {"method": method, "test": test})
        return Estimate(float(row[metric]), float(row[f"{metric} ci95"]))

    def matched_rate(self, network: str, test: str) -> Estimate:
        """Return the test rate of the network's model that was trained for that test, and so has it in its name."""
        return self.rate(f"{network} {test}", test)

    def effect(self, method: str, change: str, test: str = "") -> str:
        """Return the finding of the answer whose `change` starts with those words."""
        wanted = {"method": method, "test": test}
        return _judged(self._row("answer", wanted, lambda row: row["change"].startswith(change)))

    def against(self, rival: str, test: str = "") -> str:
        """Return the finding of the focus against a baseline, or against the best model of another network."""

        def names_rival(row: Row) -> bool:
            theirs = row["change"].partition(" instead of ")[2]
            return row["kind"].startswith("against") and theirs.partition(", ")[0] == rival

        return _judged(self._row("answer", {"test": test}, names_rival))

    def lead(self, model: str, test: str = "") -> str:
        """Return a model's difference from the strongest baseline."""
        return _judged(self._row("paired", {"model": model, "test": test}))

    def added(self, model: str) -> str:
        """Return what training added to a model's validation rate."""
        return _signed(self._row("gain", {"model": model}), "added")

    def cost(self, method: str, column: str) -> float:
        """Return a figure of its size or its time."""
        return float(self._row("cost", {"method": method})[column])

    def findings(self) -> str:
        """Return its findings as Markdown, without their title."""
        return without_title((DATA / self.name / "findings.md").read_bytes()).strip()
