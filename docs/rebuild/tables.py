"""The tables in the docs: which result stands in which cell."""

from collections.abc import Callable

from docs.rebuild.data import Run
from pipeline.report.published import CURVES

Table = dict[str, dict[str, object]]
"""Cells by row and column."""

NETWORKS = {"Aligned paper": "aligned paper", "`equivariant`": "equivariant", "`structured`": "structured reference"}
BASELINES = {
    "Classical chain": "strong classical",
    "Lloyd-Max chain": "sw-omp+lloyd-max+pca",
    "Lloyd-Max chain, one path": "sw-omp+lloyd-max+pca (max_paths=1)",
    "Perfect CSI with PCA-HB": "perfect+pca",
}
BITS = (1, 3, 5, 8, 16, 32, 64)
SNRS = {f"{snr} dB": f"snr_db={snr}" for snr in (-10, 0, 10, 20)}
PATHS = {f"L_p = {paths}": f"paths={paths}" for paths in (1, 2, 4, 8)}


def _crossed(rows: dict[str, str], columns: dict[str, str], cell: Callable[[str, str], object]) -> Table:
    """Both map what the page prints to what the run calls it."""
    return {row: {column: cell(name, test) for column, test in columns.items()} for row, name in rows.items()}


_FDD = "duplex=fdd feedback_bits=32 pilots=8"
_TDD = "duplex=tdd feedback_bits=30 pilots=2"
_CELLS = {_FDD: "system={feedback_bits: 32}", _TDD: "system={duplex: tdd, pilots: 2}"}
_HEADLINE_MODELS = {
    "`structured`": "structured study=headline {}",
    "`structured`, untrained": "structured untrained study=headline {}",
    "`equivariant`": "equivariant study=equivariant {}",
    "Aligned paper": "paper study=aligned-paper {} align=true",
}


def headline() -> Table:
    run = Run("reference")
    table: Table = {"Perfect CSI with PCA-HB": {"FDD, B = 32": run.rate("perfect+pca", _FDD)}}
    table["Perfect CSI with PCA-HB"]["TDD, Q = 2"] = run.rate("perfect+pca", _TDD)
    table["Classical chain"] = {
        "FDD, B = 32": run.rate("strong classical", _FDD),
        "TDD, Q = 2": run.rate("strong classical without feedback", _TDD),
    }
    for row, name in _HEADLINE_MODELS.items():
        table[row] = {
            "FDD, B = 32": run.rate(name.format(_CELLS[_FDD]), _FDD),
            "TDD, Q = 2": run.rate(name.format(_CELLS[_TDD]), _TDD),
        }
    return table


def networks() -> Table:
    run = Run("reference")
    models = {
        f"{row}, {duplex}": (name.format(_CELLS[test]), test)
        for duplex, test in (("FDD", _FDD), ("TDD", _TDD))
        for row, name in _HEADLINE_MODELS.items()
        if "untrained" not in name
    }
    models["`equivariant`, long, FDD"] = (f"equivariant study=equivariant-long {_CELLS[_FDD]}", _FDD)
    return {
        row: {
            "Rate": run.rate(model, test),
            "Lead over the chain": run.lead(model, test),
            "Added by training": run.added(model),
            "Weakest user": run.weakest_user(model, test),
            "Parameters": f"{run.cost(model, 'parameters'):,.0f}",
        }
        for row, (model, test) in models.items()
    }


def codebooks() -> Table:
    rows = {
        "`relative`, with `ascent`": "strong classical",
        "`nr-type1`, which uses 10 bits": "NR Type I",
        "`nr-etype2`": "NR eType II",
        "`lloyd-max`, after SW-OMP": "sw-omp+lloyd-max+pca",
    }
    return _crossed(rows, {"Rate": _FDD}, Run("reference").rate)


def _trained_for_each(run: Run, tests: dict[str, str]) -> Table:
    models = _crossed(NETWORKS, tests, lambda model, test: run.rate(f"{model} {test}", test))
    return models | _crossed(BASELINES, tests, run.rate)


def bits() -> Table:
    tests = {f"B = {count}": f"feedback_bits={count} pilots=8" for count in BITS}
    return _trained_for_each(Run("fdd-bits-small"), tests)


def pilots() -> Table:
    tests = {f"Q = {count}": f"feedback_bits=32 pilots={count}" for count in (8, 4)}
    return _trained_for_each(Run("fdd-bits-four-pilots"), tests)


