"""What each repeat draws, and `repeats` that add seeds until the answer is precise."""

import os
import shutil

import pytest
import torch

import hbf
from pipeline.jobs.specs import TrainJob
from pipeline.schedule.preview import preview
from tests.pipeline.planted import plant, subject_of
from tests.pipeline.support import TINY, hbf_command, results, run_inline, tiny_study, write_study

WIDTHS = {"network.width": [0.01, 0.02, 0.03]}
ADAPTIVE = {"min": 3, "max": 20, "ci95": 0.3}


def seeds_of(folder):
    return {str(model.model.name): len(model.repeats) for model in subject_of(folder).answer.models}


def noisy_when_wide(training):
    return 0.2 if training.setup.network.width == 0.03 else 0.001


@pytest.mark.parametrize("fresh", [True, False])
def test_each_repeat_trains_on_its_own_channels(tmp_path, monkeypatch, fresh):
    seen = []
    train_epoch = hbf.training.trainer.Trainer.train_epoch

    def watched(trainer, batches):
        batches = list(batches)
        seen.append({value for batch in batches for value in batch.delay.flatten().tolist()})
        return train_epoch(trainer, batches)

    monkeypatch.setattr("hbf.training.trainer.Trainer.train_epoch", watched)
    training = TINY["training"] | {"epochs": 1}
    run_inline(tiny_study(tmp_path, repeats=3, data=TINY["data"] | {"fresh": fresh}, training=training), tmp_path)
    assert [len(delays) for delays in seen] == [64 * 2 * 2] * 3
    assert len(set.union(*seen)) == 3 * 64 * 2 * 2
    assert len(list(tmp_path.glob("_shards/train-*"))) == (0 if fresh else 3)


def test_cells_share_the_weights_of_the_first_seed_only(tmp_path):
    training = TINY["training"] | {"epochs": 0}
    folder, _ = run_inline(tiny_study(tmp_path, repeats=2, grid={"channel.paths": [1, 2]}, training=training), tmp_path)
    weights = {0: [], 1: []}
    for record in folder.contents()[1].values():
        if record.history:
            weights[record.job.repeat].append(next(hbf.load_model(tmp_path / record.output).parameters()))
    assert [torch.equal(*pair) for pair in weights.values()] == [True, False]


def test_seeds_go_only_to_the_models_that_need_them_until_the_answer_is_precise(tmp_path):
    study = tiny_study(tmp_path, grid=WIDTHS, repeats=ADAPTIVE)
    folder = plant(study, tmp_path, seed_spread=noisy_when_wide)
    narrow, middle, wide = seeds_of(folder).values()
    assert (narrow, middle) == (3, 3)
    assert wide in (5, 8, 12, 18)
    assert max(finding.comparison.difference.ci95 for finding in subject_of(folder).answer.findings) <= 0.3
    planned = preview(study, folder)
    assert (planned.to_run, planned.total) == (0, 2 * (narrow + middle + wide))


@pytest.mark.slow
def test_an_interrupted_or_a_tightened_study_ends_as_a_new_one_does(tmp_path):
    def run(out, ci95, **options):
        study = tiny_study(tmp_path, grid=WIDTHS, repeats=ADAPTIVE | {"ci95": ci95})
        return plant(study, tmp_path / out, seed_spread=noisy_when_wide, **options)

    failed = run("resumed", 0.2, ending=lambda training: "failed" if training.repeat == 4 else None)
    assert list(seeds_of(failed).values()) == [3, 3, 4]
    assert "raise repeats.max" not in " ".join(subject_of(failed).wording.advice)
    run("tightened", 1)
    ends = [run("new", 0.2), run("resumed", 0.2), run("tightened", 0.2), run("parallel", 0.2, workers=5)]
    rates = [[result.estimate for result in subject_of(folder).answer.results] for folder in ends]
    assert rates[1:] == rates[:1] * 3


def test_with_a_margin_no_seed_is_spent_on_what_is_settled(tmp_path):
    def seeds(out, **margin):
        study = tiny_study(tmp_path, grid={"network.width": [0.01, 0.02]}, repeats={"max": 5, "ci95": 0.01}, **margin)
        return list(seeds_of(plant(study, tmp_path / out, seed_spread=0.05)).values())

    assert (seeds("level", margin=1), seeds("precise")) == ([3, 3], [5, 5])
    assert seeds("precise", margin=1) == [5, 5], "the seeds that are there stay"


