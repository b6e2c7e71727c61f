"""Notation, looks and axes of the figures, and reports that join studies."""

import io
import re
import statistics

import numpy as np
import pytest
from matplotlib.figure import Figure

import hbf
from pipeline.report.lettering import for_figure
from pipeline.report.notation import for_latex, settings_label
from pipeline.report.outputs import write_outputs
from pipeline.report.questions import rate_plots
from pipeline.report.view import View
from pipeline.study.load import load_file
from tests.pipeline.planted import plant, read_csv, subject_of, table_rows
from tests.pipeline.report.drawn import flaws_of, legend_of, plots_of, series_in
from tests.pipeline.support import PLUGINS, TINY, results, run_inline, tiny_study

pytestmark = pytest.mark.xdist_group("figures")  # to plant its study once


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
def test_a_figure_draws_its_csv_which_has_the_results_that_it_names(four_questions, key, quick_figures):
    plot = plots_of(four_questions)[f"rate {key}"]
    drawn = [
        (*point, np.ptp(bar[:, 1]) / 2)
        for axes in plot.figure.axes
        for line, _, (bars,) in axes.containers
        for point, bar in zip(line.get_xydata(), bars.get_segments(), strict=True)
    ]
    rows = read_csv(plot.files()[f"{plot.stem}.csv"])
    assert len(plot.figure.axes) == len({row["panel"] for row in rows}) == 4
    assert len(legend_of(plot.figure)) == len({row["series"] for row in rows}) > 2
    assert "chain" in legend_of(plot.figure)
    shared = plot.caption.partition("The models are those")[2].partition("Left out")[0]
    for row, point in zip(rows, drawn, strict=True):
        label = row["series"]
        x = {"3": 0, "": 1}[row["x"]] if key == "system.phase_bits" else float(row["x"])
        assert point == pytest.approx((x, float(row["y"]), float(row["ci95"])))
        settings = {
            "network.width": number_after(r"width[= ](\d\.\d+)", label, shared),
            "channel.paths": number_after(r"paths=(\d+)", label) or number_after(r"(\d+) path", shared),
            "system.snr_db": number_after(r"snr_db=(-?\d+)", label) or number_after(r"(-?\d+) dB", shared),
            "system.phase_bits": None,
            key: float(row["x"] or 0),
        }
        width, trained_paths, trained_snr, bits = settings.values()
        tested = (number_after(r"paths=(\d+)", row["panel"]), number_after(r"snr_db=(-?\d+)", row["panel"]))
        expected = known_rate(None if label == "chain" else width, trained_paths, trained_snr, *tested, bits)
        assert float(row["y"]) == pytest.approx(expected, abs=0.02), row


@pytest.mark.slow
def test_the_picture_of_the_answer_and_the_matrix_draw_their_results(four_questions):
    plots = plots_of(four_questions)
    assert len(plots) <= 12
    answer = four_questions.answer
    for axes, snr in zip(plots["answer"].figure.axes, (-10, 10), strict=True):
        assert f" {snr} dB" in axes.get_title()
        expected = [item.comparison.difference for item in (*answer.gaps, *answer.effects) if snr in item.test.values()]
        bars = [container.lines[2][0].get_segments()[0][:, 0] for container in axes.containers]
        assert [(bar.mean(), np.ptp(bar) / 2) for bar in bars] == [
            pytest.approx((item.mean, item.ci95)) for item in expected
        ]
    drawn = [container.lines[0].get_xdata()[0] for axes in plots["answer"].figure.axes for container in axes.containers]
    assert [row[plots["answer"].header.index("difference")] for row in plots["answer"].rows] == drawn
    matrix = plots["generalization"].figure.axes[0]
    printed = {text.get_position(): float(text.get_text()) for text in matrix.texts}
    assert [round(rate, 2) for _, _, rate, _ in plots["generalization"].rows] == list(printed.values())
    assert matrix.get_yticklabels()[8].get_text() == "chain"
    for column, (paths, snr) in enumerate([(1, -10), (1, 10), (6, -10), (6, 10)]):
        assert printed[column, 0] == pytest.approx(known_rate(0.01, 1, -10, paths, snr, None), abs=0.02)
        assert printed[column, 8] == pytest.approx(known_rate(None, None, None, paths, snr, None), abs=0.02)


