import io
import math
import threading

import pytest
import torch
from pydantic import ValidationError
from torch import nn

import hbf
from hbf.networks.layers import weighted_layers
from hbf.networks.model_file import read_tensors
from hbf.settings.network import NETWORKS
from hbf.settings.training import FAST, Training
from hbf.training.adam import AdamW
from hbf.training.muon import ITERATIONS, QUINTIC, Muon, batches_by_shape, orthogonalise_all
from hbf.training.prefetch import prefetched, ready_batches
from hbf.training.schedules import interference_weight, learning_rate
from hbf.training.trainer import Trainer

SMALL = {"array": (4, 2), "subcarriers": 8, "pilots": 4, "feedback_bits": 12}
PLUGIN = "examples/shared_mlp.py:SharedMlp"


def build(name="paper", align=False, **system):
    torch.manual_seed(0)
    settings = {"name": name, "width": 0.06} | ({"align": True} if align else {})
    return NETWORKS.parse(settings).build(hbf.System(**(SMALL | system)))


def batches(network, steps, seed=0):
    return hbf.make_channels(network.system, 64 * steps, seed).split(64)


def trained(network, steps=1, frozen=(), **settings):
    """Return the change of each parameter."""
    start = {name: value.detach().clone() for name, value in network.named_parameters()}
    Trainer(network, Training(epochs=1, **settings), steps, frozen=frozen).train_epoch(batches(network, steps))
    return {name: value.detach() - start[name] for name, value in network.named_parameters()}


def test_a_recipe_only_supplies_defaults():
    fast = Training(recipe="fast", batch_size=1024, clip=None)
    assert (fast.optimizer, fast.batch_size, fast.clip) == ("muon", 1024, None)
    assert fast.model_fields_set == {"recipe", "batch_size", "clip"}
    assert Training.model_validate(fast.model_dump(mode="json")) == fast
    assert Training.model_validate(fast.model_dump(exclude_unset=True) | {"recipe": "paper"}) == Training()
    assert Training(**FAST).model_dump(exclude={"recipe"}) == Training(recipe="fast").model_dump(exclude={"recipe"})


@pytest.mark.parametrize("given", [{"recipe": "quick"}, {"warmup": 2}, {"clip": 0}, {"clip": True}, {"wramup": 0.1}])
def test_a_bad_key_is_named(given):
    with pytest.raises(ValidationError) as caught:
        Training(**({"recipe": "fast"} | given))
    assert caught.value.errors()[0]["loc"] == tuple(given)


def test_keys_without_effect_are_known():
    assert "muon_rate_factor" in Training().unused_keys(hbf.System())
    assert Training(recipe="fast").unused_keys(hbf.System()).keys() == {"decay", "decay_at", "patience"}
    assert "interference_ramp" in Training(recipe="fast").unused_keys(hbf.System(users=1))


def test_the_default_schedule_is_the_papers():
    learning_rates = [learning_rate(Training(), epoch, 200) for epoch in (0, 99, 100, 149, 150, 199)]
    assert learning_rates == pytest.approx([1e-3, 1e-3, 3e-4, 3e-4, 9e-5, 9e-5])


def test_the_warmup_and_the_ramp_are_fractions_of_the_run():
    settings = Training(learning_rate=1, schedule="linear", warmup=0.1, interference_ramp=0.4)
    assert [learning_rate(settings, step, 100) for step in (0, 4, 9, 50)] == pytest.approx([0.1, 0.48, 0.91, 0.5])
    assert [interference_weight(settings, step, 100) for step in (0, 20, 40, 99)] == [0, 0.125, 1, 1]
    assert Training(epochs=25, interference_ramp=0.28).ramp_epochs == 7


