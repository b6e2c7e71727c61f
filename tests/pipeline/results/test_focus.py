"""The answer is about the focus: its rivals, its lost seeds, its margin and the names that tell them all apart."""

import pytest

import hbf
from pipeline.cli.answer import answer_text
from pipeline.report.joined import join
from pipeline.report.page import sections_of
from pipeline.results.names import Names
from pipeline.storage.stored import StoredStudy
from pipeline.tracking.names import condition_of, metric_prefix, rounded_rate_name
from tests.pipeline.planted import plant, subject_of, table_rows
from tests.pipeline.results.test_findings import CHAIN, LEARNING_RATE, WIDTHS, near, outcomes
from tests.pipeline.results.test_random_studies import PLUGIN
from tests.pipeline.support import TINY, tiny_study

HIDDEN = {"zeta": 8, "Mine": 16, "alpha": 32}
VARIANTS = {name: {"network.user1": hidden} for name, hidden in HIDDEN.items()}


def by_hidden_units(training, test):
    return (
        {8: 9, 16: 10, 32: 11}[training.setup.network.user1]
        if training
        else {"pca": 7, "mo": 12}[test.baseline.precoder]
    )


@pytest.mark.parametrize(
    ("focus", "opening", "gaps"),
    [
        (None, "zeta is ahead of chain, and behind Mine, alpha and strong,", [-1, -2, 2, -3]),
        ("Mine", "Mine is ahead of zeta and chain, and behind alpha and strong,", [1, -1, 3, -2]),
    ],
)
def test_the_focus_meets_each_rival_and_each_baseline_before_its_own_effects(planted, focus, opening, gaps):
    baselines = [CHAIN, CHAIN | {"precoder": "mo", "label": "strong"}]
    sections = {"grid": WIDTHS, "evaluate": {"system.snr_db": [0, 10]}, "baselines": baselines}
    subject = planted(by_hidden_units, repeats=2, variants=VARIANTS, focus=focus, **sections)
    name = focus or "zeta"
    assert subject.wording.results[0] == f"{opening} in both test conditions."
    first, *rivals, second, effect = subject.wording.tables[0].lines
    assert (first.name, second.name) == (f"{name} against", f"For {name}")
    assert [line.cells[0].comparison.difference.mean for line in rivals] == list(map(near, gaps))
    assert effect.cells[0].method.name == name
    assert {row["method"] for row in table_rows(subject, "answer") if row["kind"] == "effect"} == set(HIDDEN)


def test_a_focus_that_the_study_does_not_have_is_refused(tmp_path):
    with pytest.raises(hbf.InputError, match=r"study.yaml:\d+: focus: .*Did you mean 'Mine'"):
        tiny_study(tmp_path, variants=VARIANTS, focus="mine")
    with pytest.raises(hbf.InputError, match="focus: 'equivariant'"):
        tiny_study(tmp_path, focus="equivariant")


def test_the_focus_can_be_a_network_of_the_grid(planted):
    assert planted(repeats=1, grid={"network.name": ["paper", "equivariant"]}).answer.focus.name == "paper"
    chosen = planted(repeats=1, grid={"network.name": ["paper", "equivariant"]}, focus="equivariant")
    assert chosen.answer.focus.name == "equivariant"


def test_a_verdict_that_changes_along_the_snr_is_given_by_stretches(planted):
    def rate(training, test):
        return 10 + test.condition.system.snr_db / 10 * bool(training)

    subject = planted(rate, evaluate={"system.snr_db": [-10, -5, 0, 5]}, baselines=[CHAIN], margin=0.1)
    assert (
        subject.wording.results[0]
        == "Against chain, paper is behind at -10 to -5 dB, level at 0 dB, and ahead at 5 dB."
    )


def test_rivals_meet_without_a_cell_in_common_in_other_systems_and_on_tests_of_other_sizes(planted):
    variants = {
        "Mine": VARIANTS["Mine"] | {"grid": WIDTHS},
        "zeta": VARIANTS["zeta"] | {"grid": {"network.width": [0.03]}, "data.test": 64},
        "alpha": VARIANTS["alpha"] | {"system.duplex": "tdd"},
    }
    subject = planted(by_hidden_units, variants=variants)
    assert outcomes(subject.answer.gaps) == [("gains", near(1)), ("loses", near(-1))]
    assert [line.name for line in subject.wording.tables[0].lines[1:3]] == ["zeta (64 test samples)", "alpha (TDD)"]


