"""What must hold on any device, simulated or real."""

import contextlib
import io
import math

import pytest
import torch
from torch.overrides import TorchFunctionMode

import hbf
from hbf.networks.model_file import read_tensors
from hbf.seeds import stream
from hbf.settings.training import Training
from hbf.training.trainer import Trainer
from tests import shortcuts
from tests.device.cases import BATCH, TINY, baseline_cases, batches, build, channels, has_ties, label, network_cases

TIED_SAMPLES = 256


class SameDraws(TorchFunctionMode):
    """Makes random numbers depend on their shape alone, so that a device trains on the noise that the CPU does."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if function in (torch.randn, torch.rand):
            result.copy_(function(result.shape, generator=stream(*result.shape)))
        elif function in (torch.Tensor.uniform_, torch.Tensor.exponential_):
            result.copy_(function(torch.empty(result.shape), *args[1:], generator=stream(*result.shape)))
        return result


def assert_same_rates(ours, theirs, tolerance, ties):
    """Where rounding decides `ties`, a sample gets another precoder, which must be as good on average."""
    if ties:
        gaps = ours - theirs
        assert gaps.mean().abs() <= tolerance + 4 * gaps.std() / len(gaps) ** 0.5
    else:
        torch.testing.assert_close(ours, theirs, atol=tolerance, rtol=tolerance)


def first_step(network, batch, precision):
    """Return the loss and the gradient."""
    with SameDraws():
        loss = Trainer(network, Training(precision=precision, learning_rate=1e-9), 1).train_epoch([batch])
    gradients = [weight.grad.cpu().flatten() for weight in network.parameters() if weight.grad is not None]
    return loss, torch.cat(gradients)


class DeviceChecks:
    """A subclass gives the fixture `device`, and what differs between devices."""

    running = staticmethod(contextlib.nullcontext)
    rounding = 0.0
    """The relative difference between two runs of the same steps."""

    @pytest.fixture(autouse=True)
    def _few_iterations(self, monkeypatch):
        shortcuts.shorten_loops(monkeypatch)
        shortcuts.narrow_best(monkeypatch)

    def check_network(self, device, make, impairments, ties=False):
        """`make` returns the same network each time. The channels stay on the CPU, as a user's would."""
        on_cpu = make()
        (batch,) = batches(on_cpu, 1, **impairments)
        scored = channels(on_cpu, TIED_SAMPLES, **impairments) if ties else batch
        expected = hbf.score(on_cpu, scored)
        loss, gradient = first_step(on_cpu, batch, "fp32")
        with self.running():
            network = make().to(device)
            score = hbf.score(network, scored)
            assert_same_rates(score.rates, expected.rates, 2e-3, ties)
            assert score.leak == expected.leak
            device_loss, device_gradient = first_step(network, batch, "fp32")
        assert device_loss == pytest.approx(loss, rel=1e-3)
        assert (device_gradient - gradient).norm() < 0.01 * gradient.norm()

    def check_resume(self, device, make, impairments):
        """In bf16, with both optimizers, from the end of the ramp."""
        recipe = Training(recipe="fast", epochs=3, precision="bf16")
        start, *rest = batches(make(), 2, **impairments)
        with self.running():
            first, second = (Trainer(make().to(device), recipe, 1) for _ in range(2))
            first.network.start_from(start.to(device))
            first.train_epoch([start])
            torch.save(first.state_dict(), saved := io.BytesIO())
            loss = first.train_epoch(rest)
            second.load_state_dict(read_tensors(saved.getvalue(), "checkpoint"))
            assert second.train_epoch(rest) == pytest.approx(loss, rel=self.rounding, abs=0)
            ours, theirs = (
                torch.cat([weight.detach().cpu().flatten() for weight in trainer.network.parameters()])
                for trainer in (first, second)
            )
        assert (ours - theirs).norm() <= self.rounding * ours.norm()

    @pytest.mark.parametrize("case", list(network_cases()), ids=label)
    def test_a_network_scores_and_learns_as_on_the_cpu(self, device, case):
        settings, system, impairments = case
        self.check_network(device, lambda: build(settings, **system), impairments, has_ties(case))

    @pytest.mark.parametrize("case", list(network_cases()), ids=label)
    def test_a_network_resumes_in_bf16(self, device, case):
        settings, system, impairments = case
        self.check_resume(device, lambda: build(settings, **system), impairments)

    @pytest.mark.parametrize("case", list(baseline_cases()), ids=label)
    def test_a_baseline_calibrates_and_scores_as_on_the_cpu(self, device, case):
        settings, system, impairments = case
        ties = has_ties(case) or bool(self.rounding)  # which can tip a choice, or a sample's nearest codeword

        def calibrated_rates(where):
            baseline = hbf.make_baseline(hbf.System(**(TINY | system)), **settings).to(where)
            choices = baseline.calibrate(channels(baseline, 2 * BATCH, seed=1, **impairments))
            return choices, hbf.score(
                baseline, channels(baseline, TIED_SAMPLES if ties else BATCH, **impairments)
            ).rates

        choices, rates = calibrated_rates("cpu")
        with self.running():
            device_choices, device_rates = calibrated_rates(device)
        assert self.rounding or device_choices == choices
        assert_same_rates(device_rates, rates, 0.03 * rates.mean() if self.rounding else 1e-3, ties)

    def test_channels_follow_the_method_to_its_device(self, device):
        network = build({"name": "equivariant"})
        dense = channels(network, 4).dense()
        rates = hbf.score(network, dense).rates
        with self.running():
            assert torch.equal(hbf.score(network, hbf.DenseChannels(dense.to(device))).rates, rates)
            precoder, score = hbf.precode(network.to(device), dense.numpy().astype(complex))
        assert precoder.digital.device == device
        torch.testing.assert_close(score.rates, rates, atol=2e-3, rtol=2e-3)

    @pytest.mark.parametrize("name", ["paper", "equivariant"])
    def test_divergence_is_found_within_a_period(self, device, name, monkeypatch):
        monkeypatch.setattr("hbf.training.step.CHECK_PERIOD", 3)
        network = build({"name": name})
        network.pilots.phase.data.fill_(math.nan)
        remaining = iter(batches(network, 5))
        with self.running():
            trainer = Trainer(network.to(device), Training(), 5)
            with pytest.raises(hbf.DivergedError, match="nan in epoch 1"):
                trainer.train_epoch(remaining)
            assert len(list(remaining)) == 2
            with pytest.raises(hbf.DivergedError, match="nan in epoch 1"):
                trainer.train_epoch(batches(network, 1))
