"""What each release stored opens and reruns. The folders are unpacked far from where they were made, as if moved."""

import csv
import json
from pathlib import Path

import mlflow
import numpy as np
import pytest
import torch

import hbf
from pipeline.jobs.specs import TrainJob
from pipeline.results.table import results_table
from pipeline.storage.folder import Folder
from pipeline.storage.store import Store
from pipeline.study.load import load_study
from tests.pipeline.planted import subject_of
from tests.pipeline.support import mlflow_runs, results, run_inline
from tests.release.archives import TOLERANCE, unpacked

every_release = pytest.mark.parametrize("version", ["0.1", "0.2", "0.3"])


def only(version):
    return pytest.mark.parametrize("version", [version])


@pytest.fixture(params=["0.1", "0.2"])
def version(request):
    return request.param


@pytest.fixture
def home(tmp_path, version):
    with unpacked(version, tmp_path):
        yield tmp_path


def keys(name):
    return {entry.key for entry in Folder(Store.at(f"runs/{name}")).manifest().entries}


def rerun(name):
    folder, ran = run_inline(load_study(f"{name}.yaml"), f"runs/{name}")
    return folder, [job for job in ran if isinstance(job, TrainJob)]


def assert_same_rows(now, stored, ignored=()):
    assert len(now) == len(stored)
    assert list(now[0])[: len(stored[0])] == list(stored[0])
    for row, old in zip(now, stored, strict=True):
        expected = {column: value for column, value in old.items() if column not in ignored}
        # On 2 x 2 antennas a chain's common phases tie, and each processor breaks the tie its own way, as in 0.1.
        has_ties = "lloyd-max" in old["method"] and old.get("test.system.phase_bits")
        tolerance = old["ci95"] if has_ties else TOLERANCE
        assert {column: row[column] for column in expected} == pytest.approx(expected, abs=tolerance)


@pytest.mark.slow
def test_a_searched_study_reruns_with_its_keys_its_models_and_its_mlflow_runs(
    home, version, cli, without_ray, no_figures
):
    out = home / "runs/searched"
    stored = results(out)
    stored_keys = keys("searched")
    kept = {path: path.read_bytes() for part in ("models", "searches") for path in (out / part).rglob("*.*")}
    output = cli("run", "searched.yaml")
    assert f"results of other code, {version}.0" in output
    assert "epochs" not in "".join(line for line in output.splitlines() if line.startswith("["))
    assert keys("searched") == stored_keys
    assert {path: path.read_bytes() for path in kept} == kept
    if version == "0.1":  # its tests run again, and Student's quantile for 32 samples replaces 1.96
        stored = [row | {"ci95": row["ci95"] * 2.0395 / 1.96} for row in stored]
    assert_same_rows(results(out), stored, ignored=["run_id"])
    assert [row["run_id"] for row in results(out) if row["model"]] == [row["run_id"] for row in stored if row["model"]]
    assert all(row["validation_rate"] and row["weakest_user_rate"] for row in results(out))
    _, runs = mlflow_runs(home / "runs", "searched")
    assert len({run.info.run_name for run in runs}) == len(runs)
    assert all(run.info.artifact_uri.startswith(f"{home}/runs/_artifacts/") for run in runs)
    assert {path.name for path in home.glob("runs/_shards/*")} <= set(json.loads(Path("shards.json").read_text()))


@pytest.mark.slow
def test_a_stored_study_reports_as_it_is(home, cli, version, quick_figures):
    out = home / "runs/searched"
    stored = results(out)
    records = {path: path.read_bytes() for path in (out / "records").iterdir()}
    cli("report", out)
    assert_same_rows(results(out), stored)
    assert ("chosen on test means" in (out / "report.html").read_text()) == (version == "0.1")
    assert {path: path.read_bytes() for path in records} == records
    assert "0 failed, 0 waiting" in cli("status", out)


@every_release
def test_a_stored_search_goes_on_from_its_journal(home):
    _, ran = run_inline(load_study("searched.yaml", ["search.trials=5", "baselines=[]"]), "runs/searched")
    assert sum(isinstance(job, TrainJob) and job.ranking is not None for job in ran) == 1


@every_release
def test_stored_figures_go_when_the_study_no_longer_has_them(home, cli, no_figures):
    out = home / "runs/searched"
    (out / "figures/mine.pdf").write_text("mine")
    run_inline(load_study("searched.yaml", ["search=null", "repeats=0", "baselines=[{}]"]), out)
    cli("report", out)
    assert [path.name for path in out.glob("figures/search*")] == []
    assert not (out / "optuna.db").exists()
    assert (out / "figures/mine.pdf").exists()


@every_release
def test_a_stored_mlflow_model_loads_and_precodes(home, cli, monkeypatch):
    row = results(home / "runs/searched")[0]
    network = hbf.load_model(home / "runs/searched" / row["model"])
    np.save("four.npy", hbf.make_channels(network.system, 4).dense().numpy())
    cli("precode", f"runs:/{row['run_id']}/model", "four.npy", "--out", "f.npz")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{home}/runs/mlflow.db")
    model = mlflow.pyfunc.load_model(f"runs:/{row['run_id']}/model")
    torch.testing.assert_close(model.get_raw_model().state_dict(), network.state_dict(), atol=0, rtol=0)
    np.testing.assert_array_equal(model.predict(np.load("four.npy"))["analog"], np.load("f.npz")["analog"])


