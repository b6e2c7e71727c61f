import gc
import os
import sys

import pytest
import torch
from hypothesis import settings

import hbf.estimation.pilots
from pipeline.cli import OBJECTS_BETWEEN_COLLECTIONS, main
from pipeline.common.defaults import apply_defaults

for name in ("MLFLOW_TRACKING_URI", "HBF_SHARDS", "RAY_ADDRESS"):
    os.environ.pop(name, None)
apply_defaults(local_ray=True)
torch.set_num_threads(1)
gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)  # as the command does
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks through all that was imported


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture
def cli(monkeypatch, capsys):
    """Run `hbf` in this process, and return what it printed."""

    def run(*arguments, code=0):
        monkeypatch.setattr(sys, "argv", ["hbf", *map(str, arguments)])
        monkeypatch.setattr("signal.signal", lambda *_: None)
        with pytest.raises(SystemExit) as stopped:
            main()
        output = "".join(capsys.readouterr())
        assert (stopped.value.code or 0) == code, output
        return output

    return run


@pytest.fixture(scope="session")
def empty_database(tmp_path_factory):
    """An mlflow.db to copy, since MLflow takes seconds to create its tables."""
    from pipeline.tracking.connection import check_reachable  # only after apply_defaults

    path = tmp_path_factory.mktemp("mlflow") / "mlflow.db"
    check_reachable(f"sqlite:///{path}")
    return path


@pytest.fixture
def quick_figures(monkeypatch):
    """For tests that look at which figures there are, and not at them."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


@pytest.fixture
def short_design(monkeypatch):
    """Design pilots in a few steps. The full 400 are slow, and would amplify rounding in a golden test."""
    assert hbf.estimation.pilots.DESIGN_STEPS == 400
    monkeypatch.setattr("hbf.estimation.pilots.DESIGN_STEPS", 3)
    monkeypatch.setattr("hbf.estimation.pilots._design", hbf.estimation.pilots._design.__wrapped__)
