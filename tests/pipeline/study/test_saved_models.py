"""Studies of models that were trained elsewhere."""

import json

import pytest
import torch

import hbf
from hbf.seeds import derive_seed
from pipeline.data.dataset import Dataset
from pipeline.jobs.specs import TrainJob
from pipeline.report.outputs import write_outputs
from pipeline.results.table import results_table
from pipeline.study.load import load_study
from pipeline.study.setup import Condition
from tests.pipeline.support import PLUGINS, TINY, run_inline

SYSTEM = hbf.System(**TINY["system"])


@pytest.fixture
def study(tmp_path):
    """Write two models of different systems, and return a function that loads a study of them."""
    for name, bits in (("few", 2), ("many", 6)):
        system = SYSTEM.model_copy(update={"feedback_bits": bits})
        hbf.save_model(hbf.make_network(system, width=0.02), tmp_path / f"{name}.pt")

    def load(**sections):
        document = {"models": ["few.pt", "many.pt"], "data": TINY["data"], "training": TINY["training"]} | sections
        (tmp_path / "saved.yaml").write_text(json.dumps(document, indent=1))
        return load_study(str(tmp_path / "saved.yaml"))

    return load


def rows(folder):
    return results_table(*folder.contents()).to_pylist()


@pytest.mark.slow
def test_saved_models_are_tested_in_their_own_systems_and_reported(study, tmp_path, quick_figures):
    loaded = study(system={"snr_db": 0}, evaluate={"channel.paths": [1, 4]}, baselines=[{}], repeats=3)
    folder, _ = run_inline(loaded, tmp_path / "out")
    models = [row for row in rows(folder) if row["model"]]
    assert [(row["name"], row["test.system.feedback_bits"]) for row in models[::2]] == [
        ("paper model=few", 2),
        ("paper model=many", 6),
    ]
    for row in models:
        network = hbf.load_model(tmp_path / f"{row['train.model']}.pt", snr_db=0)
        condition = Condition(system=network.system, channel={"paths": row["test.channel.paths"]})
        channels = Dataset(folder.store / "_shards", condition, 0, "test", 32).head(32)
        assert row["sum_rate"] == hbf.score(network, channels, derive_seed(0, "test")).mean
    assert list(tmp_path.glob("out/_shards/train*")) == []
    findings = write_outputs(folder, *folder.contents()).files["findings.md"].decode()
    assert "few is behind many" in findings
    assert "repeats" not in findings

    (tmp_path / "again.yaml").write_text(json.dumps(loaded.document()))
    assert run_inline(load_study(str(tmp_path / "again.yaml")), tmp_path / "out")[1] == []
    hbf.save_model(hbf.make_network(SYSTEM, seed=1, width=0.02), tmp_path / "many.pt")
    assert len(run_inline(load_study(str(tmp_path / "saved.yaml")), tmp_path / "out")[1]) == 3


@pytest.mark.slow
def test_a_stage_starts_from_every_model_or_from_the_one_it_names(study, tmp_path):
    stages = [{"name": "all", "freeze": ["pilots"]}, {"name": "one", "from": "many.pt"}]
    folder, ran = run_inline(study(stages=stages, repeats=2), tmp_path / "out")
    assert sum(isinstance(job, TrainJob) and job.setup.training.epochs > 0 for job in ran) == 2 * (2 + 1)
    assert {row["train.model"] for row in rows(folder) if row["stage"] == "one"} == {"many"}
    for row in rows(folder):
        if row["stage"] == "all":
            source = hbf.load_model(tmp_path / f"{row['train.model']}.pt")
            assert torch.equal(hbf.load_model(tmp_path / "out" / row["model"]).pilots.phase, source.pilots.phase)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"models": ["none.pt"]}, r"saved.yaml:\d+: models\[0\]: there is no model file"),
        ({"models": ["saved.yaml"]}, "is damaged"),
        ({"models": ["few.pt", "./few.pt"]}, "listed twice"),
        ({"system": {"feedback_bits": 6}}, r"models\[0\]: its feedback, precoder cannot run"),
        ({"evaluate": {"system.users": [3]}}, "cannot run with users=3"),
        ({"search": {"space": {"training.epochs": {"values": [1]}}}}, "put the search in a stage"),
        ({"stages": [{"name": "tuned", "from": "mani"}]}, "Did you mean 'many'"),
    ],
)
def test_what_cannot_be_tested_is_refused(study, sections, message):
    with pytest.raises(hbf.InputError, match=message):
        study(**sections)


def test_a_model_file_has_code_run_only_if_the_study_names_it(study, tmp_path):
    plugin = f"{PLUGINS}:Watched"
    hbf.save_model(hbf.make_network(SYSTEM, name=plugin, width=0.02), tmp_path / "own.pt")
    with pytest.raises(hbf.InputError, match="If you trust it"):
        study(models=["own.pt"])
    folder, _ = run_inline(study(models=["own.pt"], network={"name": plugin}, repeats=0), tmp_path / "out")
    assert [row["name"] for row in rows(folder)] == ["Watched model=own"]
