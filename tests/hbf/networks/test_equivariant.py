import math

import pytest
import torch

import hbf
from hbf.maths import delay_ramp, phasor
from hbf.networks.complexity import layer_flops
from hbf.networks.equivariant.encoder import tap_features
from hbf.networks.equivariant.guides import true_taps
from hbf.networks.equivariant.report import VALUES, BitLayout, Report
from hbf.networks.equivariant.serving import least_leaking
from hbf.seeds import stream
from hbf.settings.network import Equivariant, Paper
from hbf.settings.training import Training
from hbf.training.trainer import Trainer

pytestmark = pytest.mark.xdist_group("equivariant")  # to train its network once

SYSTEM = hbf.System(array=(4, 4), subcarriers=16, pilots=4, feedback_bits=20)


@pytest.fixture(scope="module")
def network():
    torch.manual_seed(0)
    network = Equivariant(width=0.5).build(SYSTEM)
    Trainer(network, Training(recipe="fast", epochs=1), 200).train_epoch(hbf.make_channels(SYSTEM, 12_800).split(64))
    return network.eval()


@pytest.mark.slow
def test_it_learns_from_nothing_most_of_the_rate_of_perfect_csi_for_both_users(network):
    channels = hbf.make_channels(SYSTEM, 1024, seed=1)
    perfect, score = hbf.score(hbf.make_baseline(SYSTEM), channels), hbf.score(network, channels)
    assert hbf.score(Equivariant().build(SYSTEM), channels).mean < 0.35 * perfect.mean
    assert score.mean > 0.7 * perfect.mean  # after 200 small steps
    assert score.user_rates.mean(0).min() > 0.45 * score.mean


@pytest.mark.slow
def test_one_model_serves_any_k_and_more_bits_serve_better(network, tmp_path):
    hbf.save_model(network, tmp_path / "model.pt")

    def rate(**system):
        loaded = hbf.load_model(tmp_path / "model.pt", **system)
        return hbf.score(loaded, hbf.make_channels(loaded.system, 512, seed=1)).mean

    assert rate(users=1) < rate() < rate(users=3)
    assert rate(feedback_bits=4) < rate(feedback_bits=12) < rate()
    assert rate(phase_bits=1) < rate(phase_bits=3) < rate()


def test_it_ignores_a_common_delay_and_phase(network):
    received = hbf.Link(network, hbf.make_channels(SYSTEM, 100), stream(0)).sound(network.pilots())
    received, noise = received.flatten(0, 1), torch.full((200,), 0.1)
    turn = (1j * delay_ramp(torch.tensor(5.5), 16))[:, None]
    same = (network.encode(received, noise) == network.encode(received * turn, noise)).all(-1)
    assert same.float().mean() > 0.98  # rounding can cross the edge of a cell


def test_swapping_two_users_swaps_their_beams_unless_they_collide(network):
    bits, noise = torch.randn(200, 2, 20).sign(), torch.full((200,), 0.1)
    analog, swapped = network.precode(bits, noise).analog, network.precode(bits.flip(1), noise).analog
    alike = (analog.conj() * swapped.flip(-1)).mean(1).abs()
    assert alike.quantile(0.2) > 0.999


def test_a_taps_features_are_its_normalised_outer_product_and_levels():
    taps = torch.randn(2, 3, dtype=torch.complex64)
    features = tap_features(taps, torch.tensor([0.1]))
    energy = taps.norm(dim=-1).square()
    outer = 3 * taps[:, :, None] * taps[:, None].conj() / energy[:, None, None]
    torch.testing.assert_close(features[:, :9], (outer.real + outer.imag).flatten(1))
    torch.testing.assert_close((3 * features[1, 9:]).exp(), torch.tensor([energy[1], energy[1] / energy[0], 0.1]))


