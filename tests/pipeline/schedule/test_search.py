"""What a search tries, keeps and reports. Most of these plant the trainings' outcomes."""

import csv

import numpy as np
import optuna
import pytest

import hbf
from pipeline.cli.display import outcome
from pipeline.jobs.specs import TrainJob
from pipeline.report.best import best_study_files
from pipeline.report.outputs import write_outputs
from pipeline.report.search import search_section
from pipeline.report.view import View
from pipeline.results.search_findings import importances
from pipeline.results.searches import searches_of
from pipeline.results.table import results_table
from pipeline.schedule.halving import Halving
from pipeline.schedule.preview import preview
from pipeline.study.load import load_study
from pipeline.study.warnings import study_warnings
from tests.pipeline.planted import plant, subject_of
from tests.pipeline.support import TINY, run_inline, tiny_study

pytestmark = pytest.mark.usefixtures("quick_figures")

LEARNING_RATE = "training.learning_rate"
RANGE = {LEARNING_RATE: {"min": 1e-4, "max": 1, "log": True}}


def search_in(folder):
    (search,) = searches_of(*folder.contents())
    return search


def tried(folder, key=LEARNING_RATE):
    return [trial.entry.tuned[key] for trial in search_in(folder).trials]


def rows(folder):
    return results_table(*folder.contents()).to_pylist()


def trainings(jobs):
    return [job for job in jobs if isinstance(job, TrainJob)]


def test_halving_prunes_what_optunas_does():
    study = optuna.create_study(direction="maximize", pruner=optuna.pruners.SuccessiveHalvingPruner(1, 3))
    halving = Halving(3)
    for curve in np.random.default_rng(0).integers(0, 12, (60, 3)):
        trial = study.ask()
        for rung, value in zip((1, 3, 9), curve, strict=True):
            trial.report(value, rung)
            passes = halving.passes(rung, value)
            assert passes != trial.should_prune()
            if not passes:
                break


def test_two_objectives_give_the_true_front_and_no_network_is_pruned_for_being_small(tmp_path):
    rates = {0.4: 12, 0.3: 9, 0.1: 8, 0.2: 10, 0.5: 11}
    search = {
        "space": {"network.width": {"values": list(rates)}},
        "objective": ["mean", "flops"],
        "grace_epochs": 1,
        "start": [{"network.width": width} for width in (0.4, 0.2, 0.1, 0.3, 0.5)],
    }
    folder = plant(tiny_study(tmp_path, search=search), tmp_path, curve=lambda job, _: rates[job.setup.network.width])
    files = write_outputs(folder, *folder.contents()).files
    front = list(csv.DictReader(files["tables/pareto.csv"].decode().splitlines()))
    assert [(row["network.width"], row["flops"]) for row in front] == [("0.1", "100"), ("0.2", "200"), ("0.4", "400")]
    listed = list(csv.DictReader(files["tables/trials.csv"].decode().splitlines()))
    assert [row["status"] for row in listed] == ["complete"] * 3 + ["pruned"] * 2
    assert {"best.yaml", "figures/pareto-1.pdf", "figures/search-1.pdf"} < files.keys()
    assert [row["train.network.width"] for row in rows(folder)] == [0.4]
    exported = optuna.load_study(study_name="tiny", storage=f"sqlite:///{tmp_path}/optuna.db")
    assert sorted(trial.values for trial in exported.best_trials) == [[8, 100], [10, 200], [12, 400]]


def test_tpe_with_two_objectives_finds_the_key_that_matters(tmp_path):
    space = RANGE | {"training.decay": {"min": 0.1, "max": 0.9}}
    study = tiny_study(tmp_path, search={"space": space, "objective": ["worst", "parameters"], "trials": 24})
    folder = plant(study, tmp_path, curve=lambda job, _: 10 - abs(np.log10(job.setup.training.learning_rate) + 2))
    misses = np.abs(np.log10(tried(folder)) + 2)
    assert misses[10:].mean() < misses[:10].mean()
    importance = next(
        table for table in search_section(View.of(subject_of(folder))).tables if table.name == "importance"
    )
    assert importance.rows[0][1] == LEARNING_RATE


def only_the_learning_rate(job, epoch):
    noise = np.random.default_rng(int(job.key, 16)).normal(0, 0.05)
    return (10 - (np.log10(job.setup.training.learning_rate) + 2) ** 2 + noise) * epoch / (epoch + 1)


def asha_search(folder, trials, workers=1, seed=0, **search):
    space = RANGE | {"training.decay": {"min": 0.1, "max": 0.9}, "training.warmup": {"min": 0, "max": 0.5}}
    search = {"space": space, "trials": trials, "grace_epochs": 1} | search
    study = tiny_study(folder, search=search, training=TINY["training"] | {"epochs": 9}, seed=seed)
    out = folder / f"{seed}-{search.get('sampler')}"
    return plant(study, out, curve=only_the_learning_rate, workers=workers)


