"""`hbf plan` says why finished work will run again."""

import re
from pathlib import Path

import pytest

from pipeline.study.load import load_study
from tests import own_networks
from tests.pipeline.support import run_inline, write_study

NETWORK = f"import helper\n{Path(own_networks.__file__).read_text()}"


@pytest.mark.slow
def test_the_plan_names_the_edit_for_which_finished_jobs_run_again(tmp_path, cli):
    (tmp_path / "net.py").write_text(NETWORK)
    (tmp_path / "helper.py").write_text("SCALE = 1")
    stages = [{"name": "more", "set": {"training.epochs": 1}}]
    path = write_study(tmp_path, network={"name": "net.py:Honest"}, stages=stages, baselines=[{}])
    run_inline(load_study(str(path)), tmp_path / "out")

    def causes(*flags):
        plan = cli("plan", path, "--out", tmp_path / "out", "--no-probe", *flags)
        return re.findall(r"^(\d+) finished jobs? will run again: (.*)\.$", plan, re.MULTILINE)

    assert causes("--set", "repeats=2") == []
    assert causes("--set", "training.epochs=3", "--set", "repeats=2") == [("4", "training.epochs is 3 instead of 2")]
    assert causes("--set", "seed=1") == [("5", "seed is 1 instead of 0")]
    assert causes("--set", "data.test=16") == [("3", "data.test is 16 instead of 32")]
    assert causes("--force", "more") == [("2", "--force asks for it")]
    (tmp_path / "helper.py").write_text("SCALE = 2")
    assert causes() == [("4", "helper.py was edited")]
    (tmp_path / "helper.py").write_text("SCALE = 1")
    (tmp_path / "net.py").write_text(f"{NETWORK}\nEDITED = True")
    assert causes() == [("4", "net.py was edited")]


@pytest.mark.slow
def test_a_search_runs_again_for_an_edit_of_its_own_or_of_a_module(tmp_path, cli, monkeypatch):
    package = tmp_path / "rerun_package"
    package.mkdir()
    (package / "__init__.py").touch()
    (package / "nets.py").write_text(Path(own_networks.__file__).read_text())
    monkeypatch.syspath_prepend(tmp_path)
    search = {"trials": 2, "space": {"training.learning_rate": {"min": 1e-4, "max": 1e-2}}}
    path = write_study(tmp_path, network={"name": "rerun_package.nets:Honest"}, search=search)
    run_inline(load_study(str(path)), tmp_path / "out")
    plan = ["plan", path, "--out", tmp_path / "out", "--no-probe"]
    assert "run again" not in cli(*plan, "--set", "search.trials=3")
    assert "3 finished jobs will run again: their search has changed." in cli(*plan, "--set", "search.sampler=qmc")
    (package / "nets.py").write_text(f"{Path(own_networks.__file__).read_text()}\nEDITED = True")
    assert "3 finished jobs will run again: the content of rerun_package.nets:Honest has changed." in cli(*plan)
