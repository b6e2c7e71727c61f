"""The product's four questions: width, the mix of L_p, the mix of SNRs, and B_phase."""

from docs.rebuild.data import Run
from docs.rebuild.tables.common import BASELINES, BOUND, CHAIN, LEARNED, NETWORKS, SNRS, Table, count, crossed

_PATHS = {f"L_p = {paths}": f"paths={paths}" for paths in (1, 2, 4, 8)}
_WIDTHS = (0.0625, 0.25, 0.5)
_IDEAL = "phase_bits=null"
_COARSE = {"1 bit": "phase_bits=1", "2 bits": "phase_bits=2", "3 bits": "phase_bits=3"}
_PHASES = _COARSE | {"Ideal": _IDEAL}


def width() -> Table:
    run = Run("width-small")
    models = {f"{row}, {size}": f"{name} width={size}" for row, name in LEARNED.items() for size in _WIDTHS}
    models["`equivariant`, 1"] = "equivariant default-width width=1"
    return {
        row: {
            "Rate": run.rate(model),
            "Parameters": count(run.cost(model, "parameters")),
            "FLOPs": count(run.cost(model, "FLOPs")),
            "On the front": "Yes" if model in run.front("parameters") else "",
        }
        for row, model in models.items()
    }


def _mix(run: Run, tests: dict[str, str], fixed: str, mix: str) -> Table:
    """Return each network's rate when trained on `fixed`, and what training on `mix` changes."""
    table: Table = {}
    for row, network in NETWORKS.items():
        plain = f"{network} {fixed}"
        mixed = f"{network} {mix}"
        table[row] = {column: run.rate(plain, test) for column, test in tests.items()}
        if row in LEARNED:
            table[f"{row}: gain from the mix"] = {
                column: run.effect(mixed, plain, test) for column, test in tests.items()
            }
        else:  # a stage from scratch has no paired effect across the cells
            table[f"{row}, on the mix"] = {column: run.rate(mixed, test) for column, test in tests.items()}
    return table


def path_mix() -> Table:
    run = Run("paths-small")
    return _mix(run, _PATHS, "paths=2", "paths={min: 1, max: 8}") | crossed(BASELINES, _PATHS, run.rate)


def snr_mix() -> Table:
    return _mix(Run("snr-mix-small"), SNRS, "snr_db=10", "snr_db={min: -10, max: 20}")


def _phases(run: Run, networks: dict[str, str], from_scratch: tuple[str, ...]) -> Table:
    """Return each network's rate with coarse phases after each kind of training."""
    table: Table = {}
    for row, network in networks.items():
        table |= crossed({f"{row}, rounded": f"{network} rounded"}, _COARSE, run.matched_rate)
        table[f"{row}, rounded"]["Ideal"] = run.rate(network, _IDEAL)
        table |= crossed({f"{row}, fine-tuned": f"{network} fine-tuned"}, _PHASES, run.matched_rate)
        trained = {column: _COARSE[column] for column in from_scratch}
        table |= crossed({f"{row}, from scratch": f"{network} from-scratch"}, trained, run.matched_rate)
    table |= crossed({"`structured`, from scratch": "structured from-scratch"}, _COARSE, run.matched_rate)
    return table | crossed(CHAIN | BOUND, _PHASES, run.rate)


def phase_fdd() -> Table:
    return _phases(Run("phase-fdd-small"), LEARNED, ("1 bit", "2 bits"))


def phase_tdd() -> Table:
    return _phases(Run("phase-tdd-small"), LEARNED | {"`tanh-quantizer`": "tanh-quantizer"}, ("1 bit",))


def fine_tuning() -> Table:
    run = Run("phase-fdd-small")
    table: Table = {}
    for row, network in LEARNED.items():
        tuned = {column: f"{network} fine-tuned {test}" for column, test in _PHASES.items()}
        table[f"{row}: added by fine-tuning"] = {column: run.added(model) for column, model in tuned.items()}
        table[f"{row}: then against ideal phases"] = {
            column: run.effect(tuned[column], network, test, _IDEAL) for column, test in _COARSE.items()
        }
    return table
