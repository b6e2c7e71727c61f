"""A user's own network in a study: its files, its leaks, its errors, and its model elsewhere."""

import json
import os
import shutil
import subprocess
import sys
import urllib.request
from pathlib import Path

import numpy as np
import pytest

import hbf
from pipeline.cluster.connection import START_ATTEMPTS
from pipeline.results.table import results_table
from pipeline.study.warnings import study_warnings
from pipeline.tracking.model_files import write_model_files
from tests import own_networks
from tests.hbf import plain
from tests.pipeline.planted import subject_of
from tests.pipeline.support import PATIENCE, ROOT, TINY, free_port, run_inline, serve, stop, tiny_study, write_study

SYSTEM = hbf.System(**TINY["system"])
NET = """from base import Honest
from layers import GAIN

class Net(Honest):
    def phases(self, observed):
        return GAIN * super().phases(observed)
"""


def named(name):
    return f"{own_networks.__file__}:{name}"


def rows(folder):
    return results_table(*folder.contents()).to_pylist()


@pytest.fixture
def lab(tmp_path):
    folder = tmp_path / "lab"
    folder.mkdir()
    shutil.copy(own_networks.__file__, folder / "base.py")
    (folder / "net.py").write_text(NET)
    (folder / "layers.py").write_text("GAIN = 3")
    return folder


def test_a_file_beside_the_plug_in_counts_in_the_key_and_travels_in_the_record(lab, tmp_path, cli):
    def run():
        return run_inline(tiny_study(lab, network={"name": "net.py:Net"}), tmp_path / "out")

    folder, first = run()
    model = tmp_path / "out" / rows(folder)[0]["model"]
    assert run()[1] == []
    (lab / "layers.py").write_text("GAIN = 1")
    assert {job.key for job in run()[1]}.isdisjoint(job.key for job in first)
    (lab / "layers.py").write_text("GAIN = 3")
    assert run()[1] == []

    shutil.rmtree(lab)
    assert "--trust-plugin" in cli("reproduce", model, code=2)
    assert "Identical" in cli("reproduce", model, "--trust-plugin")


def test_a_study_runs_the_code_in_a_saved_model_only_if_it_names_that_file(lab, tmp_path):
    folder, _ = run_inline(tiny_study(lab, network={"name": "net.py:Net"}), tmp_path / "out")
    (trained,) = rows(folder)
    shutil.copy(tmp_path / "out" / trained["model"], lab / "theirs.pt")
    (lab / "layers.py").write_text("GAIN = 1")

    def study(**network):
        return tiny_study(lab, models=["theirs.pt"], **network)

    with pytest.raises(hbf.InputError, match=r"set network\.name to '.*theirs\.pt:Net'"):
        study()
    assert "trained with other code" in " ".join(study_warnings(study(network={"name": "net.py:Net"})))
    own_code = study(network={"name": "theirs.pt:Net"})
    assert study_warnings(own_code) == []
    assert rows(run_inline(own_code, tmp_path / "again")[0])[0]["sum_rate"] == trained["sum_rate"]


@pytest.mark.slow
def test_a_network_that_leaks_is_a_bound_and_wins_nothing(tmp_path):
    names = ["Honest", "KeepsFeatures", "BatchStatistics"]
    study = tiny_study(tmp_path, network={}, grid={"network.name": list(map(named, names))}, baselines=[{}], repeats=2)
    folder, _ = run_inline(study, tmp_path / "out")
    assert {row["method"]: row["bound"] for row in rows(folder)} == {
        "Honest": None,
        "KeepsFeatures": "bypasses the feedback link",
        "BatchStatistics": "uses the other samples of its batch",
        "perfect+pca": "perfect CSI",
    }
    subject = subject_of(folder)
    compared = {
        str(result.model.label) for finding in subject.answer.findings for pair in finding.pairs for result in pair
    }
    assert compared == {"Honest", "perfect+pca"}
    assert "KeepsFeatures (bound)" in {str(result.model.label) for result in subject.answer.results}
    assert "KeepsFeatures bypasses the feedback link" in " ".join(subject.caveats)


def test_a_trial_that_leaks_does_not_win_its_search(tmp_path, monkeypatch):
    def flattering(job, network, *_):
        return 9.0 if network.name.endswith("KeepsFeatures") else 1.0

    monkeypatch.setattr("pipeline.jobs.train.objective", flattering)
    space = {"network.name": {"values": [named("KeepsFeatures"), named("Honest")]}}
    search = {"space": space, "start": [{"network.name": named("KeepsFeatures")}], "grace_epochs": 1, "reduction": 2}
    folder, _ = run_inline(tiny_study(tmp_path, network={}, search=search), tmp_path / "out")
    assert [row["method"] for row in rows(folder)] == ["Honest"]
    assert subject_of(folder).answer.searches[0].winner.entry.method == "Honest"


