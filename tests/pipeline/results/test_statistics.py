"""What is chosen on which data, what enters a mean, and what is said about it."""

import csv
import io

import numpy as np
import pyarrow.parquet as pq
import pytest

import hbf
from hbf.seeds import derive_seed
from pipeline.data.dataset import Dataset
from pipeline.report.outputs import write_outputs
from pipeline.report.subject import Subject
from pipeline.results.fairness import describe_users
from pipeline.results.table import results_table
from pipeline.study.setup import Condition
from tests.pipeline.planted import subject_of, table_rows
from tests.pipeline.support import PLUGINS, TINY, mlflow_runs, run_inline, tiny_study

pytestmark = pytest.mark.usefixtures("quick_figures")

RATE = {"training.learning_rate": {"min": 1e-4, "max": 1e-1, "log": True}}


def run(tmp_path, **sections):
    folder, _ = run_inline(tiny_study(tmp_path, **sections), tmp_path)
    return folder, *folder.contents()


def notes(folder, manifest, records):
    return " ".join(Subject.of(manifest, records, folder.store).caveats)


def validation_rate(folder, record, **system):
    network = hbf.load_model(f"{folder.store.uri}/{record.output}", **system)
    channels = Dataset(folder.store / "_shards", Condition(system=network.system), 0, "validation", 32).head(32)
    return hbf.score(network, channels, derive_seed(0, "validation")).mean


@pytest.mark.slow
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
    subject = Subject.of(manifest, records, folder.store)
    assert {row["baseline"] for row in table_rows(subject, "paired")} == {"Broadside (power=0.01)"}
    assert {row["baseline fitted on"] for row in table_rows(subject, "paired")} == {""}
    rows = [row for row in table_rows(subject, "generalization") if row["tested"] == "snr_db=10"]
    assert min(rows, key=lambda row: float(row["sum rate"]))["verdict"] == "best"


def test_a_fitted_chain_says_what_it_was_fitted_on(tmp_path):
    folder, *_ = run(tmp_path, baselines=[{"csi": "sw-omp", "feedback": "lloyd-max"}])
    subject = subject_of(folder)
    assert table_rows(subject, "paired")[0]["baseline fitted on"] == "noiseless channels of the test condition"
    assert "A fitted baseline sees noiseless channels" in subject.wording.method


@pytest.mark.parametrize("in_a_mixture", [False, True])
def test_on_a_site_the_interval_is_over_its_users_however_many_samples_they_make(tmp_path, cli, in_a_mixture):
    system = hbf.System(**TINY["system"], users=1)
    np.save(tmp_path / "h.npy", hbf.make_channels(system, 700).dense().numpy()[:, 0])
    cli("import", tmp_path / "h.npy", "--out", tmp_path / "site", "--axes", "user,subcarrier,antenna", "--array", "2x2")
    site = {"model": "file", "path": "site"}
    channel = {"model": "mixture", "of": [site, {}], "weights": [9, 1]} if in_a_mixture else site
    data = TINY["data"] | {"test": 4096}
    folder, *_ = run(tmp_path, channel=channel, data=data, repeats=0, baselines=[{}])
    subject = subject_of(folder)
    (result,) = subject.answer.results
    (record,) = result.records
    stored = result.stored_rates(result.repeats[0])
    users, samples = np.unique(stored.site_users, return_counts=True)
    assert (samples > 1).sum() == 70
    assert record.site_users == len(users)
    assert f"{len(users)} test users" in " ".join(subject.caveats)
    over_samples = 1.96 * stored.sum_rates.std() / 64
    assert record.ci95 == pytest.approx(result.estimate.ci95)
    assert record.ci95 > 3 * over_samples
    assert record.users.weakest.ci95 > 3 * 1.96 * stored.user_rates.std() / 64


def test_a_searchs_winner_is_left_out_of_the_mean_and_the_matrix_is_not_zero_shot(tmp_path):
    study = run(tmp_path, search={"space": RATE, "trials": 3}, repeats=3, evaluate={"system.snr_db": [0]})
    folder, manifest, records = study
    rows = results_table(manifest, records).to_pylist()
    assert [row["selected"] for row in rows] == [True, False, False]
    (result,) = Subject.of(manifest, records, folder.store).answer.results
    assert result.estimate.mean == pytest.approx((rows[1]["sum_rate"] + rows[2]["sum_rate"]) / 2)
    assert "the means are over the other repeats" in notes(*study)
    assert "not zero-shot" in notes(*study)


def test_a_diverged_repeat_is_said(tmp_path):
    folder, manifest, records = run(tmp_path, repeats=3)
    assert "repeats" not in notes(folder, manifest, records)
    training = next(entry for entry in manifest.entries if entry.kind == "train" and entry.repeat == 1)
    folder.save(records[training.key].model_copy(update={"status": "diverged", "error": "NaN"}))
    said = notes(*run(tmp_path, repeats=3))
    assert said == "Diverged: paper repeat 1."


@pytest.mark.parametrize(("objective", "combine"), [("mean", np.mean), ("worst", min)])
def test_the_objective_is_of_the_validation_rates_in_the_test_conditions(tmp_path, objective, combine):
    search = {"space": RATE, "trials": 1, "objective": objective}
    folder, _, records = run(tmp_path, search=search, evaluate={"system.snr_db": [20, -5, 5]})
    (trial,) = [record for record in records.values() if record.history]
    assert trial.objective == pytest.approx(
        combine([validation_rate(folder, trial, snr_db=snr) for snr in (20, -5, 5)])
    )


def test_the_untrained_rate_is_that_of_no_epoch_and_the_report_has_the_gain(tmp_path, no_figures):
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


@pytest.mark.slow
def test_a_starved_user_is_flagged_in_the_terminal_the_report_and_mlflow(tmp_path, cli, no_figures):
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