@pytest.mark.slow
def test_under_asha_the_importances_name_the_key_that_matters(tmp_path):
    searches = [search_in(asha_search(tmp_path, 24, seed=seed)) for seed in range(6)]
    assert sum(len(search.ranked) for search in searches) < 6 * 12
    assert [next(iter(importances(search))) for search in searches] == [LEARNING_RATE] * 6


def test_too_few_trials_give_no_importances_and_say_so(tmp_path):
    folder = asha_search(tmp_path, 6)
    assert importances(search_in(folder)) == {}
    assert "too few to say which key matters" in " ".join(subject_of(folder).wording.results)


@pytest.mark.slow
def test_on_many_workers_tpe_tries_better_points_than_random_search(tmp_path):
    def misses(sampler):
        folders = [asha_search(tmp_path, 40, 16, seed, sampler=sampler) for seed in range(3)]
        return np.mean([np.abs(np.log10(tried(folder)[16:]) + 2) for folder in folders])

    assert misses("tpe") < 0.7 * misses("random")


def test_quasi_random_points_fill_every_stratum_even_when_the_search_is_continued(tmp_path):
    space = RANGE | {"training.schedule": {"values": ["step", "linear"]}, "network.c1": {"min": 1, "max": 16}}
    for trials in (5, 16):
        folder = plant(tiny_study(tmp_path, search={"space": space, "sampler": "qmc", "trials": trials}), tmp_path)
    assert sorted(np.floor(4 * (np.log10(tried(folder)) + 4))) == list(range(16))
    assert sorted(tried(folder, "network.c1")) == list(range(1, 17))
    assert tried(folder, "training.schedule").count("step") == 8


def test_a_time_budget_ends_a_search_for_good_and_can_be_raised(tmp_path):
    def run(minutes):  # a trial takes 2 minutes
        study = tiny_study(tmp_path, search={"space": RANGE, "minutes": minutes})
        folder = plant(study, tmp_path)
        assert preview(study, folder).to_run == 0
        return tried(folder)

    first = run(5)
    assert len(first) == 3
    assert run(9)[:-2] == first


def test_starting_points_come_first_and_once(tmp_path):
    space = RANGE | {"training.decay": {"values": [0.1, 0.3, 0.5]}}
    search = {"space": space, "trials": 3, "start": [{LEARNING_RATE: 3e-3}]}
    plant(tiny_study(tmp_path, search=search), tmp_path)
    search |= {"trials": 5, "start": [{LEARNING_RATE: 3e-3}, {"training.decay": 0.5}]}
    trials = search_in(plant(tiny_study(tmp_path, search=search), tmp_path)).trials
    assert trials[0].entry.tuned == {LEARNING_RATE: 3e-3, "training.decay": 0.3}
    assert trials[3].entry.tuned == {LEARNING_RATE: 1e-3, "training.decay": 0.5}
    assert outcome(*trials[0][:2]) == "objective 10.000, 2 epochs, learning_rate=0.003 decay=0.3"


def in_a_stage(space, **stage):
    return {"stages": [{"name": "tuned", "search": {"space": space}, **stage}]}


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"search": {"space": RANGE, "start": [{LEARNING_RATE: 2}]}}, r"start\[0\].*outside the space"),
        ({"search": {"space": RANGE, "start": [{"training.epochs": 2}]}}, "not in 'space'"),
        ({"search": {"space": RANGE, "objective": ["mean", "flop"]}}, "Did you mean 'flops'"),
        ({"search": {"space": RANGE, "objective": ["flops", "mean"]}}, "Valid names: mean, worst"),
        ({"search": {"space": {"channel.paths.weights.0": {"min": 0, "max": 1}}}}, "a mix that lists 'weights'"),
        ({"search": {"space": {LEARNING_RATE: {"low": 0.1, "high": 1}}}}, "Did you mean 'min'"),
        (in_a_stage(RANGE, set={LEARNING_RATE: 1}), "has this key too"),
        (in_a_stage({"system.users": {"values": [1]}}), r"stages\[0\].search.space.*same problem"),
        (in_a_stage({"training.epochs": {"values": [-1]}}), r"stages\[0\].search.space.training.epochs"),
        (in_a_stage({"network.width": {"values": [0.5]}}, freeze=["precoder"]), "changes shape"),
    ],
)
def test_a_search_that_cannot_run_is_refused(tmp_path, sections, message):
    with pytest.raises(hbf.InputError, match=message):
        tiny_study(tmp_path, **sections)


def test_pruning_before_the_ramp_has_ended_is_warned_of(tmp_path):
    training = TINY["training"] | {"recipe": "fast", "epochs": 20}
    (warning,) = study_warnings(tiny_study(tmp_path, training=training, search={"space": RANGE}))
    assert "ends with epoch 6" in warning


