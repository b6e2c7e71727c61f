"""Studies with other goals than the sum rate, unequal users and other hardware."""

import numpy as np
import pyarrow.parquet as pq
import pytest
import torch

import hbf
from pipeline.report.joined import join
from pipeline.report.outputs import write_outputs
from pipeline.report.subject import Subject
from pipeline.results.precoders import precode_to_arrays
from pipeline.results.table import results_table
from pipeline.study.load import load_study
from pipeline.study.warnings import study_warnings
from tests.pipeline.support import ROOT, TINY, run_inline, tiny_study

ENERGY = f"{ROOT}/studies/energy.py:efficiency"
OWN = """
import numpy as np, torch, hbf

def shortfall(rates, system, top=100):
    return top - np.asarray(rates).sum(1)

def logs(rates, system):
    return (rates + 1e-3).log().sum(-1)

def mean(rates, system):
    return rates.mean()

class Dial(hbf.Method):
    '''It matches its beams to the channels, and sends with one of two amplitudes.'''
    perfect_csi = True
    amplitude = 1.0

    def forward(self, link):
        analog = link.perfect_csi().dense()[:, :, 0].sgn().mT
        digital = torch.eye(2, dtype=analog.dtype).expand(len(analog), self.system.subcarriers, 2, 2)
        analog, digital = hbf.full_power(hbf.Precoder(analog, digital))
        return hbf.Precoder(analog, self.amplitude * digital)

    def calibrate(self, validation, metric):
        def value(amplitude):
            self.amplitude = amplitude
            return metric(hbf.score(self, validation).user_rates, self.system).mean()

        self.amplitude = max((0.1, 1.0), key=value)
        return {"amplitude": self.amplitude}

class Deaf(Dial):
    def calibrate(self, validation):
        return {}

class NearFar(hbf.ChannelModel):
    '''Orthogonal users, the second 25 dB weaker.'''
    def draw(self, samples, generator):
        beams = torch.tensor([[1, 1, 1, 1], [1, -1, 1, -1]]) * torch.tensor([[1], [10**-1.25]])
        phase = torch.rand(samples, 2, self.system.subcarriers, 1, generator=generator)
        return hbf.DenseChannels(beams[:, None] * torch.exp(7j * phase))
"""


