"""Precoders as NumPy arrays, for `hbf precode` and for MLflow models."""

from collections.abc import Iterable

import numpy as np

import hbf


def precode_to_arrays(
    network: hbf.Network, channels: hbf.Channels | Iterable[hbf.Channels], seed: int = 0
) -> tuple[dict[str, np.ndarray], hbf.Score]:
    """Return `analog`, `digital` and each sample's `sum_rate`, and the score."""
    (analog, digital), result = hbf.precode(network, channels, seed)
    assert analog is not None
    return {"analog": analog.numpy(), "digital": digital.numpy(), "sum_rate": result.rates.numpy()}, result
