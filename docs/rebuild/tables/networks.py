"""The networks in the reference setting: their rates and their cost."""

from docs.rebuild.data import Run
from docs.rebuild.tables.common import BEST, BOUND, NETWORKS, Table, count, crossed

_FDD = "system={feedback_bits: 32}"
_CELLS = {"FDD": _FDD, "TDD": "system={duplex: tdd, pilots: 2}"}
_TRAINED = {"`structured`": "structured", **NETWORKS}
_UNTRAINED = {"`structured`, untrained": "structured untrained"}


def headline() -> Table:
    run = Run("headline")
    return crossed(BOUND | BEST, _CELLS, run.rate) | crossed(_UNTRAINED | _TRAINED, _CELLS, run.matched_rate)


def networks() -> Table:
    run = Run("headline")
    table: Table = {}
    for duplex, cell in _CELLS.items():
        for row, network in _TRAINED.items():
            model = f"{network} {cell}"
            table[f"{duplex}, {row}"] = {
                "Rate": run.rate(model, cell),
                "Against `best`": run.lead(model, cell),
                "Added by training": run.added(model),
                "Parameters": count(run.cost(model, "parameters")),
            }
        codebooks = {name: name for name in ("NR Type I", "NR eType II") if cell == _FDD}
        for row, baseline in (BEST | codebooks).items():
            table[f"{duplex}, {row}"] = {"Rate": run.rate(baseline, cell)}
    return table


def inference() -> Table:
    run = Run("complexity-small")
    models = {
        "`paper`": "paper",
        "Aligned paper": "aligned paper",
        "`equivariant`": "equivariant",
        "`structured`": "structured",
        "`two-phase`": "two-phase",
        "`tanh-quantizer`": "tanh-quantizer",
    }
    chains = {
        "SW-OMP with PCA-HB": "sw-omp+pca",
        "SW-OMP with MO-HB": "sw-omp+mo",
        "Delay-angle with PCA-HB": "delay-angle+pca (pilots=designed)",
        "Delay-angle with ascent": "strong classical",
    }
    sizes = {"Parameters": "parameters", "FLOPs": "total FLOPs"}
    table = crossed(models, sizes, lambda model, column: count(run.cost(model, column)))
    for row, method in (models | chains).items():
        latency = (run.cost(method, f"station ms{part}") for part in ("", " q1", " q3"))
        table.setdefault(row, {})["Latency in ms, with quartiles"] = "{:.1f} ({:.1f} to {:.1f})".format(*latency)
        table[row]["ms for a sample"] = f"{run.cost(method, 'ms per sample'):.2f}"
    return table
