"""Each benchmark at a tiny size. The tests read what it prints, and never how fast it was."""

import contextlib
import json
import multiprocessing.dummy
import os
import re
import subprocess
import sys
import threading
import time
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
import typer

import hbf
from benchmarks import (
    agreement,
    baselines,
    best_chain,
    calibration,
    coarse_phases,
    gpu,
    lasting,
    link_proof,
    memory,
    orchestration,
    outside,
    paper_convergence,
    plain_network,
    resampling,
    search,
    search_curves,
    side_by_side,
    slots,
    study,
    subspaces,
    time_to_rate,
    training,
)
from benchmarks import compile as compilation
from hbf.settings.network import Paper
from pipeline.cli import app
from pipeline.study.load import load_study
from tests.pipeline.planted import plant
from tests.pipeline.support import ROOT, TINY, run_inline, tiny_study, write_study

pytestmark = pytest.mark.usefixtures("narrow_best")

FOLDER = ROOT / "benchmarks"
HELPERS = {"__init__", "simulated_studies", "tables", "timing"}
SMALL = {"array": (2, 2), "subcarriers": 4}
FDD = hbf.System(**TINY["system"])
TDD = hbf.System(**SMALL, duplex="tdd", pilots=2)
NARROW = Paper(width=0.02)
FAST_BATCH = 256
RATE = r"-?\d+\.\d+ (±|\+-) \d+\.\d+"


@pytest.fixture
def run(monkeypatch, capsys):
    """Run a benchmark in this process with some of its constants replaced, and return the lines that it printed."""

    def run(benchmark, *arguments, **constants):
        for name, value in constants.items():
            monkeypatch.setattr(benchmark, name, value)
        monkeypatch.setattr(sys, "argv", [benchmark.__name__, *map(str, arguments)])
        with mock.patch.dict(os.environ):
            benchmark.main()
        printed = capsys.readouterr().out
        assert not re.search(r"\b(nan|inf)\b", printed), printed
        return printed.splitlines()

    return run


@pytest.fixture
def no_compiler(monkeypatch):
    monkeypatch.setattr(torch, "compile", lambda function, **_: function)


@pytest.fixture
def threads_for_processes(monkeypatch):
    real_context = multiprocessing.get_context
    threads = SimpleNamespace(
        Process=multiprocessing.dummy.Process,
        Pool=multiprocessing.dummy.Pool,
        Manager=partial(contextlib.nullcontext, threading),
    )
    monkeypatch.setattr(
        multiprocessing, "get_context", lambda method=None: threads if method == "spawn" else real_context(method)
    )


@pytest.fixture
def studies_without_ray(monkeypatch):
    """Do the jobs of a subprocess's `hbf run` in this process. The real command line parses the flags."""
    real_run = subprocess.run

    def run_here(command, **options):
        if "pipeline" not in command:
            return real_run(command, **options)
        name, *arguments = command[command.index("pipeline") + 1 :]
        given = typer.main.get_command(app).commands[name].make_context(name, arguments).params
        with contextlib.chdir(options["cwd"]):
            loaded = load_study(given["study"], given["changes"] or [])
            run_inline(loaded, Path(given["out"] or f"runs/{loaded.name}").resolve())
        return subprocess.CompletedProcess(command, 0)

    monkeypatch.setattr(subprocess, "run", run_here)


def once(action, repeats=1):
    """Stand in for `timing.seconds`, with one call."""
    action()
    return 1.0


def count(pattern, lines):
    return sum(bool(re.search(pattern, line)) for line in lines)


def rows(lines):
    """Return the rows of the Markdown tables, headers included, by their first column."""
    split = ([text.strip() for text in line.split("|")[1:-1]] for line in lines if line.startswith("| "))
    return {label: texts for label, *texts in split}


def are_positive(texts):
    return bool(texts) and all(float(text.replace(",", "")) > 0 for text in texts)


def test_every_benchmark_has_a_case():
    names = {path.stem for path in FOLDER.glob("*.py")} - HELPERS
    assert {name for name in names if f"test_{name}" not in globals()} == set()


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.yaml")), ids=lambda path: path.name)
def test_a_study_file_is_valid(path):
    assert load_study(str(path), check=False).name == path.stem


def test_agreement(run, tmp_path):
    """A run agrees with itself."""
    (tmp_path / "tables").symlink_to(ROOT / "docs/data/quickstart")
    lines = run(agreement, tmp_path, tmp_path)
    assert count(r": ([1-9]\d*) of \1 intervals hold", lines) == 3
    assert count(r"0 have intervals that do not meet, and 0 flip", lines) == 2


