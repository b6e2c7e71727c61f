"""The generalization cases."""

import pytest

from tests.pipeline.planted import plant, subject_of, table_rows
from tests.pipeline.support import tiny_study

MIXTURE = {"model": "mixture", "of": [{"model": "sparse", "paths": {"min": 1, "max": 3}}, {"model": "cluster"}]}


def cases(tmp_path, rate=lambda training, test: 10.0, **sections):
    subject = subject_of(plant(tiny_study(tmp_path, **sections), tmp_path, rate))
    return {(row["trained"], row["tested"]): row for row in table_rows(subject, "generalization")}


def test_each_model_has_its_case_in_percent_of_the_one_trained_there(tmp_path):
    def rate(training, test):
        return 9.5 if training.parent else {"1": 10.0, "4": 8.0}.get(str(training.setup.channel.paths), 9.0)

    found = cases(
        tmp_path,
        rate,
        grid={"channel.paths": [1, 4, {"min": 1, "max": 4}]},
        stages=[{"name": "tuned", "set": {"channel.paths": 1}}],
        evaluate={"channel.paths": [1, 6]},
    )
    at_one = {
        name: (row["case"], float(row["percent of case 1"])) for (name, test), row in found.items() if "1" in test
    }
    assert at_one == {
        "paper paths=1": ("trained there", 100),
        "paper paths=4": ("trained elsewhere", pytest.approx(80, abs=0.2)),
        "paper paths={min: 1, max: 4}": ("trained on a mix", pytest.approx(90, abs=0.2)),
        "paper tuned paths=1 from paths=1": ("trained there", 100),
        "paper tuned paths=1 from paths=4": ("fine-tuned", pytest.approx(100, abs=0.2)),
        "paper tuned paths=1 from paths={min: 1, max: 4}": ("fine-tuned", pytest.approx(100, abs=0.2)),
    }
    at_six = [row for (_, test), row in found.items() if test == "paths=6"]
    assert {(row["case"], row["percent of case 1"], row["training to add"]) for row in at_six} == {
        ("trained elsewhere", "", "paths=6")
    }


def test_a_mixture_includes_what_one_of_its_parts_draws(tmp_path):
    tests = [{"model": "sparse", "paths": 2}, {"model": "sparse", "paths": 4}, {"model": "cluster"}]
    tests += [{"model": "cluster", "rays": 2}, MIXTURE]
    found = cases(tmp_path, channel=MIXTURE, evaluate={"channel": tests})
    by_test = {test: row["case"] for (_, test), row in found.items()}
    assert sorted(by_test.values()) == [*["trained elsewhere"] * 2, *["trained on a mix"] * 2, "trained there"]
    assert {case for test, case in by_test.items() if "paths: 4" in test or "rays: 2" in test} == {"trained elsewhere"}


def test_a_stage_of_no_epochs_is_trained_where_its_parent_was(tmp_path):
    stages = [
        {"name": name, "set": {"system.phase_bits": 2, "training.epochs": epochs}}
        for name, epochs in (("rounded", 0), ("tuned", 1))
    ]
    found = cases(tmp_path, stages=stages, evaluate={"system.snr_db": [0, 10]})
    at_ten = {name: (row["case"], row["training to add"]) for (name, test), row in found.items() if "10" in test}
    assert {name.split()[1]: case for name, case in at_ten.items() if " " in name} == {
        "rounded": ("trained elsewhere", "snr_db=10 phase_bits=2"),
        "tuned": ("fine-tuned", "snr_db=10 phase_bits=2"),
    }
