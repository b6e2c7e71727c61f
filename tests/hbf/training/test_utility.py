"""Training for proportional fairness, and the unequal users that call for it."""

import numpy as np
import pytest
import torch
from scipy import stats

import hbf
from hbf.link.utility import log_utility
from hbf.seeds import stream
from hbf.settings.channel import CHANNELS
from hbf.settings.network import NETWORKS
from hbf.settings.training import Training
from hbf.training.trainer import Trainer
from tests.device.cases import PLUGIN, batches, build
from tests.hbf.link.test_link import SYSTEM, Scripted, random_precoder


@pytest.mark.parametrize("model", ["sparse", "cluster", "one-ring", "cdl", "aerial"])
def test_each_users_gain_is_uniform_in_db_and_1_on_average(model):
    equal, spread = (
        CHANNELS.parse({"model": model, "gain_spread_db": spread_db}).build(SYSTEM).draw(1000, stream(0))
        for spread_db in (0, 20)
    )
    power = (spread.gain.abs().square().sum(-1) / equal.gain.abs().square().sum(-1)).double()
    lowest_db = -10 * np.log10(99 / np.log(100))
    assert stats.kstest(10 * power.log10().flatten(), "uniform", (lowest_db, 20)).pvalue > 0.001
    assert power.mean() == pytest.approx(1, abs=0.07)
    assert abs(np.corrcoef(power.T)[0, 1]) < 0.1


def test_a_mix_of_spreads_may_hold_0():
    spread = {"values": [0, 60]}
    assert hbf.make_channels(SYSTEM, 64, gain_spread_db=spread).gain.isfinite().all()


def test_the_log_utility_reaches_sum_rate_but_never_the_scorer():
    channels, precoder = hbf.make_channels(SYSTEM, 5), hbf.full_power(random_precoder(5))
    with log_utility(True):
        utility = hbf.sum_rate(channels, precoder, torch.full((5,), 0.1))
        score = hbf.score(Scripted(lambda link: precoder), channels)
    np.testing.assert_allclose(utility, 4 * np.log(0.01 + score.user_rates.numpy()).sum(1), rtol=1e-4)
    torch.testing.assert_close(score.rates, hbf.sum_rate(channels, precoder, torch.full((5,), 0.1)))


@pytest.mark.parametrize("name", [*NETWORKS.builtins, PLUGIN])
def test_the_utility_changes_what_every_network_learns(name):
    gradients = []
    for utility in ("sum", "log"):
        network = build({"name": name}, duplex="fdd" if name == PLUGIN else "tdd")
        Trainer(network, Training(utility=utility, precision="fp32"), 1).train_epoch(batches(network, 1))
        weights = network.precoder.parameters()
        gradients.append(torch.cat([weight.grad.flatten() for weight in weights if weight.grad is not None]))
    assert torch.cosine_similarity(*gradients, dim=0) < 0.999


def test_a_loss_that_ignores_the_utility_is_refused():
    network = build({"name": "paper"})
    network.loss = lambda link, channels: network(link).digital.abs().mean()
    with pytest.raises(hbf.InputError, match=r"does not call hbf\.sum_rate"):
        Trainer(network, Training(utility="log"), 1).train_epoch(batches(network, 1))


@pytest.mark.slow
def test_train_keeps_the_epoch_with_the_best_utility_and_not_the_best_sum_rate():
    network = build({"name": "equivariant", "width": 0.25}, users=3, snr_db=0)
    channels = hbf.make_channels(network.system, 1536, gain_spread_db=20)
    settings = {"recipe": "fast", "epochs": 1, "batch_size": 32, "progress": False}
    (greedy,) = hbf.train(network, channels, **settings)
    (fair,) = hbf.train(network, channels, utility="log", **settings)
    assert fair.mean < greedy.mean
    (kept,) = hbf.train(network, channels, utility="log", **settings | {"learning_rate": 1e-12})
    assert kept.mean == pytest.approx(fair.mean, abs=(greedy.mean - fair.mean) / 4)
