"""Notation, looks and axes of the figures, and reports that join studies."""

import io
import re

import numpy as np
import pytest
from matplotlib.figure import Figure

import hbf
from pipeline.report.notation import for_figure, for_latex, settings_label
from pipeline.report.page import sections_of
from pipeline.report.plots import Plot
from pipeline.report.questions import rates_section
from pipeline.report.sections import Section, with_distinct_names
from pipeline.results.summary import summarize
from tests.pipeline.planted import plant, read_csv, subject_of
from tests.pipeline.support import TINY, results, run_inline, tiny_study


def results_of(folder):
    return summarize(*folder.contents(), folder.store)


def legend_of(plot):
    (legend,) = plot.figure.legends
    return [text.get_text() for text in legend.get_texts()]


def plots_of(subject):
    return {plot.name: plot for section in sections_of(subject) for plot in section.plots}


def series_in(axes):
    """Return a panel's lines by their labels."""
    lines = {line.get_label(): line for line in axes.lines}
    lines |= {container.get_label(): container.lines[0] for container in axes.containers}
    return {label: line for label, line in lines.items() if not label.startswith("_")}


def known_rate(width, trained_paths, trained_snr, paths, snr, bits):
    """Each setting has a place of its own in the rate, so a point that is drawn tells which result it is."""
    if width is None:
        return 5 + snr / 10 + paths / 3 - 0.25 * bool(bits)
    return 10 * width + trained_paths / 7 + trained_snr / 50 + snr / 10 + paths / 3 - 0.25 * bool(bits) + 8


def planted_rate(training, test):
    tested = (test.condition.channel.paths, test.condition.system.snr_db, test.condition.system.phase_bits)
    if training is None:
        return known_rate(None, None, None, *tested)
    setup = training.setup
    return known_rate(setup.network.width, setup.channel.paths, setup.system.snr_db, *tested)


@pytest.fixture(scope="module")
def four_questions(tmp_path_factory):
    folder = tmp_path_factory.mktemp("four")
    study = tiny_study(
        folder,
        grid={"network.width": [0.01, 0.1], "channel.paths": [1, 4], "system.snr_db": [-10, 10]},
        stages=[{"name": "tuned", "grid": {"system.phase_bits": [None, 3]}}],
        evaluate={"channel.paths": [1, 6], "system.snr_db": [-10, 10]},
        baselines=[{"csi": "sw-omp", "feedback": "lloyd-max", "label": "chain"}],
        repeats=2,
    )
    return subject_of(plant(study, folder, planted_rate))


def number_after(pattern, *texts):
    found = re.search(pattern, " ".join(texts))
    return found and float(found[1])


@pytest.mark.slow
@pytest.mark.parametrize("key", ["network.width", "channel.paths", "system.snr_db", "system.phase_bits"])
def test_a_figure_draws_the_results_that_its_titles_its_legend_and_its_caption_name(four_questions, key):
    plot = plots_of(four_questions)[f"rate {key}"]
    assert len(plot.figure.axes) == 4
    held = plot.caption.partition("trained with")[2]
    for axes in plot.figure.axes:
        paths = number_after(r"L_p=(\d+)", axes.get_title())
        snr = number_after(r"SNR}={?(-?\d+)", axes.get_title())
        series = series_in(axes)
        assert "chain" in series
        assert len({line.get_color() for line in series.values()}) == len(series) > 2
        for label, line in series.items():
            for x, y in line.get_xydata():
                settings = {
                    "network.width": number_after(r"width[= ]([\d.]+)", label, held),
                    "channel.paths": number_after(r"paths=(\d+)", label) or number_after(r"(\d+) path", held),
                    "system.snr_db": number_after(r"snr_db=(-?\d+)", label) or number_after(r"(-?\d+) dB", held),
                    "system.phase_bits": None,
                    key: [3, None][int(x)] if key == "system.phase_bits" else x,
                }
                width, trained_paths, trained_snr, bits = settings.values()
                expected = known_rate(None if label == "chain" else width, trained_paths, trained_snr, paths, snr, bits)
                assert y == pytest.approx(expected, abs=0.02), (axes.get_title(), label)


