import errno
import shutil

import mlflow
import pytest
from mlflow import MlflowClient
from mlflow.exceptions import MlflowException
from mlflow.protos.databricks_pb2 import PERMISSION_DENIED

import hbf
from pipeline.storage.disk import Disk
from pipeline.tracking.connection import without_password
from pipeline.tracking.identity import find_home
from pipeline.tracking.names import MAX_RUN_NAME
from pipeline.tracking.runs import Ending, log_model
from pipeline.tracking.tracker import ATTEMPTS, Tracker
from tests.pipeline.planted import plant
from tests.pipeline.support import PATIENCE, mlflow_runs, results, run_inline, tiny_study

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.fixture
def uri(tmp_path, empty_database, monkeypatch):
    monkeypatch.setattr("pipeline.tracking.tracker.RETRY_SECONDS", 0)
    return f"sqlite:///{shutil.copy(empty_database, tmp_path)}"


def track(uri, folder, manifest, records):
    """Return the warnings, and the status of each run."""
    home = find_home(uri, manifest.study, None, folder.store)
    tracker = Tracker(uri, home.experiment_id, manifest, folder.store)
    for entry in manifest.entries:
        tracker.publish(entry, records[entry.key])
    tracker.end(Ending("complete"))
    assert tracker.flush(PATIENCE)
    return tracker.take_warnings(), {run.info.run_name: run.info.status for run in mlflow_runs(uri)[1]}


def test_an_update_that_mlflow_refuses_holds_up_no_other(tmp_path, uri):
    folder, _ = run_inline(tiny_study(tmp_path, baselines=[{}]), tmp_path)
    manifest, records = folder.contents()
    baseline = next(entry for entry in manifest.entries if entry.stage is None)
    records[baseline.key].choices = {"not (a) valid key": 1}
    warnings, statuses = track(uri, folder, manifest, records)
    assert ["refused" in warning for warning in warnings] == [True]
    assert statuses == dict.fromkeys(["tiny", "paper", "perfect+pca"], "FINISHED")


def test_artifacts_that_can_never_be_stored_are_said_once_and_every_run_ends(tmp_path, uri):
    (tmp_path / "a-file").touch()
    MlflowClient(uri).create_experiment("tiny", str(tmp_path / "a-file/artifacts"))
    folder, _ = run_inline(tiny_study(tmp_path, repeats=3), tmp_path)
    warnings, statuses = track(uri, folder, *folder.contents())
    assert ["Not a directory" in warning for warning in warnings] == [True]
    assert list(statuses.values()) == ["FINISHED"] * 4
    assert sum("test/sum_rate" in run.data.metrics for run in mlflow_runs(uri)[1]) == 3


def test_an_outage_of_the_storage_behind_mlflow_loses_no_update_and_is_not_blamed_on_it(tmp_path, uri, monkeypatch):
    """While it lasts, MLflow answers but refuses artifacts, more often than would count as for ever."""
    folder, _ = run_inline(tiny_study(tmp_path), tmp_path)
    refusals = iter(range(2 * ATTEMPTS))
    failing = []

    def log_model_or_refuse(*arguments):
        if next(refusals, None) is None:
            return log_model(*arguments)
        failing.append(OSError(errno.ETIMEDOUT, "Connection timed out"))
        raise MlflowException("too many 500 error responses")

    def size_or_fail(disk, path, size=Disk.size):
        if failing:
            raise failing.pop()
        return size(disk, path)

    monkeypatch.setattr("pipeline.tracking.runs.log_model", log_model_or_refuse)
    monkeypatch.setattr(Disk, "size", size_or_fail)
    assert track(uri, folder, *folder.contents())[0] == []
    assert sum("logged_model" in run.data.tags for run in mlflow_runs(uri)[1]) == 1


def test_the_tests_of_a_model_that_wait_together_go_in_one_request(tmp_path, uri, monkeypatch):
    batches = []

    def log_batch(client, run_id, metrics=(), log=MlflowClient.log_batch, **others):
        batches.append({metric.key for metric in metrics if metric.key.endswith("/sum_rate")})
        log(client, run_id, metrics, **others)

    monkeypatch.setattr(MlflowClient, "log_batch", log_batch)
    monkeypatch.setattr("pipeline.tracking.tracker.GATHER_SECONDS", PATIENCE)
    folder = plant(tiny_study(tmp_path, evaluate={"system.snr_db": [0, 10]}), tmp_path)
    assert track(uri, folder, *folder.contents())[0] == []
    assert {"test/snr_db_0/sum_rate", "test/snr_db_10/sum_rate"} in batches


@pytest.mark.slow
def test_a_renamed_experiment_keeps_its_runs_and_a_study_can_choose_another(tmp_path, uri, cli):
    command = ["run", tmp_path / "study.yaml", "--out", tmp_path]
    run_inline(tiny_study(tmp_path), tmp_path)
    cli(*command)
    before = results(tmp_path)
    client = MlflowClient(uri)
    client.rename_experiment(client.get_experiment_by_name("tiny").experiment_id, "renamed")
    cli(*command)
    assert results(tmp_path) == before
    assert client.get_experiment_by_name("tiny") is None
    assert "already done" in cli(*command, "--set", "experiment=/Users/a b/c")
    assert len(mlflow_runs(uri, "/Users/a b/c")[1]) == 2


