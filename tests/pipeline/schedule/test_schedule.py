"""What runs, in what order, and what is reused. These run real jobs, without Ray."""

import shutil
import sys

import numpy as np
import optuna
import pytest
import torch

import hbf
from pipeline.cluster.upload import modules_to_ship
from pipeline.jobs.specs import TrainJob
from pipeline.results.completeness import unfinished
from pipeline.results.optuna_export import optuna_studies
from pipeline.results.table import results_table
from pipeline.schedule.preview import preview
from pipeline.storage.folder import Folder
from pipeline.storage.store import Store
from pipeline.study.keys import identify
from pipeline.study.load import load_study
from tests.pipeline.support import PLUGINS, ROOT, TINY, run_inline, tiny_study, write_study

RATE = {"training.learning_rate": {"min": 1e-4, "max": 1e-1, "log": True}}


def run(tmp_path, out="out", **sections):
    return run_inline(tiny_study(tmp_path, **sections), tmp_path / out)


def trials(folder):
    manifest, records = folder.contents()
    return [(entry, records[entry.key]) for entry in manifest.entries if entry.trial is not None]


def rows(folder):
    return results_table(*folder.contents()).to_pylist()


def test_the_jobs_that_repeats_share_a_template_for_have_the_keys_of_their_own_settings(tmp_path):
    sections = {"repeats": 3, "checks": ["budget"], "stages": [{"name": "again"}], "baselines": [{}]}
    jobs = preview(tiny_study(tmp_path, **sections), Folder(Store.at(tmp_path / "out"))).missing
    assert {job.repeat for job in jobs if isinstance(job, TrainJob)} == {0, 1, 2}
    assert [job.key for job in jobs] == [identify(job, job.components) for job in jobs]


@pytest.mark.slow
def test_an_edit_reruns_only_what_it_touches(tmp_path):
    study = {"grid": {"system.feedback_bits": [2, 3]}, "baselines": [{}], "evaluate": {"system.snr_db": [0]}}

    def kinds(**edit):
        study.update(edit)
        return sorted(job.kind for job in run(tmp_path, **study)[1])

    assert kinds() == ["score"] * 3 + ["train"] * 2  # perfect CSI does not depend on B
    assert kinds(name="renamed", description="new", resources={"cpus": 2}) == []
    assert kinds(evaluate={"system.snr_db": [0, 5]}) == ["score"] * 3
    assert kinds(data=TINY["data"] | {"test": 16}) == ["score"] * 6
    assert kinds(grid={"system.feedback_bits": [4, 2, 3]}) == ["score"] * 2 + ["train"]
    assert kinds(stages=[{"name": "again"}]) == ["score"] * 6 + ["train"] * 3
    assert kinds(training=TINY["training"] | {"epochs": 1}).count("train") == 6


def test_a_job_is_named_by_its_network_its_stage_and_what_varies(tmp_path):
    grid = {"network": [{"name": "paper", "width": 0.02}], "channel.paths": [3]}
    folder, _ = run(tmp_path, grid=grid, stages=[{"name": "again"}])
    assert [entry.name for entry in folder.contents()[0].entries if entry.kind == "train"] == [
        "paper paths=3 width=0.02",
        "paper again paths=3 width=0.02",
    ]


@pytest.mark.slow
def test_raising_trials_continues_a_deterministic_search_exactly(tmp_path):
    search = {"space": RATE, "deterministic": True, "grace_epochs": 1}
    run(tmp_path, search=search | {"trials": 11})
    resumed, ran = run(tmp_path, search=search | {"trials": 14})
    whole, _ = run(tmp_path, "whole", search=search | {"trials": 14})
    assert sum(isinstance(job, TrainJob) for job in ran) == 3
    outcomes = [
        [(entry.tuned, record.status, record.objective) for entry, record in trials(folder)]
        for folder in (resumed, whole)
    ]
    assert outcomes[0] == outcomes[1]
    assert {status for _, status, _ in outcomes[0]} == {"complete", "pruned"}


def test_a_small_space_is_covered_once_and_the_winner_is_repeated(tmp_path):
    space = {"network.width": {"values": [0.01, 0.03]}, "system.snr_db": {"values": [0, {"min": 0, "max": 20}]}}
    search = {"space": space, "trials": 50, "pruner": "none", "objective": "worst"}
    folder, _ = run(tmp_path, search=search, repeats=3, evaluate={"channel.paths": [1, 3]})
    tried = trials(folder)
    assert len({str(entry.tuned) for entry, _ in tried}) == len(tried) == 4
    # Every trial is ranked at the cell's SNR, not at its own.
    assert {item["system"]["snr_db"] for _, record in tried for item in record.job.ranking["conditions"]} == {10}
    entry, winner = max(tried, key=lambda trial: trial[1].objective)
    table = rows(folder)
    assert {row["train.network.width"] for row in table} == {entry.tuned["network.width"]}
    assert [row["repeat"] for row in table] == [0, 0, 1, 1, 2, 2]
    assert table[0]["model"] == winner.output
    assert len({row["sum_rate"] for row in table}) == 6


