"""`checks: [budget]`, on studies whose effects are planted for each budget."""

import pytest

from pipeline.cli.answer import answer_text
from pipeline.report.joined import join
from pipeline.results.table import results_table
from pipeline.study.warnings import study_warnings
from tests.pipeline.planted import plant, table_rows
from tests.pipeline.results.test_findings import CHAIN, WIDTHS, near
from tests.pipeline.support import TINY, tiny_study

CHECKED = {"checks": ["budget"], "training": TINY["training"] | {"epochs": 8}}


def is_short(training):
    return training.setup.training.epochs == 2


def width_gains(before, now):
    def rate(training, test):
        if training is None:
            return 12
        is_wide = training.setup.network.width == 0.02
        return 8 + is_wide * before if is_short(training) else 10 + is_wide * now

    return rate


@pytest.mark.parametrize(
    ("before", "now", "directions"),
    [
        (1.1, 1, set()),
        (2, 1, {"shrinks"}),
        (-2, -1, {"shrinks"}),
        (0.3, 1, {"grows"}),
        (-1.5, 1, {"grows"}),
        (-1, 0, {"shrinks"}),
        (0, 0, set()),
    ],
)
def test_a_finding_is_marked_with_the_direction_in_which_it_moves(planted, before, now, directions):
    subject = planted(width_gains(before, now), grid=WIDTHS, options={"seed_spread": 0.005}, **CHECKED)
    (finding,) = subject.answer.effects
    assert finding.comparison.difference.mean == near(now)
    assert finding.movement.before.mean == near(before)
    assert finding.directions == directions
    assert ("moves with the budget" in finding.caveats) == bool(directions)
    assert ("no finding here is seen to move" in answer_text(subject).replace("\n ", "")) == (not directions)


def test_the_answer_marks_a_gap_and_explains_the_mark_and_the_short_models_are_in_no_result(planted):
    subject = planted(width_gains(1, 1), grid=WIDTHS, baselines=[CHAIN], **CHECKED)
    text = answer_text(subject)
    assert "(-8%)*" in text
    assert "(+10%)\n" in text
    assert "- As training goes from a quarter of the budget to the whole, a finding with * shrinks." in text
    gap, effect, *_ = table_rows(subject, "answer")
    assert (gap["with more training"], float(gap["on a quarter of the budget"])) == ("shrinks", near(-3))
    assert effect["with more training"] == "not seen to move"
    assert results_table(subject.manifest, subject.records).num_rows == 2 * 3 + 1


def test_a_short_stage_follows_the_short_model_and_takes_what_the_search_chose(planted):
    search = {"space": {"training.clip": {"values": [1, 2]}}, "pruner": "none"}
    stages = [{"name": "tuned", "set": {"training.epochs": 2}}]
    options = {"curve": lambda job, epoch: job.setup.training.clip}
    subject = planted(search=search, stages=stages, options=options, **CHECKED)
    first, stage = (result.shorter.model for result in subject.answer.results)
    assert stage.parent is first
    assert first.settings["training.clip"] == 2
    assert stage.budget.samples == subject.answer.results[1].model.budget.samples / 4


def test_the_check_takes_the_place_of_the_advice_that_names_it(planted):
    rising = {"curve": lambda job, epoch: epoch}
    advice = planted(grid=WIDTHS, options=rising, **CHECKED | {"checks": []}).wording.advice
    assert any("still improving" in sentence and "'checks: [budget]'" in sentence for sentence in advice)
    assert "still improving" not in answer_text(planted(grid=WIDTHS, options=rising, **CHECKED))


def test_joined_studies_keep_their_checks(tmp_path):
    folders = [
        plant(tiny_study(tmp_path, name=name, repeats=3, grid=WIDTHS, **CHECKED), tmp_path / name, width_gains(2, 1))
        for name in "ab"
    ]
    assert [finding.directions for finding in join(folders)[0].answer.effects] == [{"shrinks"}] * 2


def test_a_check_with_nothing_to_train_is_reported(tmp_path):
    study = tiny_study(tmp_path, repeats=0, baselines=[CHAIN], checks=["budget"])
    assert study_warnings(study) == ["'checks' has no effect, as the study trains nothing."]