@pytest.mark.slow
def test_mlflow_shows_the_findings_the_winner_true_durations_and_logged_models(tmp_path, uri, cli, monkeypatch):
    search = {"space": {"training.learning_rate": {"values": [1e-3, 1e-1]}}}
    study = tiny_study(tmp_path, search=search, baselines=[{}], evaluate={"system.snr_db": [10]})
    folder, _ = run_inline(study, tmp_path)
    output = cli("run", tmp_path / "study.yaml", "--out", tmp_path)
    runs = {run.info.run_name: run for run in mlflow_runs(uri)[1]}
    finding = next(line for line in output.splitlines() if "wins, with learning rate" in line)
    assert finding in runs["tiny"].data.tags["mlflow.note.content"]
    model, baseline = results(tmp_path)
    (winner,) = [run for run in runs.values() if "winner" in run.data.tags]
    assert winner.info.run_id == model["run_id"]
    for row, logged in ((model, winner), (baseline, runs["perfect+pca snr=10"])):
        assert logged.data.metrics["test/snr_db_10/sum_rate"] == row["sum_rate"]
        record = folder.record(logged.data.tags["hbf.key"])
        assert logged.info.end_time - logged.info.start_time == pytest.approx(1000 * record.seconds, abs=2)

    (logged,) = MlflowClient(uri).search_logged_models([winner.info.experiment_id])
    assert (logged.status, logged.source_run_id) == ("READY", model["run_id"])
    assert model["sum_rate"] in [metric.value for metric in logged.metrics]
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    loaded = mlflow.pyfunc.load_model(winner.data.tags["logged_model"])
    channels = hbf.make_channels(loaded.get_raw_model().system, 3).dense().numpy()
    outputs = loaded.predict(channels)
    assert {len(values) for values in outputs.values()} == {3}
    by_run = mlflow.pyfunc.load_model(winner.data.tags["model"]).predict(channels.astype(complex))
    assert by_run["sum_rate"].tolist() == outputs["sum_rate"].tolist()


@pytest.mark.slow
def test_a_mark_goes_when_its_run_no_longer_wins(tmp_path, uri):
    folder, _ = run_inline(tiny_study(tmp_path, repeats=2), tmp_path)
    manifest, records = folder.contents()
    tracker = Tracker(uri, find_home(uri, manifest.study, None, folder.store).experiment_id, manifest, folder.store)
    for entry, name in zip(manifest.entries, ["#0 paper", "#1 paper"], strict=False):
        tracker.publish(entry, records[entry.key])
        tracker.end(Ending("complete", winners={entry.key: "best model"}))
        assert tracker.flush(PATIENCE)
        assert [run.info.run_name for run in mlflow_runs(uri)[1] if "winner" in run.data.tags] == [name]


def test_runs_have_short_distinct_names_and_tags_for_each_varied_key_that_follow_an_edit(tmp_path, uri):
    def names_with(variant, query):
        grid = {"system.snr_db": [10, {"min": -10, "max": 20}], "training.learning_rate": [1e-3]}
        study = tiny_study(tmp_path, variants={variant: {}, "x" * 80: {"training.epochs": 1}}, grid=grid, repeats=2)
        folder = plant(study, tmp_path)
        _, statuses = track(uri, folder, *folder.contents())
        assert len(statuses) == 1 + 8
        assert max(map(len, statuses)) == MAX_RUN_NAME
        client, (run, *_) = mlflow_runs(uri)
        return sorted(run.info.run_name for run in client.search_runs([run.info.experiment_id], query))

    at_ten = names_with("mine", "tags.variant = 'mine' and tags.`system.snr_db` = '10'")
    assert at_ten == ["#0 mine snr=10 lr=0.001", "#1 mine snr=10 lr=0.001"]
    mixed = names_with("ours", "tags.variant = 'ours' and tags.`system.snr_db` LIKE '%min%' and tags.repeat = '1'")
    assert mixed == ["#1 ours snr=-10..20 lr=0.001"]


def test_another_users_experiment_is_explained(tmp_path, uri, cli, monkeypatch):
    def refuse(*_, **__):
        raise MlflowException("Permission denied", PERMISSION_DENIED)

    monkeypatch.setattr(MlflowClient, "create_run", refuse)
    tiny_study(tmp_path)
    assert "--set experiment=NAME" in cli("run", tmp_path / "study.yaml", "--out", tmp_path, code=2)


def test_passwords_are_hidden():
    assert without_password("at postgresql://me:p@ss@host:5432/db.") == "at postgresql://me:***@host:5432/db."
    assert without_password("http://host:5000/a@b") == "http://host:5000/a@b"