def test_a_rival_that_shares_no_test_condition_is_named(planted):
    variants = {"few": {"grid": {"system.pilots": [2, 3]}}, "many": {"grid": {"system.pilots": [4, 5]}}}
    subject = planted(repeats=1, variants=variants)
    assert "No finding sets few against many, as they share no test condition." in subject.caveats


@pytest.mark.parametrize("status", ["diverged", "failed"])
def test_lost_seeds_count_against_a_method(planted, status):
    """The survivors of the fragile network lead by 1, but it loses 3 of 8 seeds."""

    def ending(training):
        return status if training.setup.network.user1 == 32 and training.repeat >= 5 else None

    variants = {"fragile": VARIANTS["alpha"], "steady": VARIANTS["Mine"]}
    subject = planted(by_hidden_units, repeats=8, variants=variants, options={"ending": ending})
    answer = subject.answer
    assert outcomes(answer.gaps) == [("undecided", near(11 * 5 / 8 - 10))]
    assert answer.gaps[0].caveats == ("diverged seeds", "one learning rate")
    assert "fragile lost 3 of 8 seeds" in subject.wording.results[0]
    assert subject.wording.tables[0].lines[1].name == "steady (lost seeds count as 0)"
    assert answer.wins[0].change.ours.model.words == "steady"
    (row, _) = table_rows(subject, "rates")
    assert (row["method"], float(row["sum rate"])) == ("fragile (3 of 8 seeds lost)", near(11))


def test_a_winner_that_lost_a_seed_has_no_plain_title_and_its_stage_loses_that_seed_too(planted):
    def ending(training):
        return "diverged" if training.setup.network.width == 0.02 and training.repeat == 1 else None

    def rate(training, test):
        return 10 if training.setup.network.width == 0.02 else 1

    answer = planted(rate, repeats=8, grid=WIDTHS, stages=[{"name": "on"}], options={"ending": ending}).answer
    assert set(answer.winners.values()) == {"best model (diverged seeds)"}
    assert [result.lost for result in answer.results] == [(), (1,), (), (1,)]


def test_what_a_divergence_leaves_out_is_said(planted):
    def ending(training):
        is_hopeless = training.setup.network.width == 0.02 and training.setup.training.epochs == 2
        return "diverged" if is_hopeless or (training.repeat == 0 and training.setup.network.width == 0.01) else None

    search = {"space": {LEARNING_RATE: {"values": [1e-3, 1e-2]}}}
    grid = WIDTHS | {"training.epochs": [1, 2]}
    subject = planted(
        grid=grid,
        stages=[{"name": "tuned", "search": search, "set": {"training.epochs": 3}}],
        options={"ending": ending},
    )
    notes = " ".join(subject.caveats)
    assert "none of their seeds gave a result: paper width=0.02 epochs=2." in notes
    assert "tuned after paper width=0.01 epochs=1 (its search starts from repeat 0, which was lost)" in notes
    assert "width 0.02 instead of width 0.01, for models with 1 epoch" in answer_text(subject)


@pytest.mark.parametrize(
    ("loss", "words"),
    [
        (1, "nothing less than ideal phases is shown to be enough in stage tuned or rounded."),
        (0, "1-bit phases will do in place of ideal phases in stage tuned and rounded."),
    ],
)
def test_stages_with_the_same_outcome_share_a_clause(planted, loss, words):
    stages = [
        {"name": "tuned", "grid": {"system.phase_bits": [1, None]}},
        {"name": "rounded", "set": {"system.phase_bits": 1, "training.epochs": 0}},
    ]
    subject = planted(lambda _, test: 10 - loss * bool(test.condition.system.phase_bits), stages=stages, margin=0.2)
    assert f"For paper to lose less than 0.2 in every test condition, {words}" in subject.wording.results


