"""Mixtures of channels, and impairments, in a study."""

import shutil

import numpy as np
import pytest
import torch

import hbf
from hbf.settings.impairments import Impairments
from pipeline.data.dataset import Dataset, sample_bytes
from pipeline.report.published import is_reference
from pipeline.results.table import results_table
from pipeline.schedule.preview import preview
from pipeline.storage.folder import Folder
from pipeline.storage.store import Store
from pipeline.storage.stored import StoredCondition
from pipeline.study.references import references
from pipeline.study.setup import Condition
from pipeline.study.warnings import study_warnings
from pipeline.tracking.names import parameters
from pipeline.workflows.reproduce import repeat
from tests.pipeline.support import PLUGINS, run_inline, tiny_study

SITE = {"model": "file", "path": "site"}
OWN = {"model": "plugins.py:Rayleigh"}


@pytest.fixture
def import_site(cli, tmp_path):
    def run(seed=0, *options):
        shutil.rmtree(tmp_path / "site", ignore_errors=True)
        users = hbf.make_channels(hbf.System(array=(2, 2), subcarriers=4, users=1), 60, seed)
        np.save(tmp_path / "h.npy", users.dense()[:, 0].numpy())
        layout = ["--axes", "user,subcarrier,antenna", "--array", "2x2"]
        cli("import", tmp_path / "h.npy", "--out", tmp_path / "site", *layout, *options)

    return run


def keys_of(study, out):
    return {entry.key for entry in preview(study, Folder(Store.at(out))).entries}


def rows_of(folder):
    manifest, records = folder.contents()
    assert [record.error for record in records.values() if record.error] == []
    return results_table(manifest, records).to_pylist()


@pytest.mark.slow
def test_imports_and_plugins_in_a_mixture_are_anchored_run_and_count_in_keys(tmp_path, import_site):
    def study():
        return tiny_study(tmp_path, channel={"model": "mixture", "of": [{}, SITE, OWN]}, baselines=[{"csi": "sw-omp"}])

    import_site()
    shutil.copy(PLUGINS, tmp_path)
    named = {holder[index] for holder, index, _ in references(study().document())}
    assert named == {str(tmp_path / "site"), f"{tmp_path}/plugins.py:Rayleigh"}
    folder, ran = run_inline(study(), tmp_path / "out")
    assert len(rows_of(folder)) == 2
    assert all(folder.record(job.key).sources.keys() == {f"{tmp_path}/plugins.py:Rayleigh"} for job in ran)

    first = keys_of(study(), tmp_path)
    import_site(1)
    second = keys_of(study(), tmp_path)
    (tmp_path / "plugins.py").write_text(PLUGINS.read_text() + "\n# edited\n")
    assert not first & second
    assert not second & keys_of(study(), tmp_path)


def test_a_mixture_keeps_imported_users_in_their_splits(tmp_path, import_site):
    import_site()
    condition = tiny_study(tmp_path, channel={"model": "mixture", "of": [SITE, {}], "weights": [1, 0]}).condition

    def users(split):
        h = Dataset(Store.at(tmp_path), condition, 0, split, 512).head(512).dense()
        return {user.numpy().tobytes() for user in h.flatten(0, 1)}

    train, validation, test = map(users, ("train", "validation", "test"))
    assert len(train) + len(validation) + len(test) == len(train | validation | test) == 60
    in_python = hbf.make_channels(condition.system, 64, model="mixture", of=[SITE | {"path": str(tmp_path / "site")}])
    assert {user.numpy().tobytes() for user in in_python.dense().flatten(0, 1)} == test


def test_a_site_that_cannot_serve_is_refused_before_anything_runs(tmp_path, import_site):
    import_site(0, "--split", "0,0,1")
    mixture = {"model": "mixture", "of": [{}, SITE]}
    with pytest.raises(hbf.InputError, match="has no train users"):
        tiny_study(tmp_path, channel=mixture)
    with pytest.raises(hbf.InputError, match="has no validation users"):
        tiny_study(tmp_path, channel=mixture, repeats=0, baselines=[{"csi": "sw-omp"}])
    with pytest.raises(hbf.InputError, match="holds dense channels"):
        tiny_study(tmp_path, channel=mixture, impairments={"aging": 0.1})