def published_bits() -> Table:
    name = "paper network (published)"
    return {"The paper's network, published": {f"B = {count}": f"{CURVES[name][count]:.2f}" for count in BITS}}


def snr() -> Table:
    return _crossed(NETWORKS | BASELINES, SNRS, Run("fdd-snr-small").rate)


def _mix(run: Run, tests: dict[str, str], fixed: str, mix: str) -> Table:
    """Return each network's rate when trained on `fixed`, and what training on `mix` changes."""
    table: Table = {}
    for row, network in NETWORKS.items():
        plain = f"{network} {fixed}"
        mixed = f"{network} {mix}"
        table[row] = {column: run.rate(plain, test) for column, test in tests.items()}
        if "reference" not in network:  # a stage from scratch has no paired effect across the cells
            table[f"{row}: gain from the mix"] = {
                column: run.effect(mixed, plain, test) for column, test in tests.items()
            }
        else:
            table[f"{row}, on the mix"] = {column: run.rate(mixed, test) for column, test in tests.items()}
    return table


def path_mix() -> Table:
    run = Run("paths-small")
    return _mix(run, PATHS, "paths=2", "paths={min: 1, max: 8}") | _crossed(BASELINES, PATHS, run.rate)


def snr_mix() -> Table:
    return _mix(Run("snr-mix-small"), SNRS, "snr_db=10", "snr_db={min: -10, max: 20}")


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
    table: Table = {"The fast recipe": {"Rate": run.rate(whole), "Change": "", "Weakest user": run.weakest_user(whole)}}
    for row, stage in stages.items():
        model = f"paper {stage} align=true"
        table[row] = {
            "Rate": run.rate(model),
            "Change": run.effect(model, whole),
            "Weakest user": run.weakest_user(model),
        }
    return table


def robustness() -> Table:
    array = "impairments={array_phase_deg: 20, array_gain_db: 1}"
    tests = {
        "Ideal": "impairments={}",
        "The array": array,
        "Another array": "impairments={array_phase_deg: 20, array_gain_db: 1, array_seed: 1}",
        "Bit errors": "impairments={feedback_error: 0.02}",
        "Jitter": "impairments={jitter_deg: 2}",
        "Aging": "impairments={aging: 0.1}",
    }
    rows = {
        "Tuned on the ideal link": "equivariant tuned impairments={}",
        "Tuned on the array": f"equivariant tuned {array}",
        "Tuned on bit errors": f"equivariant tuned {tests['Bit errors']}",
        "Classical chain": "strong classical",
        "Calibrated chain": "calibrated classical",
    }
    return _crossed(rows, tests, Run("robustness-small").rate)


def transfer() -> Table:
    tests = {"Sparse": "channel={model: sparse}", "Aerial": "channel={model: aerial}", "CDL-C": "channel={model: cdl}"}
    rows = {
        "Trained on sparse": "equivariant",
        "Trained on aerial": f"equivariant direct {tests['Aerial']}",
        "Trained on CDL-C": f"equivariant direct {tests['CDL-C']}",
        "Trained on the mixture": "equivariant mixed",
        "Sparse, then tuned on CDL-C": f"equivariant tuned {tests['CDL-C']}",
        "Classical chain": "strong classical",
        "One-path chain": "one-path classical",
        "NR Type I": "NR Type I",
        "Perfect CSI with PCA-HB": "perfect+pca",
    }
    return _crossed(rows, tests, Run("transfer-small").rate)


def sohrabi() -> Table:
    run = Run("sohrabi")
    tests = {"L_p = 2": "paths=2", "L_p = 8": "paths=8"}
    plain = "Sohrabi paths=2"
    return (
        _crossed({"Their network, trained at L_p = 2": plain}, tests, run.rate)
        | _crossed(
            {"Its gain from a mix of 2 to 8": "Sohrabi paths={min: 2, max: 8}"},
            tests,
            lambda model, test: run.effect(model, plain, test),
        )
        | _crossed(
            {"Our chain, fully digital": "digital classical", "Perfect CSI with ZF": "perfect+digital (digital=zf)"},
            tests,
            run.rate,
        )
    )


TABLES: dict[str, Callable[[], Table]] = {
    "headline": headline,
    "networks": networks,
    "codebooks": codebooks,
    "bits": bits,
    "published-bits": published_bits,
    "pilots": pilots,
    "snr": snr,
    "path-mix": path_mix,
    "snr-mix": snr_mix,
    "recipe": recipe,
    "robustness": robustness,
    "transfer": transfer,
    "sohrabi": sohrabi,
}