@pytest.mark.parametrize("shape", [(6, 20), (20, 6), (1, 5)])
def test_orthogonalising_keeps_the_singular_vectors_and_evens_the_values(shape):
    left, _, right = torch.linalg.svd(torch.randn(shape), full_matrices=False)
    values = 1e-6 * torch.logspace(0, -1.5, min(shape))
    inner = left.T @ orthogonalise_all([left * values @ right])[0] @ right.T
    torch.testing.assert_close(inner, inner.diagonal().diag(), atol=1e-3, rtol=0)
    assert 0.6 < inner.diagonal().min() <= inner.diagonal().max() < 1.25
    assert not orthogonalise_all([torch.zeros(shape)])[0].any()


def test_matrices_of_any_shapes_get_the_quintic_of_their_own_singular_values():
    shapes = [(3, 40), (40, 5), (32, 32), (9, 32), (1, 1), (257, 300), (300, 257), (64, 128)]
    matrices = [10.0 ** (3 - index) * torch.randn(shape) for index, shape in enumerate(shapes)]
    a, b, c = QUINTIC
    for matrix, result in zip(matrices, orthogonalise_all(matrices), strict=True):
        left, values, right = torch.linalg.svd(matrix.double(), full_matrices=False)
        values = values / values.pow(4).sum() ** 0.25
        for _ in range(ITERATIONS):
            values = a * values + b * values**3 + c * values**5
        torch.testing.assert_close(result.double(), left * values @ right, atol=2e-5, rtol=0)


def test_small_matrices_share_a_batch_and_large_ones_only_with_their_like():
    shapes = ((3, 16), (256, 512), (8, 32), (256, 512), (128, 256))
    assert batches_by_shape(shapes, padding=10_000) == [[1, 3], [4], [2, 0]]


def test_adamw_takes_torchs_steps_and_goes_on_from_its_state():
    ours, theirs = (nn.Parameter(torch.ones(3, 2)) for _ in range(2))
    options = {"lr": 0.1, "weight_decay": 0.2}
    optimizer, reference = AdamW([{"params": [ours], **options}]), torch.optim.AdamW([theirs], **options)
    for step in range(4):
        if step == 2:
            optimizer = AdamW([{"params": [ours], **options}])
            optimizer.load_state_dict(reference.state_dict())
        ours.grad = theirs.grad = torch.randn(3, 2)
        optimizer.step()
        reference.step()
        torch.testing.assert_close(ours, theirs)


@pytest.mark.parametrize(
    ("network", "precision", "has_bf16", "expected"),
    [
        ({"name": "paper"}, "auto", True, True),
        ({"name": "paper"}, "auto", False, False),
        ({"name": "paper", "width": 0.25}, "auto", True, True),
        ({"name": "paper", "width": 0.25, "c1": 32, "c2": 32, "align": True}, "auto", True, False),
        ({"name": "equivariant"}, "auto", True, False),
        ({"name": "equivariant"}, "bf16", False, True),
    ],
)
def test_auto_takes_bf16_only_for_a_large_network(network, precision, has_bf16, expected, monkeypatch):
    monkeypatch.setattr("hbf.training.trainer.native_bf16", lambda _: has_bf16)
    assert Trainer(hbf.make_network(hbf.System(), **network), Training(precision=precision), 1).bf16 == expected


def test_the_next_item_is_made_while_this_one_is_held_and_its_error_comes_in_its_place():
    second_is_made = threading.Event()

    def items():
        yield 1
        second_is_made.set()
        yield 2
        raise hbf.InputError("no third")

    ahead = prefetched(items())
    assert next(ahead) == 1
    assert second_is_made.wait(60)
    assert next(ahead) == 2
    with pytest.raises(hbf.InputError, match="no third"):
        next(ahead)


@pytest.mark.parametrize("model", ["sparse", "cdl"])
def test_ready_batches_are_the_same_channels_in_the_same_order(model):
    channels = hbf.impair(hbf.make_channels(hbf.System(**SMALL), 48, model=model), array_phase_deg=10)
    ready = [batch.dense() for batch in ready_batches(channels.split(16), torch.device("cpu"))]
    torch.testing.assert_close(torch.cat(ready), channels.dense())


