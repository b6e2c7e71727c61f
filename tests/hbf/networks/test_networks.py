import math
import subprocess
import sys

import pytest
import torch

import hbf
from hbf.maths import delay_ramp
from hbf.networks import convolution
from hbf.networks.complexity import layer_flops
from hbf.networks.delays import align, tap_filters
from hbf.networks.layers import Mish, use_quick_kernels
from hbf.networks.rivals import tanh_staircase
from hbf.networks.structured.codes.ordered import allocation
from hbf.seeds import stream
from hbf.settings.network import NETWORKS, Equivariant, Paper, Structured
from hbf.settings.training import Training
from hbf.training.trainer import Trainer
from tests import shortcuts

pytestmark = pytest.mark.xdist_group("networks")  # to start its structured network once

SMALL = {"array": (4, 2), "subcarriers": 8, "pilots": 4, "feedback_bits": 12}


def build(name="paper", width=0.06, **system):
    return NETWORKS.parse({"name": name, "width": width}).build(hbf.System(**(SMALL | system)))


def batches(network, steps, seed=0):
    return hbf.make_channels(network.system, 64 * steps, seed).split(64)


@pytest.mark.parametrize("form", [convolution.direct, convolution.shifted, convolution.spectral])
@pytest.mark.parametrize(("length", "inputs", "outputs"), [(32, 3, 5), (7, 5, 3), (1, 2, 2)])
def test_every_form_of_the_convolution_matches_conv1d(form, length, inputs, outputs):
    x, weight = torch.randn(length, 4, inputs).double(), torch.randn(5, inputs, outputs).double()
    expected = torch.nn.functional.conv1d(x.permute(1, 2, 0), weight.permute(2, 1, 0), padding=2).permute(2, 0, 1)
    torch.testing.assert_close(form(x, weight), expected)


@pytest.mark.parametrize(("inputs", "outputs"), [(1, 1), (1, 4), (4, 1)])
def test_a_convolution_with_one_map_has_its_gradient(inputs, outputs):
    x = torch.randn(4, 16, inputs)
    weight = torch.randn(5, inputs, outputs, requires_grad=True)
    direct, shifted = (
        torch.autograd.grad(form(x, weight).square().mean(), weight)
        for form in (convolution.direct, convolution.shifted)
    )
    torch.testing.assert_close(direct, shifted)


def test_the_fusable_mish_is_mish():
    x = torch.linspace(-100, 100, 2001)
    torch.testing.assert_close(torch.compile(Mish(), backend="eager")(x), torch.nn.functional.mish(x))


def test_the_quick_mish_has_the_values_and_the_slope_of_mish():
    layer = Mish()
    use_quick_kernels(layer)
    x = torch.linspace(-100, 100, 2001, requires_grad=True)
    precise = x.detach().double().requires_grad_()
    ours, expected = layer(x), precise * precise.exp().log1p().tanh()
    torch.autograd.backward([ours.sum(), expected.sum()])
    torch.testing.assert_close(ours, expected.float())
    torch.testing.assert_close(x.grad, precise.grad.float())


def test_align_moves_a_path_to_delay_0_with_a_real_first_entry_and_unit_power():
    tap = torch.tensor([3j, 4, 0, 0])
    aligned = align(delay_ramp(torch.tensor(11.3), 32)[:, None] * tap)
    expected = torch.tensor([1.2, -1.6j, 0, 0]).expand(32, -1)
    torch.testing.assert_close(aligned, expected, atol=0.1, rtol=0)  # the delay is found within 0.02 samples
    assert torch.equal(align(torch.zeros(32, 4, dtype=torch.complex64)).abs(), torch.zeros(32, 4))


@pytest.mark.parametrize("duplex", ["fdd", "tdd"])
@pytest.mark.parametrize("aligns", [True, False])
def test_only_the_aligned_paper_network_ignores_each_users_delay_phase_and_scale(duplex, aligns):
    network = Paper(width=0.06, align=aligns).build(hbf.System(**SMALL, duplex=duplex)).eval()
    features = network.feedback if duplex == "fdd" else network.precoder[0]
    received = torch.randn(6, 8, network.system.measurements, dtype=torch.complex64)
    change = 3 * torch.randn(6, 1, dtype=torch.complex64) * delay_ramp(torch.arange(6) / 2, 8)
    assert torch.allclose(features(received), features(received * change[..., None]), atol=1e-4) == aligns


