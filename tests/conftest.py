import gc
import os
import sys

import pytest
import torch
import torch.fx.config
from hypothesis import settings

import hbf.estimation.pilots
from pipeline.cli import OBJECTS_BETWEEN_COLLECTIONS, main
from pipeline.common.defaults import apply_defaults
from tests import shortcuts

for name in ("MLFLOW_TRACKING_URI", "HBF_SHARDS", "RAY_ADDRESS"):
    os.environ.pop(name, None)
apply_defaults(local_ray=True)
torch.set_num_threads(1)
shortcuts.skip_seeding_absent_gpus()
torch.fx.config.do_not_emit_stack_traces = True  # or an export records the stack for each operation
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
    """For studies of a shape whose figures no other test builds."""
    shortcuts.save_no_figures(monkeypatch)


@pytest.fixture
def no_figures(monkeypatch):
    """For tests that look at which figures there are, and not at them."""
    shortcuts.build_no_figures(monkeypatch)


@pytest.fixture
def without_ray(monkeypatch):
    """Have `hbf run` do its jobs in this process."""
    from tests.pipeline.support import execute_here  # only after apply_defaults

    monkeypatch.setattr("pipeline.workflows.run.Run._execute", execute_here)


@pytest.fixture
def short_design(monkeypatch):
    """Design pilots in a few steps. The full 400 are slow, and would amplify rounding in a golden test."""
    assert hbf.estimation.pilots.DESIGN_STEPS == 400
    monkeypatch.setattr("hbf.estimation.pilots.DESIGN_STEPS", 3)
    monkeypatch.setattr("hbf.estimation.pilots._design", hbf.estimation.pilots._design.__wrapped__)


@pytest.fixture
def few_iterations(monkeypatch):
    """For tests that need a method to run, and not to converge."""
    shortcuts.shorten_loops(monkeypatch)


@pytest.fixture
def narrow_best(monkeypatch, few_iterations):
    """For tests that need `best` to choose, and not to choose well."""
    shortcuts.narrow_best(monkeypatch)


@pytest.fixture
def quick_study(monkeypatch, narrow_best, quick_figures):
    """For tests that a whole study runs to its report, whatever it finds."""
    shortcuts.try_one_rate(monkeypatch)
    shortcuts.refit_paths_once(monkeypatch)