def test_muon_moves_a_convolution_alike_in_either_layout():
    gradient = torch.randn(4, 3, 5)
    outputs_first, outputs_last = nn.Parameter(torch.zeros(4, 3, 5)), nn.Parameter(torch.zeros(5, 3, 4))
    outputs_first.grad, outputs_last.grad = gradient, gradient.permute(2, 1, 0)
    Muon([{"params": [outputs_first]}, {"params": [outputs_last], "output_axis": 2}]).step()
    torch.testing.assert_close(outputs_first, outputs_last.permute(2, 1, 0))
    assert (outputs_first * gradient).sum() < 0


@pytest.mark.parametrize(("outputs", "inputs", "plain", "by_fan_in"), [(4, 16, 1, 0.5), (16, 4, 2, 2)])
def test_muon_scales_a_step_by_the_layers_shape_and_keeps_its_share_of_the_last(outputs, inputs, plain, by_fan_in):
    """Nesterov's second direction is (1 - m) (m^2 g1 + (1 + m) g2)."""
    first, second = torch.randn(2, outputs, inputs, generator=torch.Generator().manual_seed(0))
    for fan_in, scale in ((False, plain), (True, by_fan_in)):
        weight = nn.Parameter(torch.zeros(outputs, inputs))
        muon = Muon([{"params": [weight], "lr": 1.0}], 0.8, fan_in=fan_in)
        for weight.grad in (first, second):
            muon.step()
        steps = orthogonalise_all([first, 0.64 * first + 1.8 * second])
        torch.testing.assert_close(weight.detach(), -scale * sum(steps), atol=1e-4, rtol=0)


def test_the_pilots_and_batch_norm_take_their_own_learning_rates():
    """Adam's first step is its learning rate."""
    change = trained(build(), learning_rate=1e-3, pilot_rate_factor=10, norm_rate_factor=4)
    assert change["feedback.2.weight"].abs().max() == pytest.approx(4e-3, rel=1e-3)
    assert change["pilots.phase"].abs().max() == pytest.approx(1e-2, rel=1e-3)
    assert change["feedback.1.weight"].abs().max() == pytest.approx(1e-3, rel=1e-3)


@pytest.mark.parametrize("optimizer", ["adam", "muon"])
def test_only_the_weights_of_layers_decay(optimizer):
    start = build()
    layers = {id(layer.weight) for layer, _ in weighted_layers(start)}
    plain, decayed = (trained(build(), optimizer=optimizer, weight_decay=decay) for decay in (0, 50))
    for name, value in start.named_parameters():
        torch.testing.assert_close(decayed[name] - plain[name], value * (-0.05 if id(value) in layers else 0))


def test_the_gradient_is_clipped():
    network = build()
    trained(network, clip=0.01)
    assert torch.cat([value.grad.flatten() for value in network.parameters()]).norm() == pytest.approx(0.01, rel=1e-3)


@pytest.mark.parametrize("name", ["paper", "structured", "equivariant", PLUGIN])
def test_the_ramp_reaches_a_new_network_and_spares_a_trained_one(name):
    def first_loss(ramp, parts):
        network = build(name)
        network.transfer({key: value for key, value in network.state_dict().items() if key.startswith(parts)})
        return Trainer(network, Training(interference_ramp=ramp), 1).train_epoch(batches(network, 1))

    plain = first_loss(0, ())
    assert first_loss(0.3, ()) < plain
    assert first_loss(0.3, ("pilots", "feedback")) < plain
    assert first_loss(0.3, ("pilots", "feedback", "precoder")) == plain


@pytest.mark.slow
@pytest.mark.parametrize(("name", "duplex"), [("two-phase", "tdd"), ("tanh-quantizer", "tdd"), (PLUGIN, "fdd")])
def test_the_fast_recipe_trains_rivals_and_plugins(name, duplex):
    network = build(name, duplex=duplex)
    test = hbf.make_channels(network.system, 512, seed=9)
    before = hbf.score(network, test)
    trained(network, 40, recipe="fast")
    gain = hbf.score(network, test) - before
    assert gain.mean > gain.ci95


