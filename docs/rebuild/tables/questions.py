"""The product's four questions: width, the mix of L_p, the mix of SNRs, and B_phase."""

from docs.rebuild.data import Run
from docs.rebuild.tables.common import BEST, NETWORKS, PATHS, PHASE_BITS, SNRS, Table, count, crossed

_WIDTHS = (0.0625, 0.25, 1)


def width() -> Table:
    run = Run("width-small")
    *narrower, widest = _WIDTHS
    table: Table = {}
    for row, network in NETWORKS.items():
        gains = {size: run.effect(network, f"width {widest} instead of width {size}") for size in narrower}
        for size in _WIDTHS:
            model = f"{network} width={size}"
            table[f"{row}, width {size}"] = {
                "Rate": run.rate(model),
                f"Gain from width {widest}": gains.get(size, ""),
                "Against `best`": run.lead(model),
                "Parameters": count(run.cost(model, "parameters")),
            }
    return table


def _mix(run: Run, tests: dict[str, str], fixed: str, mixed: str) -> Table:
    """Return each network's rate when trained on `fixed`, and what training on `mixed` makes of it."""
    table = crossed(BEST, tests, run.rate)
    for row, network in NETWORKS.items():
        table |= crossed({row: f"{network} {fixed}"}, tests, run.rate)
        table[f"{row}: gain from the mix"] = {
            column: run.effect(network, "training on", test) for column, test in tests.items()
        }
        table |= crossed({f"{row} on the mix, against `best`": f"{network} {mixed}"}, tests, run.lead)
    return table


def path_mix() -> Table:
    return _mix(Run("paths-small"), PATHS, "paths=2", "paths={min: 1, max: 8}")


def snr_mix() -> Table:
    return _mix(Run("snr-mix-small"), SNRS, "snr_db=10", "snr_db={min: -10, max: 20}")


def phase_bits() -> Table:
    run = Run("phase-fdd-small")
    table: Table = {}
    for row, network in NETWORKS.items():
        for column, bits in PHASE_BITS.items():
            test = f"phase_bits={bits}"
            model = f"{network} fine-tuned {test}"
            cells = {
                f"{row}, fine-tuned": run.rate(model, test),
                f"{row}: against ideal phases": run.effect(network, f"{bits}-bit phases instead of ideal phases, both"),
                f"{row}: against rounding": run.effect(network, f"with {bits}-bit phases", test),
                f"{row}: against `best`": run.lead(model, test),
            }
            for name, cell in cells.items():
                table.setdefault(name, {})[column] = cell
    return table
