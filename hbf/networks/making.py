"""A new network from the keys of a study file."""

from typing import Any

from hbf.errors import ArgumentError, expect
from hbf.networks.base import Network
from hbf.seeds import seeded
from hbf.settings.base import refusing
from hbf.settings.network import NETWORKS
from hbf.settings.system import System


def make_network(system: System, seed: int = 0, **settings: Any) -> Network:
    """Return an untrained network from the keys of a study's `network`, such as `name="equivariant", width=0.5`."""
    expect("system", system, System)
    if not hasattr(seed, "__int__") or not -(2**63) <= seed < 2**64:
        raise ArgumentError(f"seed must be an int of at most 64 bits, not {seed!r:.40}")
    with refusing():
        parsed = NETWORKS.parse(settings)
    with seeded(seed):
        network: Network = parsed.build(system)
    return network