def test_tap_filters_part_two_paths_whose_sidelobes_overlap():
    taps = torch.tensor([[2, 2j, 0, 0], [0, 0, 1, -1]])
    received = delay_ramp(torch.tensor([4.2, 5.7]), 32).T @ taps
    found = tap_filters(received, 2) @ received
    # A plain correlation would leave 0.42 of the first path in the second tap.
    torch.testing.assert_close(found.abs(), taps.abs(), atol=0.05, rtol=0)


def test_the_fdd_network_has_the_papers_size():
    def block(maps):
        return 5 * 32 * (maps * 256 + 256 * 512 + 512 * maps)

    user = block(16) + 512 * 1024 + 1024 * 512 + 512 * 32
    station = 64 * 2048 + 2048 * 1024 + 1024 * 512 + 512 * (128 + 256) + block(8) + 5 * 32 * 8 * 8
    assert layer_flops(Paper().build(hbf.System(feedback_bits=32))) == 2 * (2 * user + station)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "width", "system"),
    [
        ("paper", 0.06, {}),
        ("paper", 0.06, {"duplex": "tdd"}),
        ("paper", 0.06, {"phase_bits": 2}),
        ("equivariant", 0.25, {}),
        ("equivariant", 0.25, {"duplex": "tdd", "phase_bits": 2}),
        ("two-phase", 0.1, {"duplex": "tdd"}),
        ("tanh-quantizer", 0.25, {"duplex": "tdd", "phase_bits": 2}),
        ("structured", 1, {"duplex": "tdd", "pilots": 2}),
        ("structured", 1, {"feedback_bits": 2}),
        ("structured", 1, {}),
    ],
)
def test_training_moves_every_part_and_raises_the_rate(name, width, system):
    network = build(name, width, **system)
    test, start = (
        hbf.make_channels(network.system, 512, seed=9),
        {key: value.clone() for key, value in network.named_parameters()},
    )
    before = hbf.score(network, test)
    Trainer(network, Training(learning_rate=1e-2, schedule="constant"), 50).train_epoch(batches(network, 50))
    gain = hbf.score(network, test) - before
    assert gain.mean > gain.ci95
    moved = {key.partition(".")[0] for key, value in network.named_parameters() if not torch.equal(value, start[key])}
    assert moved == network.parts()


def test_a_pfn_trained_for_one_user_serves_three_and_stays_frozen():
    single, network = build(users=1), build(users=3)
    assert network.transfer(single.state_dict()) == {"pilots", "feedback"}
    Trainer(network, Training(), 2, frozen=["pilots", "feedback"]).train_epoch(batches(network, 2))
    torch.testing.assert_close(network.feedback.state_dict(), single.feedback.state_dict(), atol=0, rtol=0)


def test_the_staircase_is_the_sum_of_its_steps():
    phase, step = torch.linspace(0.5, 5.5, 200), math.pi / 2
    expected = step * sum((1 + (5 * (phase / step - i + 0.5)).tanh()) / 2 for i in range(1, 5))
    torch.testing.assert_close(tanh_staircase(phase, 2, 5), expected, atol=2e-3, rtol=0)


@pytest.fixture(scope="module")
def structured():
    torch.manual_seed(0)
    network = Structured().build(hbf.System(feedback_bits=32))
    network.start_from(hbf.make_channels(network.system, 1024, seed=1))
    return network.eval()


@pytest.mark.slow
def test_the_structured_network_starts_near_perfect_csi(structured):
    channels = hbf.make_channels(structured.system, 512)
    assert (hbf.score(structured, channels) - hbf.score(hbf.make_baseline(structured.system), channels)).mean > -0.7


@pytest.mark.slow
def test_caution_and_background_pay_on_eight_paths():
    system, scores = hbf.System(feedback_bits=32), []
    for settings in (Structured(taps=4, paths=3), Structured(taps=4, paths=3, background=2, caution=0.2)):
        network = settings.build(system)
        network.start_from(hbf.make_channels(system, 512, seed=1, paths=8))
        scores.append(hbf.score(network, hbf.make_channels(system, 512, paths=8)))
    gain = scores[1] - scores[0]
    assert gain.mean > gain.ci95


@pytest.mark.slow
def test_it_ignores_a_common_delay_and_phase(structured):
    received = hbf.Link(structured, hbf.make_channels(structured.system, 100), stream(0)).sound(structured.pilots())
    received, noise = received.detach().flatten(0, 1), torch.full((200,), 0.1)
    turn = torch.exp(1j * (1.1 - 2 * math.pi * 5.25 * torch.arange(32) / 32))[:, None]
    same = (structured.encode(received, noise) == structured.encode(received * turn, noise)).all(-1)
    assert same.float().mean() > 0.98  # rounding can cross the edge of a cell


