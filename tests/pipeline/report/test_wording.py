"""The answer as a reader meets it: in the terminal, in findings.md, on the page and in a paper."""

import re
import shutil
import subprocess

import pytest

from pipeline.cli.answer import answer_text
from pipeline.common.phrases import phrase
from pipeline.report.effect_table import cell_text, figure
from pipeline.report.markdown import findings_markdown
from pipeline.report.outputs import write_outputs
from pipeline.results.statistics import Estimate
from pipeline.study.load import load_study
from tests.pipeline.planted import plant, subject_of
from tests.pipeline.support import tiny_study

CHAIN = {"csi": "sw-omp", "feedback": "lloyd-max", "label": "chain"}


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("channel.paths", 1, "1 path"),
        ("channel.paths", {"min": 1, "max": 8}, "1 to 8 paths"),
        ("system.snr_db", {"values": [-10.0, 10.0], "weights": [1.0, 3.0]}, "-10 or 10 (1:3) dB"),
        ("system.phase_bits", None, "ideal phases"),
        ("system.array", [8, 4], "8 x 4 antennas"),
        ("network.align", False, "no align"),
        ("training.clip", None, "no clip"),
        ("impairments", {}, "no impairments"),
        ("channel", {"model": "cdl", "profile": "C"}, "cdl channels, profile C"),
        ("channel", {"model": "file", "path": "room"}, "site room"),
        ("channel", {"of": [{"model": "sparse"}, {"model": "cdl"}]}, "a mixture of sparse channels and cdl channels"),
        ("network.my_IAM", True, "my_IAM"),
        ("network.hidden", "{0}", "hidden {0}"),
    ],
)
def test_a_setting_becomes_plain_words(key, value, words):
    assert phrase(key, value) == words


def rate(training, test):
    system = test.condition.system
    level = (1 + system.snr_db / 12) * (6 - test.condition.channel.paths / 4) - 0.1 * bool(system.phase_bits)
    return level * (1 + training.setup.network.width / 10 if training else 1.05)


@pytest.fixture(scope="module")
def quickstart(tmp_path_factory):
    study = load_study("quickstart")
    return plant(study, tmp_path_factory.mktemp("quickstart"), rate, lambda _, epoch: epoch, seed_spread=0.05)


@pytest.mark.slow
def test_the_quickstarts_answer_is_one_screen_of_plain_words(quickstart):
    subject = subject_of(quickstart)
    text = answer_text(subject)
    lines = text.splitlines()
    assert max(map(len, lines)) <= 100
    assert len(lines) <= 32
    for version in (text, findings_markdown(subject).decode()):
        assert len(version.split()) < 350
        assert not re.search(r"[{}=_]|null", version)
        places = [version.index(words) for words in ("classical chain", "Change in sum rate", "quarter of the")]
        assert places == sorted(places)
    assert {*subject.answer.gaps, *subject.answer.effects} <= set(subject.wording.tables[0].findings)
    assert all(cell_text(finding) in text for finding in subject.answer.effects)


@pytest.mark.slow
def test_many_conditions_and_long_axes_still_fit_a_screen(tmp_path):
    grid = {"system.feedback_bits": [*range(1, 13)], "network.width": [0.01, 0.02]}
    study = tiny_study(tmp_path, grid=grid, evaluate={"system.snr_db": [-10, -5, 0, 5, 10]}, baselines=[CHAIN])
    subject = subject_of(plant(study, tmp_path, rate))
    lines = answer_text(subject).splitlines()
    assert max(map(len, lines)) <= 100
    assert len(lines) <= 40
    table = subject.wording.tables[0]
    assert table.columns == ["tested at -10 dB", "at 0 dB", "at 10 dB"]
    more = len(subject.answer.gaps) + len(subject.answer.effects) - len(table.findings)
    assert f"tables/answer.csv has {more} more findings." in subject.wording.advice


