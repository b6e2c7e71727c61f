import os
import time
from types import SimpleNamespace

import psutil
import pytest

from pipeline.report.two_cores import LEAST_PLOTS, files_of
from tests.pipeline.support import PATIENCE, wait_for


@pytest.fixture(autouse=True)
def _two_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1})


def plots_that(draw):
    """Each has one file, with the id of the process that drew it."""

    def files(number):
        draw(number)
        return {str(number): str(os.getpid()).encode()}

    return [SimpleNamespace(files=lambda number=number: files(number)) for number in range(LEAST_PLOTS)]


def test_a_second_process_draws_the_last_figures(tmp_path):
    def draw(number):
        (tmp_path / str(number)).touch()
        if number == 0:
            wait_for((tmp_path / "1").exists)

    files = files_of(plots_that(draw))
    assert list(files) == list(map(str, range(LEAST_PLOTS)))
    assert int(files["0"]) == os.getpid() != int(files["2"])


@pytest.mark.parametrize("fault", [lambda: time.sleep(PATIENCE), lambda: 1 / 0], ids=["hangs", "raises"])
def test_no_figure_is_lost_and_no_process_left_if_the_second_fails(fault):
    parent = psutil.Process()
    before = parent.children()
    files = files_of(plots_that(lambda _: os.getpid() == parent.pid or fault()))
    assert list(map(int, files.values())) == [parent.pid] * LEAST_PLOTS
    assert set(parent.children()) <= set(before)
