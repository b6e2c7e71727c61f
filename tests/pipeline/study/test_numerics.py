"""The same key gives the same numbers. `golden.json` has the rates of a few samples for each test's key.

If numbers changed on purpose, raise the version of the changed component in pipeline/study/numerics.py, which changes
the keys of the jobs that use it. Then record those keys, and any new case: HBF_RECORD=1 pytest THIS_FILE
"""

import json
import os
from pathlib import Path
from typing import get_args

import numpy as np
import pytest

from hbf.settings.baseline import Classical
from hbf.settings.network import NETWORKS
from pipeline.results.table import read_contents
from pipeline.schedule.preview import preview
from pipeline.storage.folder import Folder
from pipeline.storage.rates import decode_rates
from pipeline.storage.store import Store
from pipeline.study import numerics
from pipeline.study.keys import components_in
from pipeline.study.setup import FAMILIES
from tests.pipeline.support import run_inline, tiny_study

GOLDEN = Path(__file__).with_name("golden.json")
SAMPLES = 12
TOLERANCE = 2e-4
"""bit/s/Hz. Processors round differently, which moves these short runs by up to 3e-5."""
OUTLIERS = 1
"""Rounding can also flip a bit or the choice of a beam in a sample."""

COMMON = {
    "system": {"array": [4, 2], "subcarriers": 8, "pilots": 4, "feedback_bits": 12},
    "data": {"train": 64, "validation": 16, "test": SAMPLES, "calibration": 64},
    "training": {"epochs": 1, "batch_size": 32, "precision": "fp32"},
}
TDD = COMMON["system"] | {"duplex": "tdd"}
BOTH = {"system.duplex": ["fdd", "tdd"]}
STRUCTURED = {"name": "structured", "hidden": 8}
SECTOR = {"azimuth_deg": [-30, 60], "elevation_deg": [0, 20]}
CDL = {"model": "cdl"}
AERIAL = {"model": "aerial"}
MIXTURE = {"model": "mixture", "of": [{}, CDL, AERIAL], "weights": [2, 1, 1]}


def chains(*baselines, **sections):
    return {"repeats": 0, "baselines": list(baselines), **sections}


CASES = {
    "channels": chains(
        {}, grid={"channel": [{}, {"paths": {"min": 1, "max": 4}}, {"model": "cluster"}, {"model": "one-ring"}]}
    ),
    "standard channels": chains({}, grid={"channel": [SECTOR, CDL, {"model": "cdl", "profile": "D"}, AERIAL, MIXTURE]}),
    "channel prior": chains({"csi": "delay-angle", "pilots": "designed"}, {"csi": "sw-omp"}, channel=SECTOR),
    "snr mixes": chains({}, grid={"system.snr_db": [{"min": 0, "max": 20}, {"values": [0, 20], "weights": [1, 2]}]}),
    "precoders": chains(*({"precoder": name} for name in ("ss", "ts", "mo", "ascent", "digital"))),
    "digital stages": chains(*({"digital": name} for name in ("ls", "zf", "wmmse"))),
    "phase rounding": chains({}, {"precoder": "ascent"}, grid={"system.phase_bits": [1, 3]}),
    "power limit": chains({"name": f"{Path(__file__).with_name('coinciding.py')}:Coinciding"}),
    "estimators": chains(
        {"csi": "sw-omp"},
        {"csi": "sw-omp", "grid": 8, "normalize_atoms": False},
        {"csi": "delay-angle"},
        {"csi": "delay-angle", "pilots": "designed"},
        grid=BOTH,
    ),
    "feedback": chains({"csi": "sw-omp", "feedback": "lloyd-max"}, {"csi": "delay-angle", "feedback": "relative"}),
    "loading": chains({"csi": "delay-angle", "feedback": "relative", "precoder": "ascent"}),
    "rounded pilots": chains({"csi": "delay-angle", "pilots": "rounded"}, system=TDD | {"phase_bits": 2}),
    "best": chains({"name": "best"}, grid=BOTH),
    "hardware": chains(
        *({"csi": "delay-angle", "precoder": name} for name in ("pca", "ts", "ss")),
        system=TDD | {"rf_chains": 3},
        grid={"system.connection": ["full", "subarray"]},
    ),
    "nr": chains({"feedback": "nr-type1"}, {"feedback": "nr-etype2"}, system=COMMON["system"] | {"feedback_bits": 40}),
    "impairments": {
        "impairments": {
            "array_phase_deg": 20,
            "array_gain_db": 1,
            "feedback_error": 0.05,
            "jitter_deg": 2,
            "aging": 0.1,
        },
        "baselines": [{"csi": "delay-angle", "feedback": "relative", "calibrate_array": True}],
    },
    "paper": {"grid": BOTH},
    "schedules": {
        "grid": {"training.schedule": ["linear", "constant"], "data.fresh": [True]},
        "training": COMMON["training"] | {"epochs": 2},
    },
    "stages": {
        "stages": [
            {"name": "quantized", "set": {"system.phase_bits": 2}},
            {"name": "frozen", "set": {"system.users": 3}, "freeze": ["pilots", "feedback"]},
        ]
    },
    "structured": {"network": STRUCTURED, "grid": BOTH},
    "codebook": {"network": STRUCTURED, "system": COMMON["system"] | {"feedback_bits": 3}},
    "background": {"network": STRUCTURED | {"background": 1, "caution": 0.2}},
    "equivariant": {"network": {"name": "equivariant", "width": 0.25}, "grid": BOTH},
    "subspaces": {
        "network": {"name": "equivariant", "subspaces": True, "cell_bits": 3},
        "training": COMMON["training"] | {"learning_rate": 1e-4},  # larger steps amplify rounding
        "grid": BOTH | {"channel": [{}, CDL]},
    },
    "fast": {
        "network": {"name": "paper", "width": 0.05, "align": True},
        "training": COMMON["training"] | {"recipe": "fast"},
    },
    "faster": {
        "network": {"name": "paper", "width": 0.05, "align": True},
        "training": COMMON["training"] | {"recipe": "faster", "learning_rate": 1e-3},
    },
    "coarse training": {
        "network": {"name": "equivariant", "width": 0.25},
        "training": COMMON["training"] | {"recipe": "fast", "learning_rate": 1e-4},  # larger steps amplify rounding
        "stages": [
            {"name": "fine-tuned", "set": {"system.phase_bits": 2}},
            {"name": "from-scratch", "from": "scratch", "set": {"system.phase_bits": 2}},
        ],
    },
    "rivals": {"system": TDD, "grid": {"network.name": ["two-phase", "tanh-quantizer"], "system.phase_bits": [3]}},
}


