"""Experiments that the paper does not have."""

from docs.rebuild.data import Run
from docs.rebuild.tables.common import Table, crossed


def hardware() -> Table:
    run = Run("hardware-small")
    tests = {
        f"{words}, {chains} chains": f"connection={connection} rf_chains={chains}"
        for words, connection in (("Full", "full"), ("Sub-arrays", "subarray"))
        for chains in (2, 3)
    }
    methods = {"Aligned paper": "aligned paper {}", "`best`": "best classical chain"}
    return {
        f"{row}, {metric}": {column: run.rate(method.format(test), test, metric) for column, test in tests.items()}
        for metric in ("sum rate", "energy efficiency")
        for row, method in methods.items()
    }


def fairness() -> Table:
    run = Run("fairness")
    rows = {f"`utility: {utility}`": f"equivariant utility={utility}" for utility in ("sum", "log")}
    metrics = {"`min_rate`": "least user rate", "Sum rate": "sum rate"}
    return crossed(rows, metrics, lambda model, metric: run.rate(model, metric=metric))


def sub_arrays() -> Table:
    methods = {
        "`equivariant`": "equivariant",
        "`best`": "best classical chain",
        "Perfect CSI with phases and ZF": "perfect+pca (digital=zf)",
    }
    return {"Rate": {column: Run("sohrabi-subarrays").rate(method) for column, method in methods.items()}}
