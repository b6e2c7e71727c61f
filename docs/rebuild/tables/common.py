"""What the tables share. Each mapping leads from what a page prints to what the run calls it."""

from collections.abc import Callable

from docs.rebuild import comparisons
from docs.rebuild.data import Run

Table = dict[str, dict[str, object]]
"""Cells by row and column."""

LEARNED = {"Aligned paper": comparisons.ALIGNED, "`equivariant`": "equivariant"}
NETWORKS = LEARNED | {"`structured`": "structured"}
CHAIN = {"Classical chain": "strong classical"}
ONE_PATH = {"One-path chain": "one-path classical"}
BOUND = {"Perfect CSI with PCA-HB": "perfect+pca"}
LLOYD_MAX = {
    "Lloyd-Max chain": comparisons.LLOYD_MAX,
    "Lloyd-Max chain, one path": f"{comparisons.LLOYD_MAX} (max_paths=1)",
}
BASELINES = CHAIN | LLOYD_MAX | BOUND


def crossed(rows: dict[str, str], columns: dict[str, str], cell: Callable[[str, str], object]) -> Table:
    """Return `cell(method, test)` for each row and column."""
    return {row: {column: cell(name, test) for column, test in columns.items()} for row, name in rows.items()}


def trained_for_each(run: Run, tests: dict[str, str], baselines: dict[str, str] = BASELINES) -> Table:
    """Return the rates of a study that trains each network for each test condition."""
    return crossed(NETWORKS, tests, run.matched_rate) | crossed(baselines, tests, run.rate)


def published(row: str, curve: dict[int, float]) -> Table:
    """Return published rates against the feedback bits."""
    return {row: {f"B = {bits}": f"{rate:.2f}" for bits, rate in curve.items()}}


def side_by_side(*tables: Table) -> Table:
    """Return the columns of tables that have the same rows."""
    return {row: {column: cell for table in tables for column, cell in table[row].items()} for row in tables[0]}


def count(value: float) -> str:
    """Return a number of parameters or FLOPs."""
    return f"{value:,.0f}"
