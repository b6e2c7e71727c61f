"""Ordinary uses that could give a wrong result, or lose one, without a word. They look only at what users see."""

import csv
import shutil
from pathlib import Path

import mlflow
import pytest
import torch

import hbf
from tests.pipeline.support import (
    PLUGINS,
    TINY,
    mlflow_runs,
    results,
    run_inline,
    tiny_study,
    write_study,
)

pytestmark = pytest.mark.usefixtures("no_figures")

OUT = Path("runs/tiny")
RATE = {"training.learning_rate": {"min": 1e-4, "max": 1e-1, "log": True}}


@pytest.fixture
def run(tmp_path, cli, monkeypatch, empty_database):
    """Do a study's jobs in this process, and let `hbf run` do the rest. Return what it printed."""
    monkeypatch.chdir(tmp_path)
    OUT.mkdir(parents=True)
    shutil.copy(empty_database, "runs")

    def run(**sections):
        run_inline(tiny_study(".", **sections), OUT)
        return cli("run", "study.yaml")

    return run


@pytest.fixture
def report(tmp_path, cli, monkeypatch):
    """The same without MLflow. Return the report."""
    monkeypatch.chdir(tmp_path)

    def report(**sections):
        run_inline(tiny_study(".", **sections), OUT)
        cli("report", OUT)
        return (OUT / "report.html").read_text()

    return report


def table(name):
    return list(csv.DictReader((OUT / f"tables/{name}.csv").read_text().splitlines()))


def logged_weights(run_id, folder="runs"):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{Path(folder).resolve()}/mlflow.db")
        return mlflow.pyfunc.load_model(f"runs:/{run_id}/model").get_raw_model().state_dict()


def snapshot(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_lineages_that_a_stage_makes_alike_stay_apart(report):
    report(grid={"channel.paths": [1, 5]}, stages=[{"name": "tuned", "set": {"channel.paths": 3}}])
    tuned = [(row["method"], row["repeats"]) for row in table("rates") if "tuned" in row["method"]]
    assert tuned == [("paper tuned paths=3 from paths=1", "1"), ("paper tuned paths=3 from paths=5", "1")]
    assert [row["from.pretrain.channel.paths"] for row in results(OUT)] == [None, None, 1, 5]


def test_plug_ins_with_the_same_class_name_stay_apart(report):
    for name in ("a.py", "b.py"):
        Path(name).write_text(f"{PLUGINS.read_text()}\n# {name}\n")
    report(grid={"network.name": ["a.py:Watched", "b.py:Watched"]})
    assert [row["method"] for row in table("rates")] == ["a.py:Watched", "b.py:Watched"]


@pytest.mark.slow
def test_tests_stages_and_mlflow_follow_weights_that_were_trained_again(run):
    sections = {
        "network": {"name": f"{PLUGINS}:Drifting", "width": 0.02, "start": "start.txt"},
        "stages": [{"name": "kept", "set": {"training.epochs": 0}}],
    }
    Path("start.txt").write_text("0")
    run(**sections)
    before = results(OUT)
    (OUT / "records" / Path(before[0]["model"]).with_suffix(".json").name).unlink()
    Path("start.txt").write_text("3")
    run(**sections)
    after = results(OUT)
    assert after[0]["sum_rate"] == after[1]["sum_rate"] != before[0]["sum_rate"]
    weights = hbf.load_model(OUT / after[0]["model"], trust_plugin=True).state_dict()
    for row in after:
        torch.testing.assert_close(logged_weights(row["run_id"]), weights, atol=0, rtol=0)
    assert len(mlflow_runs("runs")[1]) == 3


@pytest.mark.slow
def test_a_part_that_is_new_in_a_stage_is_started_as_in_a_new_network(report):
    wider = {"system.feedback_bits": 10}
    report(
        system=TINY["system"] | {"array": [4, 4], "pilots": 4},
        data={"train": 512, "validation": 32, "test": 256},
        network={"name": "structured"},
        training={"epochs": 0},
        stages=[{"name": "carried", "set": wider}, {"name": "new", "from": "scratch", "set": wider}],
    )
    _, carried, new = results(OUT)
    assert carried["sum_rate"] == pytest.approx(new["sum_rate"], abs=1e-6)


@pytest.mark.parametrize(
    "bound",
    [
        {"name": f"{PLUGINS}:Peeking"},
        {"name": f"{PLUGINS}:Overhearing"},
        {"csi": "delay-angle", "feedback": "relative", "precoder": "digital"},
    ],
    ids=["perfect CSI", "no feedback", "fully digital"],
)
@pytest.mark.slow
def test_a_bound_is_not_the_strongest_baseline(report, bound):
    report(baselines=[bound | {"label": "bound"}, {"name": f"{PLUGINS}:Broadside", "power": 0.01}])
    rates = {row["method"]: row["sum_rate"] for row in results(OUT)}
    assert rates["bound"] > rates["Broadside (power=0.01)"]
    assert [row["baseline"] for row in table("paired")] == ["Broadside (power=0.01)"]


@pytest.mark.slow
def test_a_search_key_applies_where_it_exists(report):
    space = {"network.name": {"values": ["paper", "structured"]}, "network.c1": {"values": [50, 100]}}
    report(search={"space": space, "pruner": "none"})
    models = [hbf.load_model(path).settings for path in OUT.glob("models/*.pt")]
    tried = sorted((settings.name, getattr(settings, "c1", 0)) for settings in models)
    assert tried == [("paper", 50), ("paper", 100), ("structured", 0)]


def test_a_value_that_can_never_run_is_said(tmp_path, cli):
    stages = [{"name": "short", "set": {"data.train": 32}}]
    study = write_study(tmp_path, search={"space": {"training.batch_size": {"values": [16, 64]}}}, stages=stages)
    output = cli("plan", study, "--no-probe", "--out", tmp_path / "out")
    assert "never try training.batch_size=64" in output
    assert "batch_size=16" not in output


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "values", "sections"),
    [
        ("network.user3", [50, 100, 150, 200], {}),
        ("training.decay", [0.1, 0.2, 0.3, 0.4], {"training": TINY["training"] | {"schedule": "linear"}}),
    ],
)
def test_a_search_of_a_key_without_effect_is_warned_of_and_finds_nothing(report, cli, key, values, sections):
    page = report(search={"space": {key: {"values": values}}, "pruner": "none"}, **sections)
    assert f"{key} is varied, but has no effect" in page
    assert f"{key} is varied, but has no effect" in cli("plan", "study.yaml")
    assert [row["best trial"] for row in table("search")] == [""]
    assert not (OUT / "tables/importance.csv").exists()


