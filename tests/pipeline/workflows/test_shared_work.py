"""What the jobs of one worker share, and what each still does for itself."""

from collections import Counter

import pytest

import hbf
from hbf.networks.complexity import count_sides
from pipeline.jobs import measuring
from pipeline.storage.folder import model_name
from tests import own_networks
from tests.pipeline.support import run_inline, tiny_study

TWO_MODELS_IN_TWO_CONDITIONS = {"repeats": 2, "evaluate": {"system.snr_db": [0, 10]}}


@pytest.fixture
def calls(monkeypatch):
    """Start as a new worker, and count its measurements."""
    counted = Counter()

    def count(function):
        def counting(*arguments):
            counted[function.__name__] += 1
            return function(*arguments)

        monkeypatch.setattr(measuring, function.__name__, counting)

    monkeypatch.setattr(measuring, "_found", {})
    for function in (measuring.count_sides, measuring.latencies, measuring.leak_of):
        count(function)
    return counted


def test_a_built_in_is_counted_once_timed_in_each_condition_and_proved_for_each_model(tmp_path, calls):
    folder, _ = run_inline(tiny_study(tmp_path, **TWO_MODELS_IN_TWO_CONDITIONS), tmp_path / "out")
    assert calls == {"count_sides": 1, "latencies": 2, "leak_of": 2}
    _, records = folder.contents()
    tests = [record for record in records.values() if record.job.kind == "score"]
    assert [bool(test.latencies) for test in tests] == [True] * 4
    for test in tests:
        model = hbf.load_model(tmp_path / "out" / model_name(test.job.model))
        assert records[test.job.model].counts == count_sides(model)._asdict()


def test_a_plug_in_is_counted_for_each_model_and_proved_in_each_test(tmp_path, calls):
    network = {"name": f"{own_networks.__file__}:Honest"}
    folder, _ = run_inline(tiny_study(tmp_path, network=network, **TWO_MODELS_IN_TWO_CONDITIONS), tmp_path / "out")
    assert calls == {"count_sides": 2, "latencies": 2, "leak_of": 4}
    trainings = [record for record in folder.contents()[1].values() if record.job.kind == "train"]
    assert [training.flops == training.counts["total_flops"] for training in trainings] == [True] * 2
