"""The tests on the simulated device. test_simulated.py runs this file, in a process of its own."""

import gc

import pytest
import torch

import hbf
from hbf.link.scoring import leak_of
from hbf.networks.equivariant.subspaces.estimator import Form
from hbf.networks.layers import weighted_layers
from hbf.networks.paper import PaperNetwork
from hbf.settings.network import Paper
from hbf.settings.training import Training
from hbf.training.hardware import start_device
from hbf.training.trainer import Trainer
from tests import shortcuts
from tests.device import simulation
from tests.device.cases import FOUR_USERS, TINY, batches, build, channels, label, network_cases, static_cases
from tests.device.checks import DeviceChecks

DEVICE = simulation.register()
torch.set_num_threads(1)
shortcuts.skip_seeding_absent_gpus()
gc.freeze()  # or each full collection walks through all that was imported


@pytest.fixture
def device():
    return DEVICE


class TestSimulated(DeviceChecks):
    running = staticmethod(simulation.running)


def check_counts(network, recipe, impairments, waits=1, uploads=1):
    """Hold an epoch of 3 steps to its counts. The first is on the ramp, and sets up the optimizers.

    `waits` counts the copies that the host waits for in the epoch, and `uploads` those to the device in a step.
    """
    epoch = batches(network, 3, **impairments)
    starts = []

    def marked():
        for batch in epoch:
            starts.append(len(log.kernels))
            yield batch
        starts.append(len(log.kernels))

    with simulation.running():
        trainer = Trainer(network.to(DEVICE), Training(recipe=recipe, epochs=1, interference_ramp=0.25), 3)
    with simulation.running() as log:
        trainer.train_epoch(marked())
    assert log.waits == ["_to_copy"] * waits, "the host may wait only for the losses, at the end"
    assert len(log.uploads) == uploads * len(epoch), "a step may make only one copy to the device"
    assert log.loops == [], "no operation may loop over the batch"
    assert log.host_draws == ["randint"], "the host may draw only the epoch's seed"
    assert log.kernels[starts[1] : starts[2]] == log.kernels[starts[2] : starts[3]], "shapes must be static"


@pytest.mark.parametrize("recipe", ["paper", "fast"])
@pytest.mark.parametrize("case", list(static_cases()), ids=label)
def test_a_step_keeps_its_counts(case, recipe):
    settings, system, impairments = case
    check_counts(build(settings, **system), recipe, impairments)


@pytest.mark.parametrize(("shared", "waits", "uploads"), [(False, 1, 1), (True, 5, 3)])
def test_subspaces_waits_for_its_loss_and_for_the_two_factorings_of_a_shared_cell(shared, waits, uploads):
    network = build({"name": "equivariant", "subspaces": True, "cell_bits": 2}, **FOUR_USERS)
    network.code.estimator.set_form(Form(shared, cell_bits=2))
    check_counts(network, "fast", {}, 3 * waits, uploads)


def test_without_the_preference_for_cusolver_a_step_with_four_users_waits(monkeypatch):
    monkeypatch.setattr(torch.backends.cuda, "preferred_linalg_library", lambda: torch._C._LinalgBackend.Default)
    with pytest.raises(AssertionError, match="may wait only"):
        check_counts(build({"name": "equivariant"}, **FOUR_USERS), "fast", {})


def test_rounding_depends_on_the_size_of_the_batch_and_on_no_other_row():
    rows = torch.randn(64, 8, generator=torch.Generator().manual_seed(0))
    with simulation.running():
        whole, other, part = (x.to(DEVICE).sum(1).cpu()[:32] for x in (rows, rows[:32].repeat(2, 1), rows[:32]))
    assert torch.equal(whole, other)
    assert not torch.equal(whole, part)
    torch.testing.assert_close(whole, part, rtol=2e-7, atol=0)


@pytest.mark.parametrize("case", [case for case in network_cases() if "duplex" in case[1]], ids=label)
def test_rounding_raises_no_alarm_with_2_bit_phases(case):
    """`structured` fits only the users that have another path, so its rounding depends on the other samples."""
    settings, system, _ = case
    network = build(settings, **system | {"phase_bits": 2})
    with simulation.running():
        assert leak_of(network.to(DEVICE), channels(network, 32)) is None


def test_a_step_of_equivariant_has_at_most_750_operations():
    """A GPU would wait for their launches. Views launch nothing."""

    def is_view(name):
        operation = getattr(torch.ops.aten, name)
        return name == "_unsafe_view" or any(getattr(operation, form).is_view for form in operation.overloads())

    network = hbf.make_network(hbf.System(feedback_bits=32), name="equivariant")
    with simulation.running():
        trainer = Trainer(network.to(DEVICE), Training(recipe="fast", precision="fp32", interference_ramp=0), 1)
        trainer.train_epoch(batches(network, 1))
    with simulation.running() as log:
        trainer.train_epoch(batches(network, 1))
    operations = sum(not is_view(name) for name, _ in log.kernels)
    print(f"{operations} operations")
    assert 0 < operations <= 750


