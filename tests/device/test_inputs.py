"""What a device needs of `hbf` and the CPU can show."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch

import hbf
from hbf.channels.tensors import tensors_of
from hbf.link.draws import Draws
from hbf.settings.mix import Mix
from tests.device.cases import TINY, build, channels

FORMS = {
    "complex128": lambda h: hbf.DenseChannels(h.to(torch.complex128)),
    "a tensor": lambda h: h,
    "NumPy": lambda h: h.numpy().astype(complex),
    "NumPy in channels": lambda h: hbf.DenseChannels(h.numpy()),
    "a list of arrays": lambda h: [h.numpy()],
    "reversed": lambda h: h.flip(0).numpy()[::-1],
    "big-endian": lambda h: h.numpy().astype(">c16"),
    "read-only": lambda h: np.broadcast_to(h.numpy(), h.shape),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_the_channels_has_the_same_score(form):
    for method in (build({"name": "paper"}), hbf.make_baseline(hbf.System(**TINY))):
        h = channels(method, 5).dense()
        precoder, score = hbf.precode(method, FORMS[form](h))
        assert precoder.digital.dtype == torch.complex64
        torch.testing.assert_close(score.rates, hbf.score(method, hbf.DenseChannels(h)).rates)


def test_paths_may_be_numpy_in_double_precision():
    network = build({"name": "paper"})
    paths = channels(network, 5)
    gain, u, v, delay = (tensor.numpy() * np.float64(1) for tensor in tensors_of(paths))
    doubled = replace(paths, gain=gain, u=u, v=v, delay=delay)
    assert torch.equal(hbf.score(network, doubled).rates, hbf.score(network, paths).rates)


@pytest.mark.parametrize(
    ("given", "message"),
    [(np.ones((2, 2, 4, 4)), "must be complex"), (np.ones((2, 4, 4), complex), "samples, users"), ("h.npy", "not str")],
)
def test_what_is_not_channels_is_named(given, message):
    with pytest.raises(hbf.InputError, match=message):
        hbf.score(build({"name": "paper"}), given)


def test_scoring_suspends_tf32_and_autocast():
    network = build({"name": "paper"})
    convolutions = torch.backends.cudnn.conv
    seen = []
    network.feedback[1].register_forward_hook(lambda *call: seen.append((convolutions.fp32_precision, call[-1].dtype)))
    with torch.autocast("cpu"):
        hbf.score(network, channels(network, 2))
    assert set(seen) == {("ieee", torch.float32)}
    assert convolutions.fp32_precision == "tf32"


def test_fp32_training_has_no_tf32_and_a_network_may_ask():
    network = build({"name": "paper"})
    seen = set()
    network.feedback[1].register_forward_hook(lambda *_: seen.add(torch.backends.cudnn.allow_tf32))
    hbf.train(network, channels(network, 8), epochs=1, batch_size=4, precision="fp32", progress=False)
    assert seen == {False}
    assert torch.backends.cudnn.allow_tf32


def test_a_device_draws_a_mix_by_its_law():
    torch.manual_seed(0)
    draws = Draws(None, torch.device("cpu"))
    chosen = draws.mix(Mix[float](values=(1, 2, 3, 4, 5), weights=(0, 1, 0, 3, 0)), 40_000)
    assert set(chosen.tolist()) == {2, 4}
    assert (chosen == 2).float().mean() == pytest.approx(0.25, abs=0.01)
    assert draws.mix(Mix[float](values=(0, 1)), 40_000).mean() == pytest.approx(0.5, abs=0.01)
    quantiles = draws.mix(Mix[float](min=-10, max=30), 40_000).quantile(torch.linspace(0, 1, 5))
    assert quantiles.tolist() == pytest.approx([-10, 0, 10, 20, 30], abs=0.4)


@pytest.mark.parametrize(("given", "expected"), [({}, "1"), ({"TORCH_DISABLE_NATIVE_JIT": "0"}, "0")])
def test_importing_hbf_turns_off_the_native_jit_before_torch_loads(given, expected):
    environment = {name: value for name, value in os.environ.items() if name != "TORCH_DISABLE_NATIVE_JIT"}
    program = "import hbf, os, sys; print(os.environ['TORCH_DISABLE_NATIVE_JIT'], 'torch' in sys.modules)"
    printed = subprocess.check_output([sys.executable, "-c", program], env=environment | given, text=True)
    assert printed.split() == [expected, "False"]