@pytest.mark.slow
def test_the_picture_of_the_answer_and_the_matrix_draw_their_results(four_questions):
    plots = plots_of(four_questions)
    assert len(plots) <= 12
    answer = four_questions.answer
    for axes, snr in zip(plots["answer"].figure.axes, (-10, 10), strict=True):
        assert f" {snr} dB" in axes.get_title()
        expected = [item.comparison.difference for item in (*answer.effects, *answer.gaps) if snr in item.test.values()]
        bars = [container.lines[2][0].get_segments()[0][:, 0] for container in axes.containers]
        assert [(bar.mean(), np.ptp(bar) / 2) for bar in bars] == [
            pytest.approx((item.mean, item.ci95)) for item in expected
        ]
    matrix = plots["generalization"].figure.axes[0]
    printed = {text.get_position(): float(text.get_text()) for text in matrix.texts}
    assert matrix.get_yticklabels()[8].get_text() == "chain"
    for column, (paths, snr) in enumerate([(1, -10), (1, 10), (6, -10), (6, 10)]):
        assert printed[column, 0] == pytest.approx(known_rate(0.01, 1, -10, paths, snr, None), abs=0.02)
        assert printed[column, 8] == pytest.approx(known_rate(None, None, None, paths, snr, None), abs=0.02)


@pytest.mark.slow
def test_a_study_of_160_cells_has_few_figures_with_few_series(tmp_path):
    grid = {"network.width": [0.01, 0.02, 0.03, 0.04], "channel.paths": [*range(1, 9)], "system.snr_db": [*range(5)]}
    study = tiny_study(tmp_path, grid=grid, evaluate={"system.snr_db": [-10, 10]}, baselines=[{}])
    subject = subject_of(plant(study, tmp_path, planted_rate))
    plots = plots_of(subject).values()
    assert len(plots) <= 12
    assert max(len(plot.figure.axes) for plot in plots) <= 6
    assert max(len(legend_of(plot)) for plot in plots if plot.figure.legends) <= 8
    assert max(plot.figure.get_figheight() for plot in plots) < 7
    assert len(subject.wording.table.lines()) <= 24


def test_no_two_figures_share_a_file():
    plots = [Plot(name, "", Figure()) for name in ("rate a.b_c", "rate a_b.c", "rate A.b-c", "rate a b c 2")]
    (section,) = with_distinct_names([Section("", "", plots)])
    assert len({plot.stem for plot in section.plots}) == 4


@pytest.mark.parametrize(
    ("settings", "latex"),
    [
        ({"system.phase_bits": None}, r"$B_\mathrm{phase}=\infty$"),
        ({"system.snr_db": -5.0}, r"$\mathrm{SNR}={-5}\,\mathrm{dB}$"),
        ({"channel.paths": {"min": 1, "max": 8}}, r"$L_p\sim U\{1,\ldots,8\}$"),
        ({"channel.rays": {"values": [1, 2], "weights": [3, 1]}}, r"$J_p\sim \{1,2\}_{3{:}1}$"),
        ({"channel": {"model": "cdl", "profile": "C"}}, "cdl, profile C"),
        ({"channel": {"model": "mixture", "of": [{"model": "sparse"}, {"model": "cdl"}]}}, "mixture, of sparse + cdl"),
        ({"training.learning_rate": 3e-5, "network.align": False}, r"learning rate $3{\cdot}10^{-5}$, no align"),
        ({"system.array": [8, 4], "network.x": r"$\bad_{ \$ \\"}, None),
    ],
)
def test_settings_become_maths_that_matplotlib_can_draw(settings, latex):
    label = settings_label(settings)
    assert for_latex(label) == latex or r"\$\textbackslash{}bad\_\{" in for_latex(label)
    figure = Figure((1, 1))
    figure.text(0, 0, for_figure(label))
    figure.savefig(io.BytesIO(), dpi=10)


