"""What is chosen on which data, what enters a mean, and what is said about it."""

import csv
import io

import numpy as np
import pyarrow.parquet as pq
import pytest

import hbf
from hbf.seeds import derive_seed
from pipeline.data.dataset import Dataset
from pipeline.report.comparisons import generalization_section, paired_section
from pipeline.report.outputs import write_outputs
from pipeline.results.caveats import caveats
from pipeline.results.fairness import describe_users
from pipeline.results.statistics import Estimate
from pipeline.results.summary import summarize
from pipeline.results.table import results_table
from pipeline.study.setup import Condition
from tests.pipeline.support import PLUGINS, TINY, mlflow_runs, run_inline, tiny_study

pytestmark = pytest.mark.usefixtures("quick_figures")

RATE = {"training.learning_rate": {"min": 1e-4, "max": 1e-1, "log": True}}


def run(tmp_path, **sections):
    folder, _ = run_inline(tiny_study(tmp_path, **sections), tmp_path)
    return folder, *folder.contents()


def notes(folder, manifest, records):
    return " ".join(caveats(manifest, records, summarize(manifest, records, folder.store)))


def validation_rate(folder, record, **system):
    network = hbf.load_model(f"{folder.store.uri}/{record.output}", **system)
    channels = Dataset(folder.store / "_shards", Condition(system=network.system), 0, "validation", 32).head(32)
    return hbf.score(network, channels, derive_seed(0, "validation")).mean


def test_the_interval_of_unpaired_seeds_covers_the_truth():
    random = np.random.default_rng(0)

    def draw():
        channels = random.normal(0, 2, (1, 200))
        ours, theirs = (random.normal(0, 0.3, (seeds, 1)) + channels for seeds in (4, 3))
        return Estimate.of_difference(ours, theirs)

    assert 0.94 <= np.mean([not draw().decided for _ in range(1000)]) < 1


def test_the_best_model_and_baseline_are_chosen_on_validation_data(tmp_path):
    folder, manifest, records = run(
        tmp_path,
        grid={"network.width": [0.01, 0.05]},
        evaluate={"system.snr_db": [0, 10]},
        baselines=[{"name": f"{PLUGINS}:Broadside", "power": power} for power in (0.01, 1)],
    )
    tests = [entry for entry in manifest.entries if entry.kind == "score"]
    first = records[next(entry.key for entry in tests if entry.model)]
    snr_db = first.job.setting.system.snr_db
    assert first.validation.mean == validation_rate(folder, records[first.job.model], snr_db=snr_db)
    for entry in tests:  # turn the order on validation data round
        records[entry.key].validation.mean = -records[entry.key].sum_rate
    results = summarize(manifest, records, folder.store)
    assert {row[2] for row in paired_section(results, []).tables[0].rows} == {"Broadside (power=0.01)"}
    rows = [row for row in generalization_section(results, manifest).tables[0].rows if row[1] == "snr_db=10"]
    assert min(rows, key=lambda row: row[2].mean)[4] == "best"


def test_a_gap_within_its_interval_is_undecided(tmp_path):
    folder, manifest, records = run(tmp_path, repeats=2, baselines=[{"name": f"{PLUGINS}:Broadside", "power": 0.05}])
    ((*_, gap, verdict, _),) = paired_section(summarize(manifest, records, folder.store), []).tables[0].rows
    assert (abs(gap.mean) < gap.ci95, verdict) == (True, "undecided")


def test_a_searchs_winner_is_left_out_of_the_mean_and_the_matrix_is_not_zero_shot(tmp_path):
    study = run(tmp_path, search={"space": RATE, "trials": 3}, repeats=3, evaluate={"system.snr_db": [0]})
    folder, manifest, records = study
    rows = results_table(manifest, records).to_pylist()
    assert [row["selected"] for row in rows] == [True, False, False]
    (result,) = summarize(manifest, records, folder.store)
    assert result.estimate.mean == pytest.approx((rows[1]["sum_rate"] + rows[2]["sum_rate"]) / 2)
    assert "the means are over the other repeats" in notes(*study)
    assert "not zero-shot" in notes(*study)


