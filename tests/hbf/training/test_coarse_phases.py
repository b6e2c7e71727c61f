"""Training with `system.phase_bits`, and putting beams and pilots on the grid."""

import io
import itertools
import math

import numpy as np
import pytest
import torch

import hbf
from hbf.maths import aimed_rounding, phasor
from hbf.networks.model_file import read_tensors
from hbf.precoding.nulling import SEARCH_WEIGHT, search_grid
from hbf.precoding.rounding import common_phases, heard_when_rounded
from hbf.seeds import stream
from hbf.settings.training import Training
from hbf.training.coarse import closest_on_grid
from hbf.training.trainer import Trainer

SMALL = {"array": (4, 4), "subcarriers": 8, "pilots": 4, "feedback_bits": 16}
PLUGIN = "examples/shared_mlp.py:SharedMlp"
BATCH = 32


def build(name="equivariant", *, trained=False, **system):
    network = hbf.make_network(hbf.System(**(SMALL | {"phase_bits": 1} | system)), name=name, width=0.1)
    if trained:
        network.transfer(network.state_dict())
    return network


def batches(network, steps, seed=0):
    return hbf.make_channels(network.system, BATCH * steps, seed).split(BATCH)


def rounded(phase, bits):
    step = 2 * np.pi / 2**bits
    return np.exp(1j * step * np.round(np.asarray(phase, float) / step))


@pytest.mark.parametrize(("aimed", "end"), [(True, 0.7), (False, math.pi / 2)])
def test_the_aimed_gradient_finds_the_wanted_phase_and_the_plain_one_the_edge_of_its_step(aimed, end):
    phase = torch.zeros(1, requires_grad=True)
    for _ in range(300):
        with aimed_rounding(aimed):
            sent = hbf.phase_shifters(phase, 1)
        assert abs(sent.real.item()) == 1
        (slope,) = torch.autograd.grad((sent * np.exp(-0.7j)).real.sum(), phase)
        phase.data += 0.05 * slope
    assert phase.item() == pytest.approx(end, abs=0.04)


@pytest.mark.parametrize("bits", [1, 2, 5])
def test_what_is_heard_of_each_turned_beam_is_that_of_rounding_it(bits):
    phase = 9 * torch.randn(6, 10, generator=stream(0))
    vectors = torch.randn(6, 3, 10, dtype=torch.complex64, generator=stream(1))
    turns = common_phases(bits, 8, phase.device)
    beams = rounded(phase[:, None] + turns[:, None], bits)
    expected = abs(np.einsum("sxm,scm->scx", vectors.numpy().conj(), beams)) ** 2
    np.testing.assert_allclose(heard_when_rounded(phase, vectors, bits, turns), expected, atol=1e-3)


@pytest.mark.parametrize("bits", [1, 2])
def test_the_search_never_loses_to_rounding_and_nears_the_best_of_all_choices(bits):
    aim = 7 * torch.rand(100, 9, generator=stream(0))
    nulled = torch.randn(100, 2, 9, dtype=torch.complex64, generator=stream(1)) / 3
    step = 2 * np.pi / 2**bits

    def ratio(beams):
        gain = abs(np.einsum("sm,s...m->s...", phasor(aim).numpy().conj(), beams)) ** 2
        leaks = abs(np.einsum("sxm,s...m->s...x", nulled.numpy().conj(), beams)) ** 2
        return gain / (9 + SEARCH_WEIGHT**2 * leaks.sum(-1))

    choices = np.floor(aim.numpy() / step)[:, None] + np.array(list(itertools.product([0, 1], repeat=9)))
    best, plain = ratio(np.exp(1j * step * choices)).max(-1), ratio(rounded(aim, bits))
    found = search_grid(aim, aim, nulled, bits).numpy()
    np.testing.assert_allclose(np.exp(1j * found), rounded(found, bits), atol=1e-5)
    searched = ratio(np.exp(1j * found))
    assert (plain <= 1.0001 * searched).all()
    assert (searched <= 1.0001 * best).all()
    assert (searched - plain).sum() > 0.7 * (best - plain).sum()


def test_fitted_pilots_measure_a_sector_more_faithfully_than_rounded_ones():
    system = hbf.System(subcarriers=1)
    fitting, test = (hbf.make_channels(system, 512, seed, azimuth_deg=[0, 50]).dense().flatten(0, 2) for seed in (0, 1))
    phase = 7 * torch.rand(8, 64, generator=stream(0))

    def unexplained(pilots):
        wanted, heard = test @ phasor(phase).T, test @ hbf.phase_shifters(pilots, 2).T
        return (1 - torch.linalg.vecdot(wanted, heard, dim=0).abs() / wanted.norm(dim=0) / heard.norm(dim=0)).mean()

    covariance = fitting.T @ fitting.conj()
    fitted = closest_on_grid(phase, covariance, 2)
    assert unexplained(fitted) < 0.6 * unexplained(phase)
    torch.testing.assert_close(phasor(closest_on_grid(fitted, covariance, 2)), phasor(fitted))
    torch.testing.assert_close(phasor(closest_on_grid(phase, 0 * covariance, 2)), hbf.phase_shifters(phase, 2))