def test_stages_fine_tune_round_start_afresh_and_reuse_the_pfn(tmp_path):
    bits = {"system.phase_bits": 2}
    stages = [
        {"name": "tuned", "set": bits},
        {"name": "rounded", "set": bits | {"training.epochs": 0}},
        {"name": "afresh", "from": "scratch", "set": bits},
        {"name": "three", "from": "tuned", "set": {"system.users": 3}, "freeze": ["pilots", "feedback"]},
    ]
    folder, _ = run(tmp_path, stages=stages)
    records = folder.contents()[1]
    models = {row["stage"]: hbf.load_model(tmp_path / "out" / row["model"]) for row in rows(folder)}
    record = {row["stage"]: records[row["model"][7:-3]] for row in rows(folder)}
    torch.testing.assert_close(models["rounded"].state_dict(), models["pretrain"].state_dict(), atol=0, rtol=0)
    assert models["rounded"].system.phase_bits == 2
    assert record["tuned"].history[0].validation == record["rounded"].history[0].validation
    assert record["afresh"].job.parent is None
    assert (models["three"].system.users, models["three"].system.phase_bits) == (3, 2)
    torch.testing.assert_close(
        models["three"].feedback.state_dict(), models["tuned"].feedback.state_dict(), atol=0, rtol=0
    )


def test_diverged_and_failed_trials_are_told_apart_and_only_failures_are_retried(tmp_path):
    sections = {
        "network": {"name": f"{PLUGINS}:Watched", "width": 0.02},
        "search": {"space": {"network.fault": {"values": ["none", "nan", "modulus"]}}},
    }
    folder, _ = run(tmp_path, **sections)
    (study,) = optuna_studies(*folder.contents())
    outcomes = {trial.params["network.fault"]: (trial.state, trial.user_attrs["status"]) for trial in study.trials}
    states = optuna.trial.TrialState
    assert outcomes == {
        "none": (states.COMPLETE, "complete"),
        "nan": (states.FAIL, "diverged"),
        "modulus": (states.FAIL, "failed"),
    }
    ((_, failure),) = unfinished(*folder.contents())
    assert "modulus 1" in failure.error
    assert [job.setup.network.fault for job in run(tmp_path, **sections)[1]] == ["modulus"]


def test_a_cell_whose_trials_all_diverge_is_unfinished(tmp_path):
    network = {"name": f"{PLUGINS}:Watched", "width": 0.02, "fault": "nan"}
    folder, _ = run(tmp_path, network=network, search={"space": RATE, "trials": 2})
    assert [record.status for _, record in unfinished(*folder.contents())] == ["diverged"] * 2


def test_a_channel_and_a_baseline_can_be_plug_ins_and_their_source_is_in_the_key(tmp_path):
    shutil.copy(PLUGINS, tmp_path / "mine.py")
    sections = {
        "repeats": 0,
        "data": {"test": 4000},
        "channel": {"model": "mine.py:Rayleigh", "scale": 2},
        "baselines": [{"name": "mine:Broadside"}, {"name": "tests.pipeline.plugins:Broadside", "power": 2}],
    }
    folder, _ = run(tmp_path, **sections)
    (row,) = rows(folder)
    expected = np.log2(1 + 40 * np.random.default_rng(0).exponential(size=200_000)).mean()
    assert (row["method"], row["sum_rate"]) == ("Broadside", pytest.approx(expected, abs=0.06))
    assert "power" in unfinished(*folder.contents())[0][1].error
    with pytest.raises(hbf.InputError, match=r"channel\.scal: .*'scale'"):
        tiny_study(tmp_path, **sections | {"channel": {"model": "mine.py:Rayleigh", "scal": 2}})

    (moved := tmp_path / "moved").mkdir()
    shutil.copy(PLUGINS, moved / "mine.py")
    sections["baselines"].pop()
    assert run_inline(tiny_study(moved, **sections), tmp_path / "out")[1] == []
    (moved / "mine.py").write_text(PLUGINS.read_text() + "\n# edited\n")
    assert len(run_inline(tiny_study(moved, **sections), tmp_path / "out")[1]) == 1


def test_a_package_beside_the_study_is_found_and_shipped(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "my_lab").mkdir()
    (tmp_path / "my_lab/__init__.py").touch()
    shutil.copy(PLUGINS, tmp_path / "my_lab/methods.py")
    study = tiny_study(tmp_path, baselines=[{"name": "my_lab.methods:Broadside"}])
    assert modules_to_ship(study) == [str(ROOT / "hbf"), str(ROOT / "pipeline"), str(tmp_path / "my_lab")]


def test_the_documented_network_learns(tmp_path):
    changes = ["data={train: 2048, validation: 256, test: 256}", "baselines=[]", "evaluate=null", "repeats=1"]
    changes += ["training={epochs: 3, batch_size: 256, learning_rate: 1e-2}", "variants.equivariant=null"]
    changes += ["search={trials: 2, space: {network.width: {values: [0.25, 1]}}}"]
    folder, _ = run_inline(load_study(str(ROOT / "examples/own-network.yaml"), changes), tmp_path)
    assert all(record.history[-1].loss < record.history[0].loss for _, record in trials(folder))
    assert [row["method"] for row in rows(folder)] == ["mine"]


def test_plan_counts_jobs_and_what_is_cached_and_writes_nothing(tmp_path, cli):
    sections = {"grid": {"channel.paths": [1, 2]}, "baselines": [{}]}
    run(tmp_path, **sections)
    study = write_study(tmp_path, **sections, repeats=2)
    before = sorted(tmp_path.rglob("*"))
    output = " ".join(cli("plan", study, "--out", tmp_path / "out").split())
    assert "train: pretrain 4 2 2" in output
    assert "total 10 6 4" in output
    assert "Time: about" in output
    assert sorted(tmp_path.rglob("*")) == before
