"""One study through the real command, Ray Tune, Optuna and MLflow, looked at from every side."""

import json
import os
import re
import shutil
import subprocess

import mlflow
import numpy as np
import optuna
import pyarrow.parquet as pq
import pytest
import torch

import hbf
from hbf.seeds import derive_seed
from pipeline.data.dataset import Dataset
from pipeline.storage.store import Store
from pipeline.study.setup import Condition
from tests.hbf import plain
from tests.pipeline.support import (
    TINY,
    free_port,
    hbf_command,
    listening,
    mlflow_runs,
    results,
    start,
    stop,
    wait_for,
    write_study,
)

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("run")]

NAME = "it's <b>[red]tiny"
STUDY = {
    "name": NAME,
    "training": TINY["training"] | {"epochs": 3},
    "grid": {"channel.paths": [2, {"min": 1, "max": 4}]},
    "search": {
        "trials": 5,
        "grace_epochs": 1,
        "deterministic": True,
        "space": {"training.learning_rate": {"min": 1e-4, "max": 1e-1, "log": True}},
    },
    "repeats": 2,
    "stages": [{"name": "quantized", "grid": {"system.phase_bits": [2]}}],
    "evaluate": {"system.snr_db": [0, 10]},
    "baselines": [{"csi": "perfect", "precoder": "pca"}],
}


def can_isolate():
    tools = all(map(shutil.which, ("strace", "unshare", "ip")))
    return tools and subprocess.run(["unshare", "--net", "true"], capture_output=True, check=False).returncode == 0


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """Where the study ran, with no flag; and where it can be isolated, under strace with a bare environment."""
    folder = tmp_path_factory.mktemp("home")
    prefix = []
    if can_isolate():
        prefix = [
            "unshare",
            "--net",
            "sh",
            "-c",
            'ip link set lo up && exec "$@"',
            "sh",
            "strace",
            "-f",
            "--seccomp-bpf",
            "-qq",
        ]
        prefix += [
            "-e",
            "trace=bind,connect,sendto,sendmsg,sendmmsg",
            "-e",
            "signal=none",
            "-s",
            "0",
            "-o",
            "network.log",
        ]
    environment = {"PATH": os.environ["PATH"], "HOME": str(folder)} if prefix else None
    output = hbf_command("run", write_study(folder, **STUDY), cwd=folder, prefix=prefix, env=environment)
    (folder / "output.txt").write_text(output)
    return folder


@pytest.fixture(scope="module")
def out(home):
    return home / "runs" / "it-s-b-red-tiny"


def test_a_local_run_binds_and_connects_to_loopback_only(home):
    if not (home / "network.log").exists():
        pytest.skip("needs strace and a network namespace")
    calls = [line for line in (home / "network.log").read_text().splitlines() if "AF_INET" in line]
    assert len(calls) > 10
    assert [line for line in calls if not re.search(r'"(127\.0\.0\.1|::1|::ffff:127\.0\.0\.1)"', line)] == []


def test_the_output_is_a_table_and_not_rays_log(home):
    output = (home / "output.txt").read_text()
    assert "Change in sum rate, bit/s/Hz" in output
    assert output.rstrip().endswith("MLflow:  hbf ui")
    assert not re.search(r"INFO|WARNING|Warning|pid=", output)


def test_results_have_a_row_for_each_method_cell_stage_repeat_and_test(out):
    table = results(out)
    assert len(table) == 2 * 2 * 2 * 2 + 2 * 2 * 2
    assert {
        "method",
        "stage",
        "repeat",
        "sum_rate",
        "ci95",
        "samples",
        "model",
        "run_id",
        "train.channel.paths",
    } < table[0].keys()
    assert {row["train.channel.paths"] for row in table} == {"2", "{min: 1, max: 4}", None}
    for row in table:
        rates = pq.read_table(out / row["rates"])["sum_rate"].to_numpy()
        assert (row["sum_rate"], row["ci95"]) == pytest.approx(
            (rates.mean(), 2.039513 * rates.std(ddof=1) / 32**0.5), rel=1e-5
        )
        assert (row["model"] is None) == (row["method"] == "perfect+pca")