def pilots_by_epoch(network, frozen=(), **settings):
    """Return the phases before training and after each of 4 epochs."""
    trainer = Trainer(network, Training(**({"recipe": "fast", "epochs": 4} | settings)), 1, frozen=frozen)
    phases = [network.pilots.phase.detach().clone()]
    for epoch in range(4):
        trainer.train_epoch(batches(network, 1, epoch))
        phases.append(network.pilots.phase.detach().clone())
    return phases


def moves(phases):
    return [not torch.allclose(phasor(a), phasor(b), atol=1e-6) for a, b in itertools.pairwise(phases)]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["paper", "equivariant", "structured", "two-phase", "tanh-quantizer", PLUGIN])
def test_trained_pilots_are_fitted_once_and_new_ones_learn_for_half_the_run(name):
    duplex = "fdd" if name == PLUGIN else "tdd"
    for trained, expected in ((True, [True, False, False, False]), (False, [True, True, False, False])):
        network = build(name, trained=trained, duplex=duplex)
        phases = pilots_by_epoch(network)
        assert moves(phases) == expected
        torch.testing.assert_close(phasor(phases[-1]), network.pilots())


def test_pilots_on_a_fine_grid_go_on_learning_and_frozen_ones_stay():
    assert moves(pilots_by_epoch(build(trained=True, phase_bits=4))) == [True, True, False, False]
    first, *_, last = pilots_by_epoch(build(trained=True), frozen=["pilots"])
    assert torch.equal(first, last)


@pytest.mark.parametrize(("recipe", "bits"), [("paper", 1), ("fast", None)])
def test_the_papers_recipe_and_ideal_phases_are_left_alone(recipe, bits):
    network = build(trained=True, phase_bits=bits)
    names = list(network.state_dict())
    assert moves(pilots_by_epoch(network, recipe=recipe)) == [True] * 4
    assert list(network.state_dict()) == names


@pytest.mark.parametrize("trained", [False, True])
def test_a_checkpoint_resumes_bit_for_bit_in_a_new_network(trained):
    recipe = Training(recipe="fast", epochs=4)
    first, second = Trainer(build(trained=trained), recipe, 2), Trainer(build(), recipe, 2)
    first.train_epoch(batches(first.network, 2))
    torch.save(first.state_dict(), saved := io.BytesIO())
    for trainer in (first, second):
        if trainer is second:
            second.load_state_dict(read_tensors(saved.getvalue(), "checkpoint"))
        for epoch in (1, 2):
            trainer.train_epoch(batches(trainer.network, 2, epoch))
    torch.testing.assert_close(first.network.state_dict(), second.network.state_dict(), atol=0, rtol=0)


@pytest.mark.slow
def test_fine_tuning_recovers_most_of_what_one_bit_costs_and_its_model_keeps_the_search(tmp_path):
    system = hbf.System(**SMALL)
    test, validation = hbf.make_channels(system, 512, seed=1), hbf.make_channels(system, 64, seed=2)
    recipe = {"recipe": "fast", "epochs": 1, "batch_size": 64, "progress": False}
    network = hbf.make_network(system, name="equivariant", width=0.5)
    hbf.train(network, hbf.make_channels(system, 6400, seed=3), validation, **recipe)
    hbf.save_model(network, tmp_path / "ideal.pt")

    coarse = hbf.load_model(tmp_path / "ideal.pt", phase_bits=1)
    before, start = hbf.score(coarse, test), {name: value.clone() for name, value in coarse.state_dict().items()}
    hbf.train(coarse, hbf.make_channels(system, 3840, seed=4), validation, **recipe)
    after = hbf.score(coarse, test)
    assert after.mean > before.mean + 0.4 * (hbf.score(network, test).mean - before.mean)

    hbf.save_model(coarse, tmp_path / "coarse.pt")
    loaded = hbf.load_model(tmp_path / "coarse.pt")
    assert torch.equal(hbf.score(loaded, test).rates, after.rates)
    loaded.precoder.rounding.searches_grid = None
    assert not torch.equal(hbf.score(loaded, test).rates, after.rates)
    coarse.load_state_dict(start)
    assert torch.equal(hbf.score(coarse, test).rates, before.rates)