@pytest.mark.parametrize("frozen", [["pilots", "feedback"], ["feedback", "precoder"]])
def test_the_fast_recipe_leaves_frozen_parts_alone(frozen):
    network = build("equivariant")
    change = trained(network, 2, frozen, recipe="fast", weight_decay=1)
    assert {name.partition(".")[0] for name in change if change[name].any()} == network.parts() - set(frozen)


@pytest.mark.parametrize(
    ("name", "align", "bits"),
    [
        ("paper", False, 12),
        ("paper", True, 12),
        ("structured", False, 3),
        ("structured", False, 12),
        ("equivariant", False, 12),
    ],
)
def test_bf16_runs_the_layers_and_not_the_signal_maths(name, align, bits):
    """A real product of signals that autocast caught would show as a matrix product in bf16 outside any layer."""
    network = build(name, align, feedback_bits=bits)
    open_layers, of_layers, of_signals = [], set(), set()
    for layer, _ in weighted_layers(network):
        layer.register_forward_pre_hook(lambda layer, _: open_layers.append(layer))
        layer.register_forward_hook(lambda *_: open_layers.clear())

    class Watch(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            if function.__name__ in ("linear", "conv2d", "matmul", "__matmul__", "cos", "sin", "log2"):
                (of_layers if open_layers else of_signals).add(result.dtype)
            return result

    with Watch():
        low = Trainer(network, Training(precision="bf16"), 1).train_epoch(batches(network, 1))
    assert torch.bfloat16 in of_layers
    assert torch.float32 in of_signals
    assert torch.bfloat16 not in of_signals
    network = build(name, align, feedback_bits=bits)
    assert low == pytest.approx(
        Trainer(network, Training(precision="fp32"), 1).train_epoch(batches(network, 1)), rel=0.1
    )


def test_early_stopping_keeps_the_best_epoch():
    network = build()
    trainer, weights = Trainer(network, Training(epochs=10, patience=2), 1), []
    for rate in (1, 3, 2, 3):
        assert not trainer.finished
        trainer.train_epoch(batches(network, 1))
        trainer.record(rate)
        weights.append(network.pilots.phase.detach().clone())
    assert trainer.finished
    assert torch.equal(trainer.best_weights["pilots.phase"], weights[1])


def test_patience_counts_from_the_end_of_the_ramp():
    network = build()
    trainer = Trainer(network, Training(epochs=10, patience=2, interference_ramp=0.4), 1)
    while not trainer.finished:
        trainer.train_epoch(batches(network, 1))
        trainer.record(-trainer.epoch)
    assert (trainer.best_epoch, trainer.epoch) == (1, 6)
    assert Trainer(network, Training(recipe="fast", epochs=0), 1).finished


@pytest.mark.slow
@pytest.mark.parametrize(
    "recipe", [{}, {"recipe": "fast", "interference_ramp": 0.8, "weight_decay": 0.1}], ids=["paper", "fast"]
)
@pytest.mark.parametrize(("name", "bits"), [("paper", 3), ("structured", 3), ("equivariant", 12)])
def test_a_checkpoint_resumes_bit_for_bit(name, bits, recipe):
    first, second = (Trainer(build(name, feedback_bits=bits), Training(epochs=2, **recipe), 3) for _ in range(2))
    first.train_epoch(batches(first.network, 3))
    torch.save(first.state_dict(), saved := io.BytesIO())
    first.train_epoch(batches(first.network, 3, seed=1))
    second.load_state_dict(read_tensors(saved.getvalue(), "checkpoint"))
    second.train_epoch(batches(second.network, 3, seed=1))
    torch.testing.assert_close(first.network.state_dict(), second.network.state_dict(), atol=0, rtol=0)


def test_a_nan_loss_is_divergence():
    network = build()
    network.pilots.phase.data.fill_(math.nan)
    with pytest.raises(hbf.DivergedError):
        Trainer(network, Training(), 1).train_epoch(batches(network, 1))
