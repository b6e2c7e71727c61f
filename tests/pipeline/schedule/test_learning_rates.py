"""`learning_rate: auto`, on planted curves whose best rates are known, and on real trainings."""

import math
from operator import itemgetter

import pytest

import hbf
from hbf.training.rate_ladder import FALLING_LIFT
from pipeline.common.text import grouped
from pipeline.jobs.specs import TrainJob
from pipeline.report.training import training_plots
from pipeline.report.view import View
from pipeline.results.completeness import unfinished
from pipeline.results.table import results_table
from pipeline.schedule.preview import preview
from pipeline.storage.folder import Folder
from pipeline.storage.store import Store
from pipeline.workflows.plan import Work, work_table
from tests.pipeline.planted import plant, subject_of, table_rows
from tests.pipeline.results.test_findings import LEARNING_RATE, WIDTHS, near, outcomes
from tests.pipeline.support import ROOT, TINY, run_inline, tiny_study

AUTO = TINY["training"] | {"epochs": 4, "learning_rate": "auto"}
FULL_SAMPLES = 4 * TINY["data"]["train"]
BEST = {0.01: 2e-2, 0.02: 2e-4}
"""By width, far to each side of the range that is tried first."""
STAGE = {"name": "tuned", "grid": {"system.phase_bits": [None, 2]}}


def samples_of(job):
    return job.setup.training.epochs * job.setup.data.train


def quality(job, *_):
    """Fine-tuning for coarse phases wants four times the rate, and a rate that is held a little less."""
    if job is None:
        return 5
    setup = job.setup
    best = BEST[setup.network.width] * (4 if setup.system.phase_bits else 1)
    best /= FALLING_LIFT if setup.training.schedule == "constant" else 1
    return 20 + 100 * setup.network.width - 0.3 * math.log2(setup.training.learning_rate / best) ** 2


def planted(tmp_path, training=AUTO, options=None, **sections):
    study = tiny_study(tmp_path, **{"training": training, "grid": WIDTHS, "repeats": 3} | sections)
    return subject_of(plant(study, tmp_path, quality, quality, **options or {}))


def chosen(subject):
    rows = results_table(subject.manifest, subject.records).to_pylist()
    return {(row["train.network.width"], row.get("train.system.phase_bits"), row["learning_rate"]) for row in rows}


@pytest.mark.parametrize("workers", [1, 5])
def test_each_cell_and_each_stage_gets_its_own_best_rate_for_all_its_seeds(tmp_path, workers):
    subject = planted(tmp_path, stages=[STAGE], options={"workers": workers})
    assert chosen(subject) == {(0.01, None, 2e-2), (0.02, None, 2e-4), (0.01, 2, 8e-2), (0.02, 2, 8e-4)}
    assert all(len(result.seeds) == 3 for result in subject.answer.results)
    width, phases = subject.answer.effects
    assert outcomes([width]) == [("gains", near(1))]
    assert phases.change.against == "control"  # though the two stages trained with other numbers
    assert not any("one learning rate" in finding.caveats for finding in subject.answer.findings)
    assert not any("learning" in sentence for sentence in subject.wording.advice)


def test_the_figure_has_the_tries_of_each_width(tmp_path):
    (plot,) = (plot for plot in training_plots(View.of(planted(tmp_path))) if plot.name == "learning rate")
    peaks = {label: max(rows, key=lambda row: row[3])[2] for label, rows in grouped(plot.rows, itemgetter(1)).items()}
    assert sorted(peaks.values()) == [1.25e-4, 1.6e-2]


def test_the_tries_are_short_have_a_seed_of_their_own_and_meet_no_test_condition(tmp_path):
    study = tiny_study(tmp_path, training=AUTO, repeats=3, evaluate={"system.snr_db": [-10, 20]})
    assert Work("try learning rates, at least", 3, 0, 3) in work_table(preview(study, Folder(Store.at(tmp_path))))
    folder = plant(study, tmp_path, quality, quality)
    manifest, records = folder.contents()
    tries = [records[entry.key].job.as_written() for entry in manifest.entries if entry.aside]
    assert {(job["kind"], job["repeat"], job["ranking"], job["setup"]["training"]["epochs"]) for job in tries} == {
        ("train", -1, None, 1)
    }
    assert {job["setup"]["system"]["snr_db"] for job in tries} == {10}
    assert {job["setup"]["training"]["schedule"] for job in tries} == {"constant"}


