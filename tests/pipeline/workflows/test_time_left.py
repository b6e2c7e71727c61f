"""What a run says of its length, before it starts and while it goes."""

import time

import pytest

from pipeline.jobs.specs import TrainJob
from pipeline.schedule.preview import preview
from pipeline.storage.folder import Folder
from pipeline.storage.lock import hold
from pipeline.storage.records import Epoch
from pipeline.storage.store import Store
from pipeline.storage.workspace import Workspace
from pipeline.study.load import load_study
from pipeline.workflows.plan import long_run_warning
from pipeline.workflows.time_left import TimeLeft
from tests.pipeline.planted import plant
from tests.pipeline.support import tiny_study


def after(job, epochs, status="running"):
    """Return the record of a training whose epochs took a minute each."""
    point = {"loss": 0, "validation": 0, "validation_ci95": 0, "seconds": 60, "time": 0}
    history = [Epoch(epoch=number + 1, **point) for number in range(epochs)]
    return job.new_record().model_copy(update={"history": history, "status": status})


def test_the_time_left_follows_from_the_pace_so_far(tmp_path):
    study = tiny_study(tmp_path, grid={"training.epochs": [4, 8]})
    short, long = [job for job in preview(study, Folder(Store.at(tmp_path))).missing if isinstance(job, TrainJob)]
    time_left = TimeLeft()
    time_left.plan([short, long])
    assert time_left.seconds(at_once=1) is None
    time_left.observe(after(short, 1))
    assert time_left.seconds(at_once=1) == pytest.approx(11 * 60)
    time_left.observe(after(short, 4, "complete"))
    assert time_left.seconds(at_once=2) == pytest.approx(4 * 60)
    time_left.plan([long, long])  # more seeds
    assert time_left.seconds(at_once=1) == pytest.approx(16 * 60)


def test_status_gives_the_time_left_and_no_epochs_for_a_baseline(tmp_path, cli):
    folder = plant(tiny_study(tmp_path, baselines=[{}]), tmp_path)
    manifest = folder.manifest()
    baseline = next(entry.key for entry in manifest.entries if entry.method == "perfect+pca")
    folder.discard(baseline)
    folder.write("manifest", manifest.model_copy(update={"running": {baseline: 0}, "expected_end": time.time() + 9000}))
    with hold(folder.store):
        output = cli("status", tmp_path)
    assert "a run is active, with about 2.5 hours left" in output
    assert "perfect+pca" in output
    assert "epoch" not in output
    assert "left" not in cli("status", tmp_path)


@pytest.mark.parametrize(("profile", "is_long"), [(None, True), ("small", False)])
def test_a_run_of_hours_is_warned_of_and_the_small_profile_is_named(tmp_path, monkeypatch, profile, is_long):
    def seconds(probe, job):  # of a machine that trains on 10,000 samples a second
        return job.setup.training.epochs * job.setup.data.train / 1e4 if isinstance(job, TrainJob) else 0

    monkeypatch.setattr("pipeline.workflows.plan.Probe.seconds", seconds)
    monkeypatch.setattr("pipeline.workflows.plan.this_machine", lambda: type("Node", (), {"cpus": 1, "gpus": 0}))
    study = load_study("fdd-bits", profile=profile)
    workspace = Workspace.choose("study", str(tmp_path), None, None)
    warning = long_run_warning(study, workspace, preview(study, Folder(workspace.out)))
    assert (warning is not None) == is_long
    assert not is_long or warning.endswith(
        "hours on this machine. For a laptop, stop with Ctrl+C and add --profile small."
    )
