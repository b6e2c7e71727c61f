"""The evidence for the paper's claims. The aligned paper network is the focus of each study."""

from docs.rebuild.data import Run
from docs.rebuild.tables.common import BEST, BOUND, PATHS, SNRS, Table, crossed
from pipeline.report.published import CURVES

_BITS = (16, 32, 64)
_FDD_RIVALS = {
    "Lloyd-Max": "sw-omp+lloyd-max+pca",
    "Lloyd-Max, one path": "sw-omp+lloyd-max+pca (max_paths=1)",
    **BEST,
    **BOUND,
}


def _at_bits(bits: int, pilots: int = 8) -> str:
    return f"feedback_bits={bits} pilots={pilots}"


def bits() -> Table:
    run = Run("fdd-bits-three-seeds")
    published = CURVES["paper network (published)"]
    columns = {f"B = {count}": count for count in _BITS}
    tests = {column: _at_bits(count) for column, count in columns.items()}
    return {
        "The paper's network, published": {column: f"{published[count]:.2f}" for column, count in columns.items()},
        **crossed({"Aligned paper": "aligned paper"}, tests, run.matched_rate),
    }


def _against(run: Run, tests: dict[str, str], rivals: dict[str, str]) -> Table:
    return crossed(tests, rivals, lambda test, rival: run.against(rival, test))


def fdd_claims() -> Table:
    tests_by_run = {
        "fdd-bits-three-seeds": {f"B = {count}": _at_bits(count) for count in _BITS},
        "fdd-bits-four-pilots": {"Q = 4": _at_bits(32, pilots=4)},
        "fdd-snr-small": {row: test for row, test in SNRS.items() if test != "snr_db=10"},
        "paths-small": {row: test for row, test in PATHS.items() if test != "paths=2"},
        "users-small": {"K = 6": "users=6"},
        "cluster-small": {"4 clusters": "clusters=4"},
        "one-ring-small": {"A ring of 100 rays": "rays=100"},
        "large-array-small": {"16 x 16 antennas": "feedback_bits=32"},
    }
    table: Table = {}
    for name, tests in tests_by_run.items():
        table |= _against(Run(name), tests, _FDD_RIVALS)
    return table


def tdd_claims() -> Table:
    rivals = {"`two-phase`": "two-phase", "SW-OMP": "sw-omp+pca", **BEST, **BOUND}
    return _against(Run("tdd-snr-small"), SNRS, rivals)


def tanh_claim() -> Table:
    tests = {"1 bit": "phase_bits=1", "3 bits": "phase_bits=3", "Ideal phases": "phase_bits=null"}
    return _against(Run("phase-tdd-small"), tests, {"`tanh-quantizer`": "tanh-quantizer", **BEST, **BOUND})
