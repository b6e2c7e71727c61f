"""Every public name takes the same forms of channels, and answers bad input with an error that names the cause."""

import inspect
import io
import pickle

import numpy as np
import pytest
import torch
from pydantic import ValidationError

import hbf
from hbf.channels.given import Given
from tests.slips import Right

SYSTEM = hbf.System(array=(2, 2), subcarriers=4, pilots=2, feedback_bits=6)
PATHS = hbf.make_channels(SYSTEM, 24)
H = PATHS.dense()
PRECODER = hbf.precode(hbf.make_baseline(SYSTEM), H)[0]
QUICK = {"epochs": 1, "batch_size": 8, "progress": False}


def network():
    return hbf.make_network(SYSTEM, width=0.02)


def calibrated(channels):
    chain = hbf.make_baseline(SYSTEM, csi="sw-omp", pilots="random", feedback="lloyd-max")
    chain.calibrate(channels)
    return hbf.score(chain, H).rates


def started(channels):
    structured = hbf.make_network(SYSTEM, name="structured")
    structured.start_from(channels)
    return hbf.score(structured, H).rates


OTHER = hbf.make_channels(SYSTEM, 8, seed=1)
TAKE_CHANNELS = {
    "score": lambda given: hbf.score(network(), given).rates,
    "precode": lambda given: hbf.precode(network(), given)[0].digital,
    "train": lambda given: hbf.train(network(), given, **QUICK)[0].rates,
    "train, to validate": lambda given: hbf.train(network(), OTHER, given, **QUICK)[0].rates,
    "impair": lambda given: hbf.impair(given, array_phase_deg=10).dense().to(torch.complex64),
    "sum_rate": lambda given: hbf.sum_rate(given, PRECODER, torch.ones(len(H))),
    "Link": lambda given: hbf.Link(network(), given, torch.Generator()).sound(network().pilots()),
    "Method.calibrate": calibrated,
}
FORMS = {
    "a tensor": lambda: H,
    "NumPy in double precision": lambda: H.numpy().astype(complex),
    "channels in double precision": lambda: hbf.DenseChannels(H.to(torch.complex128)),
    "a list of parts": lambda: [H[:0], H.numpy()],
    "a generator": lambda: (part for part in [hbf.DenseChannels(H)]),
}
NAN = H.clone().index_fill_(0, torch.tensor([5]), torch.nan)
BAD_CHANNELS = {
    "sample 5 has NaN": NAN,
    "no samples": H[:0].numpy(),
    "has no samples": [],
    "must be complex": H.real,
    "not str": "h.npy",
    "not dict|not str": {"h": H},
    "not float": [1.0],
}


def test_the_table_has_every_function_that_takes_channels():
    callables = {name: getattr(hbf, name) for name in hbf.__all__ if not name.endswith("Error")}
    signatures = {name: inspect.signature(value).parameters for name, value in callables.items()}
    taking = {name: parameters["channels"] for name, parameters in signatures.items() if "channels" in parameters}
    assert taking.keys() <= TAKE_CHANNELS.keys()
    assert {parameter.annotation for parameter in taking.values()} == {Given}


@pytest.mark.parametrize("name", TAKE_CHANNELS)
def test_each_form_of_channels_gives_the_same(name):
    expected = TAKE_CHANNELS[name](hbf.DenseChannels(H))
    for form in FORMS.values():
        torch.testing.assert_close(TAKE_CHANNELS[name](form()), expected)


def test_parts_of_different_kinds_are_joined():
    longer = hbf.make_channels(SYSTEM, 3, paths=5)
    for parts in ([PATHS, longer], [PATHS, longer.dense()]):
        torch.testing.assert_close(hbf.impair(parts).dense(), torch.cat([H, longer.dense()]))
    with pytest.raises(hbf.InputError, match="differ in their kind or their impairments"):
        hbf.impair([PATHS, hbf.impair(PATHS, aging=1)])


@pytest.mark.parametrize("use", [*TAKE_CHANNELS.values(), started], ids=[*TAKE_CHANNELS, "start_from"])
def test_bad_channels_are_named(use):
    for message, given in BAD_CHANNELS.items():
        with pytest.raises(hbf.InputError, match=message):
            use(given)


@pytest.mark.parametrize("name", sorted(TAKE_CHANNELS.keys() - {"impair", "sum_rate"}))
def test_channels_of_another_system_are_named(name):
    line = hbf.make_channels(SYSTEM.model_copy(update={"array": (4, 1)}), 24)
    for message, given in {r"array \[4, 1\]": hbf.impair(line, array_gain_db=1), "needs complex": H[:, :1]}.items():
        with pytest.raises(hbf.InputError, match=message):
            TAKE_CHANNELS[name](given)


def baseline():
    return hbf.make_baseline(SYSTEM)