def test_a_margin_says_how_little_is_enough(planted):
    def rate(training, test):
        bits = test.condition.system.phase_bits
        return {0.01: 9, 0.02: 9.95, 0.03: 10, 0.04: 10}[training.setup.network.width] - {None: 0, 4: 0, 1: 1}[bits]

    stages = [{"name": "tuned", "grid": {"system.phase_bits": [1, 4, None]}}]
    subject = planted(rate, grid={"network.width": [0.01, 0.02, 0.03, 0.04]}, stages=stages, margin=0.2)
    assert subject.wording.results[0] == (
        "For paper to lose less than 0.2 in every test condition, width 0.02 will do in place of width 0.04; "
        "4-bit phases will do in place of ideal phases in stage tuned."
    )
    of_width = subject.answer.effects[:3]
    assert [(item.change.reference, item.comparison.verdict, item.caveats) for item in of_width] == [
        (0.01, "gains", ("one learning rate",)),
        (0.02, "gains", ("within the margin", "one learning rate")),
        (0.03, "level", ("one learning rate",)),
    ]


def test_joined_studies_keep_their_unequal_budgets(tmp_path):
    search = {"space": {LEARNING_RATE: {"values": [1e-3, 1e-2]}}}
    searched = plant(tiny_study(tmp_path, name="searched", search=search), tmp_path / "a")
    plain = plant(tiny_study(tmp_path, name="plain"), tmp_path / "b")
    (gap,) = join([searched, plain])[0].answer.gaps
    assert gap.caveats == ("unequal budgets",)


def test_plug_ins_of_one_class_name_are_told_apart_by_their_files(planted, tmp_path):
    for number in (1, 2, 3):
        (tmp_path / f"v{number}.py").write_text(PLUGIN.format(number=number))
    subject = planted(repeats=1, grid={"network.name": [f"v{number}.py:Net" for number in (1, 2, 3)]})
    assert [line.name for line in subject.wording.tables[0].lines] == ["v1.py:Net against", "v2.py:Net", "v3.py:Net"]


def test_sites_have_as_much_of_their_paths_as_tells_them_apart():
    sites = [{"model": "file", "path": f"/home/me/{path}"} for path in ("all/site", "front/site", "hall")]
    names = Names(StoredStudy(name="sites", evaluate={"channel": sites}))
    assert [names.values({"channel": site})["channel"]["path"] for site in sites] == ["all/site", "front/site", "hall"]


def test_things_with_one_name_keep_their_own_rates_in_every_table(planted):
    variants = {
        "a": VARIANTS["zeta"] | {"stages": [{"name": "tuned"}]},
        "a tuned": VARIANTS["Mine"],
        "chain": VARIANTS["alpha"],
    }
    subject = planted(by_hidden_units, repeats=1, variants=variants, baselines=[CHAIN])
    rates = {row["method"]: float(row["sum rate"]) for row in table_rows(subject, "rates")}
    assert rates == near({"a": 9, "a tuned": 10, "chain": 11, "a tuned (stage)": 9, "chain (baseline)": 7})
    (table,) = (table for section in sections_of(subject) for table in section.tables if table.name == "rates")
    assert len(table.blocks[0].rows) == len(rates)
    jobs = [entry.name for entry in subject.manifest.entries]
    assert len(set(jobs)) == len(jobs)


def test_numbers_that_would_be_shown_alike_keep_their_digits(planted):
    subject = planted(repeats=1, evaluate={"system.snr_db": [1.0000001, 1.0000002]})
    assert [row["test"] for row in table_rows(subject, "rates")] == ["snr_db=1.0000001", "snr_db=1.0000002"]


@pytest.mark.parametrize("parts", [2, 16])
def test_a_mixture_is_short_and_its_conditions_have_their_own_metrics(tmp_path, parts):
    mixture = {"model": "mixture", "of": [{"model": "cdl"}, *({"paths": paths} for paths in range(3, 2 + parts))]}
    study = tiny_study(tmp_path, evaluate={"system.snr_db": [0, 10], "channel": [mixture, TINY.get("channel", {})]})
    subject = subject_of(plant(study, tmp_path))
    names = Names(subject.manifest.study)
    tests = [
        condition_of(entry, study.evaluate, names) for entry in subject.manifest.entries if entry.test and entry.model
    ]
    for name_of in (metric_prefix, rounded_rate_name):
        assert len(set(map(name_of, tests))) == 4
        assert max(len(name_of(test)) for test in tests) < 220
    assert parts > 2 or "a mixture of cdl channels and sparse channels, 3 paths" in answer_text(subject)
