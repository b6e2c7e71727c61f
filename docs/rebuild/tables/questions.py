"""The product's four questions: width, the mix of L_p, the mix of SNRs, and B_phase."""

from docs.rebuild.comparisons import (
    FIXED_PATHS,
    FIXED_SNR,
    MIXED_PATHS,
    MIXED_SNR,
    PATHS,
    PHASE_BITS,
    REFERENCE_WIDTH,
    SEARCHED,
    SNRS,
    against_tanh_rival,
    by_width,
    staged,
)
from docs.rebuild.data import Run
from docs.rebuild.tables.common import BASELINES, BOUND, CHAIN, LEARNED, NETWORKS, Table, count, crossed

_IDEAL = "phase_bits=null"
_COARSE = {column: f"phase_bits={bits}" for column, bits in PHASE_BITS.items()}
_PHASES = _COARSE | {"Ideal": _IDEAL}


def width() -> Table:
    run = Run("width-small")
    table: Table = {}
    for row, network in LEARNED.items():
        models = by_width(network)
        reference = models[REFERENCE_WIDTH]
        for size, model in (*models.items(), ("searched", SEARCHED[network])):
            gap = "" if model == reference else run.judged((model, ""), (reference, ""))
            table[f"{row}, {size}"] = {
                "Rate": run.rate(model),
                f"Against width {REFERENCE_WIDTH}": gap,
                "Parameters": count(run.cost(model, "parameters")),
                "FLOPs of the layers": count(run.cost(model, "FLOPs")),
                "On the front": "Yes" if model in run.front("parameters") else "",
            }
    return table


def _mix(run: Run, tests: dict[str, str], fixed: str, mix: str) -> Table:
    """Return each network's rate when trained on `fixed`, and what training on `mix` changes."""
    table: Table = {}
    for row, network in NETWORKS.items():
        plain = f"{network} {fixed}"
        mixed = f"{network} {mix}"
        table[row] = {column: run.rate(plain, test) for column, test in tests.items()}
        table[f"{row}: gain from the mix"] = {
            column: run.judged((mixed, test), (plain, test)) for column, test in tests.items()
        }
    return table


def path_mix() -> Table:
    run = Run("paths-small")
    return _mix(run, PATHS, FIXED_PATHS, MIXED_PATHS) | crossed(BASELINES, PATHS, run.rate)


def snr_mix() -> Table:
    run = Run("snr-mix-small")
    return _mix(run, SNRS, FIXED_SNR, MIXED_SNR) | crossed(BASELINES, SNRS, run.rate)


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
    return _fine_tuning(Run("phase-fdd-small"))


def fine_tuning_tdd() -> Table:
    run = Run("phase-tdd-small")
    leads: dict[str, object] = {column: run.judged(*against_tanh_rival(bits)) for column, bits in PHASE_BITS.items()}
    return _fine_tuning(run) | {"Aligned paper: against `tanh-quantizer`": leads}


def _fine_tuning(run: Run) -> Table:
    """Return what fine-tuning gains over plain rounding, and what coarse phases still cost after it."""
    table: Table = {}
    for row, network in LEARNED.items():
        gains = table[f"{row}: gain over rounding"] = {}
        losses = table[f"{row}: against ideal phases"] = {}
        for column, bits in PHASE_BITS.items():
            tuned = staged(network, "fine-tuned", bits)
            gains[column] = run.judged(tuned, staged(network, "rounded", bits))
            losses[column] = run.judged(tuned, staged(network, "fine-tuned", None))
    return table
