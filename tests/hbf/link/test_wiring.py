"""Sub-arrays, and more RF chains than users."""

import numpy as np
import pytest
import torch

import hbf
from hbf.link.method import calibrate_by
from hbf.link.metrics import min_rate
from hbf.link.wiring import connections, wired_pilots
from hbf.maths import phasor
from hbf.seeds import stream
from tests.hbf import plain
from tests.hbf.link.test_link import Scripted

SMALL = {"array": (4, 2), "subcarriers": 4, "pilots": 2, "feedback_bits": 12}
HARDWARE = [{"connection": "subarray"}, {"rf_chains": 3}, {"connection": "subarray", "rf_chains": 3}]


def random_precoder(system, samples):
    analog = hbf.wired(phasor(7 * torch.rand(samples, system.antennas, system.chains)), system)
    digital = torch.randn(samples, system.subcarriers, system.chains, system.users, dtype=torch.complex64)
    return hbf.full_power(hbf.Precoder(analog, digital))


@pytest.mark.parametrize(
    ("chains", "chain_of_antenna"), [(2, [0, 0, 0, 0, 1, 1, 1, 1]), (3, [0, 0, 0, 1, 1, 1, 2, 2]), (8, range(8))]
)
def test_a_sub_array_is_a_run_of_consecutive_antennas(chains, chain_of_antenna):
    system = hbf.System(**SMALL, connection="subarray", rf_chains=chains)
    assert np.array_equal(connections(system, "cpu"), np.eye(chains)[list(chain_of_antenna)])
    assert system.phase_shifters == 8


@pytest.mark.parametrize("hardware", HARDWARE)
def test_the_score_matches_the_formula(hardware):
    system = hbf.System(**SMALL, **hardware)
    channels, precoder = hbf.make_channels(system, 5), random_precoder(system, 5)
    expected = plain.sum_rate(plain.dense(channels), *(part.numpy() for part in precoder), 0.1)
    np.testing.assert_allclose(hbf.score(Scripted(lambda link: precoder, system), channels).rates, expected, rtol=1e-4)


def test_the_scorer_checks_the_connections_and_the_chains():
    full, parted = hbf.System(**SMALL), hbf.System(**SMALL, connection="subarray")
    for built_for, scored_in, message in [
        (full, parted, "must be 0 outside each chain's sub-array"),
        (parted, full, "modulus 1"),
        (full, hbf.System(**SMALL, rf_chains=3), r"\[2, 8, 3\], not"),
    ]:
        method = Scripted(lambda link, system=built_for: random_precoder(system, 2), scored_in)
        with pytest.raises(hbf.ConstraintError, match=message):
            hbf.score(method, hbf.make_channels(full, 2))


def test_a_tdd_chain_hears_only_its_own_antennas_and_their_noise():
    system = hbf.System(**SMALL, duplex="tdd", connection="subarray", rf_chains=3, snr_db=0)
    pilots = phasor(7 * torch.rand(6, 8))

    def sound(rows):
        silence = hbf.DenseChannels(torch.zeros(4000, 2, 4, 8, dtype=torch.complex64))
        return hbf.Link(Scripted(None, system).eval(), silence, stream(0)).sound(rows).flatten(0, 2)

    noise = sound(wired_pilots(pilots, system))
    np.testing.assert_allclose(noise.mT @ noise.conj() / len(noise), np.diag([3, 3, 2] * 2) / 8, atol=0.01)
    with pytest.raises(hbf.ConstraintError, match="the pilots must be 0 outside"):
        sound(pilots)
    with pytest.raises(hbf.ConstraintError, match="has 3 combiner rows"):
        sound(pilots[:2])


@pytest.mark.parametrize("chains", [1, 9])
def test_there_is_a_chain_for_each_user_and_at_most_for_each_antenna(chains):
    with pytest.raises(hbf.InputError, match="rf_chains: the chains must number from 2, one for each user, to 8"):
        hbf.System(**SMALL, rf_chains=chains)


@pytest.mark.slow
@pytest.mark.parametrize("duplex", ["fdd", "tdd"])
@pytest.mark.parametrize("hardware", HARDWARE)
def test_the_paper_network_learns_on_any_hardware(hardware, duplex):
    system = hbf.System(**SMALL, **hardware, duplex=duplex, phase_bits=3)
    network = hbf.make_network(system, name="paper", width=0.03, align=True)
    channels = hbf.make_channels(system, 1280)
    before = hbf.score(network, channels[-128:])
    hbf.train(network, channels, recipe="fast", epochs=1, batch_size=32, progress=False)
    gain = hbf.score(network, channels[-128:]) - before
    assert gain.mean > gain.ci95


@pytest.mark.parametrize(
    ("name", "hardware", "advice"),
    [
        ("structured", {"connection": "subarray"}, "Sub-arrays work with 'equivariant', 'paper'"),
        ("two-phase", {"connection": "subarray"}, "needs 'system.connection: full'"),
        ("equivariant", {"rf_chains": 3}, "More chains work with 'paper'"),
    ],
)
def test_a_network_refuses_hardware_that_it_lacks_and_says_what_works(name, hardware, advice):
    with pytest.raises(hbf.InputError, match=advice):
        hbf.make_network(hbf.System(**SMALL, **hardware, duplex="tdd"), name=name)


def test_only_a_calibration_that_takes_a_metric_is_given_one():
    class Unaware(hbf.Method):
        def calibrate(self, validation):
            return {"samples": len(validation)}

    class Aware(hbf.Method):
        def calibrate(self, validation, metric):
            return {"least": metric(torch.tensor([[2.0, 3.0]]), self.system).item()}

    system = hbf.System(**SMALL)
    channels = hbf.make_channels(system, 3)
    assert calibrate_by(Unaware(system, None), channels, min_rate) == {"samples": 3}
    assert calibrate_by(Aware(system, None), channels, min_rate) == {"least": 2}


@pytest.mark.slow
@pytest.mark.parametrize("subspaces", [False, True])
@pytest.mark.parametrize("keys", [{}, {"duplex": "tdd", "phase_bits": 3}])
def test_the_equivariant_network_learns_on_sub_arrays(keys, subspaces):
    system = hbf.System(**SMALL | keys, connection="subarray")
    network = hbf.make_network(system, name="equivariant", width=0.25, subspaces=subspaces, cell_bits=3)
    channels = hbf.make_channels(system, 640)
    before = hbf.score(network, channels[-128:])
    hbf.train(network, channels[:-128], recipe="fast", epochs=2, batch_size=32, progress=False)
    gain = hbf.score(network, channels[-128:]) - before
    assert gain.mean > gain.ci95
