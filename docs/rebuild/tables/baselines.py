"""The classical methods among themselves."""

from docs.rebuild.data import Run
from docs.rebuild.tables.common import Table, crossed
from pipeline.report.published import CURVES

_ANY_BITS = {"Rate": "feedback_bits=32"}
"""A chain without a feedback scheme has the same rate at every B."""
_COARSE_AND_UNNORMALISED = "grid=16, normalize_atoms=False"


def levels() -> Table:
    rows = {
        "Perfect CSI, fully digital RZF": "perfect+digital",
        "Perfect CSI, ascent": "perfect+ascent",
        "Perfect CSI, MO-HB": "perfect+mo",
        "Perfect CSI, MO-HB with `ls`": "perfect+mo (digital=ls)",
        "Perfect CSI, PCA-HB": "perfect+pca",
        "Perfect CSI, SS-HB": "perfect+ss",
        "Perfect CSI, TS-HB": "perfect+ts",
        "`delay-angle`, PCA-HB": "delay-angle+pca",
        "`delay-angle` with designed pilots, PCA-HB": "delay-angle+pca (pilots=designed)",
    }
    return crossed(rows, _ANY_BITS, Run("baselines-small").rate)


def sw_omp() -> Table:
    rows = {
        "Ours: normalised atoms, grid 64": "sw-omp+pca",
        "Grid 16": "sw-omp+pca (grid=16)",
        "`normalize_atoms: false`": "sw-omp+pca (normalize_atoms=False)",
        "Both": f"sw-omp+pca ({_COARSE_AND_UNNORMALISED})",
        "Both, with MO-HB": f"sw-omp+mo ({_COARSE_AND_UNNORMALISED})",
    }
    return crossed(rows, _ANY_BITS, Run("baselines-small").rate)


def feedback() -> Table:
    rows = {
        "`delay-angle`, `relative`": "delay-angle+relative+pca",
        "Lloyd-Max, `max_paths: 1`": "sw-omp+lloyd-max+pca (max_paths=1)",
        "Lloyd-Max, `max_paths: 2`": "sw-omp+lloyd-max+pca (max_paths=2)",
        "Also grid 16 and `normalize_atoms: false`": f"sw-omp+lloyd-max+pca ({_COARSE_AND_UNNORMALISED}, max_paths=2)",
    }
    tests = {f"B = {count}": f"feedback_bits={count}" for count in (8, 16, 20, 30, 50, 70)}
    return crossed(rows, tests, Run("baselines-small").rate)


def published_feedback() -> Table:
    curve = CURVES["SW-OMP + Lloyd-Max + PCA-HB (published)"]
    return {"Lloyd-Max and PCA-HB, published": {f"B = {bits}": f"{rate:.2f}" for bits, rate in curve.items()}}
