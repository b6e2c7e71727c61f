"""The study that every set-up runs, and the gate at which its trainings wait."""

import json
import shutil
from pathlib import Path

HERE = Path(__file__).parent
STEPS = (4 * 6 + 2 * 1) * 2
"""Of the whole study: four trials and two stages."""
STEPS_IN_AN_EPOCH = 2


def copy_study(folder):
    for name in ("study.yaml", "gated.py"):
        shutil.copy(HERE / name, folder)


def outcome(host, out, tracking_uri=None):
    """Return the numbers of a finished study, and the state of its MLflow runs."""
    printed = host.run("python", "-m", "tests.deploy.outcome", out, tracking_uri or f"sqlite:///{out}/mlflow.db")
    return json.loads(printed.splitlines()[-1])


def steps_on(host):
    steps = host.tmp / "steps"
    return steps.stat().st_size if steps.exists() else 0


def close_gate(host, after):
    """Let the trainings on `host` take that many more steps. Return a function that tells when one waits."""
    limit = steps_on(host) + after
    (host.tmp / "next-gate").write_text(str(limit))
    (host.tmp / "next-gate").replace(host.tmp / "gate")
    return (host.tmp / f"waiting-at-{limit}").exists


def open_gate(host):
    (host.tmp / "gate").unlink(missing_ok=True)