def test_a_stage_is_searched_for_each_model_and_its_repeats_take_the_choice(tmp_path):
    stage = in_a_stage({LEARNING_RATE: {"values": [1e-3, 1e-2, 1e-1]}}, grid={"system.phase_bits": [1, 2]})
    stage["stages"].append({"name": "after", "from": "tuned"})
    best = {None: 1e-3, 1: 1e-1, 2: 1e-2}
    study = tiny_study(tmp_path, repeats=2, **stage)
    folder = plant(
        study,
        tmp_path,
        curve=lambda job, _: 9 + (job.setup.training.learning_rate == best[job.setup.system.phase_bits]),
    )
    manifest, records = folder.contents()
    assert [search.name for search in searches_of(manifest, records)] == [
        "paper tuned phase_bits=1",
        "paper tuned phase_bits=2",
    ]
    assert len(rows(folder)) == 2 * (1 + 2 + 2)
    for row in rows(folder):
        assert row[f"train.{LEARNING_RATE}"] == best[row["train.system.phase_bits"]]
        assert row["selected"] == (row["repeat"] == 0 and row["stage"] != "pretrain")
    jobs = [record.job for record in records.values() if record.job.parent]
    assert all(records[job.parent].job.repeat == job.repeat for job in jobs)
    assert preview(study, folder).to_run == 0


@pytest.mark.slow
def test_a_weight_of_a_mix_is_searched_and_the_winners_study_gives_its_rates(tmp_path):
    weight = "system.snr_db.weights.1"
    study = tiny_study(
        tmp_path,
        system=TINY["system"] | {"snr_db": {"values": [0, 20], "weights": [1, 1]}},
        grid={"channel.paths": [1, 3]},
        search={"space": {weight: {"min": 2, "max": 9}}, "trials": 2},
        **in_a_stage({LEARNING_RATE: {"values": [1e-2, 1e-1]}}),
    )
    folder, ran = run_inline(study, tmp_path / "out")
    weights = {job.setup.system.snr_db.weights for job in trainings(ran)}
    assert [(first, 2 <= second <= 9) for first, second in weights] == [(1, True)] * 2
    files = best_study_files(folder.manifest().study, searches_of(*folder.contents()), [])
    (tmp_path / "out/best.yaml").write_bytes(files["best.yaml"])
    rates = []
    for profile in ("cell-1", "cell-2"):
        best, ran = run_inline(load_study(str(tmp_path / "out/best.yaml"), profile=profile), tmp_path / profile)
        assert len(trainings(ran)) == 2
        rates += [row["sum_rate"] for row in rows(best)]
    assert sorted(rates) == sorted(row["sum_rate"] for row in rows(folder))
    narrower = load_study(str(tmp_path / "study.yaml"), [f"search.space.{weight}.max=3"])
    assert narrower.space[weight].max == 3


def test_a_wider_space_keeps_the_trials_that_are_in_it(tmp_path):
    def run(values, **search):
        space = {LEARNING_RATE: {"values": values}} | search.pop("space", {})
        study = tiny_study(tmp_path, search={"space": space} | search)
        to_run = len(trainings(preview(study, first).missing))
        ran = trainings(run_inline(study, tmp_path)[1])
        assert len(ran) == to_run
        return sorted((job.setup.training.learning_rate, job.setup.training.decay) for job in ran)

    first, _ = run_inline(tiny_study(tmp_path, search={"space": {LEARNING_RATE: {"values": [1e-3, 1e-2]}}}), tmp_path)
    assert run([1e-1, 1e-3, 1e-2]) == [(1e-1, 0.3)]
    assert run([1e-1, 1e-3, 1e-2]) == []
    assert run([1e-2, 1e-1], space={"training.decay": {"values": [0.3, 0.5]}}) == [(1e-2, 0.5), (1e-1, 0.5)]
    assert len(search_in(first).trials) == 4
    assert len(run([1e-2], sampler="random")) == 1


@pytest.mark.slow
def test_a_new_test_condition_rates_the_trials_as_a_new_search_would_and_trains_none(tmp_path):
    sections = {"search": {"space": RANGE, "trials": 3, "sampler": "random"}, "stages": [{"name": "again"}]}
    run_inline(tiny_study(tmp_path, evaluate={"system.snr_db": [10]}, **sections), tmp_path / "edited")
    study = tiny_study(tmp_path, evaluate={"system.snr_db": [10, 15]}, **sections)
    edited, ran = run_inline(study, tmp_path / "edited")
    assert trainings(ran) == []
    assert run_inline(study, tmp_path / "edited")[1] == []
    new, _ = run_inline(study, tmp_path / "new")
    objectives = [[trial.objective for trial in search_in(folder).trials] for folder in (edited, new)]
    assert objectives[0] == objectives[1]
    assert [row["sum_rate"] for row in rows(edited)] == [row["sum_rate"] for row in rows(new)]
    assert "Raise 'trials'" in subject_of(edited).wording.advice[-1]