def test_optuna_tells_pruned_from_complete(out):
    storage = f"sqlite:///{out}/optuna.db"
    trials = [
        trial
        for name in optuna.get_all_study_names(storage)
        for trial in optuna.load_study(study_name=name, storage=storage).trials
    ]
    assert len(trials) == 10
    assert {(trial.state.name, trial.last_step) for trial in trials} == {("COMPLETE", 3), ("PRUNED", 1)}


def test_mlflow_has_a_parent_and_named_children_with_all_they_need(home, out):
    client, runs = mlflow_runs(home / "runs", NAME)
    (parent,) = [run for run in runs if "mlflow.parentRunId" not in run.data.tags]
    assert {run.data.tags.get("mlflow.parentRunId") for run in runs} == {None, parent.info.run_id}
    assert len({run.info.run_name for run in runs}) == len(runs) == 1 + 10 + 2 + 4 + 8
    assert {(run.info.status, run.data.tags["status"]) for run in runs} == {
        ("FINISHED", "complete"),
        ("KILLED", "pruned"),
    }
    assert {"report.html", "results.csv", "figures"} < {item.path for item in client.list_artifacts(parent.info.run_id)}
    row = next(row for row in results(out) if row["stage"] == "quantized" and row["test.system.snr_db"] == 0)
    run = client.get_run(row["run_id"])
    assert run.data.metrics["test/snr_db_0/sum_rate"] == row["sum_rate"]
    assert run.data.params["system.phase_bits"] == "2"
    assert run.data.tags["environment.torch"] == torch.__version__
    assert [point.step for point in client.get_metric_history(row["run_id"], "validation/sum_rate")] == [0, 1, 2, 3]
    assert {item.tags[0].value for item in run.inputs.dataset_inputs} == {"train", "validation", "test"}


def test_a_logged_model_gives_its_rate_again(home, out, monkeypatch):
    row = next(row for row in results(out) if (row["train.channel.paths"], row["test.system.snr_db"]) == ("2", 10))
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{home}/runs/mlflow.db")
    model = mlflow.pyfunc.load_model(f"runs:/{row['run_id']}/model")
    test = Dataset(Store.at(home / "runs/_shards"), Condition(system=TINY["system"]), 0, "test", 32).head(32)
    assert hbf.score(model.get_raw_model(), test, derive_seed(0, "test")).mean == row["sum_rate"]
    assert model.predict(test.dense().numpy())["analog"].shape == (32, 4, 2)


def test_running_again_does_nothing_and_says_so(home, out, cli, monkeypatch):
    monkeypatch.chdir(home)
    before, count = (out / "results.csv").read_bytes(), len(mlflow_runs(home / "runs", NAME)[1])
    assert "already done. To go further" in cli("run", "study.yaml")
    assert (out / "results.csv").read_bytes() == before
    assert len(mlflow_runs(home / "runs", NAME)[1]) == count


def test_status_and_reproduce(home, out, cli, monkeypatch):
    monkeypatch.chdir(home)
    assert re.search(r"\d+ complete, 0 running, [1-9] pruned, 0 diverged, 0 failed, 0 waiting", cli("status", out))
    tuned, baseline = next(row for row in results(out) if row["stage"] == "quantized"), results(out)[-1]
    for run in (tuned["run_id"], out / results(out)[0]["model"], baseline["run_id"]):
        assert "Identical, bit for bit" in cli("reproduce", run)
    monkeypatch.chdir(out)
    assert "found no training" in cli("reproduce", tuned["run_id"], code=2)
    assert "Identical" in cli("reproduce", tuned["run_id"], "--tracking-uri", f"sqlite:///{home}/runs/mlflow.db")


