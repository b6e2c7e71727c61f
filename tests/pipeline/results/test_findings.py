"""These studies have planted effects, or none. Their typed findings must give the truth within fixed tolerances."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from pipeline.cli.answer import answer_text
from pipeline.report.effect_table import cell_text
from pipeline.results.effects import AxisChange, StageChange, Treatment
from pipeline.results.generalization import trained_for_condition
from pipeline.results.search_findings import edges, ties
from pipeline.results.table import results_table
from tests.pipeline.planted import CHANNEL_SPREAD, OWN_SPREAD, SAMPLES, table_rows
from tests.pipeline.support import TINY

MIX = {"min": 1, "max": 8}
CHAIN = {"csi": "sw-omp", "feedback": "lloyd-max", "label": "chain"}
WIDTHS = {"network.width": [0.01, 0.02]}
LEARNING_RATE = "training.learning_rate"

TOLERANCE = 0.025
"""A difference may miss its planted value by this much, in bit/s/Hz. Its noise is 0.007 with one seed."""
PERCENT_TOLERANCE = 0.3
"""A percent of a rate near 10 may miss its planted value by this much."""


def outcomes(findings):
    return [(finding.comparison.verdict, finding.comparison.difference.mean) for finding in findings]


def near(truth):
    return pytest.approx(truth, abs=TOLERANCE)


def near_percent(truth):
    return pytest.approx(truth, abs=PERCENT_TOLERANCE)


def width_of(result):
    return result.model.axes["network.width"]


def paths_of(result):
    """Return the paths that a model was trained on, and those that it was tested on."""
    trained = result.model.axes["channel.paths"]
    return "mix" if trained == MIX else trained, result.test["channel.paths"]


def of_key(answer, key):
    return [finding for finding in answer.effects if getattr(finding.change, "key", None) == key]


def specialists(training, test):
    """A model gives 10 where it was trained and 8 elsewhere, and one trained on a mix gives 9.5."""
    paths = training.setup.channel.paths
    if not isinstance(paths, int):
        return 9.5
    return 10 if paths == test.condition.channel.paths else 8


def test_an_axis_gets_its_effect_in_each_test_condition_and_in_percent(planted):
    def rate(training, test):
        """The mix gains 12% at -10 dB and loses 2% at 10 dB, which cancel in the mean."""
        is_mixed = not isinstance(training.setup.system.snr_db, float)
        return 2 + 0.24 * is_mixed if test.condition.system.snr_db < 0 else 12 - 0.24 * is_mixed

    snrs = {"min": -10, "max": 20}
    subject = planted(rate, grid=WIDTHS | {"system.snr_db": [10, snrs]}, evaluate={"system.snr_db": [-10, 10]})
    low, high = of_key(subject.answer, "system.snr_db")
    assert low.change == high.change == AxisChange("system.snr_db", snrs, 10, "training")
    assert (low.test, high.test) == ({"system.snr_db": -10}, {"system.snr_db": 10})
    assert outcomes([low, high]) == [("gains", near(0.24)), ("loses", near(-0.24))]
    assert (low.comparison.percent, high.comparison.percent) == pytest.approx((12, -2), abs=0.5)
    assert outcomes(of_key(subject.answer, "network.width")) == [("undecided", near(0))] * 2
    row = next(row for row in table_rows(subject, "answer") if row["verdict"] == "gains")
    assert (row["change"], row["test"]) == ("training on -10 to 20 dB instead of 10 dB", "snr_db=-10")
    assert [float(row[column]) for column in ("difference", "difference ci95", "percent")] == [
        low.comparison.difference.mean,
        low.comparison.difference.ci95,
        low.comparison.percent,
    ]


def test_cells_at_different_snrs_are_never_averaged(planted):
    def rate(training, test):
        return 10 + training.setup.network.width * test.condition.system.snr_db * 5

    answer = planted(rate, grid=WIDTHS | {"system.snr_db": [-10, 10]}).answer
    assert outcomes(of_key(answer, "network.width")) == [("loses", near(-0.5)), ("gains", near(0.5))]


def test_an_axis_within_a_section_that_is_an_axis_too_gets_its_effect(planted):
    def rate(training, test):
        network = training.setup.network
        return 10 + 20 * network.width + (network.name == "paper")

    answer = planted(rate, grid={"network": [{"name": "equivariant"}, {"name": "paper"}]} | WIDTHS).answer
    assert [(item.method.name, item.change.value) for item in answer.effects] == [
        ("equivariant", 0.02),
        ("paper", 0.02),
    ]
    assert outcomes(answer.effects) == [("gains", near(0.2))] * 2
    assert outcomes(answer.gaps) == [("loses", near(-1))]


def test_each_variant_has_its_own_effects(planted):
    def rate(training, test):
        network = training.setup.network
        return 10 + network.width * (100 if network.name == "paper" else 10)

    wider = {"network": {"name": "equivariant"}, "grid": {"network.width": [0.01, 0.02, 0.03]}}
    subject = planted(rate, grid=WIDTHS, variants={"plain": {}, "wider": wider})
    rows = [row for row in table_rows(subject, "answer") if row["kind"] == "effect"]
    assert [(row["method"], row["change"], float(row["difference"])) for row in rows] == [
        ("plain", "width 0.02 instead of width 0.01", near(1)),
        ("wider", "width 0.02 instead of width 0.01", near(0.1)),
        ("wider", "width 0.03 instead of width 0.01", near(0.2)),
    ]


@pytest.mark.parametrize(
    ("slow", "quick", "caveats"),
    [
        (0.1, 0.8, ("depends on another axis",)),
        (-1, 1, ("depends on another axis", "goes both ways")),
        (0.9, 1.1, ()),
    ],
)
def test_an_effect_that_depends_on_another_axis_is_given_for_each_value(planted, slow, quick, caveats):
    def rate(training, test):
        is_wide = training.setup.network.width == 0.02
        return 10 + is_wide * (quick if training.setup.training.learning_rate == 1e-2 else slow)

    subject = planted(rate, grid=WIDTHS | {LEARNING_RATE: [1e-3, 1e-2], "training.epochs": [1, 2]})
    (finding,) = of_key(subject.answer, "network.width")
    assert finding.caveats == caveats
    rows = [row for row in table_rows(subject, "answer") if row["change"].startswith("width")]
    parts = [
        ("width 0.02 instead of width 0.01, for models with learning rate 0.001", near(slow)),
        ("width 0.02 instead of width 0.01, for models with learning rate 0.01", near(quick)),
    ]
    assert [(row["change"], float(row["difference"])) for row in rows[1:]] == (parts if caveats else [])
    shown = cell_text(finding)
    assert shown in answer_text(subject)
    assert shown.startswith("varies") == bool(caveats)


def test_a_test_condition_is_measured_from_that_of_the_training(planted):
    evaluate = {"channel": [{"model": "cdl"}, {"model": "sparse"}]}
    answer = planted(lambda _, test: 10 - (test.condition.channel.model == "cdl"), evaluate=evaluate).answer
    assert [finding.change.reference for finding in answer.effects] == [{"model": "sparse"}]
    assert outcomes(answer.effects) == [("loses", near(-1))]


def test_a_switch_that_jobs_leave_out_while_it_is_off_is_false_and_the_reference(planted):
    grid = {"network.subspaces": [False, True]}
    subject = planted(lambda job, _: 10 + 2 * job.setup.network.subspaces, network={"name": "equivariant"}, grid=grid)
    assert outcomes(subject.answer.effects) == [("gains", near(2))]
    assert set(results_table(subject.manifest, subject.records)["train.network.subspaces"].to_pylist()) == {False, True}


def test_impairments_are_compared_with_the_ideal_link_and_snrs_with_nothing(planted):
    evaluate = {"impairments": [{"aging": 0.1}, {}], "system.snr_db": [0, 10]}
    answer = planted(lambda _, test: 10 - 10 * test.condition.impairments.aging, evaluate=evaluate).answer
    assert [finding.change for finding in answer.effects] == [
        AxisChange("impairments", {"aging": 0.1}, {}, "testing")
    ] * 2
    assert outcomes(answer.effects) == [("loses", near(-1))] * 2


def test_a_key_without_effect_gives_no_finding(planted):
    assert (
        planted(system=TINY["system"] | {"duplex": "tdd"}, grid={"system.feedback_bits": [4, 8]}).answer.effects == []
    )


def trained_on(training, test):
    """Each further epoch adds 0.5, and coarse phases cost 1 / B_phase."""
    bits = test.condition.system.phase_bits
    further = training.setup.training.epochs if training.parent else 0
    return 10 + 0.5 * further - (1 / bits if bits else 0)


def test_a_stage_names_all_that_it_changed_and_meets_its_sibling(planted):
    bits = {"system.phase_bits": [2]}
    stages = [
        {"name": "rounded", "grid": bits, "set": {"training.epochs": 0}},
        {"name": "tuned", "grid": bits, "set": {"training.epochs": 2, LEARNING_RATE: 1e-4}, "freeze": ["pilots"]},
    ]
    subject = planted(trained_on, stages=stages)
    rounded, tuned, siblings = subject.answer.effects
    two_bits = {"system.phase_bits": (None, 2)}
    rounding = Treatment("rounded", two_bits)
    alike = {"system.phase_bits": (2, 2)}
    tuning = Treatment("tuned", two_bits, {LEARNING_RATE: 1e-4}, epochs=2, frozen=("pilots",))
    assert rounded.change == StageChange(rounding, "start")
    assert tuned.change == StageChange(tuning, "start")
    assert siblings.change == StageChange(replace(tuning, conditions=alike), "sibling", Treatment("rounded", alike))
    assert outcomes([rounded, tuned, siblings]) == [("loses", near(-0.5)), ("gains", near(0.5)), ("gains", near(1))]
    assert ["includes more training" in finding.caveats for finding in (rounded, tuned)] == [False, True]
    assert [row["change"] for row in table_rows(subject, "answer")][:3] == [
        "2-bit phases instead of ideal phases, with no more training (stage rounded)",
        "2-bit phases instead of ideal phases, with 2 more epochs, learning rate 0.0001, frozen pilots (stage tuned)",
        "with 2-bit phases: stage tuned (2 more epochs, learning rate 0.0001, frozen pilots) instead of stage rounded "
        "(no more training)",
    ]


@pytest.mark.parametrize(
    "stages",
    [
        [{"name": "tuned", "grid": {"system.phase_bits": [None, 2]}}],
        [{"name": "longer"}, {"name": "tuned", "set": {"system.phase_bits": 2}}],
    ],
)
def test_a_control_takes_the_further_training_out_of_a_stages_effect(planted, stages):
    (finding,) = planted(trained_on, stages=stages).answer.effects
    assert (finding.change.against, finding.caveats) == ("control", ())
    assert outcomes([finding]) == [("loses", near(-0.5))]


def test_a_stage_that_trains_for_another_time_is_no_control(planted):
    stages = [{"name": "longer", "set": {"training.epochs": 4}}, {"name": "tuned", "set": {"system.phase_bits": 2}}]
    assert [finding.change.against for finding in planted(trained_on, stages=stages).answer.effects] == ["start"] * 2


def test_a_stage_is_compared_with_its_parent_seed_by_seed(planted):
    def rate(training, test):  # the luck is ten times the effect
        return 10 + training.repeat - 0.1 * bool(training.parent)

    assert outcomes(planted(rate, stages=[{"name": "again"}]).answer.effects) == [("loses", near(-0.1))]


def test_a_stage_that_switches_on_what_its_start_leaves_out_is_no_control(planted):
    def rate(training, test):
        return 10 + 2 * training.setup.network.subspaces - 0.1 * bool(training.setup.system.phase_bits)

    stages = [
        {"name": "cells", "from": "scratch", "set": {"network.subspaces": True}},
        {"name": "coarse", "from": "scratch", "set": {"system.phase_bits": 2}},
    ]
    answer = planted(rate, network={"name": "equivariant"}, stages=stages).answer
    assert outcomes(answer.effects) == [("gains", near(2)), ("loses", near(-0.1))]


def test_a_stage_with_two_axes_has_an_effect_for_each_length_of_training(planted):
    def rate(training, test):
        return 10 - bool(training.setup.system.phase_bits) * {1: 2, 8: 0.2}.get(training.setup.training.epochs, 0)

    subject = planted(
        rate, stages=[{"name": "tuned", "grid": {"system.phase_bits": [None, 2], "training.epochs": [1, 8]}}]
    )
    lines = {line.name: outcomes(filter(None, line.cells)) for line in subject.wording.tables[0].lines}
    opening = "2-bit phases instead of ideal phases, both with"
    assert lines[f"{opening} 1 more epoch (stage tuned)"] == [("loses", near(-2))]
    assert lines[f"{opening} 8 more epochs (stage tuned)"] == [("loses", near(-0.2))]


def test_a_stage_that_changes_a_parts_shape_says_that_it_starts_anew(planted):
    (row,) = table_rows(planted(stages=[{"name": "more", "set": {"system.feedback_bits": 8}}]), "answer")
    assert "where feedback and precoder must start anew" in row["change"]


def test_a_new_model_meets_each_cell_that_it_serves_and_another_network_is_a_rival(planted):
    stages = [
        {"name": "wide", "from": "scratch", "set": {"network.width": 0.1}},
        {"name": "longer", "from": "scratch", "set": {"training.epochs": 3}},
        {"name": "reference", "from": "scratch", "set": {"network": {"name": "equivariant"}}},
    ]
    subject = planted(grid=WIDTHS, stages=stages, repeats=1)
    treatments = [finding.change.treatment for finding in subject.answer.effects[1:]]
    assert sorted(treatments, key=str) == [
        Treatment("longer", epochs=3, from_scratch=True),
        Treatment("wide", {"network.width": (0.01, 0.1)}, epochs=2, from_scratch=True),
        Treatment("wide", {"network.width": (0.02, 0.1)}, epochs=2, from_scratch=True),
    ]
    assert [gap.change.theirs.model.method.name for gap in subject.answer.gaps] == ["equivariant"]
    names = results_table(subject.manifest, subject.records)["name"].to_pylist()
    assert names.count("equivariant reference width=1") == 1


def test_one_seed_gives_figures_and_no_verdict_anywhere(planted):
    def rate(training, test):
        return 10 + 100 * training.setup.network.width if training else 5

    subject = planted(rate, repeats=1, grid=WIDTHS, evaluate={"system.snr_db": [0, 10]}, baselines=[CHAIN])
    assert outcomes(subject.answer.effects) == [("one seed", near(1))] * 2
    assert {finding.comparison.verdict for finding in subject.answer.findings} == {"one seed"}
    for table in ("answer", "paired", "generalization", "front"):
        assert {row["verdict"] for row in table_rows(subject, table)} - {"best", "smallest"} == {"one seed"}
    assert list(subject.answer.winners.values()) == ["best model (one seed)"]
    assert subject.wording.advice[0].endswith("Add the line 'repeats: 3'.")
    assert subject.wording.method.startswith("Intervals are 95%.")


def test_a_pair_has_the_same_interval_in_every_table(planted):
    subject = planted(lambda training, _: 10 + 100 * training.setup.network.width, grid=WIDTHS)
    rows = table_rows(subject, "answer")
    assert [row["kind"] for row in rows] == ["effect", "best model", "larger model"]
    leads = {row["lead ci95"] for row in table_rows(subject, "front") if row["lead"]}
    assert {row["difference ci95"] for row in rows} == leads
    assert len(leads) == 1
    assert set(subject.answer.winners.values()) == {"best model"}


def test_equal_models_and_an_equal_baseline_are_undecided(planted):
    answer = planted(grid=WIDTHS, baselines=[CHAIN], options={"seed_spread": 0.2}).answer
    assert {finding.comparison.verdict for finding in answer.findings} == {"undecided"}
    assert set(answer.winners.values()) == {"best model (undecided)"}


def test_the_network_meets_each_baseline_and_a_bound_is_not_the_strongest(planted):
    def rate(training, test):
        if training:
            return 10 + 0.1 * test.condition.system.snr_db
        return 20 if test.baseline.csi == "perfect" else 10.5

    answer = planted(rate, evaluate={"system.snr_db": [0, 10]}, baselines=[{}, CHAIN]).answer
    assert [gap.change.theirs.model.words for gap in answer.gaps] == ["perfect+pca"] * 2 + ["chain"] * 2
    assert [gap.caveats for gap in answer.gaps] == [("against a bound",)] * 2 + [()] * 2
    assert outcomes(answer.gaps[2:]) == [("loses", near(-0.5)), ("gains", near(0.5))]
    assert [baseline.model.words for baseline in answer.strongest.values()] == ["chain"] * 2


def test_of_bounds_the_one_with_the_fewest_advantages_is_the_strongest(planted):
    def rate(training, test):
        return 20 if test.baseline and test.baseline.csi == "perfect" else 10

    digital = {"precoder": "digital"}
    (strongest,) = planted(rate, baselines=[digital, CHAIN | digital]).answer.strongest.values()
    assert strongest.model.words == "chain"


def test_without_models_the_strongest_baseline_meets_the_next(planted):
    rates = {"pca": 9, "mo": 10, "ts": 7}
    baselines = [CHAIN | {"precoder": name, "label": name} for name in rates]
    (gap,) = planted(lambda _, test: rates[test.baseline.precoder], repeats=0, baselines=baselines).answer.gaps
    assert (gap.change.ours.model.words, gap.change.theirs.model.words) == ("mo", "pca")
    assert outcomes([gap]) == [("gains", near(1))]


def test_the_table_of_effects_has_each_pair(planted):
    axis = {"channel.paths": [1, 4]}
    rows = table_rows(planted(specialists, grid=axis, evaluate=axis), "effects")
    assert {tuple(row.values())[:4]: float(row["difference"]) for row in rows} == near(
        {
            ("paper paths=4", "paths=1", "paper paths=1", "paths=1"): -2,
            ("paper paths=4", "paths=4", "paper paths=1", "paths=4"): 2,
            ("paper paths=1", "paths=4", "paper paths=1", "paths=1"): -2,
            ("paper paths=4", "paths=4", "paper paths=4", "paths=1"): 2,
        }
    )


def test_the_pareto_front_is_that_of_the_means_and_marks_its_decided_steps(planted):
    rates = {0.01: 8, 0.02: 10, 0.03: 9, 0.04: 10.005, 0.05: 11, 0.06: 10.5}
    subject = planted(lambda training, _: rates[training.setup.network.width], grid={"network.width": list(rates)})
    assert [width_of(model) for model in subject.answer.front.members] == [0.01, 0.02, 0.04, 0.05]
    rows = table_rows(subject, "front")
    for measure in ("parameters", "flops"):
        steps = [(int(row["size"]), row["verdict"]) for row in rows if row["measure"] == measure]
        assert steps == [(10, "smallest"), (20, "ahead"), (40, "undecided"), (50, "ahead")]
    assert outcomes(subject.answer.larger_models) == [
        ("gains", near(2)),
        ("undecided", near(0.005)),
        ("gains", near(0.995)),
    ]
    assert subject.wording.results[-1].endswith("The gain is decided in 2 of 3 steps.")


def test_each_test_condition_has_its_own_pareto_front(planted):
    def rate(training, test):
        return 10 + 10 * training.setup.network.width * test.condition.system.snr_db

    subject = planted(rate, grid=WIDTHS, evaluate={"system.snr_db": [-10, 10]})
    answer = subject.answer
    low, high = answer.fronts["flops"]
    assert (low.members[0].test, high.members[0].test) == ({"system.snr_db": -10}, {"system.snr_db": 10})
    assert [width_of(model) for model in low.members] == [0.01]
    assert [width_of(model) for model in high.members] == [0.01, 0.02]
    assert [int(row["size"]) for row in table_rows(subject, "front") if row["measure"] == "flops"] == [10, 10, 20]
    assert answer.front is None


def test_the_most_robust_model_has_the_least_worst_loss(planted):
    answer = planted(specialists, grid={"channel.paths": [2, 6, MIX]}, evaluate={"channel.paths": [2, 6]}).answer
    (win,) = answer.wins
    assert (win.change.kind, win.change.ours.model.axes) == ("most robust model", {"channel.paths": MIX})
    assert outcomes([win]) == [("gains", near(1.5))]
    assert win.comparison.percent == near_percent(20 - 5)


def test_worst_losses_count_in_percent(planted):
    """The first is 0.36 behind at worst, and that is 18%. The second is 0.96 behind, which is 8%."""
    rates = {(0.01, -10): 1.64, (0.01, 10): 12, (0.02, -10): 2, (0.02, 10): 11.04}

    def rate(training, test):
        return rates[training.setup.network.width, test.condition.system.snr_db]

    (standings,) = planted(rate, grid=WIDTHS, evaluate={"system.snr_db": [-10, 10]}).answer.standings
    assert [width_of(case.result) for case in standings.cases] == [0.02, 0.01]
    assert [case.validation_loss for case in standings.cases] == pytest.approx([0.08, 0.18])


def test_the_percent_loss_is_against_the_same_network_trained_for_the_condition(planted):
    def rate(training, test):  # the mix is the best at 6 paths, but is not the reference
        best_of_all = test.condition.channel.paths == 6 and not isinstance(training.setup.channel.paths, int)
        return (11 if best_of_all else specialists(training, test)) * (1 + (training.setup.network.width > 0.01))

    grid = WIDTHS | {"channel.paths": [2, 6, MIX]}
    subject = planted(rate, repeats=1, grid=grid, evaluate={"channel.paths": [2, 4, 6]})
    answer = subject.answer
    narrow = {paths_of(model): model for model in answer.models if width_of(model) == 0.01}
    references = trained_for_condition(answer.models)
    for (_, tested), model in narrow.items():
        assert references.get(model) is narrow.get((tested, tested))  # no model was trained on 4 paths

    losses = {model: answer.judge.percent_loss(model, reference) for model, reference in references.items()}
    assert losses[narrow[2, 2]].mean == 0
    assert losses[narrow["mix", 6]].mean == near_percent(-10)
    assert losses[narrow[2, 6]].mean == near_percent(20)
    # The ratio 0.8 leaves 0.2 of the channels' spread, all of the model's own, and 0.8 of its reference's.
    spread = math.hypot(0.2 * CHANNEL_SPREAD, OWN_SPREAD, 0.8 * OWN_SPREAD)
    half_width = 1.96 * spread / math.sqrt(SAMPLES)
    assert losses[narrow[2, 6]].ci95 == pytest.approx(100 * half_width / 10, rel=0.1)

    rows = [row for row in table_rows(subject, "generalization") if row["percent loss"]]
    in_table = [(float(row["percent loss"]), float(row["percent loss ci95"])) for row in rows]
    assert sorted(in_table) == sorted((loss.mean, loss.ci95) for loss in losses.values())


def peaked_at(peak):
    return lambda job, epoch: 10 - abs(np.log10(job.setup.training.learning_rate / peak))


@pytest.mark.parametrize(
    ("peak", "trials", "edge"), [(1e-4, 3, "lower"), (1e-2, 3, None), (1, 3, "upper"), (1, 1, None)]
)
def test_a_winner_is_at_the_edge_only_if_it_beat_another_value(planted, peak, trials, edge):
    space = {LEARNING_RATE: {"values": [1e-3, 1e-2, 1e-1]}}
    search = {"space": space, "trials": trials, "start": [{LEARNING_RATE: 1e-1}]}
    (found,) = planted(search=search, repeats=1, options={"curve": peaked_at(peak)}).answer.searches
    assert found.winner.settings == {LEARNING_RATE: np.clip(peak, 1e-3, 1e-1)}
    assert edges(found, found.winner).get(LEARNING_RATE) == edge


@pytest.mark.parametrize(("seed_spread", "close"), [(0, 0), (1, 2)])
def test_the_margin_of_a_searchs_ties_covers_the_seeds(planted, seed_spread, close):
    search = {"space": {LEARNING_RATE: {"values": [1e-3, 2e-3, 4e-3]}}}
    answer = planted(search=search, repeats=4, options={"curve": peaked_at(2e-3), "seed_spread": seed_spread}).answer
    (found,) = answer.searches
    tied = ties(found, found.winner, answer.results)
    rates = [record.validation.mean for record in answer.results[0].records]
    over_seeds = stats.t.ppf(0.975, len(rates) - 1) * math.sqrt(2) * np.std(rates, ddof=1)
    assert len(rates) == 3
    assert tied.margin == pytest.approx(math.hypot(0.01, over_seeds))
    assert (len(tied.trials), tied.covers_seeds) == (close, True)


def test_a_failed_trial_is_counted_apart_and_named(planted):
    def ending(training):
        return "failed" if training.setup.training.learning_rate > 1e-3 else None

    search = {"space": {LEARNING_RATE: {"values": [1e-3, 1e-2]}}}
    subject = planted(search=search, repeats=1, options={"ending": ending})
    (found,) = subject.answer.searches
    assert sorted(trial.record.status for trial in found.trials) == ["complete", "failed"]
    assert found.finished == [found.winner]
    assert "The search completed 1 trial, with 1 failed." in " ".join(subject.wording.results)
    assert subject.caveats[0].startswith("The answer lacks 1 failed job: paper trial")


def test_only_a_training_that_is_still_rising_is_said(planted):
    answer = planted(grid={"training.epochs": [4, 40]}, options={"curve": lambda job, epoch: min(epoch, 10)}).answer
    assert [model.words for model in answer.rising] == ["4 epochs"]
    assert answer.effects[0].caveats == ("still improving",)
