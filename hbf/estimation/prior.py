"""Where the power of a set of channels comes from. The constants were chosen by hand."""

import torch
from torch import Tensor

from hbf.channels.tensors import Channels, PathChannels, concatenate
from hbf.estimation.delay_angle import estimate_paths
from hbf.estimation.dictionary import Dictionary
from hbf.maths import power
from hbf.seeds import stream

DIRECTIONS = 16_384
"""Directions that stand for the law."""
FITTED_SAMPLES = 2048
FITTED_PATHS = 3
FIT_BATCH = 256
FIT_NOISE = 1.0
"""Paths are fitted to channels that have none as if at this noise variance, which passes over the negligible."""


def typical_directions(channels: Channels, array: tuple[int, int]) -> Tensor:
    """Return `[DIRECTIONS, 2]` directions (u, v) of paths, drawn in proportion to their shares of a user's power."""
    paths = channels if isinstance(channels, PathChannels) else _fitted_paths(channels[:FITTED_SAMPLES], array)
    generator = stream("prior")
    shares = power(paths.gain).flatten(0, 1).cpu()
    users = torch.randint(len(shares), (DIRECTIONS,), generator=generator)
    chosen = torch.multinomial(shares[users] + 1e-30, 1, generator=generator)[:, 0]
    return paths.directions.flatten(0, 1)[users.to(paths.device), chosen.to(paths.device)]


def _fitted_paths(channels: Channels, array: tuple[int, int]) -> PathChannels:
    dictionary = Dictionary.of_every_antenna(array, channels.device)
    fitted = []
    for batch in channels.split(FIT_BATCH):
        noise = torch.full((len(batch),), FIT_NOISE, device=batch.device)
        fitted.append(estimate_paths(batch.dense(), noise, dictionary, FITTED_PATHS, sweeps=0).strongest(FITTED_PATHS))
    return concatenate(fitted)