def test_a_folder_cannot_make_a_run_or_a_report_import_a_plug_in(tmp_path, cli, no_figures):
    study = tiny_study(tmp_path, search={"trials": 1, "space": {"network.c1": {"values": [8, 16]}}})
    run_inline(study, tmp_path / "out")
    (tmp_path / "theirs.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    channel = {"model": f"{tmp_path}/theirs.py:Channel"}
    for path in tmp_path.glob("out/searches/*/*"):
        ranking = {"search": "", "conditions": [{"channel": channel}], "objective": "mean", "rungs": []}
        path.write_text(json.dumps(json.loads(path.read_text()) | {"kept_ranking": ranking}))
    assert run_inline(study, tmp_path / "out")[1] == []
    for path in tmp_path.glob("out/records/*"):
        record = json.loads(path.read_text())
        (record["job"].get("setup") or record["job"]["condition"])["channel"] = channel
        path.write_text(json.dumps(record))
    cli("report", tmp_path / "out")
    assert "--trust-plugin" in cli("reproduce", next(tmp_path.glob("out/models/*.pt")), code=2)
    assert not (tmp_path / "ran").exists()


def test_plan_and_run_show_the_users_line_and_what_the_plug_in_prints(tmp_path, cli):
    def plan(name, code=0):
        study = write_study(tmp_path, network={"name": named(name)})
        return " ".join(cli("plan", study, "--out", tmp_path / "none", code=code).split())

    assert "own_networks.py:" in plan("HasABug", code=2).partition(", in logits: RuntimeError")[0]
    assert "warning: KeepsFeatures bypasses the feedback link" in plan("KeepsFeatures")
    assert "received [4, 2]" in plan("Prints")

    study = tiny_study(tmp_path, network={}, grid={"network.name": [named("HasABug"), named("Prints")]})
    folder, _ = run_inline(study, tmp_path / "out")
    caveats = " ".join(subject_of(folder).caveats)
    assert ", in logits: RuntimeError" in caveats
    assert "printed in 2 jobs" in caveats
    assert {path.read_text()[:16] for path in tmp_path.glob("out/printed/*.txt")} == {"received [4, 2]\n"}


@pytest.mark.slow
def test_a_logged_model_serves_real_arrays_with_only_its_own_files(lab, tmp_path):
    network = hbf.make_network(SYSTEM, name=f"{lab}/net.py:Net")
    hbf.save_model(network, tmp_path / "model.pt")
    shutil.rmtree(lab)
    logged = tmp_path / "logged"
    logged.mkdir()
    write_model_files(logged, (tmp_path / "model.pt").read_bytes())
    required = {line.partition("==")[0] for line in (logged / "requirements.txt").read_text().split()}
    assert required == {"lazy-loader", "mlflow", "numpy", "pydantic", "torch"}

    # The server's Python has the libraries, and cannot import this product.
    (tmp_path / "site").mkdir()
    (tmp_path / "site/sitecustomize.py").write_text(
        "import os, sys\nsys.path[:] = [path for path in sys.path if not os.path.isdir(path + '/hbf')]"
    )
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    options = {"env": environment | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}, "cwd": tmp_path}
    assert subprocess.run([sys.executable, "-c", "import hbf"], capture_output=True, **options).returncode
    port = free_port()
    command = [sys.executable, "-m", "mlflow", "models", "serve", "-m", logged, "--env-manager", "local", "-p", port]
    server = serve(port, *command, **options)
    h = hbf.make_channels(SYSTEM, 3).dense().numpy()
    try:
        body = json.dumps({"inputs": np.stack([h.real, h.imag], -1).tolist()}).encode()
        request = urllib.request.Request(
            f"http://127.0.0.1:{port}/invocations", body, {"Content-Type": "application/json"}
        )
        with urllib.request.urlopen(request, timeout=300) as response:
            served = json.load(response)["predictions"]
    finally:
        stop(server)
    analog, digital = (np.array(served[name]) @ [1, 1j] for name in ("analog", "digital"))
    np.testing.assert_allclose(analog, hbf.precode(network, h)[0].analog, atol=1e-6)
    np.testing.assert_allclose(served["sum_rate"], plain.sum_rate(h, analog, digital, 0.1), rtol=1e-4)


@pytest.mark.slow
def test_the_example_tunes_a_network_with_a_stock_tuner(tmp_path):
    command = [sys.executable, ROOT / "examples/own_tuner.py", "--trials", "2", "--samples", "256"]
    for _ in range(START_ATTEMPTS):  # as `hbf run` does, since a slow machine can miss Ray's fixed limits
        output = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=PATIENCE)
        if "timed out during startup" not in output.stderr:
            break
    assert output.returncode == 0, output.stderr
    assert "Test rate" in output.stdout
    assert hbf.load_model(tmp_path / "tuned.pt").settings.name == "equivariant"
