"""The scorer's proof that a network kept to its link."""

import warnings

import pytest
import torch

import hbf
from hbf.link.scoring import score_only
from tests import own_networks

SYSTEM = {"array": (2, 2), "subcarriers": 4, "pilots": 4, "feedback_bits": 4}


def network_of(name, seed=0, **system):
    return hbf.make_network(hbf.System(**SYSTEM | system), seed, name=f"{own_networks.__file__}:{name}")


def leak_of(network, samples=64, seed=0, **impairments):
    channels = hbf.impair(hbf.make_channels(network.system, samples, seed), **impairments)
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        result = hbf.score(network, channels)
    assert [result.leak in str(warning.message) for warning in warned] == [True] * bool(result.leak)
    return result.leak


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "duplex", "leak"),
    [
        ("KeepsFeatures", "fdd", "bypasses the feedback link"),
        ("UsesAGlobal", "fdd", "bypasses the feedback link"),
        ("AdaptsPilots", "fdd", "bypasses the feedback link"),
        ("NoisyCheat", "fdd", "bypasses the feedback link"),
        ("BatchStatistics", "fdd", "uses the other samples of its batch"),
        ("BatchStatisticsAtTheStation", "fdd", "uses the other samples of its batch"),
        ("BatchStatisticsAtTheStation", "tdd", "uses the other samples of its batch"),
        ("UsersCooperate", "fdd", "lets one user hear another's pilots"),
        ("Peeks", "fdd", "reads the true channels"),
        ("Peeks", "tdd", "reads the true channels"),
    ],
)
def test_each_way_around_the_link_is_named(name, duplex, leak):
    assert {leak_of(network_of(name, seed, duplex=duplex), seed=seed) for seed in range(3)} == {leak}


def test_a_leak_is_found_in_a_single_sample_and_with_one_bit():
    assert leak_of(network_of("KeepsFeatures"), samples=1) == "bypasses the feedback link"
    assert leak_of(network_of("BatchStatistics", feedback_bits=1)) == "uses the other samples of its batch"


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["Honest", "Dropout", "Dithers", "DrawsByItsInput", "OwnGenerator", "OneDrawForTheBatch", "Recurrent", "Attends"],
)
def test_an_honest_network_raises_no_alarm_however_it_draws(name):
    assert {leak_of(network_of(name, seed), seed=seed) for seed in range(8)} == {None}


class Ties(own_networks.Honest):
    """Its phases lie on the edges of the 2-bit grid, and their rounding depends on how many users are strong."""

    def phases(self, observed):
        strong = int((observed.abs().mean((2, 3)) > 1).sum())
        level = observed.abs().mean(-2) * (strong + 0.3) / (strong + 0.3)
        return torch.pi / 4 * (level * 0.7 / level / 0.7)


class TiesAndPeeks(Ties):
    def forward(self, link):
        precoder = super().forward(link)
        turn = torch.sgn(link._channels.dense()[:, 0, 0, 0].real)[:, None, None]
        return precoder._replace(analog=turn * precoder.analog)


def test_ties_that_the_batch_decides_by_rounding_raise_no_alarm_and_hide_no_leak(monkeypatch):
    system = hbf.System(**SYSTEM | {"duplex": "tdd", "pilots": 2, "phase_bits": 2})
    honest, cheat = (kind(system, kind.Settings(name="x.py:X")) for kind in (Ties, TiesAndPeeks))
    assert {leak_of(honest, seed=seed) for seed in range(8)} == {None}
    assert leak_of(cheat) == "reads the true channels"
    monkeypatch.setattr("hbf.link.leaks.BLUR", 0)
    assert leak_of(honest) == "uses the other samples of its batch"


def test_ignoring_the_returned_bits_is_a_leak_only_where_the_link_changes_them():
    network = network_of("IgnoresWhatTheLinkReturns")
    assert leak_of(network) is None
    assert leak_of(network, feedback_error=0.1) == "bypasses the feedback link"


@pytest.mark.parametrize(
    ("settings", "system"),
    [
        *(
            ({"name": name, "width": 0.1}, {"duplex": duplex})
            for name in ("paper", "structured", "equivariant")
            for duplex in ("fdd", "tdd")
        ),
        ({"name": "paper", "width": 0.1, "align": True}, {"phase_bits": 2}),
        ({"name": "structured", "background": 1}, {"feedback_bits": 24, "users": 3}),
        ({"name": "equivariant"}, {"feedback_bits": 24, "snr_db": {"min": -10, "max": 20}, "users": 1}),
        ({"name": "two-phase", "width": 0.1}, {"duplex": "tdd"}),
        ({"name": "tanh-quantizer", "width": 0.1}, {"duplex": "tdd", "phase_bits": 2}),
    ],
    ids=str,
)
def test_no_built_in_network_raises_an_alarm(settings, system):
    network = hbf.make_network(hbf.System(**SYSTEM | system), **settings)
    assert leak_of(network) is None
    assert leak_of(network, feedback_error=0.1, array_phase_deg=10, aging=0.1) is None


def test_the_proof_changes_neither_the_rates_nor_the_random_numbers_after_it():
    network = network_of("Dithers")
    channels = hbf.make_channels(network.system, 300)
    outcomes = []
    for scorer in (hbf.score, score_only):
        torch.manual_seed(1)
        outcomes.append((scorer(network, channels, 0).rates.tolist(), torch.rand(()).item()))
    assert outcomes[0] == outcomes[1]


def test_raw_gains_get_a_warning():
    network = network_of("Honest")
    with pytest.warns(UserWarning, match=r"mean \|h\|\^2 is .*e-1\d.*every rate will be near 0"):
        hbf.score(network, 1e-6 * hbf.make_channels(network.system, 8).dense())
