"""The fully digital example, and the setting of its study."""

import pytest
import torch

import hbf
from benchmarks import outside
from hbf.settings.training import Training
from hbf.training.trainer import Trainer
from pipeline.results.table import results_table
from pipeline.study.load import load_study
from tests.pipeline.support import ROOT, run_inline

STUDY = str(ROOT / "examples" / "sohrabi.yaml")


def test_the_study_has_the_channels_on_which_their_published_rates_are_checked(monkeypatch):
    monkeypatch.setattr(outside, "SECTOR_SAMPLES", 4)
    study = load_study(STUDY)
    assert study.system == outside.line()
    assert torch.equal(
        hbf.make_channels(study.system, 4, **study.channel.model_dump()).dense(), outside.sector(2).dense()
    )


def test_the_network_has_their_layers_and_learns():
    study = load_study(STUDY, profile="bits")
    with torch.device("meta"):
        layers = [
            module for module in study.network.build(study.system).modules() if isinstance(module, torch.nn.Linear)
        ]
    assert [layer.out_features for layer in layers] == [1024, 512, 256, 30, 1024, 512, 512, 256]

    system = study.system.model_copy(update={"array": (8, 1)})
    network = study.network.model_copy(update={"width": 0.05}).build(system)
    train, test = (hbf.make_channels(system, 6400, seed, **study.channel.model_dump()) for seed in (1, 2))
    untrained = hbf.score(network, test).mean
    Trainer(network, Training(epochs=1, learning_rate=1e-2, precision="fp32"), 50).train_epoch(train.split(128))
    assert hbf.score(network, test).mean > untrained + 1


@pytest.mark.slow
def test_the_study_runs(tmp_path):
    tiny = ["data={train: 16, validation: 8, test: 8, calibration: 16}", "training={epochs: 1, batch_size: 8}"]
    tiny += ["system.array=[8, 1]", "evaluate.channel.paths=[2]", "baselines.1.pilots=random"]
    folder, _ = run_inline(load_study(STUDY, tiny, "small"), tmp_path)
    rows = results_table(*folder.contents()).to_pylist()
    assert [row["method"] for row in rows].count("Sohrabi") == 2
    assert len(rows) == 4


def test_a_wideband_system_is_refused():
    with pytest.raises(hbf.InputError, match=r"needs system\.duplex: fdd and system\.subcarriers: 1"):
        load_study(STUDY, ["system.subcarriers=2"])