@pytest.mark.slow
def test_a_study_of_160_cells_has_few_figures_with_few_series(tmp_path):
    grid = {"network.width": [0.01, 0.02, 0.03, 0.04], "channel.paths": [*range(1, 9)], "system.snr_db": [*range(5)]}
    study = tiny_study(tmp_path, grid=grid, evaluate={"system.snr_db": [-10, 10]}, baselines=[{}])
    subject = subject_of(plant(study, tmp_path, planted_rate))
    by_name = plots_of(subject)
    plots = by_name.values()
    assert len(plots) <= 12
    assert max(len(plot.figure.axes) for plot in plots) <= 8
    assert max(len(legend_of(plot.figure)) for plot in plots if plot.figure.legends) <= 8
    assert max(plot.figure.get_figheight() for plot in plots) < 8
    assert "Left out: 32 of the 160 models of paper; 8 of the 16 test" in by_name["rate network.width"].caption
    assert len(subject.wording.tables[0].lines) <= 24


def variants(count):
    names = ["Proposed", "a rival whose authors gave it a long name", "gao", "x" * 45, "B", "equi", "last"]
    return {name: {"training.batch_size": 32 - number} for number, name in enumerate(names[:count])}


@pytest.mark.slow
@pytest.mark.parametrize(("conditions", "networks", "widths"), [(1, 1, 1), (2, 1, 3), (3, 4, 2), (7, 7, 2)])
def test_no_label_overlaps_another_or_is_cut_off(tmp_path, conditions, networks, widths):
    study = tiny_study(
        tmp_path,
        variants=variants(networks),
        grid={"network.width": [0.01, 0.0125, 0.1][:widths]},
        evaluate={"system.snr_db": [*range(-10, 25, 5)][:conditions]},
        baselines=[{}, {"csi": "sw-omp", "feedback": "lloyd-max"}],
        repeats=2,
    )
    plots = plots_of(subject_of(plant(study, tmp_path, rate_by_batch, seed_spread=0.01)))
    assert {"answer", "convergence"} <= plots.keys()
    assert {name: flaws for name, plot in plots.items() if (flaws := flaws_of(plot.figure))} == {}


def test_names_that_do_not_fit_under_an_axis_are_numbered_and_listed(tmp_path):
    channels = [{"model": "cdl", "profile": profile} for profile in "ABDE"] + [{"model": "one-ring"}]
    channels.append({"model": "mixture", "of": [{"model": "sparse", "paths": {"min": 1, "max": 3}}, channels[0]]})
    evaluate = {"channel": channels, "system.snr_db": [0, 10]}
    study = tiny_study(tmp_path, grid={"network.width": [0.01, 0.02]}, evaluate=evaluate)
    plots = plots_of(subject_of(plant(study, tmp_path)))
    figure = plots["rate channel"].figure
    assert flaws_of(figure) == flaws_of(plots["generalization"].figure) == []
    assert [tick.get_text() for tick in figure.axes[0].get_xticklabels()] == [f"({number})" for number in range(1, 7)]
    assert {"(1) cdl, profile A", "(6) one-ring"} < set(legend_of(figure))


def rate_by_batch(training, test):
    """The first variant is the worst."""
    own = 32 - training.setup.training.batch_size + training.setup.network.width if training else 3
    return 10 + test.condition.system.snr_db / 2 + own


def test_the_focus_is_drawn_first_even_if_it_is_the_worst_and_the_caption_has_the_rest(tmp_path):
    own = {f"v{number:02}": {"training.batch_size": 32 - number} for number in reversed(range(14))}
    study = tiny_study(tmp_path, variants=own, focus="v00", evaluate={"system.snr_db": [0, 10]})
    (plot,) = rate_plots(View.of(subject_of(plant(study, tmp_path, rate_by_batch))))
    assert legend_of(plot.figure) == ["v00", *(f"v{number:02}" for number in range(13, 2, -1))]
    assert plot.caption.endswith("Left out: v02; v01.")


