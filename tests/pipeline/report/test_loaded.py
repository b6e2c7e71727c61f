"""`hbf.load_study`."""

import runpy
import subprocess
import sys

import matplotlib
import pandas
import pytest
import torch

import hbf
from tests.pipeline.planted import plant
from tests.pipeline.report.drawn import flaws_of, legend_of, series_in
from tests.pipeline.support import ROOT, run_inline, tiny_study
from tests.release.archives import unpacked

SNR = "rate-system-snr-db"
MIX = {"min": 0, "max": 10}


def rate(training, test):
    """Width adds 10 times itself, the mix 0.5, and `theirs` lies 2 below `mine`. The baseline is 1 below that."""
    snr = test.condition.system.snr_db
    if training is None:
        return 7 + snr
    setup = training.setup
    return 10 + snr + 10 * setup.network.width + 0.5 * (setup.system.snr_db != 10) - 2 * setup.network.align


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("loaded")
    study = tiny_study(
        folder,
        variants={"theirs": {"network.align": True}, "mine": {}},
        focus="mine",
        grid={"network.width": [0.02, 0.1], "system.snr_db": [10, MIX]},
        evaluate={"system.snr_db": [0, 5, 10]},
        baselines=[{"label": "bound"}],
        repeats=2,
    )
    plant(study, folder, rate, seed_spread=0.01)
    return folder


@pytest.fixture(scope="module")
def study(folder):
    return hbf.load_study(folder)


def test_results_and_findings_have_their_settings_as_columns(study):
    assert study.methods == ["mine", "theirs", "bound"]
    assert len(study.results) == 2 * 4 * 2 * 3 + 3
    findings = study.findings[study.findings["test.system.snr_db"] == 5]
    (width,) = findings.query("method == 'mine' and key == 'network.width'").itertuples()
    assert (width.value, width.reference, width.verdict) == (0.1, 0.02, "gains")
    assert width.difference == pytest.approx(0.8, abs=0.03)
    assert findings.query("kind == 'against a rival'").against.tolist() == ["theirs"]


def test_any_two_methods_or_models_are_compared_in_each_test_condition(study):
    table = study.compare("bound", "theirs")
    assert table["test.system.snr_db"].tolist() == [0, 5, 10]
    assert table.difference.tolist() == pytest.approx([-2.5] * 3, abs=0.03)
    assert set(table.b) == {"theirs width=0.1 snr_db={min: 0, max: 10}"} <= set(study.results.name)
    assert ((table.difference + 2.5).abs() < table.ci95).all()
    narrow = study.compare("mine", "bound", where={"train.network.width": 0.02, "test.system.snr_db": [0, 10]})
    assert narrow.difference.tolist() == pytest.approx([3.7] * 2, abs=0.03)
    within = study.compare("mine width=0.1 snr_db=10", "mine width=0.02 snr_db=10")
    assert within.difference.tolist() == pytest.approx([0.8] * 3, abs=0.04)


def test_a_figure_has_the_chosen_methods_in_their_order_and_the_chosen_slice(study):
    whole = series_in(study.figure(SNR).axes[0])
    where = {"train.network.width": 0.1, "train.system.snr_db": MIX, "test.system.snr_db": [0, 10]}
    figure = study.figure("rate system.snr_db", methods=["bound", "mine"], where=where)
    assert legend_of(figure) == ["bound", "mine"]
    assert "The models are those with width 0.1, trained on 0 to 10 dB." in figure.get_label()
    line = series_in(figure.axes[0])["mine"]
    assert line.get_xydata().ravel().tolist() == pytest.approx([0, 11.5, 10, 21.5], abs=0.03)
    assert {own.get_color() for label, own in whole.items() if label.startswith("mine")} == {line.get_color()}
    names = [label.get_text() for label in study.figure("answer", methods=["mine", "bound"]).axes[0].get_yticklabels()]
    assert "bound (a bound)" in names
    assert "theirs" not in names


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda study: study.figure("rates"), "no figure 'rates'. It has: rate-"),
        (lambda study: study.figure(SNR, methods=["nobody"]), "no method 'nobody'. It has: mine; theirs; bound"),
        (lambda study: study.figure(SNR, methods="mine"), "a list of names"),
        (lambda study: study.figure(SNR, methods=[]), "leaves no result"),
        (lambda study: study.figure(SNR, where={"snr_db": 0}), "no column 'snr_db'. They have: .*test.system.snr_db"),
        (lambda study: study.figure(SNR, where={"test.system.snr_db": 7}), "= 7. They have: 0; 5; 10"),
        (lambda study: study.figure(SNR, where={"test.system.snr_db": 5}), "nothing to show"),
        (
            lambda study: study.compare("mine width=0.1 snr_db=10", "bound", where={"train.network.width": 0.02}),
            "no re",
        ),
        (lambda study: study.best_model("bound"), "bound has no tested model"),
    ],
)
def test_a_bad_choice_names_its_cause(study, call, message):
    with pytest.raises(hbf.InputError, match=message):
        call(study)