@pytest.mark.slow
def test_one_structured_model_serves_any_k_and_b(structured, tmp_path):
    hbf.save_model(structured, tmp_path / "model.pt")
    rates = {}
    for users, bits in ((1, 32), (2, 10), (2, 32), (4, 32)):
        network = hbf.load_model(tmp_path / "model.pt", users=users, feedback_bits=bits)
        rates[users, bits] = hbf.score(network, hbf.make_channels(network.system, 256)).mean
    assert rates[1, 32] < rates[2, 10] < rates[2, 32] < rates[4, 32]


def test_ordered_bits_are_never_taken_back():
    widths = torch.tensor([allocation(bits, hbf.System(), Structured(paths=3)) for bits in range(1, 70)])
    assert widths.sum(1).tolist() == list(range(1, 70))
    assert widths.diff(dim=0).min() == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [Paper(width=0.06, align=True), Structured(taps=2), Equivariant(width=0.25)],  # the next test has the plain paper
    ids=["aligned", "structured", "equivariant"],
)
def test_the_exported_sides_hold_their_own_weights_and_make_the_same_precoder(settings, tmp_path, monkeypatch):
    shortcuts.refit_paths_once(monkeypatch)  # the export traces each iteration anew
    for loop in ("NULLING_STEPS", "DIGITAL_ROUNDS"):
        monkeypatch.setattr(f"hbf.networks.structured.beamformer.{loop}", 1)
    network = settings.build(hbf.System(**SMALL)).eval()
    programs = hbf.export_sides(network)
    if isinstance(settings, Paper):
        assert [{name.split(".")[1] for name in side.state_dict} for side in programs] == [{"feedback"}, {"precoder"}]
        assert network.parts() == {"pilots", "feedback", "precoder"}
    torch.export.save(programs[1], tmp_path / "station.pt2")
    user, station = programs[0].module(), torch.export.load(tmp_path / "station.pt2").module()
    channels = hbf.make_channels(network.system, 5)
    link = hbf.Link(network, channels, stream(0))
    bits = user(link.sound(network.pilots().detach()).flatten(0, 1), link.noise.repeat_interleave(2))
    expected = network(hbf.Link(network, channels, stream(0)))
    torch.testing.assert_close(station(bits.view(5, 2, -1), link.noise), tuple(expected), atol=1e-4, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [Paper(width=0.06), Equivariant(width=0.25)], ids=["paper", "equivariant"])
def test_a_tdd_network_exports_its_station_alone(settings):
    network = settings.build(hbf.System(**SMALL, duplex="tdd")).eval()
    user, station = hbf.export_sides(network)
    channels = hbf.make_channels(network.system, 5)
    link = hbf.Link(network, channels, stream(0))
    made = station.module()(link.sound(network.pilots().detach()), link.noise)
    assert user is None
    torch.testing.assert_close(made, tuple(network(hbf.Link(network, channels, stream(0)))), atol=1e-4, rtol=0)


def test_a_model_file_round_trips_and_damage_is_named(tmp_path):
    network, path = build(snr_db={"values": [0, 10]}), tmp_path / "model.pt"
    hbf.save_model(network, path)
    channels = hbf.make_channels(network.system, 8)
    assert torch.equal(hbf.score(hbf.load_model(path), channels).rates, hbf.score(network, channels).rates)
    with pytest.raises(hbf.InputError, match="precoder do not fit"):
        hbf.load_model(path, users=3)
    stored = torch.load(path, weights_only=True)
    content = bytearray(path.read_bytes())
    content[content.index(stored["weights"]["pilots.phase"].numpy().tobytes())] ^= 1
    path.write_bytes(content)
    with pytest.raises(hbf.InputError, match="checksum"):
        hbf.load_model(path)
    for change, message in (({"format": 3}, "Upgrade"), ({"network": {"name": "other.py:Net"}}, "trust")):
        torch.save(stored | change, path)
        with pytest.raises(hbf.InputError, match=message):
            hbf.load_model(path)


@pytest.mark.slow
def test_the_science_imports_no_orchestration():
    code = """import hbf, pkgutil, sys
for module in pkgutil.walk_packages(hbf.__path__, "hbf."): __import__(module.name)
[getattr(hbf, name) for name in hbf.__all__]
print({"ray", "optuna", "mlflow", "pipeline"} & sys.modules.keys())"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
