"""A user's own network in Python: the code that its model carries, its FLOPs, its errors and its training."""

import importlib
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import hbf
from hbf.networks.complexity import count_sides
from hbf.settings.plugins import explain_error
from tests import own_networks

SYSTEM = hbf.System(array=(2, 2), subcarriers=5, pilots=4, feedback_bits=6)
CHANNELS = hbf.make_channels(SYSTEM, 16)
VALIDATION = hbf.make_channels(SYSTEM, 16, seed=1)
NET = """
{imports}

class Net(Honest):
    def phases(self, observed):
        {lazy}
        return GAIN * super().phases(observed)
"""
LAYOUTS = {
    "files side by side": (
        {"my net.py": NET.format(imports="from base import Honest\nfrom layers import GAIN", lazy="")},
        "layers.py",
        "{folder}/my net.py:Net",
    ),
    "a file, with a folder that it imports late": (
        {"net.py": NET.format(imports="from base import Honest", lazy="import parts.gain; GAIN = parts.gain.GAIN")},
        "parts/gain.py",
        "{folder}/net.py:Net",
    ),
    "a package": (
        {
            "own_lab/__init__.py": "from .net import Net",
            "own_lab/net.py": NET.format(imports="from base import Honest\nfrom .constants import GAIN", lazy=""),
        },
        "own_lab/constants.py",
        "own_lab:Net",
    ),
}


def write(folder, files):
    for name, source in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(source)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    folder = tmp_path / "code"
    write(folder, {"base.py": Path(own_networks.__file__).read_text(), "unused.py": "SECRET = 1"})
    monkeypatch.syspath_prepend(folder)
    yield folder
    for name in [name for name in sys.modules if name.partition(".")[0] in ("own_lab", "base")]:
        del sys.modules[name]


def analog_of(network):
    return hbf.precode(network, CHANNELS)[0].analog


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_model_runs_the_code_that_it_was_made_with(layout, folder, tmp_path):
    files, helper, reference = LAYOUTS[layout]
    write(folder, files | {helper: "GAIN = 3"})
    network = hbf.make_network(SYSTEM, name=reference.format(folder=folder))
    expected = analog_of(network)
    write(folder, {helper: "GAIN = 0.5"})
    hbf.save_model(network, tmp_path / "model.pt")
    assert b"SECRET" not in (tmp_path / "model.pt").read_bytes()
    with pytest.raises(hbf.InputError, match=r"carries the code of '[^/]+'.*trust_plugin"):
        hbf.load_model(tmp_path / "model.pt")
    if ".py:" in reference:
        assert not torch.equal(analog_of(hbf.make_network(SYSTEM, name=reference.format(folder=folder))), expected)

    shutil.rmtree(folder)
    loaded = hbf.load_model(tmp_path / "model.pt", trust_plugin=True)
    assert torch.equal(analog_of(loaded), expected)
    assert isinstance(loaded, type(network))
    hbf.save_model(loaded, tmp_path / "again.pt")
    torch.save(CHANNELS.dense(), tmp_path / "h.pt")
    script = """import hbf, torch
torch.save(hbf.precode(hbf.load_model("again.pt", trust_plugin=True), torch.load("h.pt"))[0].analog, "analog.pt")"""
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", script], cwd=tmp_path, check=True)
    torch.testing.assert_close(torch.load(tmp_path / "analog.pt"), expected)


def test_a_class_that_the_user_imports_and_builds_is_carried_too(folder, tmp_path):
    files, helper, _ = LAYOUTS["a package"]
    write(folder, files | {helper: "GAIN = 3"})
    kind = importlib.import_module("own_lab").Net
    hbf.save_model(kind(SYSTEM, kind.Settings(name="mine")), tmp_path / "model.pt")
    carried = torch.load(tmp_path / "model.pt", weights_only=True)["code"]["imports"]
    assert carried.keys() == {"base.py", "own_lab/__init__.py", "own_lab/constants.py", "own_lab/net.py"}
    assert type(hbf.load_model(tmp_path / "model.pt", trust_plugin=True)) is kind


def test_a_model_that_cannot_know_its_code_says_so(tmp_path):
    class Local(own_networks.Honest):
        pass

    network = Local(SYSTEM, Local.Settings(name=f"{own_networks.__file__}:Honest"))
    with pytest.warns(UserWarning, match="cannot carry the code of Local"):
        hbf.save_model(network, tmp_path / "model.pt")
    with pytest.warns(UserWarning, match="does not carry its code"):
        assert torch.equal(analog_of(hbf.load_model(tmp_path / "model.pt", trust_plugin=True)), analog_of(network))