@every_release
def test_a_stored_checkpoint_resumes(home, monkeypatch):
    epochs = []
    train_epoch = hbf.training.trainer.Trainer.train_epoch

    def counted(trainer, batches):
        epochs.append(trainer.epoch)
        return train_epoch(trainer, batches)

    monkeypatch.setattr("hbf.training.trainer.Trainer.train_epoch", counted)
    folder, _ = rerun("interrupted")
    (expected,) = csv.DictReader(Path("uninterrupted.csv").read_text().splitlines())
    (row,) = results_table(*folder.contents()).to_pylist()
    assert epochs == [1, 2]
    assert (row["model"], row["sum_rate"]) == (
        expected["model"],
        pytest.approx(float(expected["sum_rate"]), abs=TOLERANCE),
    )


def test_plug_ins_on_imported_channels_train_nothing_again(home):
    stored = results(home / "runs/own")
    stored_keys = keys("own")
    assert "intervals that leave out their users" in " ".join(subject_of(Folder(Store.at("runs/own"))).caveats)
    folder, trained = rerun("own")
    assert "8 test users" in " ".join(subject_of(folder).caveats)
    assert (trained, keys("own")) == ([], stored_keys)
    rates = [row["sum_rate"] for row in results_table(*folder.contents()).to_pylist()]
    assert rates == pytest.approx([row["sum_rate"] for row in stored], abs=TOLERANCE)


@only("0.1")
@pytest.mark.slow
def test_only_what_the_release_got_wrong_is_trained_again(home, few_iterations):
    """Its stage has a new codebook, which was never started, and two lineages, which were averaged."""
    folder = Folder(Store.at("runs/wrong"))
    assert [len(result.repeats) for result in subject_of(folder).answer.results] == [1] * 4
    _, trained = rerun("wrong")
    assert [job.started for job in trained] == [("feedback",)] * 2


@only("0.1")
@pytest.mark.slow
def test_a_stored_stage_that_is_older_than_its_parent_is_trained_again(home, few_iterations):
    folder = Folder(Store.at("runs/searched"))
    stage = next(record for record in folder.contents()[1].values() if record.job.parent)
    parent = folder.record(stage.job.parent)
    parent.history[-1].time += 60
    folder.save(parent)
    assert [job.key for job in rerun("searched")[1]] == [stage.key]


@only("0.2")
@pytest.mark.slow
def test_stored_repeats_are_kept_and_new_ones_draw_their_own_channels(home, few_iterations):
    stored = results(home / "runs/repeated")
    folder, ran = run_inline(load_study("repeated.yaml"), "runs/repeated")
    assert [job.baseline.precoder for job in ran] == ["ascent"] * 2  # whose loading was that of PCA-HB
    now = results_table(*folder.contents()).to_pylist()
    assert len(now) == len(stored)
    assert_same_rows(now[: -len(ran)], stored[: -len(ran)], ignored=["run_id"])
    assert "repeats on the same channels" in " ".join(subject_of(folder).caveats)

    more = load_study("repeated.yaml", ["repeats=4"])
    _, ran = run_inline(more, "runs/repeated")
    assert [(job.repeat, job.own_draws) for job in ran if isinstance(job, TrainJob)] == [(3, True)] * 2
    folder, _ = run_inline(more, "runs/repeated", force=["equivariant repeat"])
    assert "repeats on the same channels" not in " ".join(subject_of(folder).caveats)


@only("0.2")
@pytest.mark.parametrize(("name", "network"), [("repeated", "equivariant"), ("own", "mine.py:SharedMlp")])
def test_a_stored_model_gives_its_stored_rate_in_a_new_study(home, name, network):
    stored = results(home / "runs" / name)[0]
    changes = [f"models=[runs/{name}/{stored['model']}]", f"network={{name: '{network}'}}"]
    study = load_study(f"{name}.yaml", [*changes, "grid={}", "stages=[]", "baselines=[]"])
    (row,) = results_table(*run_inline(study, "new")[0].contents()).to_pylist()
    assert row["sum_rate"] == pytest.approx(stored["sum_rate"], abs=TOLERANCE)


@only("0.2")
def test_a_stored_logged_model_loads_and_precodes(home, cli, monkeypatch):
    row = results(home / "runs/repeated")[0]
    network = hbf.load_model(home / "runs/repeated" / row["model"])
    np.save("four.npy", hbf.make_channels(network.system, 4).dense().numpy())
    cli("precode", f"runs:/{row['run_id']}/model", "four.npy", "--out", "f.npz")  # which finds the moved artifacts
    client, _ = mlflow_runs(home / "runs", "repeated")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{home}/runs/mlflow.db")
    model = mlflow.pyfunc.load_model(client.get_run(row["run_id"]).data.tags["logged_model"])
    torch.testing.assert_close(model.get_raw_model().state_dict(), network.state_dict(), atol=0, rtol=0)
    np.testing.assert_array_equal(model.predict(np.load("four.npy"))["analog"], np.load("f.npz")["analog"])
