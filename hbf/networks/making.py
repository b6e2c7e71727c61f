"""A new network from the keys of a study file."""

from typing import Any

import torch
from pydantic import ValidationError

from hbf.networks.base import Network
from hbf.settings.base import input_error
from hbf.settings.network import NETWORKS
from hbf.settings.system import System


def make_network(system: System, seed: int = 0, **settings: Any) -> Network:
    """Return an untrained network from the keys of a study's `network`, such as `name="equivariant", width=0.5`."""
    try:
        parsed = NETWORKS.parse(settings)
    except ValidationError as error:
        raise input_error(error) from error
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        network: Network = parsed.build(system)
    return network
