"""`training.compile`, traced on the CPU with backends that generate no code."""

import io

import pytest
import torch

import hbf
from hbf.networks.model_file import read_tensors
from hbf.settings.training import Training
from hbf.training.trainer import Trainer
from tests.device.cases import IMPAIRED, PLUGIN, SNR_VALUES, batches, build


def record_graphs(monkeypatch, backend):
    """Return the list of the graphs that `torch.compile` captures from now on, and runs with `backend`."""
    graphs = []
    real_compile = torch.compile

    def record(graph, inputs):
        graphs.append(graph)
        return torch._dynamo.lookup_backend(backend)(graph, inputs)

    def compile_cheaply(function, dynamic, options=None):
        return real_compile(function, dynamic=dynamic, backend=record, fullgraph=True)

    monkeypatch.setattr(torch, "compile", compile_cheaply)
    return graphs


def two_epochs(trainer, impairments):
    """Return their losses, and the checkpoint between them."""
    first = trainer.train_epoch(batches(trainer.network, 2, **impairments))
    torch.save(trainer.state_dict(), saved := io.BytesIO())
    second = trainer.train_epoch(batches(trainer.network, 2, seed=1, **impairments))
    return [first, second], read_tensors(saved.getvalue(), "checkpoint")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "system", "impairments", "training", "backend"),
    [
        ({"name": "paper", "align": True}, {"snr_db": SNR_VALUES}, IMPAIRED, {"recipe": "fast"}, "aot_eager"),
        ({"name": "equivariant"}, {"phase_bits": 3}, {}, {"recipe": "fast"}, "aot_eager"),
        ({"name": "equivariant"}, {"connection": "subarray"}, {}, {"recipe": "fast", "utility": "log"}, "eager"),
        ({"name": "paper"}, {"duplex": "tdd", "snr_db": {"min": 0, "max": 20}}, {}, {"recipe": "paper"}, "eager"),
    ],
    ids=["aligned paper, impaired", "equivariant", "sub-arrays, log", "paper, tdd"],
)
def test_a_whole_run_is_one_graph(settings, system, impairments, training, backend, monkeypatch):
    """The fast recipe's ramp ends within these four steps, and the learning rate changes under both."""
    recipe = Training(epochs=2, compile=True, precision="fp32", learning_rate=1e-4, **training)
    monkeypatch.setattr("hbf.training.trainer.compiles_whole", lambda *_: True)
    graphs = record_graphs(monkeypatch, backend)
    trainer = Trainer(build(settings, **system), recipe, 2)
    losses, checkpoint = two_epochs(trainer, impairments)
    assert len(graphs) == 1
    assert torch.randn in {node.target for node in graphs[0].graph.nodes}

    trainer.load_state_dict(checkpoint)
    assert trainer.train_epoch(batches(trainer.network, 2, seed=1, **impairments)) == losses[1]
    assert len(graphs) == 1

    # An eager trainer with the same noise, which leaves the ramp by another branch of the loss.
    eager = Trainer(build(settings, **system), recipe.model_copy(update={"compile": False}), 2)
    monkeypatch.setattr(eager, "_noise_of_epoch", lambda: Trainer._noise_of_epoch(trainer))
    trainer.generator.set_state(eager.generator.get_state())
    assert two_epochs(eager, impairments)[0] == pytest.approx(losses, rel=1e-3)


@pytest.mark.parametrize("name", ["structured", "two-phase", PLUGIN])
def test_other_networks_train_as_they_do_eagerly(name, monkeypatch):
    record_graphs(monkeypatch, "eager")
    losses = []
    for compiled in (False, True):
        network = build({"name": name}, duplex="tdd" if name == "two-phase" else "fdd")
        losses.append(
            Trainer(network, Training(compile=compiled, precision="fp32"), 1).train_epoch(batches(network, 1))
        )
    assert losses[1] == pytest.approx(losses[0], rel=1e-4)
    assert hbf.score(network, hbf.make_channels(network.system, 4)).mean > 0
