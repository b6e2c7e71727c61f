"""This module gives precoders as NumPy arrays, with all that another tool needs in order to score them."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

import hbf
from hbf.link.scoring import Transmission, inspect_scoring, joined, transmit

CONVENTION = (
    "User k receives h[k, n]^H x on subcarrier n, where x = analog digital[n] s, plus noise of variance "
    "10^(-snr_db / 10). For y = H x, take H = conj(h). Antenna m = i_y N_z + i_z, counted from 0."
)
"""Files for other tools carry this text, which says how to read their channels and precoders."""


def precode_to_arrays(
    network: hbf.Network, channels: Iterable[hbf.Channels], seed: int = 0
) -> tuple[dict[str, np.ndarray], hbf.Score]:
    """Return what was sent in each sample, by name, and the score.

    The first axis of an array is that of the samples, but pilots that all samples share are given once.
    """
    parts = defaultdict(list)
    scores: list[hbf.Score] = []
    leak = None
    for batch in transmit(network, channels, seed):
        if not scores:
            leak = inspect_scoring(network, batch.channels)
        scores.append(batch.score)
        for name, values in _by_sample(batch).items():
            parts[name].append(values.numpy(force=True))
    arrays = {name: np.concatenate(values) for name, values in parts.items()}
    if "pilots" in arrays and (arrays["pilots"] == arrays["pilots"][0]).all():
        arrays["pilots"] = arrays["pilots"][0]
    return arrays, joined(scores, leak)


def _by_sample(batch: Transmission) -> dict[str, Tensor]:
    """Return a batch's tensors by name. A fully digital network has no `analog`, and TDD has no `bits`."""
    link = batch.link
    tensors = {name: part for name, part in batch.precoder._asdict().items() if part is not None}
    tensors["sum_rate"] = batch.score.rates
    tensors["snr_db"] = -10 * link.noise.log10()
    if link.pilots:
        tensors["pilots"] = torch.cat(link.pilots_by_sample(), 1)
    if link.bits:
        tensors["bits"] = torch.cat(link.bits, -1).to(torch.int8)
    return tensors
