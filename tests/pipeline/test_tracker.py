from pipeline.tracking.connection import without_password
from pipeline.tracking.tracker import Tracker
from tests.pipeline.support import PATIENCE, mlflow_runs, run_inline, tiny_study


def test_an_update_that_mlflow_refuses_holds_up_no_other(tmp_path):
    folder, _ = run_inline(tiny_study(tmp_path, baselines=[{}]), tmp_path)
    (manifest, records), warnings = folder.contents(), []
    baseline, *others = sorted(manifest.entries, key=lambda entry: entry.stage is not None)
    records[baseline.key].choices = {"not (a) valid key": 1}
    tracker = Tracker(f"sqlite:///{tmp_path}/mlflow.db", manifest, folder.store, warnings.append)
    for entry in (baseline, *others):
        tracker.publish(entry, records[entry.key])
    tracker.end("complete", {})
    assert tracker.flush(PATIENCE)
    assert ["refused" in warning for warning in warnings] == [True]
    statuses = {run.info.run_name: run.info.status for run in mlflow_runs(tmp_path)[1]}
    assert statuses == {"tiny": "FINISHED", "paper": "FINISHED", "perfect+pca": "KILLED"}


def test_passwords_are_hidden():
    assert without_password("at postgresql://me:p@ss@host:5432/db.") == "at postgresql://me:***@host:5432/db."
    assert without_password("http://host:5000/a@b") == "http://host:5000/a@b"