def test_where_nothing_tuned_the_rate_a_comparison_of_networks_says_so(tmp_path):
    def with_caveat(**sections):
        subject = planted(tmp_path, TINY["training"], evaluate={"system.snr_db": [0]}, **sections)
        findings = [*subject.answer.gaps, *subject.answer.effects]
        return ["one learning rate" in finding.caveats for finding in findings], " ".join(subject.wording.advice)

    marked, advice = with_caveat(grid=WIDTHS | {"channel.paths": [1, 2]}, baselines=[{"csi": "perfect"}])
    assert marked == [False, False, True, True, False]  # the baseline and the width for each of the paths, and those
    assert "set training.learning_rate to auto" in advice
    rivals = {"ours": {LEARNING_RATE: "auto"}, "theirs": {"network.width": 0.01}}
    assert with_caveat(grid={}, variants=rivals)[0] == [True]
    assert not any(with_caveat(grid=WIDTHS | {LEARNING_RATE: [1e-3, 1e-2]})[0])
    search = {"space": {LEARNING_RATE: {"values": [1e-3, 1e-2]}}, "pruner": "none"}
    assert with_caveat(search=search)[0] == [False]


def test_a_diverged_try_is_an_outcome_and_a_failed_one_holds_the_choice_back(tmp_path):
    def too_high(status):
        return {"ending": lambda job: status if job.setup.training.learning_rate > 6e-4 else None}

    subject = planted(tmp_path, grid={"network.width": [0.02]}, options=too_high("diverged"))
    assert chosen(subject) == {(0.02, None, 2e-4)}
    assert not unfinished(subject.manifest, subject.records)
    assert not subject.caveats
    (tmp_path / "other").mkdir()
    subject = planted(tmp_path / "other", grid={"network.width": [0.02]}, options=too_high("failed"))
    assert not subject.answer.results
    assert "2 failed jobs" in subject.caveats[0]


def test_a_stage_is_tuned_from_another_seed_if_the_first_is_lost(tmp_path):
    options = {"ending": lambda job: "diverged" if job.repeat == 0 and not job.parent else None}
    subject = planted(tmp_path, stages=[STAGE], options=options)
    assert (0.02, 2, 8e-4) in chosen(subject)


def test_a_search_takes_its_cells_rate_unless_it_searches_that_key(tmp_path):
    subject = planted(tmp_path, search={"space": {"training.clip": {"values": [1, 2]}}, "pruner": "none"})
    assert chosen(subject) == {(0.01, None, 2e-2), (0.02, None, 2e-4)}
    subject = planted(tmp_path, search={"space": {LEARNING_RATE: {"values": [1e-3, 1e-2]}}, "pruner": "none"})
    assert chosen(subject) == {(0.01, None, 1e-2), (0.02, None, 1e-3)}
    assert not any(entry.aside for entry in subject.manifest.entries)


def test_a_grid_can_set_auto_against_a_number(tmp_path):
    subject = planted(tmp_path, grid={LEARNING_RATE: [4e-4, "auto"]})
    (row,) = (row for row in table_rows(subject, "answer") if row["kind"] == "effect")
    assert row["change"] == "learning rate auto instead of learning rate 0.0004"
    assert float(row["difference"]) == near(0.3)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"training": {"learning_rate": "atuo"}}, "training.learning_rate: expected a number or 'auto', not 'atuo'"),
        ({"training": {"learning_rate": 0}}, "training.learning_rate: input should be greater than 0"),
        ({"search": {"space": {LEARNING_RATE: {"values": ["auto", 1e-3]}}}}, "a search tries numbers"),
        ({"checks": ["budgte"]}, "checks.*budget"),
    ],
)
def test_mistakes_are_named(tmp_path, sections, message):
    with pytest.raises(hbf.InputError, match=message):
        tiny_study(tmp_path, **sections)


def test_a_plugin_is_tuned_and_checked_for_real_and_its_work_is_reused(tmp_path):
    network = {"name": f"{ROOT}/examples/shared_mlp.py:SharedMlp", "width": 0.05}
    study = tiny_study(tmp_path, network=network, training=AUTO, checks=["budget"])
    folder, ran = run_inline(study, tmp_path / "out")
    trainings = [job for job in ran if isinstance(job, TrainJob)]
    assert sorted(map(samples_of, trainings)) == [FULL_SAMPLES // 4] * (len(trainings) - 1) + [FULL_SAMPLES]
    assert not preview(study, folder).missing

    (result,) = subject_of(folder).answer.results
    assert result.shorter.model.learning_rate == result.model.learning_rate
    written = tiny_study(tmp_path, network=network, training=AUTO | {"learning_rate": result.model.learning_rate})
    assert not preview(written, folder).missing

    folder.discard(trainings[1].key)  # as if the run had been stopped during a try
    assert run_inline(study, tmp_path / "out")[1] == [trainings[1]]
