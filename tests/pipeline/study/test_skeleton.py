"""Networks with shapes and no values."""

import pytest

from hbf.settings.network import NETWORKS
from hbf.settings.system import System
from pipeline.study.skeleton import skeleton


def layout(network):
    return {name: (tensor.shape, tensor.dtype) for name, tensor in network.state_dict().items()}


@pytest.mark.parametrize(
    ("name", "duplex"),
    [*((name, "tdd") for name in NETWORKS.builtins), ("paper", "fdd"), ("structured", "fdd"), ("equivariant", "fdd")],
)
def test_a_skeleton_has_the_tensors_of_its_network_and_no_values(name, duplex):
    system = System(duplex=duplex, array=(4, 4), subcarriers=8)
    settings = NETWORKS.builtins[name](width=0.1)
    bare = skeleton(settings, system)
    assert layout(bare) == layout(settings.build(system))
    assert all(tensor.is_meta for tensor in bare.parameters())
