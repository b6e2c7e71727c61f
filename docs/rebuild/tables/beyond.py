"""Experiments that the paper does not have."""

from docs.rebuild.data import Run
from docs.rebuild.tables.common import BOUND, CHAIN, ONE_PATH, Table, crossed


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
        **CHAIN,
        "Calibrated chain": "calibrated classical",
    }
    run = Run("robustness-small")
    tuned_for = {"The array": rows["Tuned on the array"], "Bit errors": rows["Tuned on bit errors"]}
    leads: dict[str, object] = {
        column: run.lead(tuned_for.get(column, rows["Tuned on the ideal link"]), test) for column, test in tests.items()
    }
    return crossed(rows, tests, run.rate) | {"Lead over the better chain": leads}


def transfer() -> Table:
    tests = {"Sparse": "channel={model: sparse}", "Aerial": "channel={model: aerial}", "CDL-C": "channel={model: cdl}"}
    rows = {
        "Trained on sparse": "equivariant",
        "Trained on aerial": f"equivariant direct {tests['Aerial']}",
        "Trained on CDL-C": f"equivariant direct {tests['CDL-C']}",
        "Trained on the mixture": "equivariant mixed",
        "Sparse, then tuned on CDL-C": f"equivariant tuned {tests['CDL-C']}",
        **CHAIN,
        **ONE_PATH,
        "One-path chain, designed pilots": "one-path designed",
        "NR Type I": "NR Type I",
        **BOUND,
    }
    run = Run("transfer-small")
    trained_for = {"Sparse": "Trained on sparse", "Aerial": "Trained on aerial", "CDL-C": "Trained on CDL-C"}
    leads: dict[str, object] = {column: run.lead(rows[trained_for[column]], test) for column, test in tests.items()}
    return crossed(rows, tests, run.rate) | {"Lead of the family's own model over the best chain": leads}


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


def sohrabi() -> Table:
    run = Run("sohrabi")
    tests = {"L_p = 2": "paths=2", "L_p = 8": "paths=8"}
    plain = "Sohrabi paths=2"
    return (
        crossed({"Their network, trained at L_p = 2": plain}, tests, run.rate)
        | crossed(
            {"Its gain from a mix of 2 to 8": "Sohrabi paths={min: 2, max: 8}"},
            tests,
            lambda model, test: run.effect(model, plain, test),
        )
        | crossed(
            {"Our chain, fully digital": "digital classical", "Perfect CSI with ZF": "perfect+digital (digital=zf)"},
            tests,
            run.rate,
        )
    )


def factory() -> Table:
    rows = {
        **BOUND,
        "`structured`, fine-tuned on the training users": "structured fine-tuned",
        "Classical chain, calibrated on the validation users": "strong classical",
        **ONE_PATH,
        "`structured`, trained on synthetic channels only": "structured",
        "Lloyd-Max chain": "sw-omp+lloyd-max+pca",
    }
    return crossed(rows, {"Rate": "channel={model: file, path: factory}"}, Run("factory").rate)
