"""The paper's other experiments."""

from docs.rebuild.comparisons import ALIGNED, FIXED_PATHS, FIXED_SNR, MIXED_PATHS, PATHS, SNRS
from docs.rebuild.data import Run
from docs.rebuild.tables.common import (
    BASELINES,
    BOUND,
    CHAIN,
    LEARNED,
    LLOYD_MAX,
    NETWORKS,
    ONE_PATH,
    Table,
    crossed,
    published,
    side_by_side,
    trained_for_each,
)
from pipeline.report.published import CURVES

BITS = (1, 3, 5, 8, 16, 32, 64)


def _against_bits(run: Run, counts: tuple[int, ...]) -> Table:
    return trained_for_each(run, {f"B = {count}": f"feedback_bits={count} pilots=8" for count in counts})


def bits() -> Table:
    return _against_bits(Run("fdd-bits-small"), BITS)


def few_bits() -> Table:
    return _against_bits(Run("fdd-bits-small"), (1, 3, 5, 8))


def many_bits() -> Table:
    return _against_bits(Run("fdd-bits-three-seeds"), (16, 32, 64))


def published_bits() -> Table:
    curve = CURVES["paper network (published)"]
    return published("The paper's network, published", {count: curve[count] for count in BITS})


def pilots() -> Table:
    tests = {f"Q = {count}": f"feedback_bits=32 pilots={count}" for count in (8, 4)}
    return trained_for_each(Run("fdd-bits-four-pilots"), tests)


def _against_lloyd_max(run: Run, models: dict[str, str], tests: dict[str, str]) -> Table:
    chain = LLOYD_MAX["Lloyd-Max chain"]
    return crossed(models, tests, lambda model, test: run.judged((model, test), (chain, test)))


def snr_claim() -> Table:
    return _against_lloyd_max(Run("snr-mix-small"), {"Lead": f"{ALIGNED} {FIXED_SNR}"}, SNRS)


def paths_claim() -> Table:
    models = {"Trained at L_p = 2": f"{ALIGNED} {FIXED_PATHS}", "Trained on the mix": f"{ALIGNED} {MIXED_PATHS}"}
    return _against_lloyd_max(Run("paths-small"), models, PATHS)


def tdd_snr() -> Table:
    rows = NETWORKS | {"`two-phase`": "two-phase"} | CHAIN | {"SW-OMP with PCA-HB": "sw-omp+pca"} | BOUND
    return crossed(rows, SNRS, Run("tdd-snr-small").rate)


def users() -> Table:
    run = Run("users-small")
    tests = {f"K = {count}": f"users={count}" for count in (2, 4, 6)}
    models = NETWORKS | {row: f"{network} reused" for row, network in LEARNED.items()}
    return crossed(models, tests, run.matched_rate) | crossed(BASELINES, tests, run.rate)


def rich_channels() -> Table:
    baselines = CHAIN | ONE_PATH | LLOYD_MAX | BOUND
    clusters = trained_for_each(
        Run("cluster-small"), {"1 cluster": "clusters=1", "4 clusters": "clusters=4"}, baselines
    )
    ring = trained_for_each(Run("one-ring-small"), {"A ring of 100 rays": "rays=100"}, baselines)
    return side_by_side(clusters, ring)


def large_array() -> Table:
    return trained_for_each(Run("large-array-small"), {"16 x 16": "feedback_bits=32"})