def test_a_method_keeps_its_colour_when_the_study_grows_and_its_cells_share_it(tmp_path, quick_figures):
    def colours(names, baselines):
        own = {name: {"training.batch_size": 30 + "abc".index(name)} for name in names}
        sections = {"grid": {"network.width": [0.01, 0.02]}, "evaluate": {"system.snr_db": [0, 10]}}
        folder = plant(tiny_study(tmp_path, variants=own, baselines=baselines, **sections), tmp_path)
        write_outputs(folder, *folder.contents())
        lines = series_in(plots_of(subject_of(folder))["rate system.snr_db"].figure.axes[0])
        assert len({(line.get_marker(), str(line._unscaled_dash_pattern)) for line in lines.values()}) == len(lines)
        return {(label.split()[0], line.get_color()) for label, line in lines.items()}

    before = colours("bc", [{"label": "old"}])
    after = colours("abc", [{"precoder": "digital", "label": "new"}, {"label": "old"}])
    assert before < after
    assert len(after) == len(dict(after)) == len(set(dict(after).values())) == 5


@pytest.mark.parametrize("has_font", [True, False])
@pytest.mark.filterwarnings("error:Glyph")
def test_a_letter_beyond_the_main_font_takes_another_or_is_drawn_as_its_code(tmp_path, has_font):
    letter = "\N{CIRCLED LATIN CAPITAL LETTER A}" if has_font else "\u0378"  # in matplotlib's STIX; unassigned
    study = tiny_study(tmp_path, variants={letter: {}}, grid={"system.snr_db": [0, 5], "system.pilots": [1, 2]})
    plot = plots_of(subject_of(plant(study, tmp_path)))["rate system.snr_db"]
    plot.files()
    assert legend_of(plot.figure)[0].startswith(letter if has_font else "[U+0378]")
    assert ("drawn as its code" in plot.caption) != has_font


def test_no_output_and_no_plan_has_the_folder_of_a_plug_in(tmp_path, quick_figures):
    home = tmp_path / "somebody"
    home.mkdir()
    (home / "own.py").write_text(PLUGINS.read_text())
    channels = [{"model": "sparse"}, {"model": "own.py:Rayleigh"}]
    own = {"mine": {"network": {"name": "own.py:Watched"}}, "rival": {}}
    folder = plant(tiny_study(home, variants=own, evaluate={"channel": channels}), tmp_path / "out")
    files = write_outputs(folder, *folder.contents()).files
    assert b"own.py:Watched" in files["report.html"]
    shown = {name: content for name, content in files.items() if not name.startswith("results.")}
    assert [name for name, content in shown.items() if b"somebody" in content] == []
    assert load_file(str(home / "study.yaml")).variants()["mine"][0].startswith("network.name: own.py:Watched")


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
    assert flaws_of(plots["user rates"].figure) == flaws_of(plots["beams"].figure) == []
    first = subject.answer.results[0]
    rates, shares = series_in(plots["user rates"].figure.axes[0])[str(first.model.name)].get_data()
    assert rates[shares.searchsorted(0.05)] == pytest.approx(first.records[0].users.p5.mean)

    costs = {row["method"]: row for row in table_rows(subject, "cost")}
    plain = {name: float(value) for name, value in costs[str(first.model.name)].items() if name != "method"}
    tests = [result.records[0] for result in subject.answer.results if result.model is first.model]
    seconds = [users for test in tests for users, _ in test.latencies]
    assert plain["users ms"] == pytest.approx(1e3 * statistics.median(seconds))
    assert (costs["perfect+pca"]["users ms"], bool(costs["perfect+pca"]["station ms"])) == ("", True)
    assert plain["total FLOPs"] == 2 * plain["user FLOPs"] + plain["station FLOPs"]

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
    (plot,) = rate_plots(View.of(subject_of(plant(tiny_study(tmp_path, grid={key: values}), tmp_path))))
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
    assert effect["change"] == "against a rival: paper (study wide) instead of paper (study narrow)"
    assert effect["test"] == "snr_db=0"
    assert float(effect["difference"]) == pytest.approx(0.8, abs=0.03)
    assert "holds a study" in cli("report", tmp_path / "a", tmp_path / "b", "--out", tmp_path / "a", code=2)

    plant(tiny_study(tmp_path, name="ring", channel={"model": "one-ring"}), tmp_path / "c", rate)
    cli("report", tmp_path / "a", tmp_path / "c", "--out", out)
    assert [row["test.channel"] for row in results(out)] == ["{model: sparse}"] * 2 + ["{model: one-ring}"]
