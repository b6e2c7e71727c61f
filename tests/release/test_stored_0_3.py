"""What version 0.3 stored opens, reports and reruns, through the command and `hbf` alone.

Columns, keys and numbers must stay. Names, wording and the rows of findings may change, so nothing here reads them.
"""

import csv
import json
import shutil
from pathlib import Path

import mlflow
import numpy as np
import pytest

import hbf
from hbf.networks.complexity import count_sides
from tests.pipeline.support import mlflow_runs, results
from tests.release.archives import TOLERANCE, unpacked

pytestmark = pytest.mark.usefixtures("without_ray")

COLUMNS = json.loads(Path(__file__).with_name("interface-0.3.json").read_text())["columns"]
FIXED_STUDIES = ["searched", "variants", "own"]
"""Their files say which jobs they have. Those of `adaptive` also depend on the rule for seeds."""
IDENTIFIERS = ("model", "rates", "run_id")
"""The columns of text that are no names."""


@pytest.fixture(autouse=True)
def home(tmp_path):
    with unpacked("0.3", tmp_path):
        yield tmp_path


def read_csv(path):
    with path.open(newline="", encoding="utf-8") as table:
        return list(csv.DictReader(table))


def finished_work(out):
    """Return what the jobs left, by path. A record holds its time, so a job that is done again changes it."""
    return {path: path.read_bytes() for part in ("records", "models", "rates") for path in (out / part).iterdir()}


def remove_outputs(out):
    """Delete the results and the tables, so that those that are read afterwards are of today's code."""
    shutil.rmtree(out / "tables")
    for name in ("results.parquet", "results.csv", "findings.md", "report.html"):
        (out / name).unlink()


def assert_has_rows(now, stored):
    """Assert that each stored row is still there, with its numbers and identifiers. Its file of rates finds it."""
    assert list(now[0])[: len(stored[0])] == list(stored[0])
    by_rates = {row["rates"]: row for row in now}
    for old in stored:
        kept = {name: value for name, value in old.items() if name in IDENTIFIERS or isinstance(value, int | float)}
        assert {name: by_rates[old["rates"]][name] for name in kept} == pytest.approx(kept)


def mean_rates(out):
    return sorted(float(row["sum rate"]) for row in read_csv(out / "tables/rates.csv"))


def stored_row(study, variant):
    """Return the first row of a variant, in the results as the release wrote them."""
    return next(row for row in results(f"runs/{study}") if row["train.variant"] == variant)


def assert_same_precoders(now, variant):
    """Compare with what the release's `hbf precode` wrote for that variant's model."""
    stored = np.load(f"{variant}.npz")
    np.testing.assert_allclose(now["sum_rate"], stored["sum_rate"], atol=TOLERANCE)
    assert [now[part].shape for part in ("analog", "digital")] == [stored[part].shape for part in ("analog", "digital")]


def remove_plug_in_files():
    shutil.rmtree("lab")
    for name in ("brittle.py", "mine.py"):
        Path(name).unlink()


@pytest.mark.slow
def test_the_studies_report_their_numbers_in_every_table_and_column(home, cli, quick_figures):
    written = {}
    for name in (*FIXED_STUDIES, "adaptive"):
        out = home / "runs" / name
        stored, means, work = results(out), mean_rates(out), finished_work(out)
        remove_outputs(out)
        cli("report", out)
        cli("status", out)
        assert len(results(out)) == len(stored)
        assert_has_rows(results(out), stored)
        assert mean_rates(out) == pytest.approx(means)
        assert finished_work(out) == work
        assert (out / "findings.md").read_bytes()
        assert (out / "report.html").read_bytes()
        for path in COLUMNS:
            if (out / path).exists():
                written.setdefault(path, set()).update(*read_csv(out / path))
    assert [
        (path, name) for path, names in COLUMNS.items() for name in names if name not in written.get(path, ())
    ] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", FIXED_STUDIES)