def test_a_grid_of_a_key_without_effect_is_warned_of_and_gets_no_curve(run):
    output = run(system=TINY["system"] | {"duplex": "tdd"}, grid={"system.feedback_bits": [4, 8]})
    assert "warning: study.yaml:29: system.feedback_bits is varied, but has no effect: TDD has no feedback" in output
    assert len(results(OUT)) == 2
    assert list(OUT.glob("figures/*feedback*")) == []


def test_a_run_in_a_copy_leaves_the_original_alone(run, tmp_path, monkeypatch):
    run()
    original = snapshot(tmp_path / "runs")
    shutil.copytree("runs", "copy/runs")
    monkeypatch.chdir("copy")
    run(evaluate={"system.snr_db": [0, 5]})
    assert snapshot(tmp_path / "runs") == original
    assert len(mlflow_runs("runs")[1]) == 2


def test_a_copy_beside_its_original_gets_mlflow_runs_of_its_own(run, cli):
    run()
    artifacts = snapshot("runs/_artifacts")
    shutil.copytree(OUT, "runs/copy")
    cli("run", "study.yaml", "--out", "runs/copy", "--set", "description=edited")
    assert {path: path.read_bytes() for path in artifacts} == artifacts
    assert results("runs/copy")[0]["run_id"] != results(OUT)[0]["run_id"]


@pytest.mark.slow
def test_a_moved_folder_works_where_it_lies(run, cli, tmp_path, monkeypatch):
    run()
    (row,) = results(OUT)
    Path("moved").mkdir()
    shutil.move("runs", "moved/runs")
    monkeypatch.chdir("moved")
    cli("run", tmp_path / "study.yaml")
    assert not (tmp_path / "runs").exists()
    assert results(OUT) == [row]
    torch.testing.assert_close(logged_weights(row["run_id"]), hbf.load_model(OUT / row["model"]).state_dict())


@pytest.mark.slow
def test_only_this_studys_figures_stay_and_the_users_own(run):
    run(evaluate={"system.snr_db": [0, 5]})
    (OUT / "figures/rate-mine.pdf").write_text("mine")
    run(evaluate={"channel.paths": [1, 3]})
    own = {f"rate-channel-paths.{suffix}" for suffix in ("pdf", "png", "csv")}
    assert {path.name for path in OUT.glob("figures/rate-*")} == own | {"rate-mine.pdf"}
    client, runs = mlflow_runs("runs")
    (study,) = [run for run in runs if run.data.tags["kind"] == "study"]
    logged = {Path(file.path).name for file in client.list_artifacts(study.info.run_id, "figures")}
    assert {name for name in logged if name.startswith("rate-")} == own


def test_a_channel_model_that_reads_the_system_is_told_how_to_get_it(report, cli):
    sections = {"repeats": 0, "baselines": [{}], "grid": {"system.duplex": ["fdd", "tdd"]}}
    report(channel={"model": f"{PLUGINS}:Shadowed"}, **sections)
    assert "Shadowed reads system.duplex" in cli("plan", "study.yaml")
    page = report(channel={"model": f"{PLUGINS}:ShadowedWithItsSystem"}, **sections)
    fdd, tdd = results(OUT)
    assert tdd["sum_rate"] < fdd["sum_rate"] / 2
    assert "reads system" not in page


@pytest.mark.slow
def test_a_new_name_runs_nothing(run, cli):
    run(search={"space": RATE, "trials": 2})
    assert "total 3 3 0" in " ".join(cli("plan", "study.yaml", "--set", "name=other").split())
    assert "already done. To go further" in cli("run", "study.yaml", "--set", "name=other")
    assert [row["sum_rate"] for row in results("runs/other")] == [row["sum_rate"] for row in results(OUT)]
