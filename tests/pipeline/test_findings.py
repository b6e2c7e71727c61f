"""The findings of studies with planted effects, and with none."""

import math
import re

import numpy as np
import pytest

from pipeline.report.comparisons import cost_section, effects_section, generalization_section
from pipeline.report.outputs import write_outputs
from pipeline.results.contrasts import mean_difference
from pipeline.results.effects import effects
from pipeline.results.findings import findings
from pipeline.results.searches import searches_of
from pipeline.results.summary import summarize
from pipeline.results.table import results_table
from tests.pipeline.planted import plant
from tests.pipeline.support import TINY, tiny_study

MIX = {"min": 1, "max": 8}
CHAIN = {"csi": "sw-omp", "feedback": "lloyd-max", "label": "chain"}


def results_of(folder):
    return summarize(*folder.contents(), folder.store)


def said(folder):
    manifest, records = folder.contents()
    return "\n".join(findings(results_of(folder), manifest.study.evaluate, searches_of(manifest, records)))


def figure_after(words, text):
    match = re.search(re.escape(words) + r" \(?([-+\d.]+) ± (\d+\.\d+)", text)
    assert match, text
    return pytest.approx(float(match[1]), abs=2 * float(match[2]))


def specialists(training, test):
    """A model gives 10 where it was trained and 8 elsewhere, and one trained on a mix gives 9.5."""
    paths = training.setup.channel.paths
    if not isinstance(paths, int):
        return 9.5
    return 10 if paths == test.condition.channel.paths else 8


def test_each_axis_and_stage_gets_its_planted_effect(tmp_path):
    def rate(training, test):
        system = test.condition.system
        if training is None:
            return 20 if test.baseline.csi == "perfect" else 9
        return 10 + 0.05 * system.feedback_bits - 0.2 * bool(system.phase_bits) + 0.1 * system.snr_db

    study = tiny_study(
        tmp_path,
        grid={"system.feedback_bits": [8, 2]},
        stages=[{"name": "quantized", "set": {"system.phase_bits": 3}}],
        evaluate={"system.snr_db": [0, 10]},
        baselines=[{}, CHAIN],
    )
    text = said(plant(study, tmp_path, rate))
    assert figure_after("against feedback_bits=2: feedback_bits=8 gains", text) == 0.3
    assert figure_after("In stage quantized, against pretrain: phase_bits=3 loses", text) == 0.2
    assert figure_after("against snr_db=0: snr_db=10 gains", text) == 1
    assert "ahead of the strongest baseline in 8 and behind it in 0" in text
    assert figure_after("feedback_bits=2 phase_bits=3, is ahead of the strongest baseline, chain, by", text) == 0.9
    assert "one seed" in text
    assert "rising" not in text


def test_an_axis_within_a_section_that_is_an_axis_too_gets_its_effect(tmp_path):
    def rate(training, test):
        network = training.setup.network
        return 10 + 20 * network.width + (network.name == "paper")

    grid = {"network": [{"name": "equivariant"}, {"name": "paper"}], "network.width": [0.01, 0.02]}
    text = said(plant(tiny_study(tmp_path, grid=grid), tmp_path, rate))
    assert figure_after("against width=0.01: width=0.02 gains", text) == 0.2
    assert figure_after("against equivariant: paper gains", text) == 1
    assert text.count("Means of 2 paired comparisons") == 2


def test_a_new_model_that_serves_several_cells_is_compared_with_none_of_them(tmp_path):
    stages = [
        {"name": "wide", "from": "scratch", "set": {"network.width": 0.1}},
        {"name": "longer", "from": "scratch", "set": {"training.epochs": 3}},
    ]
    text = said(plant(tiny_study(tmp_path, grid={"network.width": [0.01, 0.02]}, stages=stages), tmp_path))
    assert "In stage wide" not in text
    assert "In stage longer" in text