def test_a_stage_that_needs_seeds_gets_parents_for_them(tmp_path):
    stages = [{"name": "noisy", "set": {"system.phase_bits": 1}}, {"name": "steady", "set": {"system.phase_bits": 2}}]
    study = tiny_study(tmp_path, stages=stages, repeats={"min": 2, "max": 4, "ci95": 0.3})
    folder = plant(study, tmp_path, seed_spread=lambda training: float(training.setup.system.phase_bits == 1))
    assert seeds_of(folder) == {"paper": 4, "paper noisy": 4, "paper steady": 2}
    assert "1 interval wider than ± 0.3: raise repeats.max" in " ".join(subject_of(folder).wording.advice)


def test_seeds_are_not_spent_where_the_test_samples_are_the_limit(tmp_path):
    """The baseline's own noise over the samples gives ± 0.012, and 20 seeds add ± 0.003."""
    study = tiny_study(tmp_path, baselines=[{}], repeats={"min": 20, "max": 40, "ci95": 0.008})
    folder = plant(study, tmp_path)
    assert seeds_of(folder) == {"paper": 20}
    assert "raise data.test" in " ".join(subject_of(folder).wording.advice)


def test_a_searchs_winner_is_no_seed_so_one_more_is_added(tmp_path):
    search = {"space": {"training.learning_rate": {"values": [1e-3, 1e-2]}}}
    study = tiny_study(tmp_path, search=search, baselines=[{}], repeats={"min": 2, "ci95": 100})
    folder = plant(study, tmp_path, curve=lambda job, _: job.setup.training.learning_rate)
    assert subject_of(folder).answer.models[0].seeds == [1, 2]


@pytest.mark.parametrize(
    ("repeats", "message"),
    [
        ({"min": 5, "max": 3}, "repeats: min 5 is above max 3"),
        ({"min": 1}, "repeats.min: input should be greater than or equal to 2"),
        ({"ci": 0.1}, "Did you mean 'ci95'"),
        ({"ci95": 0}, "repeats.ci95: input should be greater than 0"),
        (-1, "repeats: input should be greater than or equal to 0"),
        ([3, 10], "repeats: input should be a valid integer"),
    ],
)
def test_repeats_that_make_no_sense_are_refused(tmp_path, repeats, message):
    with pytest.raises(hbf.InputError, match=message):
        tiny_study(tmp_path, repeats=repeats)


def test_the_plan_gives_the_range_of_the_cost(tmp_path, cli):
    study = tiny_study(tmp_path, grid=WIDTHS, repeats={"min": 3, "max": 10})
    assert "3 to 10 for each model, so 18 to 60 jobs to run" in cli("plan", tmp_path / "study.yaml", "--out", tmp_path)
    assert sum(isinstance(job, TrainJob) for job in preview(study, plant(study, tmp_path / "done")).missing) == 0


@pytest.mark.slow
def test_ray_adds_the_seeds_in_odd_surroundings_and_a_plain_run_says_what_it_leaves_out(
    tmp_path, empty_database, cli, monkeypatch, no_figures
):
    """A pipeline.py in the working folder, a long TMPDIR and an ASCII locale. One run has all: Ray starts slowly."""
    monkeypatch.chdir(tmp_path)
    for name in ("pipeline.py", "hbf.py"):
        (tmp_path / name).write_text("raise SystemExit('the wrong module')")
    (temporary := tmp_path / ("t" * 100)).mkdir()
    variables = {"TMPDIR": str(temporary), "LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    variables["PYTHONSAFEPATH"] = "1"  # as the hbf command has it, unlike python -m
    write_study(tmp_path, name="étude", baselines=[{"label": "chaîne"}])
    out = tmp_path / "runs/étude"
    out.parent.mkdir()
    shutil.copy(empty_database, out.parent)

    adaptive = "repeats={min: 2, max: 4, ci95: 0.001}"
    output = hbf_command("run", "study.yaml", "--set", adaptive, env=os.environ | variables)
    assert output.count("more seeds add 2 jobs") == 2
    assert "chaîne" in output
    assert [row["repeat"] for row in results(out)] == [0, 1, 2, 3, None]
    assert [row["method"] for row in results(out)] == ["paper"] * 4 + ["chaîne"]

    cli("run", "study.yaml")
    note = (
        """leaves out 3 finished results. Nothing is lost: run it with --set 'repeats={"min": 2, "max": 4, "ci95": """
    )
    assert note in (out / "findings.md").read_text()
