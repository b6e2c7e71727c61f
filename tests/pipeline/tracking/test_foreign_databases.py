"""No command changes what others have made. make_mlflow2.py made the database with MLflow 2.22 itself."""

import contextlib
import lzma
import shutil
import sqlite3
from pathlib import Path

import optuna
import pytest
from mlflow import MlflowClient
from mlflow.exceptions import MlflowException

import hbf
from pipeline.storage.store import Store
from pipeline.storage.stored import StoredStudy
from pipeline.tracking.connection import check_reachable, describe_error
from pipeline.tracking.foreign import check_schema
from pipeline.tracking.identity import find_home
from pipeline.tracking.model import download_model
from tests.pipeline.support import tiny_study, write_study


def content_of(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def execute(database, statement):
    with contextlib.closing(sqlite3.connect(database)) as connection, connection:
        return connection.execute(statement).fetchall()


@pytest.fixture
def lab(tmp_path):
    folder = tmp_path / "lab"
    folder.mkdir()
    (folder / "mlflow.db").write_bytes(lzma.decompress(Path(__file__).with_name("mlflow2.db.xz").read_bytes()))
    return folder


def test_no_command_changes_the_database_of_mlflow_2(lab, tmp_path, cli, monkeypatch):
    assert len(execute(lab / "mlflow.db", "SELECT name FROM sqlite_master WHERE type = 'table'")) == 19
    monkeypatch.chdir(tmp_path)
    before, uri = content_of(lab), f"sqlite:///{lab}/mlflow.db"
    run = ["run", write_study(tmp_path), "--out", tmp_path / "out"]
    refusal = "made by another version of MLflow than 3.18"
    assert refusal in cli(*run, "--tracking-uri", uri, code=2)
    assert refusal in cli("ui", lab, code=2)
    assert refusal in cli("reproduce", "0" * 32, "--tracking-uri", uri, code=2)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    assert "unset MLFLOW_TRACKING_URI" in cli(*run, code=2)
    with pytest.raises(hbf.InputError, match=refusal):
        download_model("runs:/0/model", uri, tmp_path)
    assert content_of(lab) == before


def test_the_database_of_another_program_gets_no_tables(tmp_path):
    uri = f"sqlite:///{tmp_path}/optuna.db"
    optuna.create_study(storage=uri)
    before = content_of(tmp_path)
    with pytest.raises(hbf.InputError, match="another program"):
        check_reachable(uri)
    assert content_of(tmp_path) == before


def test_a_database_whose_making_was_cut_short_is_not_refused(lab):
    """It then has an older revision, as this one does, but no experiment."""
    execute(lab / "mlflow.db", "DELETE FROM experiments")
    assert check_schema(f"sqlite:///{lab}/mlflow.db") is None


def test_in_a_shared_database_the_experiments_of_others_are_neither_moved_nor_restored(tmp_path, empty_database):
    old, new = tmp_path / "old", tmp_path / "new"
    old.mkdir()
    client = MlflowClient(f"sqlite:///{shutil.copy(empty_database, old)}")
    ours = client.create_run(client.create_experiment("ours", f"{old}/_artifacts"), tags={"hbf.study": "0"}).info
    theirs = client.create_run(client.create_experiment("tiny", f"{old}/mlruns")).info
    for run in (ours, theirs):
        client.delete_experiment(run.experiment_id)
    uri = f"sqlite:///{old.rename(new)}/mlflow.db"

    def home(**settings):
        return find_home(uri, StoredStudy(**tiny_study(tmp_path, **settings).document()), None, Store.at(new))

    assert home(experiment="ours").experiment_id == ours.experiment_id
    with pytest.raises(hbf.InputError, match="deleted experiment 'tiny' that no study made"):
        home()
    assert execute(new / "mlflow.db", "SELECT artifact_uri, lifecycle_stage FROM runs ORDER BY experiment_id") == [
        (f"{new}/_artifacts/{ours.run_id}/artifacts", "active"),
        (theirs.artifact_uri, "deleted"),
    ]


@pytest.mark.parametrize("name", ["results.csv", "optuna.db", "manifest.json"])
def test_a_file_of_the_user_is_not_replaced_by_an_output(tmp_path, cli, name):
    (tmp_path / name).write_text("mine")
    study = write_study(tmp_path)
    before = content_of(tmp_path)
    assert f"{name} is not from a study" in cli("run", study, "--out", tmp_path, code=2)
    assert f"{name} is not from a study" in cli("report", tmp_path / "a", tmp_path / "b", "--out", tmp_path, code=2)
    assert content_of(tmp_path) == before


def test_the_page_that_a_server_of_mlflow_2_sends_is_left_out_of_a_warning():
    request = "API request to endpoint /api/2.0/mlflow/logged-models failed with error code 404 != 200."
    error = MlflowException(f"{request} Response body: '<!doctype html>\n<html lang=en>\n<title>404 Not Found</title>'")
    assert describe_error(error) == f"{request} Models need a server of MLflow 3."