@pytest.mark.parametrize(("bits", "taps", "cell_bits"), [(1, 1, 1), (8, 1, 6), (16, 2, 6), (33, 3, 5), (200, 2, 6)])
def test_the_bits_carry_the_cell_and_each_value_within_half_a_step(bits, taps, cell_bits):
    layout = BitLayout(bits, taps, cell_bits)
    values = (2 * torch.randn(500, taps, VALUES)).clamp(-1, 1)
    report = Report(torch.randint(2**cell_bits, (500, taps)), values)
    sent = layout.pack(report)
    assert sent.shape == (500, bits)
    assert set(sent.unique().tolist()) == {-1, 1}
    assert torch.equal(layout.unpack(sent).cell, report.cell)
    assert ((layout.unpack(sent).values - values).abs() <= 1 / layout.levels + 1e-6).all()
    assert layout.levels.log2().sum() == min(bits - taps * cell_bits, 12 * VALUES * taps)


def test_the_true_taps_of_paths_are_those_of_the_dense_channel():
    channels, filters = hbf.make_channels(SYSTEM, 3), torch.randn(3, 2, 2, 16, dtype=torch.complex64)
    expected = torch.einsum("sktn,sknm->sktm", filters, channels.dense()) / math.sqrt(16 * 2 * 0.5)
    for form in (channels, hbf.DenseChannels(channels.dense())):
        torch.testing.assert_close(true_taps(form, filters, torch.full((3,), 0.5)), expected)


def test_the_digital_stage_has_the_best_ratio_of_signal_to_leakage():
    analog, leaks = phasor(7 * torch.rand(1, 8, 3)), 3 * torch.randn(1, 3, 4, 3, dtype=torch.complex64)
    digital = least_leaking(analog.mH @ analog, leaks, (analog.mH @ analog).mT)[0]
    gram = (analog.mH @ analog)[0]
    for user, (column, leak) in enumerate(zip(digital.T, leaks[0], strict=True)):
        cost = leak.mH @ leak + gram
        best = torch.linalg.eigvals(torch.linalg.solve(cost, gram[:, user, None] * gram[user])).real.max().item()
        ratio = (gram[user] @ column).abs().square() / (column.conj() @ cost @ column).real
        assert ratio.item() == pytest.approx(best, rel=1e-4)
        assert (analog[0] @ column).norm().item() == pytest.approx(1, rel=1e-5)


def test_its_flops_are_those_of_all_its_layers():
    tap = 19 * 128 + 2 * 128**2 + 128 * (16 + 3) + 5 * 32 + 2 * 32**2 + 32 * 9 + 3 * 16
    pair = 15 * 32 + 32 * 5
    assert layer_flops(Equivariant().build(SYSTEM)) == 2 * (4 * tap + 8 * pair)


@pytest.mark.parametrize("duplex", ["fdd", "tdd"])
@pytest.mark.parametrize(
    "settings", [Equivariant(width=0.1), Paper(width=0.06, align=True)], ids=["equivariant", "aligned"]
)
def test_silent_and_identical_users_have_finite_gradients(settings, duplex):
    system = SYSTEM.model_copy(update={"duplex": duplex, "snr_db": 60.0})
    network, h = settings.build(system), hbf.make_channels(system, 4).dense()
    h[0] = 0
    h[1, 1] = h[1, 0]
    h[2, 0] = 0
    assert math.isfinite(Trainer(network, Training(recipe="fast"), 1).train_epoch([hbf.DenseChannels(h)] * 3))
    assert all(value.isfinite().all() for value in network.parameters())


@pytest.mark.slow
def test_the_loss_on_dense_channels_is_one_graph():
    """Tracing fails on a branch that reads a tensor. tests/device/test_compile.py has whole runs, on paths."""
    network, channels = Equivariant(width=0.1).build(SYSTEM), hbf.make_channels(SYSTEM, 4)
    link = hbf.Link(network, channels, stream(0))
    received = link.sound(network.pilots()).detach()
    link.sound = lambda pilots: received
    channels = hbf.DenseChannels(channels.dense())
    assert torch.compile(network.loss, backend="eager", fullgraph=True)(link, channels).isfinite()


def test_it_is_built_without_memory_and_knows_its_idle_keys():
    with torch.device("meta"):
        assert Equivariant().build(SYSTEM).parts() == {"pilots", "feedback", "precoder"}
    assert Equivariant().unused_keys(SYSTEM) == {}
    assert Equivariant().unused_keys(hbf.System(feedback_bits=8)).keys() == {"taps"}
    assert Equivariant().unused_keys(hbf.System(feedback_bits=1, duplex="tdd")) == {}
