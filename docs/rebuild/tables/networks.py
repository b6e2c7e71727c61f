"""The networks in the reference setting: their rates, their recipe and their cost."""

from docs.rebuild.data import Run
from docs.rebuild.tables.common import BOUND, Table, count, crossed

FDD_TEST = "duplex=fdd feedback_bits=32 pilots=8"
_TDD_TEST = "duplex=tdd feedback_bits=30 pilots=2"
_FDD_CELL = "system={feedback_bits: 32}"
_TDD_CELL = "system={duplex: tdd, pilots: 2}"
_CELLS = {FDD_TEST: _FDD_CELL, _TDD_TEST: _TDD_CELL}
_CHAINS = {FDD_TEST: "strong classical", _TDD_TEST: "strong classical without feedback"}
_MODELS = {
    "`structured`": "structured study=headline {}",
    "`structured`, untrained": "structured untrained study=headline {}",
    "`equivariant`": "equivariant study=equivariant {}",
    "Aligned paper": "paper study=aligned-paper {} align=true",
}


def headline() -> Table:
    run = Run("reference")
    tests = {"FDD, B = 32": FDD_TEST, "TDD, Q = 2": _TDD_TEST}
    chain = {"Classical chain": {column: run.rate(_CHAINS[test], test) for column, test in tests.items()}}
    models = crossed(_MODELS, tests, lambda model, test: run.rate(model.format(_CELLS[test]), test))
    return crossed(BOUND, tests, run.rate) | chain | models


def networks() -> Table:
    run = Run("reference")
    models = {
        f"{row}, {duplex}": (name.format(_CELLS[test]), test)
        for duplex, test in (("FDD", FDD_TEST), ("TDD", _TDD_TEST))
        for row, name in _MODELS.items()
        if "untrained" not in name
    }
    models["`equivariant`, long, FDD"] = (f"equivariant study=equivariant-long {_FDD_CELL}", FDD_TEST)
    return {
        row: {
            "Rate": run.rate(model, test),
            "Lead over the chain": run.lead(model, test),
            "Added by training": run.added(model),
            "Parameters": count(run.cost(model, "parameters")),
        }
        for row, (model, test) in models.items()
    }


def recipe() -> Table:
    run = Run("ablation")
    whole = "paper align=true"
    stages = {
        "Without the interference ramp": "no-ramp",
        "With Adam in place of Muon": "no-muon",
        "With the pilots at the plain learning rate": "slow-pilots",
        "With batch norm at the plain learning rate": "slow-norms",
        "Without warm-up and clipping": "no-warmup-or-clip",
        "Without any of these": "none",
    }
    models = {"The fast recipe": whole} | {row: f"paper {stage} align=true" for row, stage in stages.items()}
    return {
        row: {
            "Rate": run.rate(model),
            "Change": "" if model == whole else run.effect(model, whole),
            "Flag": run.flag(model),
        }
        for row, model in models.items()
    }


def variants() -> Table:
    run = Run("ablation-variants")
    aligned = "paper {} align=true"
    models = {
        "Aligned paper": aligned,
        "Without `align`": "paper no-align {}",
        "At full width": "paper full-width {} align=true",
    }
    table: Table = {row: {} for row in models}
    for duplex, cell in (("FDD", _FDD_CELL), ("TDD", _TDD_CELL)):
        for row, name in models.items():
            model = name.format(cell)
            change = "" if name == aligned else run.effect(model, aligned.format(cell), cell)
            table[row] |= {duplex: run.rate(model, cell), f"{duplex}, change": change}
    for row, name in models.items():
        table[row]["FLOPs in FDD"] = count(run.cost(name.format(_FDD_CELL), "FLOPs"))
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
