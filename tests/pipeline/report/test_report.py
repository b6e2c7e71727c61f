import numpy as np
import pytest

import hbf
from pipeline.report.outputs import write_outputs
from pipeline.report.questions import rate_plots
from pipeline.report.tables import PAGE_LINES, Table
from pipeline.report.users import users_section
from pipeline.report.view import View
from pipeline.results.fairness import describe_users
from pipeline.results.statistics import Estimate
from tests import shortcuts
from tests.pipeline.planted import plant, read_csv, subject_of
from tests.pipeline.support import run_inline, tiny_study

HOSTILE = "=1+1 <b>$x_$ & 50%"


def test_users_text_stays_text_in_tables():
    files = Table("t", "", ["name", "rate"], [(HOSTILE, Estimate(-1.5, 0.25))]).files()
    assert read_csv(files["tables/t.csv"]) == [{"name": f"'{HOSTILE}", "rate": "-1.5", "rate ci95": "0.25"}]
    assert rb"=1+1 \textless{}b\textgreater{}\$x\_\$ \& 50\% & $-1.50 \pm 0.25$ \\" in files["tables/t.tex"]


@pytest.mark.slow
def test_the_report_has_every_part_and_its_numbers_follow_from_the_rates(tmp_path, cli, monkeypatch, few_iterations):
    study = tiny_study(
        tmp_path,
        name=HOSTILE,
        grid={"channel.paths": [1, {"min": 1, "max": 3}]},
        evaluate={"channel.paths": [1, 3]},
        search={"trials": 4, "pruner": "none", "space": {"network.width": {"min": 0.01, "max": 0.05}}},
        baselines=[{}, {"csi": "sw-omp", "feedback": "lloyd-max", "label": HOSTILE}],
    )
    folder, _ = run_inline(study, tmp_path)
    files = write_outputs(folder, *folder.contents()).files
    page = files["report.html"].decode()
    assert "<b>" not in page
    assert "http" not in page.replace("http-equiv", "").split("base64,")[0]
    for stem in ("answer", "rate-channel-paths", "generalization", "convergence", "search-1", "beams"):
        assert files[f"figures/{stem}.pdf"].startswith(b"%PDF")
        assert files[f"figures/{stem}.png"].startswith(b"\x89PNG")
        assert read_csv(files[f"figures/{stem}.csv"])
    stems = {name.removeprefix("figures/").removesuffix(".pdf") for name in files if name.endswith(".pdf")}
    assert set(hbf.load_study(tmp_path).figures) == stems

    table = read_csv(files["results.csv"])
    at_three = {
        row["train.channel.paths"] or row["method"]: float(row["sum_rate"])
        for row in table
        if row["test.channel.paths"] == "3"
    }
    paired = next(
        row
        for row in read_csv(files["tables/paired.csv"])
        if (row["model"], row["test"]) == ("paper paths=1", "paths=3")
    )
    assert paired["baseline"] == f"'{HOSTILE}"  # not the one with perfect CSI
    assert float(paired["difference"]) == pytest.approx(at_three["1"] - at_three[f"'{HOSTILE}"])
    losses = [float(row["loss"]) for row in read_csv(files["tables/generalization.csv"]) if row["tested"] == "paths=3"]
    assert sorted(losses) == pytest.approx([0, abs(at_three["1"] - at_three["{min: 1, max: 3}"])])

    (tmp_path / table[0]["rates"]).unlink()
    shortcuts.save_no_figures(monkeypatch)
    cli("report", tmp_path)
    assert "Partial results: 1 jobs" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(("snr_db", "shown"), [(10, True), (0, False)])
def test_published_curves_are_labelled_and_appear_only_in_their_setting(tmp_path, snr_db, shown):
    study = tiny_study(
        tmp_path, system={"snr_db": snr_db}, repeats=0, grid={"system.feedback_bits": [8, 32]}, baselines=[{}]
    )
    folder, _ = run_inline(study, tmp_path)
    (plot,) = rate_plots(View.of(subject_of(folder)))
    assert ("paper network (published)" in [text.get_text() for text in plot.figure.legends[0].get_texts()]) == shown


def test_a_report_is_drawn_again_only_if_its_study_or_one_of_its_files_has_changed(tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: drawn.append(1))

    def report(**sections):
        drawn.clear()
        folder = plant(tiny_study(tmp_path, grid={"network.width": [0.01, 0.02]}, **sections), tmp_path)
        return write_outputs(folder, *folder.contents()), bool(drawn)

    first, _ = report()
    assert report() == (first, False)
    (tmp_path / "tables/answer.csv").unlink()
    assert report() == (first, True)
    assert (tmp_path / "tables/answer.csv").exists()
    assert report(description="Another.")[1]


@pytest.mark.parametrize(("widths", "measures"), [(10, 3), (25, 2), (40, 1)])
def test_the_table_of_users_has_the_measures_that_fit_a_page(tmp_path, monkeypatch, widths, measures):
    monkeypatch.setattr("pipeline.report.users.user_plots", lambda _: [])
    grid = {"network.width": [number / 100 for number in range(1, widths + 1)]}
    subject = subject_of(plant(tiny_study(tmp_path, grid=grid), tmp_path))
    for result in subject.answer.results:
        result.records[0].users = describe_users(np.ones((4, 2)))
    (table,) = users_section(View.of(subject)).tables
    assert len(table.blocks) == measures
    assert table.files()["tables/users.tex"].count(rb"\\") <= PAGE_LINES
    assert "fairness" in table.columns()