def test_lasting(run, tmp_path):
    """Every verdict of a run stays as it is in that run."""
    (tmp_path / "tables").symlink_to(ROOT / "docs/data/quickstart")
    lines = run(lasting, tmp_path, tmp_path)
    assert count(r"0 are halved or reversed", lines) == count(r"Of ([1-9]\d*) verdicts, \1 stay", lines) == 1


def test_baselines(run):
    lines = run(
        baselines, SYSTEM=hbf.System(**SMALL, feedback_bits=32), SAMPLES=2, CALIBRATION_SAMPLES=32, seconds=once
    )
    assert count(r"\d\.\d\d ms$", lines) == len(baselines.METHODS)


@pytest.mark.slow
def test_best_chain(run):
    fixed = {"strong": best_chain.STRONG}
    sizes = {"SYSTEM": TINY["system"], "LINE": SMALL, "HARDWARE": [{"rf_chains": 3}], "LIMITS": [{"phase_bits": 2}]}
    lines = run(best_chain, "--samples", 8, "--calibration", 8, CONDITIONS={"one": ({}, {})}, FIXED=fixed, **sizes)
    assert count(RATE, lines) == 1 + 4 + 1


@pytest.mark.slow
def test_calibration(run):
    small = calibration.TWO_WIDTHS | calibration.CHAIN
    designs = dict.fromkeys(("THREE_AXES", "BEST_OF_12", "SIX_WIDTHS", "MANY_CELLS", "THREE_VARIANTS"), small)
    sizes = {"EIGHT_CELLS": calibration.TWO_WIDTHS, "FOURTEEN_MODELS": calibration.variants(2), "LOSER": "net 1"}
    lines = run(calibration, 2, SMALL_DESIGN_FACTOR=1, ADAPTIVE=calibration.ADAPTIVE | {"max": 4}, **designs, **sizes)
    assert count(rf"studies\): \w+ {RATE}", lines) == len(lines) > 30


def test_resampling(run, tmp_path):
    study = tiny_study(tmp_path, grid={"network.width": [0.01, 0.02]}, baselines=[{}], repeats=5)
    plant(study, tmp_path, lambda training, _: 100 * training.setup.network.width if training else 9, seed_spread=0.02)
    lines = run(resampling, tmp_path, 5)
    assert {"effects decided: 100.0 ± 0.0", "gaps decided: 100.0 ± 0.0"} <= set(lines)


@pytest.mark.slow
@pytest.mark.parametrize("duplex", coarse_phases.TABLES)
def test_coarse_phases(run, duplex):
    full = coarse_phases.TABLES[duplex]
    for subject in full.subjects:
        hbf.make_network(hbf.System(**full.system | SMALL), **subject.network)
    subject = full.subjects[0]._replace(samples=FAST_BATCH)
    table = full._replace(system=full.system | SMALL, bits=(1,), subjects=[subject])
    sizes = {"TEST_SAMPLES": 8, "VALIDATION_SAMPLES": 8, "CALIBRATION_SAMPLES": 16}
    printed = rows(run(coarse_phases, "--duplex", duplex, TABLES={duplex: table}, SEEDS=(1, 2), **sizes))
    assert printed.pop("") == ["1 bit", "Ideal"]
    assert [count(RATE, texts) for texts in printed.values()] == [2, 1, 1, 2]


@pytest.mark.slow
def test_compile(run, no_compiler):
    lines = run(compilation, SYSTEM=FDD, BATCH=4, STEPS=1, ROUNDS=2)
    assert count(r"gradient is within 0\.0e\+00", lines) == 2
    assert count(r"\d ms a step", lines) == 5


def test_gpu(run, tmp_path, threads_for_processes, studies_without_ray):
    networks = gpu.NETWORKS | {"paper": {"network": TINY["network"], "training": TINY["training"]}}
    constants = {"SYSTEM": FDD, "NETWORKS": networks, "MAX_JOBS_PER_GPU": 1, "gpu_problem": lambda _: "none here."}
    lines = run(gpu, "--seconds", 0, "--study", write_study(tmp_path), **constants)
    assert "No GPU: none here." in lines
    printed = rows(lines)
    assert all(are_positive(printed[name][:2]) for name in networks)
    assert are_positive(printed["1"])
    assert printed["study"][0].isdigit()


def test_gpu_refuses_a_missing_study_before_it_times_anything(run, tmp_path, capsys):
    with pytest.raises(SystemExit):
        run(gpu, "--study", tmp_path / "missing.yaml")
    printed = capsys.readouterr()
    assert not printed.out
    assert "missing.yaml" in printed.err