@pytest.mark.parametrize(
    ("sections", "opening"),
    [
        ({"repeats": 0, "baselines": [CHAIN]}, r"The sum rate of chain is 10\.\d\d ± \S+ bit/s/Hz\.$"),
        (
            {"evaluate": {"system.snr_db": [0, 10]}},
            r"The sum rate of paper is from 5\.\d\d .* at 0 dB to .* at 10 dB\.$",
        ),
        ({"repeats": 3, "baselines": [CHAIN]}, r"paper gives 10\..* It is behind chain\.$"),
        ({"baselines": [{}]}, r"paper gives .* One seed cannot tell it from the bound perfect\+pca\.$"),
        (
            {"repeats": 3, "baselines": [CHAIN], "evaluate": {"system.snr_db": [0, 10]}},
            r"paper is behind chain in both test conditions\.$",
        ),
    ],
)
def test_the_main_result_comes_first(tmp_path, sections, opening):
    subject = subject_of(plant(tiny_study(tmp_path, **sections), tmp_path, rate))
    assert re.match(opening, subject.wording.results[0])


@pytest.mark.parametrize(
    ("mean", "ci95", "text"),
    [(0.053, 0.047, "+0.053 ± 0.047"), (0.047, 0.053, "+0.05 ± 0.05"), (3e-5, 1e-5, "+0.00003 ± 0.00001")],
)
def test_a_decided_figure_shows_that_it_leaves_out_zero(mean, ci95, text):
    assert figure(Estimate(mean, ci95)) == text


def test_a_gain_over_next_to_nothing_has_no_percent(tmp_path):
    study = tiny_study(tmp_path, baselines=[CHAIN], repeats=2)
    (gap,) = subject_of(plant(study, tmp_path, lambda training, _: 5 if training else 0.05)).answer.gaps
    assert re.fullmatch(r"\+4\.9\d ± \S+", cell_text(gap))


def test_models_that_differ_only_in_a_key_without_effect_have_no_best(tmp_path):
    study = tiny_study(tmp_path, grid={"network.user3": [8, 16]}, repeats=2)
    subject = subject_of(plant(study, tmp_path, seed_spread=0.1))
    assert (subject.answer.wins, subject.answer.winners) == ([], {})


def test_users_text_stays_text_in_the_findings_and_on_the_page(tmp_path, quick_figures):
    stages = [{"name": "<b>[x](y)_|", "set": {"system.phase_bits": 3}}]
    folder = plant(tiny_study(tmp_path, stages=stages), tmp_path)
    files = write_outputs(folder, *folder.contents()).files
    assert r"(stage &lt;b&gt;\[x\](y)\_\|)" in files["findings.md"].decode()
    page = files["report.html"].decode()
    assert page.index("(stage &lt;b&gt;[x](y)_|)") < page.index("<img")


@pytest.mark.slow
def test_the_tables_and_figures_fit_a_two_column_ieee_page(quickstart, tmp_path):
    if not shutil.which("pdflatex") or not subprocess.run(["kpsewhich", "IEEEtran.cls"], capture_output=True).stdout:
        pytest.skip("needs pdflatex with IEEEtran")
    files = write_outputs(quickstart, *quickstart.contents()).files
    floats = []
    for name in files:
        path = f"{quickstart.store.uri}/{name}"
        if name.endswith(".tex"):
            floats.append(rf"\begin{{table*}}\caption{{A table}}\centering\input{{{path}}}\end{{table*}}\clearpage")
        elif name.endswith(".pdf"):
            kind = "figure*" if name.startswith(("figures/answer", "figures/generalization")) else "figure"
            floats.append(rf"\begin{{{kind}}}\includegraphics{{{path}}}\caption{{A figure}}\end{{{kind}}}")
    preamble = r"\documentclass[journal]{IEEEtran}\usepackage{booktabs,graphicx}\begin{document}Text."
    (tmp_path / "paper.tex").write_text("\n".join([preamble, *floats, r"\end{document}"]))
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert log.returncode == 0, log.stdout
    assert re.findall(r"Overfull \\hbox \(([\d.]+)pt", log.stdout) == []
    assert "Float too large" not in log.stdout
