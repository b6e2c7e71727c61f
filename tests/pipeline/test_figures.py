"""Notation, looks and axes of the figures, and reports that join studies."""

import csv
import io
import re

import pytest
from matplotlib.figure import Figure

import hbf
from pipeline.report.curves import rates_section
from pipeline.report.learning import users_section
from pipeline.report.notation import for_figure, for_latex, settings_label
from pipeline.report.training import convergence_section
from pipeline.results.summary import summarize
from tests.pipeline.planted import plant
from tests.pipeline.support import TINY, results, run_inline, tiny_study


def results_of(folder):
    return summarize(*folder.contents(), folder.store)


def legend_of(plot):
    (legend,) = plot.figure.legends
    return [text.get_text() for text in legend.get_texts()]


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
    found = results_of(folder)
    cdf = users_section(found).plots[0]
    looks = set()
    for plot in [*rates_section(found, study.evaluate).plots, *convergence_section(found).plots, cdf]:
        axes = plot.figure.axes[0]
        lines = [container.lines[0] for container in axes.containers] or axes.lines
        looks |= {
            (name, line.get_color(), line.get_marker()) for name, line in zip(legend_of(plot), lines, strict=True)
        }
    assert sorted(name for name, _, _ in looks) == ["aligned", "perfect+pca", "plain"]
    assert len({colour for _, colour, _ in looks}) == 3
    rates, shares = cdf.figure.axes[0].lines[0].get_data()
    assert rates[shares.searchsorted(0.05)] == pytest.approx(found[0].records[0].users.p5.mean)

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
    rates = csv.DictReader((out / "tables/rates.csv").read_text().splitlines())
    assert [(row["method"], row["test"]) for row in rates] == [
        ("paper study=wide", "snr_db=0"),
        ("paper study=narrow", "snr_db=0"),
        ("paper study=narrow", "snr_db=5"),
        ("perfect+pca", "snr_db=0"),
        ("perfect+pca", "snr_db=5"),
    ]
    gain = re.search(r"against study=narrow: study=wide gains (\S+) ± (\d\.\d+)", (out / "findings.md").read_text())
    assert float(gain[1]) == pytest.approx(0.8, abs=float(gain[2]))
    assert "holds a study" in cli("report", tmp_path / "a", tmp_path / "b", "--out", tmp_path / "a", code=2)

    plant(tiny_study(tmp_path, name="ring", channel={"model": "one-ring"}), tmp_path / "c", rate)
    cli("report", tmp_path / "a", tmp_path / "c", "--out", out)
    assert [row["test.channel"] for row in results(out)] == ["{model: sparse}"] * 2 + ["{model: one-ring}"]