def test_impairments_are_compared_with_the_ideal_link(tmp_path):
    study = tiny_study(tmp_path, evaluate={"impairments": [{"aging": 0.1}, {}]})
    text = said(plant(study, tmp_path, lambda _, test: 10 - 10 * test.condition.impairments.aging))
    assert figure_after("against impairments={}: impairments={aging: 0.1} loses", text) == 1


def test_the_table_of_effects_has_each_pair(tmp_path):
    axis = {"channel.paths": [1, 4]}
    folder = plant(tiny_study(tmp_path, grid=axis, evaluate=axis), tmp_path, specialists)
    (table,) = effects_section(results_of(folder), axis).tables
    assert {tuple(row[:4]): round(row[4].mean, 1) for row in table.rows} == {
        ("paper paths=4", "paths=1", "paper paths=1", "paths=1"): -2,
        ("paper paths=4", "paths=4", "paper paths=1", "paths=4"): 2,
        ("paper paths=1", "paths=4", "paper paths=1", "paths=1"): -2,
        ("paper paths=4", "paths=4", "paper paths=4", "paths=1"): 2,
    }


def test_the_pareto_front_leaves_out_a_larger_model_that_is_no_better(tmp_path):
    rates = {0.01: 8, 0.02: 10, 0.03: 9, 0.04: 11, 0.05: 10.5}
    study = tiny_study(tmp_path, grid={"network.width": list(rates)}, baselines=[CHAIN])
    folder = plant(study, tmp_path, lambda training, _: rates[training.setup.network.width] if training else 12)
    _, front = cost_section(results_of(folder)).tables
    assert [(measure, size) for measure, _, _, size, _ in front.rows] == [
        (measure, size) for measure in ("parameters", "flops") for size in (10, 20, 40)
    ]
    assert re.search(
        r"holds 3 of the 5 models: from paper width=0.01 \(.* 10 parameters\) to paper width=0.04", said(folder)
    )


def test_each_test_condition_has_its_own_pareto_front(tmp_path):
    def rate(training, test):
        return 10 + 10 * training.setup.network.width * test.condition.system.snr_db

    study = tiny_study(tmp_path, grid={"network.width": [0.01, 0.02]}, evaluate={"system.snr_db": [-10, 10]})
    folder = plant(study, tmp_path, rate)
    _, front = cost_section(results_of(folder)).tables
    assert [(test, size) for measure, test, _, size, _ in front.rows if measure == "flops"] == [
        ("snr_db=-10", 10),
        ("snr_db=10", 10),
        ("snr_db=10", 20),
    ]
    assert "Pareto" not in said(folder)


def test_another_network_from_scratch_is_one_model_and_no_effect(tmp_path):
    study = tiny_study(
        tmp_path,
        grid={"network.width": [0.01, 0.02]},
        stages=[{"name": "reference", "from": "scratch", "set": {"network": {"name": "equivariant"}}}],
    )
    folder = plant(study, tmp_path)
    names = results_table(*folder.contents())["name"].to_pylist()
    assert names == ["paper width=0.01", "paper width=0.02", "equivariant reference width=1"]
    assert "In stage" not in said(folder)


def test_of_bounds_the_one_with_the_fewest_advantages_is_the_rival(tmp_path):
    def rate(training, test):
        return 20 if test.baseline and test.baseline.csi == "perfect" else 10

    digital = {"precoder": "digital"}
    study = tiny_study(tmp_path, baselines=[digital, CHAIN | digital])
    assert "the bound chain" in said(plant(study, tmp_path, rate))


def test_without_an_effect_about_one_study_in_twenty_claims_one(tmp_path):
    study = tiny_study(tmp_path, grid={"network.width": [0.01, 0.02]}, repeats=3)
    folders = [plant(study, tmp_path / str(seed), seed=seed, seed_spread=0.1) for seed in range(40)]
    (effect,) = effects(results_of(folders[0]), [])
    assert not mean_difference(effect.changes["width=0.02"]).decided
    assert sum("for width=0.02 the data cannot decide" in said(folder) for folder in folders) >= 36


def test_equal_models_and_an_equal_baseline_are_too_close_to_decide(tmp_path):
    study = tiny_study(tmp_path, grid={"network.width": [0.01, 0.02]}, baselines=[CHAIN])
    assert said(plant(study, tmp_path)).count("for the data to decide") == 2


