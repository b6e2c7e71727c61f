"""The tables that `hbf run` wrote for the shipped studies, as they are checked in."""

import csv
import re
import shutil
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from docs.rebuild.comparisons import PAIRS_BY_RUN, Side, write_verdicts
from pipeline.report.markdown import without_title
from pipeline.results.statistics import Estimate

DOCS = Path(__file__).parents[1]
DATA = DOCS / "data"
KEPT_TABLES = ("answer", "rates", "paired", "effects", "gain", "users", "cost", "front")
KEPT = ("findings.md", *(f"tables/{name}.csv" for name in KEPT_TABLES))
IMPORT_LOCATION = re.compile(r"(?<=path: )[^,}]*/")
"""The folders that lead to imported channels, which differ between machines."""


def take_tables(run: Path) -> None:
    """Copy a run's findings and tables to the folder of its name in docs/data, and judge its listed pairs."""
    if not (run / "tables/rates.csv").is_file():
        raise SystemExit(f"{run} has no tables/rates.csv; give the folder that 'hbf run' printed")
    folder = DATA / run.resolve().name
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    for source in (run / name for name in KEPT):
        if source.exists():
            text = IMPORT_LOCATION.sub("", source.read_text(encoding="utf-8"))
            (folder / source.name).write_text(text, encoding="utf-8")
    if pairs := PAIRS_BY_RUN.get(folder.name):
        write_verdicts(run, pairs, folder / "verdicts.csv")
    if folder.name == "quickstart":
        shutil.copy(run / "figures/answer.png", DOCS / "quickstart.png")


@cache
def read_rows(path: Path) -> list[dict[str, str]]:
    """Return the rows of a CSV file."""
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


class Gap(Estimate):
    """A difference, which is printed with its sign."""

    def __str__(self) -> str:
        return f"{self.mean:+.2f} ± {self.ci95:.2f}"


@dataclass(frozen=True)
class Run:
    """The tables of one run. Models and tests go by the names that its report gives them."""

    name: str

    def _row(self, table: str, wanted: dict[str, str]) -> dict[str, str]:
        rows = [row for row in read_rows(DATA / self.name / f"{table}.csv") if wanted.items() <= row.items()]
        if len(rows) != 1:
            raise LookupError(f"{self.name}/{table}.csv has {len(rows)} rows with {wanted}")
        return rows[0]

    def _figure(self, table: str, column: str, wanted: dict[str, str]) -> tuple[float, float]:
        row = self._row(table, wanted)
        return float(row[column]), float(row[f"{column} ci95"])

    def rate(self, method: str, test: str = "", metric: str = "sum rate") -> Estimate:
        """Return a test rate, or the value of the study's other metric."""
        return Estimate(*self._figure("rates", metric, {"method": method, "test": test}))

    def matched_rate(self, model: str, test: str) -> Estimate:
        """Return the test rate of the model that was trained for that test, and so has it in its name."""
        return self.rate(f"{model} {test}", test)

    def flag(self, method: str, test: str = "") -> str:
        """Return the report's warning that it starves a user, if there is one."""
        return self._row("users", {"method": method, "test": test})["flag"]

    def lead(self, model: str, test: str = "") -> Gap:
        """Return the paired difference from the strongest baseline."""
        return Gap(*self._figure("paired", "difference", {"model": model, "test": test}))

    def effect(self, model: str, against: str, test: str = "") -> Gap:
        """Return the paired difference from another model in the same test."""
        wanted = {"model": model, "against": against, "test": test, "in its test": test}
        return Gap(*self._figure("effects", "difference", wanted))

    def judged(self, ours: Side, theirs: Side) -> Gap:
        """Return a difference that `comparisons` lists. Its interval holds together with the run's other such."""
        wanted = dict(zip(("model", "test", "against", "in its test"), (*ours, *theirs), strict=True))
        return Gap(*self._figure("verdicts", "difference", wanted))

    def added(self, model: str) -> Gap:
        """Return what training added to a model's validation rate."""
        return Gap(*self._figure("gain", "added", {"model": model}))

    def cost(self, method: str, column: str) -> float:
        """Return a figure of its size or its time."""
        return float(self._row("cost", {"method": method})[column])

    def front(self, measure: str) -> list[str]:
        """Return the models on the Pareto front by `parameters` or `flops`."""
        return [row["model"] for row in read_rows(DATA / self.name / "front.csv") if row["measure"] == measure]

    def findings(self) -> str:
        """Return its findings as Markdown, without their title."""
        return without_title((DATA / self.name / "findings.md").read_bytes()).strip()
