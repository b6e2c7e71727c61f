"""The baseline `best` in a study."""

import numpy as np
import pytest
import yaml

import hbf
from tests.pipeline.planted import read_csv
from tests.pipeline.support import run_inline, tiny_study

BEST = {"repeats": 0, "baselines": [{"name": "best"}]}


@pytest.mark.slow
def test_the_results_and_the_report_say_what_it_chose_in_each_condition(tmp_path, cli, narrow_best, no_figures):
    run_inline(tiny_study(tmp_path, **BEST, grid={"system.duplex": ["fdd", "tdd"]}), tmp_path / "run")
    cli("report", tmp_path / "run")
    results, chains = (
        read_csv((tmp_path / "run" / name).read_bytes()) for name in ("results.csv", "tables/chains.csv")
    )
    assert [(row["method"], row["bound"]) for row in results] == [("best classical chain", "")] * 2
    choices = [yaml.safe_load(row["choices"]) for row in results]
    assert [chosen["feedback"] == "perfect" for chosen in choices] == [False, True]
    for chosen, row in zip(choices, chains, strict=True):
        assert {key: yaml.safe_load(row[key]) for key in row if key != "test"}.items() <= chosen.items()


def test_it_needs_validation_users(tmp_path, cli):
    np.save(tmp_path / "h.npy", np.ones((8, 4, 4), complex))
    axes = ["--axes", "user,subcarrier,antenna", "--array", "2x2"]
    cli("import", tmp_path / "h.npy", "--out", tmp_path / "mine", "--split", "0,0,1", *axes)
    with pytest.raises(hbf.InputError, match="has no validation users"):
        tiny_study(tmp_path, **BEST, channel={"model": "file", "path": "mine"})
