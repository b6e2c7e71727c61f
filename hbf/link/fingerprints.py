"""Telling where the same channel comes again."""

import hashlib
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from hbf.channels.tensors import Channels, tensors_of
from hbf.link.impairments import propagation


def fingerprints(tensors: Sequence[Tensor]) -> np.ndarray:
    """Return `[S, K]` hashes of each user's values in `[S, K, ...]` tensors. They tell a user wherever it stands."""
    values = torch.cat([tensor.flatten(2).resolve_conj().contiguous().view(torch.uint8) for tensor in tensors], -1)
    hashes = (hashlib.sha256(user).digest()[:8] for user in values.flatten(0, 1).numpy(force=True))
    return np.frombuffer(b"".join(hashes), "<i8").reshape(values.shape[:2])


def share_channels(first: Channels, second: Channels) -> bool:
    """Return whether users of one have the very channels of users of the other.

    A single channel does not count, since it may be that of every blocked user.
    """
    return len(np.intersect1d(_of_users(first), _of_users(second))) > 1


def _of_users(channels: Channels) -> np.ndarray:
    tensors = tensors_of(propagation(channels))
    is_by_user = all(tensor.ndim > 2 and tensor.shape[:2] == channels.shape[:2] for tensor in tensors)
    return fingerprints(tensors if is_by_user else [channels.dense()])
