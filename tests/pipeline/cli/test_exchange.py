"""Channels and precoders for other tools, checked in SciPy and NumPy against a plain sum rate."""

import numpy as np
import pyarrow.parquet as pq
import pytest
import scipy.io
import torch

import hbf
from pipeline.results.table import results_table
from tests.hbf import plain
from tests.pipeline.plugins import Broadside
from tests.pipeline.support import PLUGINS, ROOT, TINY, run_inline, tiny_study, write_study

SYSTEM = hbf.System(**TINY["system"])


def load(path):
    return scipy.io.loadmat(path) if path.suffix == ".mat" else dict(np.load(path))


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".mat", ".npz"])
def test_a_studys_channels_give_its_rates_sample_by_sample(tmp_path, cli, suffix):
    sections = {
        "seed": 3,
        "repeats": 0,
        "evaluate": {"channel.paths": [1, 3], "system.snr_db": [0, 20]},
        "impairments": {"array_phase_deg": 20},
        "baselines": [{"name": f"{PLUGINS}:Broadside"}],
    }
    folder, _ = run_inline(tiny_study(tmp_path, **sections), tmp_path / "out")
    out = tmp_path / f"h{suffix}"
    command = ["channels", tmp_path / "study.yaml", "--out", out]
    assert "Choose one: --where channel.paths=1; --where channel.paths=3" in cli(*command, code=2)
    assert "no such test channels" in cli(*command, "--where", "channel.paths=2", code=2)
    assert "h[k, n]^H x" in cli(*command, "--where", "channel.paths=3")
    written = load(out)
    h = written["channels"]
    assert written["snr_db"].ravel().tolist() == [0, 20]
    analog, digital = hbf.precode(Broadside(SYSTEM, Broadside.Settings(name="")), h)[0]
    rows = [row for row in results_table(*folder.contents()).to_pylist() if row["test.channel.paths"] == 3]
    assert len(rows) == 2
    for row in rows:
        expected = plain.sum_rate(h, analog.numpy(), digital.numpy(), 10 ** (-row["test.system.snr_db"] / 10))
        np.testing.assert_allclose(pq.read_table(tmp_path / "out" / row["rates"])["sum_rate"], expected, atol=1e-4)
    cli(*command, "--where", "channel.paths=3", "--samples", 5)
    np.testing.assert_array_equal(load(out)["channels"], h[:5])


def test_channels_refuses_what_it_cannot_write(tmp_path, cli):
    study = write_study(tmp_path)
    assert "ends in .mat or .npz" in cli("channels", study, "--out", tmp_path / "h.csv", code=2)
    assert "has only 32" in cli("channels", study, "--out", tmp_path / "h.mat", "--samples", 33, code=2)
    assert "expected KEY=VALUE" in cli("channels", study, "--out", tmp_path / "h.mat", "--where", "paths=1", code=2)


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
def test_precode_stores_all_that_is_needed_to_check_it(tmp_path, cli, suffix):
    network = hbf.make_network(hbf.System(**TINY["system"], snr_db={"values": [0, 20]}), width=0.02)
    hbf.save_model(network, tmp_path / "model.pt")
    given, out = tmp_path / f"h{suffix}", tmp_path / f"f{suffix}"
    cli("channels", write_study(tmp_path), "--out", given)
    said = cli("precode", tmp_path / "model.pt", given, "--out", out)
    assert "at 0 or 20 dB" in said
    assert "H = conj(h)" in said
    h, written = load(given)["channels"], load(out)
    snr_db = written["snr_db"].ravel()
    assert set(snr_db.round(3)) == {0, 20}
    for sample, rate in enumerate(written["sum_rate"].ravel()):
        parts = (values[sample : sample + 1] for values in (h, written["analog"], written["digital"]))
        assert rate == pytest.approx(plain.sum_rate(*parts, 10 ** (-snr_db[sample] / 10))[0], rel=1e-3)
    np.testing.assert_array_equal(written["pilots"], network.pilots().detach())
    tensors = hbf.split_sides(network)[1](torch.tensor(written["bits"]).float(), None)
    np.testing.assert_allclose(tensors[0].detach(), written["analog"], atol=1e-5)


def test_precode_says_what_a_mat_file_holds(tmp_path, cli):
    hbf.save_model(hbf.make_network(SYSTEM, width=0.02), tmp_path / "model.pt")
    h = hbf.make_channels(SYSTEM, 3).dense().numpy()
    command = ["precode", tmp_path / "model.pt", tmp_path / "h.mat", "--out", tmp_path / "f.mat"]
    scipy.io.savemat(tmp_path / "h.mat", {"H": h, "note": "text", "fc": 28e9})
    assert "Wrote 3 precoders" in cli(*command)
    scipy.io.savemat(tmp_path / "h.mat", {"H": h.T})
    assert "holds 'H', complex [4, 4, 2, 3]. This model needs one complex [samples, 2, 4, 4]" in cli(*command, code=2)
    (tmp_path / "h.mat").write_text("no arrays")
    assert "h.mat" in cli(*command, code=2)


def test_a_fully_digital_model_precodes_without_an_analog_stage(tmp_path, cli):
    system = hbf.System(array=(4, 1), subcarriers=1, pilots=2, feedback_bits=4)
    hbf.save_model(hbf.make_network(system, name=f"{ROOT}/examples/sohrabi.py:Sohrabi", width=0.02), tmp_path / "m.pt")
    h = hbf.make_channels(system, 5).dense().numpy()
    np.save(tmp_path / "h.npy", h)
    cli("precode", tmp_path / "m.pt", tmp_path / "h.npy", "--out", tmp_path / "f.mat", "--trust-plugin")
    written = load(tmp_path / "f.mat")
    assert "analog" not in written
    expected = plain.sum_rate(h, np.tile(np.eye(4), (5, 1, 1)), written["digital"], 0.1)
    np.testing.assert_allclose(written["sum_rate"].ravel(), expected, rtol=1e-3)