# The call, its message, and what it raised in version 0.3 or would raise without a check.
BAD_CALLS = {
    "BaselineSettings": [(lambda: hbf.BaselineSettings(nme="a"), "Did you mean 'name'", ValidationError)],
    "ChannelModel": [(lambda: Right({}, None), "hbf.System, not dict", AttributeError)],
    "ChannelSettings": [(lambda: hbf.ChannelSettings(), "model: Field required", ValidationError)],
    "DenseChannels": [(lambda: hbf.DenseChannels(H[0]), r"not torch.complex64 \[2, 4, 4\]", ValueError)],
    "Link": [(lambda: hbf.Link(network(), H, 0), "torch.Generator", TypeError)],
    "Method": [(lambda: hbf.Method(None, None), "hbf.System, not NoneType", AttributeError)],
    "Network": [(lambda: hbf.Network(None, None), "hbf.System, not NoneType", AttributeError)],
    "NetworkSettings": [(lambda: hbf.NetworkSettings(name="a", width=-1), "width: ", ValidationError)],
    "PathChannels": [
        (lambda: hbf.PathChannels(PATHS.gain, PATHS.u[:3], PATHS.v, PATHS.delay, (2, 2), 4), r"u is \[3,", RuntimeError)
    ],
    "Score": [
        (lambda: hbf.Score(torch.ones(3)) - hbf.Score(torch.ones(2)), "3 and 2 samples", RuntimeError),
        (lambda: hbf.Score(torch.ones(3)) - hbf.Score(torch.ones(1)), "3 and 1 samples", RuntimeError),
        (lambda: hbf.Score(torch.ones(3)) - 1, "hbf.Score, not int", AttributeError),
    ],
    "System": [(lambda: hbf.System(user=2), "Did you mean 'users'", ValidationError)],
    "export_sides": [(lambda: hbf.export_sides(baseline()), "hbf.Network, not Chain", AttributeError)],
    "full_power": [(lambda: hbf.full_power(tuple(PRECODER)), "takes an hbf.Precoder", AttributeError)],
    "impair": [(lambda: hbf.impair(PATHS, agin=1), "Did you mean 'aging'", ValidationError)],
    "limit_power": [(lambda: hbf.limit_power(PRECODER._replace(analog=H[:, 0])), r"\[24, 4, 4\]", RuntimeError)],
    "load_study": [
        (lambda: hbf.load_study(3), "not int", TypeError),
        (lambda: hbf.load_study("no such folder"), "holds no study", hbf.InputError),
    ],
    "load_model": [
        (lambda: hbf.load_model(io.BytesIO()), "model file", TypeError),
        (lambda: hbf.load_model("no/such.pt"), "No such file", ValueError),
    ],
    "make_baseline": [
        (lambda: hbf.make_baseline(SYSTEM, precodr="mo"), "Did you mean 'precoder'", ValidationError),
        (lambda: hbf.make_baseline({}), "hbf.System, not dict", AttributeError),
    ],
    "make_channels": [
        (lambda: hbf.make_channels(SYSTEM, -1), "samples .* not -1", RuntimeError),
        (lambda: hbf.make_channels(SYSTEM, 1e3), "samples must be an int", TypeError),
        (lambda: hbf.make_channels(SYSTEM, 1, path=1), "Did you mean 'paths'", ValidationError),
        (lambda: hbf.make_channels(SYSTEM, 1, model="file"), "path: Field required", ValidationError),
        (lambda: hbf.make_channels(1, SYSTEM), "hbf.System, not int", AttributeError),
    ],
    "make_network": [
        (lambda: hbf.make_network(SYSTEM, widht=1), "Did you mean 'width'", ValueError),
        (lambda: hbf.make_network(SYSTEM, "paper"), "seed must be an int", ValueError),
        (lambda: hbf.make_network("paper"), "hbf.System, not str", AttributeError),
    ],
    "phase_shifters": [(lambda: hbf.phase_shifters(np.ones(3), 2), r"ndarray float64 \[3\]", AttributeError)],
    "precode": [(lambda: hbf.precode("model.pt", H), "hbf.Method, not str", AttributeError)],
    "run_study": [(lambda: hbf.run_study(None), "a path, a name or a mapping", TypeError)],
    "save_model": [
        (lambda: hbf.save_model(network(), "no/such/folder.pt"), "no/such/folder.pt.*No such file", RuntimeError),
        (lambda: hbf.save_model("model.pt", network()), "hbf.Network, not str", AttributeError),
    ],
    "score": [
        (lambda: hbf.score(H, network()), "hbf.Method, not Tensor", AttributeError),
        (lambda: hbf.score(network(), NAN), "sample 5", hbf.ConstraintError),
        (lambda: hbf.score(network(), [H, NAN]), "sample 29", hbf.DivergedError),
    ],
    "sign_bits": [(lambda: hbf.sign_bits(H), "takes a real tensor", RuntimeError)],
    "split_sides": [(lambda: hbf.split_sides(baseline()), "hbf.Network, not Chain", AttributeError)],
    "steering": [(lambda: hbf.steering(torch.zeros(3, 2), 4), r"such as \(8, 8\)", TypeError)],
    "sum_rate": [(lambda: hbf.sum_rate(PATHS, PRECODER, 0.1), r"tensor \[S\] of noise", TypeError)],
    "train": [
        (lambda: hbf.train(baseline(), H), "hbf.Network, not Chain", ValueError),
        (lambda: hbf.train(network().requires_grad_(False), H), "every parameter", RuntimeError),
        (lambda: hbf.train(network(), H, on_epoch=1), "on_epoch must be a function", TypeError),
    ],
    "wired": [(lambda: hbf.wired(H, "subarray"), "and an hbf.System", AttributeError)],
}
WITHOUT_INPUT = {"Channels", "Precoder"}
"""One is abstract. The other is a tuple, which is checked where it is used."""


@pytest.mark.parametrize("name", [name for name in hbf.__all__ if not name.endswith("Error")])
def test_bad_input_is_an_input_error_and_still_what_it_was(name):
    assert name in BAD_CALLS.keys() | WITHOUT_INPUT
    for call, message, earlier in BAD_CALLS.get(name, []):
        with pytest.raises(hbf.InputError, match=message) as caught:
            call()
        assert isinstance(caught.value, earlier)
        assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