def test_link_proof(run):
    lines = run(link_proof, SYSTEM=FDD, SAMPLES=4)
    assert count(r"\d ms, which is \d+\.\d% of scoring 4 samples", lines) == 3


def test_memory(run, threads_for_processes):
    setup = {"system": TINY["system"], "training": {"batch_size": 4}}
    lines = run(memory, SETUP=setup, SAMPLES=(8,), STEPS=1)
    assert count(r"8 samples: \d+\.\d\d GB", lines) == len(memory.NETWORKS)


def test_orchestration(run, studies_without_ray):
    def peak_bytes(command, folder):
        subprocess.run(command, cwd=folder)
        return 5e6

    (line,) = run(orchestration, 3, WARM_UP_TRIALS=1, TIMED_TRIALS=1, peak_bytes=peak_bytes)
    assert re.fullmatch(r"3 trials: \d+ s in all; [\d.]+ s a trial near .* [\d.]+ s at the end; driver peak 5 MB", line)


def test_orchestration_watches_a_real_process(tmp_path, monkeypatch):
    """The process has a file while it holds its memory, and ends only after a whole look at it."""
    holds_50_mb = "import os; held = b'x' * 50_000_000; open('held', 'w')\nwhile os.path.exists('held'): pass"
    looks = []

    def pause(_):
        time.sleep(0.01)
        looks.append((tmp_path / "held").exists())
        if looks[-2:] == [True, True]:
            (tmp_path / "held").unlink()

    monkeypatch.setattr(orchestration, "time", SimpleNamespace(sleep=pause))
    assert orchestration.peak_bytes([sys.executable, "-c", holds_50_mb], tmp_path) > 50e6
    with pytest.raises(subprocess.CalledProcessError):
        orchestration.peak_bytes([sys.executable, "-c", "raise SystemExit(1)"], tmp_path)


def test_outside(run):
    """tests/hbf/test_outside_figures.py runs the real cases."""
    case = outside.CASES[0]._replace(ours=lambda: hbf.Score(torch.tensor([1.0, 3.0])))
    cases = [case._replace(theirs=2.1), case._replace(theirs=1), case._replace(theirs=1, is_floor=True)]
    lines = run(outside, CASES=cases)
    assert count(re.escape(case.source.name), lines) == 1
    assert [re.search(rf"{RATE} \| (.*) \|$", line)[2] for line in lines[2:]] == ["Met", "**Missed**", "Met"]


def test_paper_convergence(run, tmp_path, no_compiler):
    """The second run goes on from the checkpoint of the first."""
    sizes = {"SYSTEMS": {"fdd": FDD}, "Paper": lambda: NARROW, "BATCH": 4, "VALIDATION_SAMPLES": 4, "TEST_SAMPLES": 4}
    for epochs in (1, 2):
        flags = ["--epochs", epochs, "--samples", 8, "--checkpoint", tmp_path / "checkpoint.pt"]
        epoch, test = run(paper_convergence, "fdd", *flags, **sizes)
        assert re.match(rf"epoch {epochs}: training [\d.]+, validation {RATE}", epoch)
        assert re.fullmatch(rf"test, .*: {RATE}", test)


def test_plain_network(run):
    assert are_positive(run(plain_network, BATCH=2, N=4, M=4))


@pytest.fixture
def tiny_search(tmp_path):
    """The shipped search, with its space, on a tiny system."""
    sections = {
        "extends": search_curves.STUDY,
        "system": TINY["system"],
        "data": {"train": 8, "validation": 8},
        "training": {"epochs": 3, "batch_size": 8},
        "search": {"trials": 4},
    }
    (tmp_path / "tiny.yaml").write_text(json.dumps(sections))
    return str(tmp_path / "tiny.yaml")


@pytest.fixture
def curves(run, tmp_path, tiny_search):
    path = tmp_path / "curves.jsonl"
    run(search_curves, path, STUDY=tiny_search, STEPS=dict.fromkeys(search_curves.STEPS, 1), TEST_SAMPLES=8)
    return path


def test_search_curves(run, curves):
    run(search_curves, curves)  # which finds nothing left to do
    lines = [json.loads(line) for line in curves.read_text().splitlines()]
    assert [line["point"]["training.optimizer"] for line in lines] == ["adam", "muon"]
    assert all(len(line["curve"]) == 3 and line["test"] > 0 for line in lines)