def test_carried_files_cannot_be_named_outside_their_folder(tmp_path):
    hbf.save_model(own("Honest"), tmp_path / "model.pt")
    content = torch.load(tmp_path / "model.pt", weights_only=True)
    content["code"]["imports"] = {"../mine.py": ""}
    torch.save(content, tmp_path / "model.pt")
    with pytest.raises(hbf.InputError, match="not an hbf model file"):
        hbf.load_model(tmp_path / "model.pt")


def own(name, **settings):
    return hbf.make_network(SYSTEM, name=f"{own_networks.__file__}:{name}", **settings)


N, Q, B = SYSTEM.subcarriers, SYSTEM.pilots, SYSTEM.feedback_bits


@pytest.mark.parametrize(
    ("name", "settings", "multiply_adds"),
    [
        ("Honest", {}, 4 * Q * N * Q + 2 * Q * Q * B),
        ("Recurrent", {}, N * 3 * B * (2 * Q + B)),
        ("Recurrent", {"cell": "LSTM"}, N * 4 * B * (2 * Q + B)),
        ("Attends", {}, 4 * N * (2 * Q) ** 2 + 2 * N * N * 2 * Q),
        ("ComplexLayer", {}, 4 * N * Q * B),
    ],
)
def test_flops_count_every_kind_of_product(name, settings, multiply_adds):
    """`multiply_adds` are the real ones of one user's encoder. The station is the same in all."""
    network = own(name, **settings)
    dense = SYSTEM.users * (B * 16 + 16 * SYSTEM.antennas)
    with torch.utils.flop_counter.FlopCounterMode(display=False) as counter:
        hbf.full_power(unit_precoder())
    expected = 2 * (SYSTEM.users * multiply_adds + dense) + 4 * counter.get_total_flops()
    assert count_sides(network).total_flops == expected


def unit_precoder():
    ones = torch.ones(1, SYSTEM.antennas, SYSTEM.users, dtype=torch.complex64)
    return hbf.Precoder(ones, torch.eye(SYSTEM.users, dtype=torch.complex64).expand(1, N, -1, -1))


@pytest.mark.parametrize("recipe", ["paper", "fast"])
def test_complex_weights_train(recipe):
    network = own("ComplexLayer")
    before = network.feedback.weight.detach().clone()
    hbf.train(network, CHANNELS, VALIDATION, recipe=recipe, epochs=1, batch_size=16, warmup=0, progress=False)
    step = torch.view_as_real(network.feedback.weight.detach() - before).abs()
    assert step.min() > 0.5 * step.max() > 0, "Adam's first step is as long for each real and imaginary part"


def test_an_error_is_shown_with_the_users_file_and_line(folder):
    lines = Path(own_networks.__file__).read_text().splitlines()
    line = next(number for number, text in enumerate(lines, 1) if text.endswith("# the bug"))
    with pytest.raises(RuntimeError) as caught:
        hbf.score(own("HasABug"), CHANNELS)
    assert explain_error(caught.value).startswith(f"{own_networks.__file__}:{line}, in logits: RuntimeError: mat1")
    for source, message in (("\n\ndef (", "layers.py:3: SyntaxError"), ("\n1 / 0", "layers.py:2, in <module>: Zero")):
        write(folder, {"net.py": "import layers", "layers.py": source})
        with pytest.raises(hbf.InputError, match=message):
            hbf.make_network(SYSTEM, name=f"{folder}/net.py:Net")


def test_a_callback_sees_each_epoch_and_can_end_the_training():
    seen = []

    def on_epoch(epoch, score):
        seen.append((epoch, score.mean))
        if len(seen) == 5:
            raise StopIteration

    network = own("Honest")
    options = {"epochs": 3, "batch_size": 8, "progress": False, "on_epoch": on_epoch}
    scores = hbf.train(network, CHANNELS, VALIDATION, **options)
    assert seen == [(epoch, score.mean) for epoch, score in enumerate(scores, 1)]
    with pytest.raises(StopIteration):
        hbf.train(network, CHANNELS, VALIDATION, **options)
    assert [epoch for epoch, _ in seen] == [1, 2, 3, 1, 2]
    assert not network.training