def test_a_method_looks_the_same_in_every_figure_and_the_cdf_is_of_user_rates(tmp_path):
    networks = [{"width": 0.02, "label": "plain"}, {"width": 0.02, "align": True, "label": "aligned"}]
    study = tiny_study(tmp_path, grid={"network": networks}, evaluate={"system.snr_db": [0, 10]}, baselines=[{}])
    folder, _ = run_inline(study, tmp_path)
    subject = subject_of(folder)
    plots = plots_of(subject)
    looks = set()
    for name in ("rate system.snr_db", "convergence", "user rates"):
        for label, line in series_in(plots[name].figure.axes[0]).items():
            looks.add((label, line.get_color(), line.get_marker()))
    assert sorted(name for name, _, _ in looks) == ["aligned", "perfect+pca", "plain"]
    assert len({colour for _, colour, _ in looks}) == 3
    first = subject.answer.results[0]
    rates, shares = series_in(plots["user rates"].figure.axes[0])[first.model].get_data()
    assert rates[shares.searchsorted(0.05)] == pytest.approx(first.records[0].users.p5.mean)

    networks[0]["label"] = "renamed"
    assert run_inline(tiny_study(tmp_path, grid={"network": networks}), tmp_path)[1] == []
    with pytest.raises(hbf.InputError, match="two networks are called 'aligned'"):
        tiny_study(tmp_path, grid={"network": [networks[1], {"label": "aligned"}]})


@pytest.mark.parametrize(
    ("key", "values", "scale"),
    [
        ("training.learning_rate", [1e-3, 1e-2], "log"),
        ("network.width", [0.01, 0.03, 0.1], "log"),
        ("network.width", [0.01, 0.05, 0.1], "linear"),
        ("system.feedback_bits", [1, 4, 16], "linear"),
    ],
)
def test_an_axis_is_logarithmic_where_its_values_are(tmp_path, key, values, scale):
    (plot,) = rates_section(results_of(plant(tiny_study(tmp_path, grid={key: values}), tmp_path)), []).plots
    assert plot.figure.axes[0].get_xscale() == scale


def test_joined_studies_meet_where_their_conditions_do(tmp_path, cli, quick_figures):
    def rate(training, test):
        return 10 * training.setup.network.width + 9 if training else 8

    wide = {"network": {"width": 0.1}, "system": TINY["system"] | {"snr_db": 0}, "baselines": [{}]}
    plant(tiny_study(tmp_path, name="wide", **wide), tmp_path / "a", rate)
    narrow = tiny_study(tmp_path, name="narrow", evaluate={"system.snr_db": [0, 5]}, baselines=[{}])
    plant(narrow, tmp_path / "b", rate, seed=1)
    before = sorted(tmp_path.glob("[ab]/*"))
    out = tmp_path / "joined"
    cli("report", tmp_path / "a", tmp_path / "b", "--out", out)
    assert sorted(tmp_path.glob("[ab]/*")) == before
    assert [row["study"] for row in results(out)] == ["wide"] * 2 + ["narrow"] * 4
    rates = read_csv((out / "tables/rates.csv").read_bytes())
    assert [(row["method"], row["test"]) for row in rates] == [
        ("paper study=wide", "snr_db=0"),
        ("paper study=narrow", "snr_db=0"),
        ("paper study=narrow", "snr_db=5"),
        ("perfect+pca", "snr_db=0"),
        ("perfect+pca", "snr_db=5"),
    ]
    effect = read_csv((out / "tables/answer.csv").read_bytes())[0]
    assert (effect["change"], effect["test"]) == ("study wide instead of study narrow", "snr_db=0")
    assert float(effect["difference"]) == pytest.approx(0.8, abs=0.03)
    assert "holds a study" in cli("report", tmp_path / "a", tmp_path / "b", "--out", tmp_path / "a", code=2)

    plant(tiny_study(tmp_path, name="ring", channel={"model": "one-ring"}), tmp_path / "c", rate)
    cli("report", tmp_path / "a", tmp_path / "c", "--out", out)
    assert [row["test.channel"] for row in results(out)] == ["{model: sparse}"] * 2 + ["{model: one-ring}"]