def case_study(folder, name):
    return tiny_study(folder, **COMMON | CASES[name])


def record(name, rates):
    """A key that is known keeps its numbers, so recording cannot hide a change."""
    golden = json.loads(GOLDEN.read_text())
    golden[name] = {key: golden.get(name, {}).get(key, [round(rate, 5) for rate in new]) for key, new in rates.items()}
    cases = (
        f' "{case}": {{\n' + ",\n".join(f'  "{key}": {values}' for key, values in tests.items()) + "\n }"
        for case, tests in golden.items()
    )
    GOLDEN.write_text("{\n" + ",\n".join(cases) + "\n}\n")


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_numbers_change_only_with_their_key(name, tmp_path, short_design, monkeypatch):
    monkeypatch.setattr("hbf.networks.equivariant.subspaces.fit.PILOT_STEPS", 1)  # more would amplify rounding
    folder, _ = run_inline(case_study(tmp_path, name), tmp_path)
    manifest, records = folder.contents()
    assert [record.error for record in records.values() if record.error] == []
    tests = read_contents(manifest, records).tests
    rates = {test.record.key: decode_rates(folder.store.read(test.record.output)).sum_rates.tolist() for test in tests}
    if os.environ.get("HBF_RECORD"):
        record(name, rates)
    golden = json.loads(GOLDEN.read_text())[name]
    assert rates.keys() == golden.keys(), "keys changed, so users' jobs would run again"
    for test in tests:
        errors = np.sort(np.abs(np.subtract(rates[test.record.key], golden[test.record.key])))
        assert errors[-1 - OUTLIERS] < TOLERANCE, test.entry.name


def planned_jobs(folder, name):
    return preview(case_study(folder, name), Folder(Store.at(folder))).missing


def test_every_component_has_a_golden_case(tmp_path):
    jobs = [job for name in CASES for job in planned_jobs(tmp_path, name)]
    covered = {component for job in jobs for component in (*job.components, *components_in(job))}
    expected = {f"network {name}" for name in NETWORKS.builtins}
    expected |= {f"channel {name}" for name in FAMILIES["channel"].builtins if name != "file"}
    for link in ("pilots", "csi", "feedback", "precoder", "digital"):
        expected |= {f"{link} {name}" for name in get_args(Classical.model_fields[link].annotation)}
    assert (expected | numerics.VERSIONS.keys()) - covered == set()


@pytest.mark.parametrize(
    ("component", "redone"),
    [
        ("precoder mo", {"perfect+mo"}),
        ("network paper", {"paper"}),
        ("training", {"paper", "structured"}),
        ("channel sparse", {"paper", "structured", "perfect+mo", "perfect+pca"}),
        ("channel cluster", set()),
    ],
)
def test_a_new_version_of_a_component_redoes_only_what_uses_it(component, redone, tmp_path, monkeypatch):
    def methods():
        study = tiny_study(tmp_path, grid={"network.name": ["paper", "structured"]}, baselines=[{}, {"precoder": "mo"}])
        return {entry.key: entry.method for entry in preview(study, Folder(Store.at(tmp_path))).entries}

    before = methods()
    monkeypatch.setitem(numerics.VERSIONS, component, numerics.VERSIONS.get(component, 1) + 1)
    assert {method for key, method in methods().items() if key not in before} == redone


def test_coarse_training_redoes_only_what_the_fast_recipe_trained_on_a_grid(tmp_path, monkeypatch):
    def trainings():
        stages = [{"name": "next", "grid": {"system.phase_bits": [2, None], "training.epochs": [0, 1]}}]
        study = tiny_study(tmp_path, grid={"training.recipe": ["paper", "fast"]}, stages=stages)
        jobs = preview(study, Folder(Store.at(tmp_path))).missing
        return {job.key: job.setup for job in jobs if job.kind == "train"}

    now = trainings()
    monkeypatch.delitem(numerics.VERSIONS, numerics.COARSE_TRAINING)
    (redone,) = (now[key] for key in now.keys() - trainings().keys())
    assert (redone.training.recipe, redone.training.epochs, redone.system.phase_bits) == ("fast", 1, 2)