@pytest.fixture
def own(tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    return tmp_path


def finished(folder, out="out", **sections):
    stored, _ = run_inline(tiny_study(folder, **sections), folder / out)
    return stored, Subject.of(*stored.contents(), stored.store)


def rows_of(subject):
    return results_table(subject.manifest, subject.records).to_pylist()


def test_the_answer_goes_by_the_least_rate_and_the_sum_rate_columns_stay(tmp_path):
    _, subject = finished(tmp_path, metric="min_rate")
    (row,) = rows_of(subject)
    rates = np.array(pq.read_table(tmp_path / "out" / row["rates"])["user_rates"].to_pylist())
    assert row["sum_rate"] == pytest.approx(rates.sum(1).mean())
    judged = [row["min_rate"], row["metric_value"], subject.answer.results[0].estimate.mean]
    assert judged == pytest.approx([rates.min(1).mean()] * 3)
    assert (row["metric"], row["validation_rate"]) == ("least user rate, bit/s/Hz", None)
    assert subject.wording.results[0].startswith("The least user rate of paper is")


@pytest.mark.slow
def test_the_best_epoch_a_search_and_a_calibration_go_by_a_users_function(own):
    """`shortfall` falls as the sum rate rises, so every choice turns round."""
    sections = {
        "training": TINY["training"] | {"epochs": 3, "learning_rate": 0.02},
        "search": {"space": {"network.width": {"values": [0.01, 0.03]}}, "pruner": "none"},
        "baselines": [{"name": "own.py:Dial"}],
    }
    choices = []
    for out, metric, pick in (("sum", "sum_rate", max), ("own", "own.py:shortfall", min)):
        _, subject = finished(own, out, metric=metric, **sections)
        trials = [record for record in subject.records.values() if record.history]
        if out == "sum":
            rates = {str(trial.job.setup.network): [epoch.validation for epoch in trial.history] for trial in trials}
        model, baseline = subject.answer.results
        winner = rates[str(model.training.job.setup.network)]
        assert winner[model.training.best_epoch - 1] == pick(pick(curve) for curve in rates.values())
        choices.append(baseline.records[0].choices["amplitude"])
    assert choices == [1.0, 0.1]


@pytest.mark.slow
def test_a_report_runs_no_code_and_new_words_run_no_job(own, quick_figures):
    metric = {"name": "own.py:shortfall", "parameters": {"top": 90}}
    stored, _ = finished(own, metric=metric)
    assert not run_inline(tiny_study(own, metric=metric | {"label": "slack", "unit": "u"}), own / "out")[1]
    (own / "own.py").write_text("raise SystemExit")
    subject = Subject.of(*stored.contents(), stored.store)
    (row,) = rows_of(subject)
    assert row["metric_value"] == pytest.approx(90 - row["sum_rate"])
    assert "figures/beams.pdf" in write_outputs(stored, *stored.contents()).files
    assert subject.wording.results == [f"The slack of paper is {subject.answer.results[0].estimate} u."]


@pytest.mark.slow
def test_an_edit_of_the_function_or_its_parameters_runs_the_jobs_again(own):
    finished(own, metric="own.py:shortfall")
    other = {"name": "own.py:shortfall", "parameters": {"top": 90}}
    assert len(run_inline(tiny_study(own, metric=other), own / "out")[1]) == 2
    (own / "own.py").write_text(OWN.replace("top - ", "2 * top - "))
    assert len(run_inline(tiny_study(own, metric=other), own / "out")[1]) == 2


@pytest.mark.slow
def test_energy_efficiency_counts_the_chains_and_phase_shifters_of_each_method(tmp_path):
    metric = {"name": ENERGY, "parameters": {"chain_watts": 0.5, "shifter_watts": 0.25}}
    grid = {"system.connection": ["full", "subarray"], "system.rf_chains": [2, 3]}
    _, subject = finished(tmp_path, metric=metric, grid=grid, baselines=[{"precoder": "digital"}])
    watts = {"paper": [], "perfect+digital": []}
    for row in rows_of(subject):
        watts[row["method"]].append(row["sum_rate"] / row["metric_value"])
    assert watts["paper"] == pytest.approx([1 + 1 + 2, 1 + 1.5 + 3, 1 + 1 + 1, 1 + 1.5 + 1])
    assert watts["perfect+digital"] == pytest.approx([1 + 2 + 1] * 4)


@pytest.mark.slow
def test_a_second_table_has_the_same_changes_in_the_sum_rate(tmp_path, quick_figures):
    stored, subject = finished(tmp_path, metric="min_rate", grid={"training.utility": ["sum", "log"]})
    rows = {row["train.training.utility"]: row for row in rows_of(subject)}
    for table, column in zip(subject.wording.tables, ("min_rate", "sum_rate"), strict=True):
        (finding,) = table.findings
        assert finding.comparison.difference.mean == pytest.approx(rows["log"][column] - rows["sum"][column], abs=1e-6)
    page = write_outputs(stored, *stored.contents()).files["report.html"].decode()
    assert page.index("Change in least user rate, bit/s/Hz") < page.index("Change in sum rate, bit/s/Hz")


@pytest.mark.parametrize(
    ("metric", "message"),
    [
        ("minrate", "Did you mean 'min_rate'"),
        ({"name": "min_rate", "unit": "W"}, "for a function of your own"),
        ("own.py:shortfal", "no function 'shortfal'. Did you mean 'shortfall'"),
        ({"name": "own.py:shortfall", "parameters": {"tip": 1}}, "unexpected keyword argument 'tip'"),
        ("own.py:logs", "at least 0, but is -12.4 at the rates"),
        ("own.py:mean", r"a value for each of the 8 samples, not the shape \[\]"),
    ],
)
def test_a_bad_metric_is_refused_when_the_study_is_read(own, metric, message):
    with pytest.raises(hbf.InputError, match=rf"study\.yaml:\d+: metric.*{message}"):
        tiny_study(own, metric=metric)


def test_a_copy_of_the_shipped_study_comes_with_its_metric(cli, tmp_path):
    cli("init", tmp_path / "mine.yaml", "--from", "hardware")
    assert load_study(str(tmp_path / "mine.yaml")).metric.name == f"{tmp_path}/energy.py:efficiency"


def test_a_calibration_without_the_metric_is_named(own):
    study = tiny_study(own, metric="min_rate", baselines=[{"name": "own.py:Dial"}, {"name": "own.py:Deaf"}])
    assert [warning.split()[0] for warning in study_warnings(study)] == ["Deaf.calibrate"]


@pytest.mark.slow
def test_studies_of_different_metrics_are_not_joined(tmp_path):
    folders = [finished(tmp_path, name, metric=name)[0] for name in ("sum_rate", "min_rate")]
    with pytest.raises(hbf.InputError, match="differ in 'metric'"):
        join(folders)
    assert join([folders[1], finished(tmp_path, metric="min_rate")[0]])[0].answer.metric.name == "least user rate"


def test_a_weak_user_that_gets_what_its_gain_allows_is_not_starved(own):
    _, subject = finished(own, channel={"model": "own.py:NearFar"}, repeats=0, baselines=[{"name": "own.py:Deaf"}])
    (row,) = rows_of(subject)
    assert row["min_rate"] == pytest.approx(np.log2(1 + 10 * 2 * 10**-2.5))
    assert row["min_rate"] < 0.05 * row["sum_rate"]
    assert not row["starved"]


def test_the_flag_for_a_starved_user_names_the_test_condition(tmp_path):
    network = {"name": f"{ROOT}/tests/pipeline/plugins.py:Watched", "width": 0.02, "fault": "starve"}
    _, subject = finished(tmp_path, network=network, evaluate={"system.snr_db": [0, 20]})
    assert any(caveat.endswith("at 0 dB and at 20 dB.") for caveat in subject.caveats)


@pytest.mark.slow
def test_hardware_is_an_axis_of_stages_and_tests_with_coarse_phases_and_impairments(tmp_path):
    stored, subject = finished(
        tmp_path,
        system={"array": [4, 2], "subcarriers": 4, "duplex": "tdd", "pilots": 2},
        impairments={"array_phase_deg": 10},
        training=TINY["training"] | {"recipe": "fast"},
        stages=[{"name": "parted", "set": {"system.connection": "subarray", "system.phase_bits": 2}}],
    )
    (row,) = (row for row in rows_of(subject) if row["stage"] == "parted")
    network = hbf.load_model(stored.store.uri + "/" + row["model"])
    arrays, _ = precode_to_arrays(network, [hbf.make_channels(network.system, 3)])
    halves = np.repeat(np.eye(2), 4, axis=0)
    np.testing.assert_allclose(abs(arrays["analog"]), [halves] * 3, atol=1e-6)
    np.testing.assert_allclose(abs(arrays["pilots"]), np.tile(halves.T, (2, 1)), atol=1e-6)
    _, station = hbf.export_sides(network)
    analog, _ = station.module()(torch.ones(5, 2, 4, 4, dtype=torch.complex64), torch.ones(5))
    np.testing.assert_allclose(analog.abs().detach(), [halves] * 5, atol=1e-6)
