"""A fixed grid whose trainings can be held 2.5 epochs after they start, and the checks that follow a fault."""

import json
import os

from pipeline.storage.folder import Folder
from pipeline.storage.store import Store
from tests.pipeline.support import PLUGINS, TINY, mlflow_runs, run_inline, tiny_study, wait_for, write_study

MODELS, EPOCHS, STEPS = 2, 8, 2


def sections(control):
    return {
        "network": {"name": f"{PLUGINS}:Watched", "width": 0.02, "control": str(control)},
        "training": TINY["training"] | {"epochs": EPOCHS},
        "grid": {"channel.paths": [1, 2]},
        "baselines": [{}],
        # Half a CPU each, so that both trainings run at once on any machine.
        "resources": {"cpus": 0.5},
    }


def outcomes(folder):
    """Every number that a study produced, by job name."""
    manifest, records = folder.contents()
    return {
        entry.name: (
            [(epoch.loss, epoch.validation) for epoch in records[entry.key].history],
            folder.store.read(records[entry.key].output) if entry.kind == "score" else None,
        )
        for entry in manifest.entries
    }


class Scene:
    def __init__(self, folder, **changes):
        self.folder, self.out = folder, folder / "out"
        self.study = write_study(folder, **sections(folder) | changes)
        self.command = ["run", self.study, "--out", self.out]

    def hold(self):
        for held in self.folder.glob("held-*"):
            held.unlink()
        (self.folder / "hold").touch()

    def wait_until_held(self, process):
        """Return the process ids of both trainings."""
        wait_for(lambda: len(list(self.folder.glob("held-*"))) >= MODELS, process)
        return [int(path.name[5:]) for path in self.folder.glob("held-*")]

    def release(self):
        (self.folder / "hold").unlink()

    def check_recovered(self, lost_epochs, out=None, tracking=None):
        """The results are those of a run without faults, little was repeated, and MLflow is tidy."""
        (clean := self.folder / "clean").mkdir()
        expected, _ = run_inline(tiny_study(clean, **sections("")), clean)
        assert outcomes(Folder(Store.at(out or self.out))) == outcomes(expected)
        assert len((self.folder / "steps").read_text()) <= (MODELS * EPOCHS + lost_epochs) * STEPS
        client, runs = mlflow_runs(tracking or self.out, json.loads(self.study.read_text())["name"])
        assert [run.info.status for run in runs] == ["FINISHED"] * (1 + 2 * MODELS)
        for run in runs:
            if run.data.tags["kind"] == "training":
                assert [point.step for point in client.get_metric_history(run.info.run_id, "train/loss")] == [
                    *range(1, EPOCHS + 1)
                ]
                assert "test/sum_rate" in run.data.metrics


def truncate(path):
    os.truncate(path, path.stat().st_size // 2)
