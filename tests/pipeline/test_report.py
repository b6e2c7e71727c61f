import csv
import io

import numpy as np
import pytest

from pipeline.report.comparisons import paired_section
from pipeline.report.curves import rates_section
from pipeline.report.elements import Table
from pipeline.report.outputs import write_outputs
from pipeline.results.statistics import Estimate
from pipeline.results.summary import summarize
from tests.pipeline.support import run_inline, tiny_study

HOSTILE = "=1+1 <b>$x_$ & 50%"


def read_csv(content):
    return list(csv.DictReader(io.StringIO(content.decode())))


def test_the_interval_covers_the_truth_over_seeds_and_samples():
    random = np.random.default_rng(0)
    draws = (Estimate.of(random.normal(0, 0.3, (3, 1)) + random.normal(0, 2, (1, 200))) for _ in range(1000))
    assert 0.94 <= np.mean([abs(estimate.mean) <= estimate.ci95 for estimate in draws]) < 1


def test_users_text_stays_text_in_tables():
    files = Table("t", ["name", "rate"], [(HOSTILE, Estimate(-1.5, 0.25))]).files()
    assert read_csv(files["tables/t.csv"]) == [{"name": f"'{HOSTILE}", "rate": "-1.5", "rate ci95": "0.25"}]
    assert rb"=1+1 \textless{}b\textgreater{}\$x\_\$ \& 50\% & -1.50 $\pm$ 0.25 \\" in files["tables/t.tex"]


def test_the_report_has_every_part_and_its_numbers_follow_from_the_rates(tmp_path, cli):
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
    curves = ("rate-channel-paths", "difference-channel-paths")
    for stem in (*curves, "generalization", "convergence-1", "search-1", "beams-1"):
        assert files[f"figures/{stem}.pdf"].startswith(b"%PDF")
        assert files[f"figures/{stem}.png"].startswith(b"\x89PNG")
    assert len(read_csv(files["tables/importance.csv"])) == 2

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
    (plot,) = paired_section(summarize(*folder.contents(), folder.store), ["channel.paths"]).plots
    drawn = dict(plot.figure.axes[0].containers[0].lines[0].get_xydata())
    assert drawn[3] == pytest.approx(float(paired["difference"]))
    losses = [float(row["loss"]) for row in read_csv(files["tables/generalization.csv"]) if row["tested"] == "paths=3"]
    assert sorted(losses) == pytest.approx([0, abs(at_three["1"] - at_three["{min: 1, max: 3}"])])

    (tmp_path / table[0]["rates"]).unlink()
    cli("report", tmp_path)
    assert "Partial results: 1 jobs" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(("snr_db", "shown"), [(10, True), (0, False)])
def test_published_curves_are_labelled_and_appear_only_in_their_setting(tmp_path, snr_db, shown):
    study = tiny_study(
        tmp_path, system={"snr_db": snr_db}, repeats=0, grid={"system.feedback_bits": [8, 32]}, baselines=[{}]
    )
    folder, _ = run_inline(study, tmp_path)
    (plot,) = rates_section(summarize(*folder.contents(), folder.store), []).plots
    assert ("paper network (published)" in [text.get_text() for text in plot.figure.legends[0].get_texts()]) == shown