def test_the_best_model_is_the_best_seed_of_the_best_cell_on_validation_data(tmp_path):
    run_inline(tiny_study(tmp_path, grid={"network.width": [0.01, 0.05]}, repeats=2), tmp_path)
    study = hbf.load_study(tmp_path)
    results = study.results
    best = results.groupby("train.network.width").validation_rate.mean().idxmax()
    for where, width in ((None, best), ({"train.network.width": 0.01}, 0.01), ({"train.network.width": 0.05}, 0.05)):
        row = results.loc[results[results["train.network.width"] == width].validation_rate.idxmax()]
        expected = hbf.load_model(tmp_path / row.model)
        torch.testing.assert_close(study.best_model(where=where).state_dict(), expected.state_dict())


def test_an_unfinished_study_opens(tmp_path):
    plant(tiny_study(tmp_path, grid={"network.width": [0.01, 0.02]}), tmp_path)
    for count, file in enumerate(list((tmp_path / "rates").iterdir()), 1):
        file.unlink()
        study = hbf.load_study(tmp_path)
        assert (len(study.results), len(study.findings)) == (2 - count, 0)
    assert (study.methods, study.figures) == ([], [])


OPENS = """
import pathlib, sys, hbf
for manifest in pathlib.Path("runs").glob("*/manifest.json"):
    study = hbf.load_study(manifest.parent)
    study.findings, [study.figure(name) for name in study.figures[:1]]
    study.results.to_parquet(f"{manifest.parent.name}.parquet")
assert not {"ray", "mlflow"} & sys.modules.keys()
"""


@pytest.mark.slow
def test_the_folders_of_a_release_open_unchanged_without_ray_and_run_no_plug_in(tmp_path):
    with unpacked("0.3", tmp_path):
        for plugin in tmp_path.rglob("*.py"):
            plugin.write_text("raise SystemExit('a plug-in ran')")
        before = {path: path.stat().st_mtime_ns for path in tmp_path.glob("runs/**/*")}
        subprocess.run([sys.executable, "-c", f"import sys; sys.path.append({str(ROOT)!r})\n{OPENS}"], check=True)
        assert {path: path.stat().st_mtime_ns for path in tmp_path.glob("runs/**/*")} == before
        stored = pandas.read_parquet("runs/own/results.parquet")
        assert sorted(pandas.read_parquet("own.parquet").sum_rate) == sorted(stored.sum_rate)
        with pytest.raises(hbf.InputError, match="trust_plugin"):
            hbf.load_study("runs/own").best_model("carried")


@pytest.mark.parametrize("version", ["0.1", "0.2"])
def test_the_folders_of_the_first_releases_open(tmp_path, version):
    with unpacked(version, tmp_path):
        manifest, *_ = sorted(tmp_path.glob("runs/*/manifest.json"))
        stored = pandas.read_parquet(manifest.with_name("results.parquet"))
        assert sorted(hbf.load_study(manifest.parent).results.sum_rate) == sorted(stored.sum_rate)


def test_the_example_ends_with_a_figure_for_one_column(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["", str(folder), str(tmp_path / "rate.pdf")])
    with matplotlib.rc_context():
        figure = runpy.run_path(str(ROOT / "examples/paper_figure.py"))["figure"]
        assert flaws_of(figure) == []
    (axes,) = figure.axes
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["mine", "theirs", "bound"]
    assert [line.get_ydata()[0] for line in series_in(axes).values()] == pytest.approx([11.5, 9.5, 7], abs=0.03)
    content = (tmp_path / "rate.pdf").read_bytes()
    assert b"/MediaBox [ 0 0 250.56 180 ]" in content
    assert b"/Type3" not in content
