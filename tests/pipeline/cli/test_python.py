"""`hbf.make_network`, `hbf.train` and `hbf.run_study`, and the documented notebook in a real kernel."""

import os
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import hbf
from tests.pipeline.support import PATIENCE, ROOT, TINY

SYSTEM = hbf.System(**TINY["system"])
QUICK = {"epochs": 3, "batch_size": 32, "learning_rate": 1e-2, "precision": "fp32", "progress": False}


def network(seed=0):
    return hbf.make_network(SYSTEM, seed, width=0.02)


def test_training_learns_repeats_exactly_and_is_the_same_from_numpy():
    channels = hbf.DenseChannels(hbf.make_channels(SYSTEM, 320).dense())
    unseen = hbf.make_channels(SYSTEM, 256, seed=1)
    state = torch.get_rng_state()
    first = network()
    second = network()
    scores = hbf.train(first, channels, **QUICK)
    hbf.train(second, channels.dense().numpy().astype(complex), **QUICK)
    assert torch.equal(torch.get_rng_state(), state)
    assert [len(score.rates) for score in scores] == [32] * 3
    torch.testing.assert_close(first.state_dict(), second.state_dict(), atol=0, rtol=0)
    gain = hbf.score(first, unseen) - hbf.score(network(), unseen)
    assert gain.mean > gain.ci95
    assert not torch.equal(network(1).pilots.phase, network().pilots.phase)


def test_fine_tuning_that_only_harms_keeps_the_starting_weights():
    channels = hbf.make_channels(SYSTEM, 320)
    trained = network()
    best = max(score.mean for score in hbf.train(trained, channels, **QUICK))
    before = trained.pilots.phase.clone()
    (harmed,) = hbf.train(trained, channels, **QUICK | {"epochs": 1, "learning_rate": 10})
    assert harmed.mean < best
    assert torch.equal(trained.pilots.phase, before)


@pytest.mark.parametrize(
    ("channels", "settings", "message"),
    [
        (np.ones((64, 2, 4, 4)), {}, "must be complex .* not torch.float64"),
        (np.ones((64, 2, 4, 5), complex), {}, r"needs complex \[samples, 2, 4, 4\]"),
        (np.full((64, 2, 4, 4), np.nan, complex), {}, "sample 0 has NaN"),
        (np.ones((64, 2, 4, 4), complex), {}, "1024 is more than the 58 training samples"),
        (np.ones((64, 2, 4, 4), complex), {"epoch": 1}, "Did you mean 'epochs'"),
    ],
)
def test_what_cannot_be_trained_is_refused(channels, settings, message):
    with pytest.raises(hbf.InputError, match=message):
        hbf.train(network(), channels, **settings)


def test_a_bad_network_or_study_is_refused_before_anything_starts(tmp_path):
    with pytest.raises(hbf.InputError, match="Did you mean 'equivariant'"):
        hbf.make_network(SYSTEM, name="equivarient")
    with pytest.raises(hbf.InputError, match=r"grid\.system\.users\[1\]"):
        hbf.run_study(TINY | {"grid": {"system.users": np.array([1, -1])}}, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_the_documented_notebook_runs_in_a_jupyter_kernel(tmp_path, empty_database, monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    cells = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL)
    cells.insert(1, "import sys; assert not {'pipeline', 'ray'} & sys.modules.keys()")
    cells.append("print(table['test.system.snr_db'].tolist(), 'ray' in sys.modules)")
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    (tmp_path / "runs").mkdir()
    shutil.copy(empty_database, tmp_path / "runs")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    NotebookClient(notebook, timeout=PATIENCE, resources={"metadata": {"path": tmp_path}}).execute()
    printed = "".join(output.get("text", "") for cell in notebook.cells for output in cell.outputs)
    assert "epoch 2/2: validation" in printed
    assert re.search(r"\[\d+/\d+\] complete", printed)
    assert "Intervals are " in printed
    assert printed.endswith("[0.0, 10.0, 0.0, 10.0] False\n")
    assert (tmp_path / "runs/notebook/report.html").exists()
    assert (tmp_path / "rate.pdf").read_bytes().startswith(b"%PDF")