def test_search(run, curves, tiny_search):
    lines = run(search, curves, 2, STUDY=tiny_search, BUDGETS=(2,), WORKERS=(1, 2))
    assert lines[0].startswith("2 points, 2 complete.")
    assert count(rf"^(random|qmc|tpe)\b.*( \| {RATE}){{2}}$", lines) == len(search.METHODS)
    assert count(rf"^(real|one peak)\b.*( \| {RATE}){{2}}$", lines) == 6


@pytest.mark.slow
def test_side_by_side(run):
    """It starts its two processes, which take their sizes from the file."""
    case = next(iter(side_by_side.NETWORKS))
    *medians, ratio = rows(run(side_by_side, "--bf16", NETWORKS=[case], ROUNDS={case: 2}))[case]
    assert are_positive([*medians, ratio.split()[0]])


@pytest.mark.parametrize("case", side_by_side.ROUNDS)
def test_a_case_of_side_by_side_runs(case, monkeypatch):
    monkeypatch.setattr(hbf, "System", partial(hbf.System, **SMALL))
    monkeypatch.setattr(side_by_side, "CHAIN_SAMPLES", 16)
    side_by_side.action.__wrapped__(case, "fp32")()


def test_slots(run, studies_without_ray):
    two_jobs = slots.STUDY | {"grid": {"system.snr_db": [0, 1]}}
    (line,) = run(slots, 1, STUDY=two_jobs, SLEEPER=slots.SLEEPER.replace("sleep(1)", "sleep(0.01)"))
    assert re.match(r"1 slots: 1 workers with 2 to 2 jobs each, \d+\.\d% busy", line)


def test_study_times_a_plan(run, tmp_path, studies_without_ray):
    printed = rows(run(study, write_study(tmp_path), "--plan", "--checkout", ROOT, "--checkout", ROOT))
    assert printed.keys() == {"Seconds", "The plan", "Times as fast"}


def test_study(run, tmp_path, studies_without_ray):
    path = write_study(tmp_path, baselines=[{"csi": "perfect"}])
    printed = rows(run(study, path, "--checkout", ROOT, "--checkout", ROOT, "--", "--set", "training.epochs=1"))
    assert printed.pop("Seconds") == [ROOT.name] * 2
    assert {study.WHOLE, "Again, with nothing to do", "Times as fast"} <= printed.keys()
    assert count("^In (trainings|tests of models|baselines), summed", printed) == 3
    assert all(count(r"^-?\d+\.\d+$", texts) == 2 for texts in printed.values())


@pytest.mark.slow
def test_subspaces(run, monkeypatch):
    monkeypatch.setattr(hbf, "System", partial(hbf.System, array=(2, 4), subcarriers=8))
    scenes = [scene._replace(plain_samples=FAST_BATCH, plain_epochs=1) for scene in subspaces.SYNTHETIC]
    sizes = {"SUBSPACE_SAMPLES": 128, "VALIDATION_SAMPLES": 16, "TEST_SAMPLES": 8}
    lines = run(subspaces, "--only", "Sparse", SYNTHETIC=scenes, SEEDS=(1,), BUDGETS=((4, 32),), **sizes)
    assert rows(lines)["Sparse"] == ["Q = 4, B = 32"]
    assert count(RATE, lines) == 8


@pytest.mark.slow
def test_time_to_rate(run, tmp_path):
    runs = [
        each._replace(network=each.network | {"width": 0.02}, training=each.training | {"batch_size": 4}, samples=4)
        for each in time_to_rate.RUNS
    ]
    systems = {time_to_rate.FDD: FDD, time_to_rate.TDD: TDD}
    sizes = {"POINTS": 1, "VALIDATION_SAMPLES": 4, "START_SAMPLES": 16}
    lines = run(time_to_rate, "--figure", tmp_path / "rates.png", RUNS=runs, SYSTEMS=systems, **sizes)
    assert count(rf"{RATE} \| {RATE} \|$", lines) == sum(len(each.systems) for each in runs)
    assert (tmp_path / "rates.png").stat().st_size


@pytest.mark.slow
def test_training(run, monkeypatch, no_compiler):
    def plain_seconds(command, cwd):
        assert (cwd / command[-1].replace(".", "/")).with_suffix(".py").samefile(plain_network.__file__)
        return b"1.0\n"

    monkeypatch.setattr(subprocess, "check_output", plain_seconds)
    lines = run(training, SYSTEM=FDD, PAPER=NARROW, BATCH=4, MATRIX_SIZE=8, DATASET_SAMPLES=8, seconds=once)
    assert "plain paper network: 4 samples/s" in lines
    assert count(r"^ours, fp32, compile=\w+: \d+ samples/s", lines) == 2
    assert count(r"^(Adam step|structured network|shards drawn|loader|latency).*\d", lines) == 7