@pytest.mark.parametrize("other", [{"model": "aerial"}, {"model": "cdl", "profile": "D"}])
def test_a_mixture_is_stored_as_paths_of_the_planned_size(other, tmp_path):
    condition = Condition(system=hbf.System(array=(2, 2)), channel={"model": "mixture", "of": [{}, other]})
    stored = Dataset(Store.at(tmp_path), condition, 0, "test", 4).shard(0)
    assert sum(getattr(stored, name)[0].nbytes for name in stored.tensors) == sample_bytes(condition)
    assert stored.rays == (20 if other["model"] == "cdl" else 1)


@pytest.mark.parametrize("fresh", [False, True])
def test_training_batches_are_the_ideal_ones_behind_the_impaired_link(fresh, tmp_path):
    impairments = Impairments(array_phase_deg=20, aging=0.1)
    ideal, impaired = (
        next(Dataset(Store.at(tmp_path), Condition(impairments=given), 0, "train", 8).epoch(1, 8, 0, fresh=fresh))
        for given in (Impairments(), impairments)
    )
    assert impaired.impairments == impairments
    assert torch.equal(impaired.dense(), hbf.impair(ideal, array_phase_deg=20).dense())


@pytest.mark.slow
def test_impairments_serve_in_a_stage_and_in_tests_and_are_recorded(tmp_path):
    study = tiny_study(
        tmp_path,
        impairments={"array_phase_deg": 20, "array_gain_db": 2},  # perfect CSI undoes errors of phase alone
        stages=[{"name": "noisy", "set": {"impairments.feedback_error": {"min": 0, "max": 0.2}}}],
        evaluate={"impairments.feedback_error": [0, 0.5], "impairments.array_seed": [0, 1]},
        baselines=[{}, {"feedback": "relative", "label": "chain"}],
    )
    folder, _ = run_inline(study, tmp_path)
    rows = rows_of(folder)
    assert {row["test.impairments.array_phase_deg"] for row in rows} == {20}
    assert len({row["train.impairments.feedback_error"] for row in rows if row["model"]}) == 2

    def rates(method, seed):
        of_method = (row for row in rows if row["method"] == method and row["test.impairments.array_seed"] == seed)
        return {row["test.impairments.feedback_error"]: row["sum_rate"] for row in of_method}

    assert rates("perfect+pca", 0)[0] == rates("perfect+pca", 0)[0.5] != rates("perfect+pca", 1)[0]
    assert rates("chain", 0)[0] > rates("chain", 0)[0.5]

    manifest, records = folder.contents()
    (tuned,) = (record for record in records.values() if record.job.parent)
    entry = next(entry for entry in manifest.entries if entry.key == tuned.key)
    assert {param.key: param.value for param in parameters(entry, tuned)}["impairments.array_phase_deg"] == "20.0"
    assert repeat(folder, tuned, trust_plugin=False)[1] == ["Identical, bit for bit."]


def test_an_array_seed_without_errors_is_said_to_have_no_effect(tmp_path):
    (warning,) = study_warnings(tiny_study(tmp_path, evaluate={"impairments.array_seed": [0, 1]}))
    assert "the array has no errors" in warning


@pytest.mark.parametrize(
    ("condition", "published"),
    [({}, True), ({"impairments": {"jitter_deg": 1}}, False), ({"channel": {"azimuth_deg": [-30, 30]}}, False)],
)
def test_published_curves_belong_to_the_ideal_link_and_the_whole_half_space(condition, published):
    assert is_reference(StoredCondition(**Condition(**condition).model_dump(mode="json"))) == published