def test_a_key_without_effect_gives_no_finding(tmp_path):
    study = tiny_study(tmp_path, system=TINY["system"] | {"duplex": "tdd"}, grid={"system.feedback_bits": [4, 8]})
    assert effects(results_of(plant(study, tmp_path)), []) == []


def test_the_least_worst_loss_and_an_effect_that_goes_both_ways(tmp_path):
    study = tiny_study(tmp_path, grid={"channel.paths": [2, 6, MIX]}, evaluate={"channel.paths": [2, 6]})
    text = said(plant(study, tmp_path, specialists))
    assert figure_after("paper paths={min: 1, max: 8} has the least worst loss:", text) == 0.5
    assert figure_after("By worst loss it is ahead of the next, paper paths=2, by", text) == 1.5
    assert figure_after("goes both ways, from", text) == -2


def test_the_matrix_has_the_percent_loss_against_the_model_trained_for_the_condition(tmp_path):
    study = tiny_study(tmp_path, grid={"channel.paths": [2, 6, MIX]}, evaluate={"channel.paths": [2, 4, 6]})

    def rate(training, test):  # the mix is the best at 6 paths, but is not the reference
        best_of_all = test.condition.channel.paths == 6 and not isinstance(training.setup.channel.paths, int)
        return 11 if best_of_all else specialists(training, test)

    folder = plant(study, tmp_path, rate)
    rows = generalization_section(results_of(folder), folder.manifest()).tables[0].rows
    percent = {(trained, tested): loss for trained, tested, *_, loss, _ in rows}
    assert percent["paper paths=2", "paths=2"].mean == 0
    assert percent["paper paths=2", "paths=4"] is None
    assert percent["paper paths={min: 1, max: 8}", "paths=6"].mean == pytest.approx(-10, abs=0.3)
    # The ratio 0.8 leaves 0.2 of the channels' spread of 2, and each model's own 0.1.
    expected = 100 / 10 * 1.96 * math.hypot(0.2 * 2, 0.1, 0.8 * 0.1) / math.sqrt(400)
    loss = percent["paper paths=2", "paths=6"]
    assert (loss.mean, loss.ci95) == (pytest.approx(20, abs=0.3), pytest.approx(expected, rel=0.1))


@pytest.mark.parametrize(("peak", "edge"), [(1e-4, "lower edge"), (1e-2, None), (1, "upper edge")])
def test_a_winner_at_the_edge_of_its_range_is_said(tmp_path, peak, edge):
    search = {"space": {"training.learning_rate": {"values": [1e-3, 1e-2, 1e-1]}}}

    def curve(job, epoch):
        return 10 - abs(np.log10(job.setup.training.learning_rate / peak))

    text = said(plant(tiny_study(tmp_path, search=search), tmp_path, curve=curve))
    assert f"wins with learning_rate={np.clip(peak, 1e-3, 1e-1):g}" in text
    assert re.findall(r"\w+ edge", text) == ([edge] if edge else [])


def test_only_a_training_that_is_still_rising_is_said(tmp_path):
    study = tiny_study(tmp_path, grid={"training.epochs": [4, 40]})
    text = said(plant(study, tmp_path, curve=lambda job, epoch: min(epoch, 10)))
    assert "may change this: paper epochs=4 (+1.00)." in text


def test_the_findings_are_in_the_report_and_their_file_as_text(tmp_path, quick_figures):
    stages = [{"name": "<b>[x](y)_", "set": {"system.phase_bits": 3}}]
    folder = plant(tiny_study(tmp_path, stages=stages), tmp_path)
    files = write_outputs(folder, *folder.contents()).files
    assert r"- In stage &lt;b&gt;\[x\](y)\_, against pretrain: for phase_bits=3" in files["findings.md"].decode()
    page = files["report.html"].decode()
    assert page.index("In stage &lt;b&gt;[x](y)_, against pretrain") < page.index("<nav>")
