"""What the tables share. Each mapping leads from what a page prints to what the run calls it."""

from collections.abc import Callable

Table = dict[str, dict[str, object]]
"""Cells by row and column."""

NETWORKS = {"`equivariant`": "equivariant", "Aligned paper": "aligned paper"}
BEST = {"`best`": "best classical chain"}
BOUND = {"Perfect CSI": "perfect+pca"}
PATHS = {f"L_p = {paths}": f"paths={paths}" for paths in (1, 2, 4, 8)}
SNRS = {f"{snr} dB": f"snr_db={snr}" for snr in (-10, 0, 10, 20)}
PHASE_BITS = {"1 bit": 1, "2 bits": 2, "3 bits": 3}


def crossed(rows: dict[str, str], columns: dict[str, str], cell: Callable[[str, str], object]) -> Table:
    """Return `cell(method, test)` for each row and column."""
    return {row: {column: cell(name, test) for column, test in columns.items()} for row, name in rows.items()}


def count(value: float) -> str:
    """Return a number of parameters or FLOPs."""
    return f"{value:,.0f}"