def test_precode_writes_precoders_that_achieve_the_rate_it_states(home, out, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(home)
    row, h = results(out)[0], hbf.make_channels(hbf.System(**TINY["system"]), 7).dense().numpy()
    np.save(tmp_path / "h.npy", h)
    for model in (out / row["model"], f"runs:/{row['run_id']}/model"):
        cli("precode", model, tmp_path / "h.npy", "--out", tmp_path / "f.npz", "--snr-db", "20")
        with np.load(tmp_path / "f.npz") as saved:
            assert (saved["analog"].shape, saved["digital"].shape) == ((7, 4, 2), (7, 4, 2, 2))
            np.testing.assert_allclose(
                saved["sum_rate"], plain.sum_rate(h, saved["analog"], saved["digital"], 0.01), rtol=1e-3
            )
    for wrong, message in ((h[:, :1], "needs complex [samples, 2, 4, 4]"), (h * np.nan, "sample 0")):
        np.save(tmp_path / "h.npy", wrong)
        assert message in cli("precode", out / row["model"], tmp_path / "h.npy", "--out", tmp_path / "g.npz", code=2)


def objective_of(run):
    return run.data.metrics.get("validation/objective", 0)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_the_report_and_the_mlflow_ui_in_a_browser(home, out):
    from playwright.sync_api import expect, sync_playwright

    port, row = free_port(), results(out)[0]
    client, runs = mlflow_runs(home / "runs", NAME)
    server, run = start("ui", "--port", port, cwd=home), client.get_run(row["run_id"])
    expect.set_options(timeout=60_000)
    try:
        with sync_playwright() as playwright:
            page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page(
                viewport={"width": 1500, "height": 900}
            )
            page.set_default_timeout(120_000)
            page.route(re.compile(r"^https?://(?!127\.0\.0\.1)"), lambda route: route.abort())
            page.goto((out / "report.html").as_uri())
            expect(page.locator("h1")).to_have_text(NAME)
            assert page.evaluate(
                "document.images.length > 5 && [...document.images].every(image => image.naturalWidth)"
            )

            wait_for(lambda: listening(port), server)
            # MLflow's first GraphQL request imports a module that concurrent requests trip over, so send it alone.
            page.request.post(f"http://127.0.0.1:{port}/graphql", data={"query": "{__typename}"}, timeout=120_000)
            page.goto(next(line.split()[-1] for line in server.stdout if "Runs:" in line))
            best = max((item for item in runs if "0 dB" in item.data.metrics), key=objective_of)
            for text in ("0 dB", "10 dB", str(best.data.metrics["0 dB"])):
                expect(page.get_by_text(text, exact=True).first).to_be_in_viewport(ratio=1)
            page.goto(next(line.split()[-1] for line in server.stdout if "Findings:" in line))
            expect(page.get_by_text("One seed cannot tell paper").last).to_be_in_viewport()
            experiment = f"http://127.0.0.1:{port}/#/experiments/{runs[0].info.experiment_id}"
            page.goto(f"{experiment}/runs/{row['run_id']}")
            expect(page.get_by_text(run.info.run_name).first).to_be_visible()
            expect(page.get_by_text("training.learning_rate").first).to_be_visible()
            expect(page.get_by_text("Parent run").first).to_be_visible()
            page.goto(f"{experiment}/runs/{row['run_id']}/model-metrics")
            expect(page.get_by_text(re.compile(r"^validation\s*\(")).first).to_be_visible()
            trials = json.dumps([item.info.run_id for item in runs if item.data.tags["kind"] == "trial"][:3])
            page.goto(f'http://127.0.0.1:{port}/#/compare-runs?runs={trials}&experiments=["{run.info.experiment_id}"]')
            expect(page.get_by_text("Comparing 3 Runs")).to_be_visible()
            expect(page.get_by_text("training.learning_rate").first).to_be_visible()
    finally:
        stop(server)