def test_a_study_reruns_with_its_keys_and_its_mlflow_runs_and_does_no_job_again(home, cli, name, no_figures):
    out = home / "runs" / name
    stored, work = results(out), finished_work(out)
    run_ids = {run.info.run_id for run in mlflow_runs(home / "runs", name)[1]}
    remove_outputs(out)
    cli("run", f"{name}.yaml")
    assert finished_work(out) == work
    assert len(results(out)) == len(stored)
    assert_has_rows(results(out), stored)
    _, runs = mlflow_runs(home / "runs", name)
    assert {run.info.run_id for run in runs} == run_ids
    assert all(run.info.artifact_uri.startswith(f"{home}/runs/_artifacts/") for run in runs)


@pytest.mark.slow
def test_adaptive_repeats_reuse_the_seeds_that_they_have(home, cli, no_figures):
    """Another rule may ask for more seeds than the release's three, or for as few as the study's two."""
    out = home / "runs/adaptive"
    stored, work = results(out), finished_work(out)
    assert sorted(row["repeat"] for row in stored) == [0, 0, 1, 1, 2, 2]
    remove_outputs(out)
    cli("run", "adaptive.yaml")
    assert {path: path.read_bytes() for path in work} == work
    now = results(out)
    places = {(row["train.network.hidden"], row["repeat"]) for row in now}
    asked_for = [row for row in stored if row["repeat"] < 2 or (row["train.network.hidden"], row["repeat"]) in places]
    assert_has_rows(now, asked_for)


def test_an_import_of_two_stations_gives_a_study_the_same_samples(cli):
    assert json.loads(Path("imported/channels.json").read_text())["format"] == 2
    cli("channels", "own.yaml", "--split", "test", "--out", "now.npz")
    now, stored = np.load("now.npz"), np.load("channels.npz")
    assert set(stored) <= set(now)
    np.testing.assert_allclose(now["channels"], stored["channels"], atol=1e-6)
    np.testing.assert_array_equal(now["site_users"], stored["site_users"])


@pytest.mark.parametrize(("study", "variant"), [("variants", "Subspaces"), ("own", "carried"), ("own", "packaged")])
def test_a_model_file_precodes_as_it_did_without_the_plug_ins_files(cli, study, variant):
    remove_plug_in_files()
    model = Path("runs", study, stored_row(study, variant)["model"])
    cli("precode", model, "imported", "--out", "now.npz", "--trust-plugin")
    assert set(np.load(f"{variant}.npz")) <= set(np.load("now.npz"))
    assert_same_precoders(np.load("now.npz"), variant)


def test_the_code_of_a_model_file_runs_only_on_trust():
    with pytest.raises(hbf.InputError, match="trust_plugin"):
        hbf.load_model(Path("runs/own", stored_row("own", "carried")["model"]))


def test_a_plug_ins_mlflow_models_precode_as_it_did_without_its_files(home, cli, monkeypatch):
    remove_plug_in_files()
    run_id = stored_row("own", "carried")["run_id"]
    cli("precode", f"runs:/{run_id}/model", "imported", "--out", "now.npz", "--trust-plugin")  # finds moved artifacts
    assert_same_precoders(np.load("now.npz"), "carried")
    client, _ = mlflow_runs(home / "runs", "own")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{home}/runs/mlflow.db")
    model = mlflow.pyfunc.load_model(client.get_run(run_id).data.tags["logged_model"])
    assert_same_precoders(model.predict(np.load("carried.npz")["channels"]), "carried")


@pytest.mark.slow
def test_its_networks_are_counted_by_todays_rule_and_their_flops_stay(cli, no_figures):
    for study, variant in (("variants", "rival"), ("own", "carried")):
        stored = stored_row(study, variant)
        cli("report", f"runs/{study}")
        now = stored_row(study, variant)
        model = hbf.load_model(Path("runs", study, stored["model"]), trust_plugin=True)
        assert (now["flops"], now["total_flops"]) == (stored["flops"], count_sides(model).total_flops)
        assert (now["user_flops"] is None) == (study == "own")  # a report runs no plug-in
