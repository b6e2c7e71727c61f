"""Keys that last, and records that are reused only while they stand."""

import json
import sys

import pytest
import torch

import hbf
from hbf.settings.base import Settings
from hbf.settings.network import Paper
from pipeline.jobs.context import Context
from pipeline.jobs.execute import execute
from pipeline.schedule.scheduler import Scheduler
from pipeline.storage.folder import Folder
from pipeline.storage.store import Store
from pipeline.study.keys import identify, key_data
from tests.pipeline.support import PLUGINS, run_inline, tiny_study, work_inline, write_study

CPU = torch.device("cpu")
STUDY = {"grid": {"channel.paths": [1, 12]}, "stages": [{"name": "again"}], "baselines": [{}]}


def names(folder, jobs):
    keys = {job.key for job in jobs}
    return sorted({entry.name for entry in folder.manifest().entries if entry.key in keys})


def test_a_later_setting_counts_only_away_from_its_default():
    def later_release(**values):
        kind = type("Paper", (Paper,), {"__module__": Paper.__module__, "__annotations__": {"depth": int}, "depth": 3})
        return kind(**values)

    assert identify([later_release()]) == identify([Paper()]) != identify([later_release(depth=4)])


def test_a_plug_ins_own_settings_always_count():
    class Own(Settings):
        depth: int = 3

    assert key_data(Own()) == {"depth": 3}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pattern", "redone"),
    [
        (
            "paper paths=1",
            ["paper again paths=1", "paper again paths=1 | test", "paper paths=1", "paper paths=1 | test"],
        ),
        ("again * | test", ["paper again paths=1 | test", "paper again paths=12 | test"]),
        ("perfect+pca paths=1?", ["perfect+pca paths=12"]),
    ],
)
def test_force_redoes_the_jobs_that_match_and_what_follows(tmp_path, pattern, redone):
    study = tiny_study(tmp_path, **STUDY)
    run_inline(study, tmp_path)
    assert names(*run_inline(study, tmp_path, force=[pattern])) == redone


@pytest.mark.slow
def test_force_without_a_match_names_the_jobs_and_discards_nothing(tmp_path, cli):
    study = write_study(tmp_path, **STUDY)
    run_inline(tiny_study(tmp_path, **STUDY), tmp_path / "out")
    output = cli("run", study, "--out", tmp_path / "out", "--force", "paper", "--force", "paths=2", code=2)
    assert "--force paths=2: no job" in output
    assert "paper paths=12" in output
    plan = cli("plan", study, "--out", tmp_path / "out", "--force", "again", "--no-probe")
    assert "total 10 6 4" in " ".join(plan.split())


def test_a_training_that_gives_the_same_weights_again_keeps_what_follows(tmp_path):
    study = tiny_study(tmp_path, stages=[{"name": "again"}])
    _, (first, *_) = run_inline(study, tmp_path)
    (tmp_path / f"records/{first.key}.json").unlink()
    assert names(*run_inline(study, tmp_path)) == ["paper"]


def test_a_replaced_model_file_is_noticed(tmp_path):
    folder, (training, _) = run_inline(tiny_study(tmp_path), tmp_path)
    path = tmp_path / f"models/{training.key}.pt"
    network = hbf.load_model(path)
    network.pilots.phase.data += 1
    with path.open("wb") as file:
        hbf.save_model(network, file)
    _, (test,) = run_inline(tiny_study(tmp_path, evaluate={"system.snr_db": [0]}), tmp_path)
    assert f"--force {training.key}" in folder.record(test.key).error


@pytest.mark.slow
def test_a_stage_does_not_resume_from_weights_that_are_gone(tmp_path):
    network = {"name": f"{PLUGINS}:Drifting", "width": 0.02, "start": str(tmp_path / "start")}
    study = tiny_study(tmp_path, network=network, stages=[{"name": "again"}])
    (tmp_path / "start").write_text("0")
    folder, (parent, *later) = run_inline(study, tmp_path / "out")
    stage = next(job for job in later if job.kind == "train")
    context = Context(folder.store, folder.store / "_shards", CPU)
    next(execute(stage.new_record(folder.record(stage.key).inputs), context))  # leaves a checkpoint
    for job in (parent, stage):
        (tmp_path / f"out/records/{job.key}.json").unlink()
    (tmp_path / "start").write_text("3")
    run_inline(study, tmp_path / "out")
    assert folder.record(stage.key).weights == run_inline(study, tmp_path / "clean")[0].record(stage.key).weights


def test_the_modules_that_a_plug_in_imports_from_its_package_count(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    package = tmp_path / "their_lab"
    (package / "parts").mkdir(parents=True)
    files = {
        "__init__.py": "",
        "method.py": "from .parts import base\n\nclass Method(base.Broadside): ...",
        "parts/__init__.py": "",
        "parts/base.py": "from their_lab.constants import X\nfrom tests.pipeline.plugins import Broadside",
        "constants.py": "X = 1",
        "plots.py": "",
    }
    for name, source in files.items():
        (package / name).write_text(source)

    def jobs_after_editing(name):
        (package / name).write_text(files[name] + "\n# edited")
        study = tiny_study(tmp_path, repeats=0, baselines=[{"name": "their_lab.method:Method"}])
        return len(run_inline(study, tmp_path / "out")[1])

    assert [jobs_after_editing(name) for name in ("plots.py", "plots.py", "constants.py")] == [1, 0, 1]


def test_a_record_of_a_later_format_asks_for_an_upgrade(tmp_path):
    folder, (training, _) = run_inline(tiny_study(tmp_path), tmp_path)
    path = tmp_path / f"records/{training.key}.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format": 99}))
    with pytest.raises(hbf.InputError, match="format 99; upgrade"):
        folder.record(training.key)


def test_cells_with_the_same_settings_share_their_trials(tmp_path):
    grid = {"network": [{"width": 0.02}, {"width": 0.02, "c1": 256}]}
    search = {"trials": 2, "space": {"training.learning_rate": {"min": 1e-4, "max": 1e-1}}}
    folder = Folder(Store.at(tmp_path))
    scheduler = Scheduler(tiny_study(tmp_path, grid=grid, search=search), folder)
    scheduler.start()
    for _ in range(4):
        scheduler.propose()
    ran = work_inline(scheduler, Context(folder.store, folder.store / "_shards", CPU))
    assert [job.kind for job in ran] == ["train", "train", "score"]