def test_a_diverged_repeat_is_said(tmp_path):
    folder, manifest, records = run(tmp_path, repeats=3)
    assert "repeats" not in notes(folder, manifest, records)
    training = next(entry for entry in manifest.entries if entry.kind == "train" and entry.repeat == 1)
    folder.save(records[training.key].model_copy(update={"status": "diverged", "error": "NaN"}))
    said = notes(*run(tmp_path, repeats=3))
    assert "paper (2 of 3). Diverged, and left out: paper repeat 1." in said


@pytest.mark.parametrize(("objective", "combine"), [("mean", np.mean), ("worst", min)])
def test_the_objective_is_of_the_validation_rates_in_the_test_conditions(tmp_path, objective, combine):
    search = {"space": RATE, "trials": 1, "objective": objective}
    folder, _, records = run(tmp_path, search=search, evaluate={"system.snr_db": [20, -5, 5]})
    (trial,) = [record for record in records.values() if record.history]
    assert trial.objective == pytest.approx(
        combine([validation_rate(folder, trial, snr_db=snr) for snr in (20, -5, 5)])
    )


def test_the_untrained_rate_is_that_of_no_epoch_and_the_report_has_the_gain(tmp_path):
    folder, manifest, records = run(tmp_path, grid={"training.epochs": [0, 3]})
    untrained, trained = (records[entry.key] for entry in manifest.entries if entry.kind == "train")
    assert trained.untrained.mean == validation_rate(folder, untrained)
    gains = list(
        csv.DictReader(io.StringIO(write_outputs(folder, manifest, records).files["tables/gain.csv"].decode()))
    )
    added = validation_rate(folder, trained) - validation_rate(folder, untrained)
    assert [float(row["added"]) for row in gains] == pytest.approx([0, added], abs=1e-6)


@pytest.mark.parametrize(
    ("rates", "weakest", "fairness", "starved"),
    [
        ([[3, 3], [5, 5]], 4, 1, False),
        ([[1, 3], [0, 0]], 0.5, (0.8 + 1) / 2, False),
        ([[0.2, 6], [0.2, 6]], 0.2, 6.2**2 / 72.08, True),
        ([[0, 6], [6, 0]], 3, 0.5, True),
        ([[4, 4, 4, 0.1], [4, 4, 4, 0.1]], 0.1, 12.1**2 / 192.04, True),
        ([[2], [4]], 3, 1, False),
    ],
)
def test_the_users_shares(rates, weakest, fairness, starved):
    users = describe_users(np.array(rates, float))
    assert (users.weakest.mean, users.fairness.mean) == pytest.approx((weakest, fairness))
    assert users.starved == starved


def test_the_interval_of_the_fifth_percentile_covers_the_truth():
    random = np.random.default_rng(0)
    found = [describe_users(random.uniform(0, 10, (400, 1)).repeat(2, 1)).p5 for _ in range(300)]
    assert 0.94 <= np.mean([abs(p5.mean - 0.5) <= p5.ci95 for p5 in found]) < 1


def test_a_starved_user_is_flagged_in_the_terminal_the_report_and_mlflow(tmp_path, cli):
    network = {"name": f"{PLUGINS}:Watched", "width": 0.02, "fault": "starve"}
    _, manifest, records = run(tmp_path, network=network, system=TINY["system"] | {"snr_db": 20})
    output = cli("run", tmp_path / "study.yaml", "--out", tmp_path)
    assert "starves a user" in output
    assert "starves a user" in (tmp_path / "report.html").read_text()
    (training,) = [run for run in mlflow_runs(tmp_path)[1] if run.data.tags["kind"] == "training"]
    assert (training.data.tags["warning"], training.data.metrics["test/weakest_user_rate"]) == ("starves a user", 0)
    (row,) = results_table(manifest, records).to_pylist()
    by_user = np.array(pq.read_table(tmp_path / row["rates"])["user_rates"].to_pylist())
    assert by_user.mean(0) == pytest.approx([row["sum_rate"], 0])
    assert (row["weakest_user_rate"], row["p5_user_rate"], row["fairness"], row["starved"]) == (0, 0, 0.5, True)
