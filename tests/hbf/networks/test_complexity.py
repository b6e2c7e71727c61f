"""FLOPs, parameters and time of each side, against counts by hand."""

import pytest
import torch
from torch import nn

import hbf
from hbf.networks import metering
from hbf.networks.complexity import count_sides, layer_flops

SYSTEM = hbf.System(duplex="fdd", array=(2, 2), subcarriers=4, users=3, pilots=2, feedback_bits=6)
K, M, N, Q, B = 3, 4, 4, 2, 6
X = 2 * N * Q
SPARSE = torch.eye(B, X).to_sparse()


class Plain(hbf.Network):
    """The user applies `product` to its X real values, and the station one dense layer to each user's bits."""

    def __init__(self, system, product):
        super().__init__(system, hbf.NetworkSettings(name="plain.py:Plain"))
        self.product = product
        self.feedback = nn.Bilinear(X, X, B, bias=False)
        self.precoder = nn.Linear(B, M)

    def encode(self, received, noise):
        return hbf.sign_bits(self.product(self, torch.view_as_real(received).flatten(1)))

    def precode(self, observed, noise):
        digital = torch.eye(K, dtype=torch.complex64).expand(len(observed), N, K, K) / K
        return hbf.Precoder(hbf.phase_shifters(self.precoder(observed).mT, None), digital)


def in_inference_mode(network, x):
    with torch.inference_mode():
        return nn.functional.linear(x, torch.ones(B, X))


def in_a_branch(network, x):
    return torch.cond(x.abs().sum() > 0, lambda x: x @ torch.ones(X, B), lambda x: x[:, :B].clone(), (x,))


@pytest.mark.parametrize(
    ("product", "multiply_adds", "weights"),
    [
        (lambda network, x: network.feedback(x, x), X * X * B, X * X * B),
        (lambda network, x: torch.addbmm(torch.zeros(B), x.expand(5, -1, -1), torch.ones(5, X, B)), 5 * X * B, 0),
        (lambda network, x: torch.sparse.mm(SPARSE, x.T).T, B, 0),
        (lambda network, x: (SPARSE @ x.T).T, B, 0),
        (lambda network, x: torch.einsum("sx,xb->sb", x + 0j, torch.ones(X, B) + 0j).real, 4 * X * B, 0),
        (in_inference_mode, X * B, 0),
        pytest.param(in_a_branch, X * B, 0, marks=pytest.mark.slow),
        (lambda network, x: torch.fft.fft(x).real[:, :B], 0, 0),
    ],
)
def test_each_side_has_its_own_products_and_weights_and_none_of_the_links(product, multiply_adds, weights):
    counts = count_sides(Plain(SYSTEM, product))
    assert counts._asdict() == {
        "total_flops": 2 * K * (multiply_adds + B * M),
        "user_flops": 2 * multiply_adds,
        "station_flops": 2 * K * B * M,
        "user_parameters": weights,
        "station_parameters": Q * M + B * M + M,
    }


@pytest.mark.parametrize("duplex", ["fdd", "tdd"])
def test_a_built_ins_total_has_its_signal_maths_and_its_released_flops_do_not(duplex):
    system = hbf.System(duplex=duplex, array=(4, 4), subcarriers=8, pilots=4)
    structured = hbf.make_network(system, name="structured")
    counts = count_sides(structured)
    assert counts.total_flops > count_sides(hbf.make_network(system, name="equivariant")).total_flops
    assert counts.total_flops == system.users * counts.user_flops + counts.station_flops
    assert (counts.user_flops > 0) == (duplex == "fdd")
    assert layer_flops(structured) < counts.total_flops / 10


def test_a_sides_time_leaves_out_the_other_side_and_the_link(monkeypatch):
    """The clock moves only where the test moves it."""
    clock = [0.0]

    def taking(seconds, function):
        def slow(*arguments):
            clock[0] += seconds
            return function(*arguments)

        return slow

    chain = hbf.make_baseline(SYSTEM.model_copy(update={"feedback_bits": 24}), csi="sw-omp", feedback="lloyd-max")
    channels = hbf.make_channels(SYSTEM, 64)
    chain.calibrate(channels)
    monkeypatch.setattr(metering.time, "thread_time", lambda: clock[0])
    monkeypatch.setattr(hbf.Link, "sound", taking(100, hbf.Link.sound))
    monkeypatch.setattr(hbf.Link, "feed_back", taking(1000, hbf.Link.feed_back))
    monkeypatch.setattr(chain._feedback, "encode", taking(1, chain._feedback.encode))
    monkeypatch.setattr(chain._feedback, "decode", taking(2, chain._feedback.decode))
    assert metering.latencies(chain, channels) == [(1, 2)] * metering.LEAST_TIMINGS


def test_a_plug_in_that_fails_on_one_sample_has_no_timings():
    assert metering.latencies(Plain(SYSTEM, lambda network, x: x[K]), hbf.make_channels(SYSTEM, 4)) == []