def test_fine_tuning_for_coarse_phases_gives_the_pilots_and_the_search_of_the_cpu():
    def tuned(device):
        network = build({"name": "equivariant"}, phase_bits=2).to(device)
        network.transfer(network.state_dict())
        Trainer(network, Training(recipe="fast", learning_rate=1e-9), 1).train_epoch(batches(network, 1))
        return network.pilots().detach().cpu(), hbf.score(network, batches(network, 1)).rates

    expected = tuned("cpu")
    with simulation.running():
        torch.testing.assert_close(tuned(DEVICE), expected, atol=2e-3, rtol=2e-3)


@pytest.mark.parametrize(("name", "kind"), [("paper", "cpu"), ("structured", simulation.NAME)])
def test_starting_channels_go_to_the_device_only_for_a_network_that_reads_them(name, kind):
    with simulation.running():
        assert start_device(build({"name": name}).to(DEVICE)).type == kind


def test_autocast_is_in_effect():
    network = build({"name": "paper"})
    dtypes = set()
    for layer, _ in weighted_layers(network):
        layer.register_forward_hook(lambda layer, inputs, output: dtypes.add(output.dtype))
    with simulation.running():
        Trainer(network.to(DEVICE), Training(precision="bf16"), 1).train_epoch(batches(network, 1))
    assert torch.bfloat16 in dtypes


def planted(bug):
    """Return the smallest network that counts as static, whose received pilots pass through `bug`."""

    class Planted(PaperNetwork):
        def forward(self, link):
            received = bug(link.sound(self.pilots()))
            analog = hbf.phase_shifters(received[..., 0].real.mT, None)  # there are as many subcarriers as antennas
            return hbf.Precoder(analog, torch.eye(2, device=analog.device).expand(len(analog), 4, 2, 2) / (3 + 0j))

    torch.manual_seed(0)
    return Planted(hbf.System(**TINY), Paper(width=0.03))


def test_the_network_for_planting_passes_without_a_bug():
    TestSimulated().check_network(DEVICE, lambda: planted(lambda y: y), {})
    TestSimulated().check_resume(DEVICE, lambda: planted(lambda y: y), {})
    check_counts(planted(lambda y: y), "paper", {})


CRASHES = {
    "a constant on the CPU": (lambda y: y * torch.ones(y.shape[-1]), "same device"),
    "a result written to the CPU": (lambda y: y + torch.zeros(()).add_(y.abs().mean()), "same device"),
    "a CPU tensor indexed from the device": (lambda y: y * torch.ones(3)[y.abs().argmax(-1, True)], "same device"),
    "a CPU generator": (lambda y: y + 0 * torch.rand(1, device=y.device, generator=torch.Generator()), "generator"),
    "NumPy": (lambda y: y * float(y.detach().abs().numpy().max()), "numpy"),
}
SLOWDOWNS = {
    "item": (lambda y: y / y.abs().max().item(), "may wait only"),
    "a branch on a value": (lambda y: y if y.isfinite().all() else 0 * y, "may wait only"),
    "a boolean mask": (lambda y: y / y[y.real > 0].abs().mean(), "may wait only"),
    "a checked inverse": (lambda y: y @ torch.linalg.inv(torch.eye(3, device=y.device) + 0j), "may wait only"),
    "a batched QR": (lambda y: y + 0 * torch.linalg.qr(y.detach()).R.abs().mean(), "may loop"),
    "a literal": (lambda y: y * torch.tensor([1.0], device=y.device), "may wait only"),
    "a second copy": (lambda y: y * torch.ones(1).to(y.device, non_blocking=True), "only one copy"),
    "noise from the host": (lambda y: y + torch.randn(()), "may draw only"),
    "a changing shape": (lambda y, sizes=iter(range(1, 9)): y * y.new_ones(next(sizes)).mean(), "static"),  # noqa: B008
}


@pytest.mark.parametrize("name", CRASHES)
def test_a_planted_bug_that_the_cpu_forgives_crashes(name):
    bug, message = CRASHES[name]
    assert hbf.score(planted(bug), batches(planted(bug), 1)).mean > 0
    with pytest.raises((RuntimeError, TypeError), match=message):
        TestSimulated().check_network(DEVICE, lambda: planted(bug), {})


@pytest.mark.parametrize("name", SLOWDOWNS)
def test_a_planted_slowdown_breaks_the_counts(name):
    bug, message = SLOWDOWNS[name]
    with pytest.raises(AssertionError, match=message):
        check_counts(planted(bug), "paper", {})


def test_a_planted_result_of_the_device_alone_is_found():
    with pytest.raises(AssertionError, match="not close"):
        TestSimulated().check_network(DEVICE, lambda: planted(lambda y: y if y.device.type == "cpu" else 2 * y), {})


def test_device_noise_that_a_checkpoint_cannot_restore_is_found(monkeypatch):
    monkeypatch.setattr(Trainer, "_noise_of_epoch", lambda _: None)
    with pytest.raises(AssertionError):
        TestSimulated().check_resume(DEVICE, lambda: planted(lambda y: y), {})
