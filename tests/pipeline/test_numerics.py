"""If this fails on purpose, raise NUMERICS in pipeline/jobs/identity.py and add the new values under that number."""

import pytest

from pipeline.results.table import results_table
from pipeline.study.keys import NUMERICS
from tests.pipeline.support import run_inline, tiny_study

GOLDEN = {
    2: {
        "paper fdd": 0.6506,
        "paper tdd": 0.8164,
        "structured fdd": 6.8604,
        "structured tdd": 7.5067,
        "delay-angle+ss fdd": 7.5662,
        "delay-angle+ss tdd": 8.251,
        "perfect+mo fdd": 8.5877,
        "perfect+mo tdd": 8.5877,
        "sw-omp+lloyd-max+pca fdd": 3.0054,
    },
}


def test_seeded_results_change_only_with_the_numerics_version(tmp_path):
    study = tiny_study(
        tmp_path,
        system={"array": [4, 2], "subcarriers": 8, "pilots": 4, "feedback_bits": 12},
        data={"train": 64, "validation": 32, "test": 256, "calibration": 128},
        grid={"system.duplex": ["fdd", "tdd"], "network": [{"name": "paper", "width": 0.02}, {"name": "structured"}]},
        baselines=[
            {"precoder": "mo"},
            {"csi": "sw-omp", "feedback": "lloyd-max"},
            {"csi": "delay-angle", "precoder": "ss"},
        ],
    )
    table = results_table(*run_inline(study, tmp_path)[0].contents()).to_pylist()
    rates = {f"{row['method']} {row['test.system.duplex']}": row["sum_rate"] for row in table}
    for name, expected in GOLDEN[NUMERICS].items():
        # Processors round differently, and the 400 steps of the pilot design amplify that.
        assert rates.pop(name) == pytest.approx(expected, rel=2e-2 if name.startswith("structured") else 2e-3), name
    assert not rates
