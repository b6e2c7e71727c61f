"""Single users' channels, as a reader found them."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hbf.channels.tensors import Channels


class Rays(NamedTuple):
    """All paths, as the panel sees them."""

    azimuth: np.ndarray
    """In degrees from its normal, as is the elevation."""
    elevation: np.ndarray
    delay: np.ndarray
    """In samples after the user's first path."""
    share: np.ndarray
    """Of the user's power."""


@dataclass(frozen=True)
class Pool:
    """The users of an import, before they are scaled and split."""

    energy: np.ndarray
    """`[users]` raw mean |h|^2 of each; 0 for an empty one."""
    fingerprints: np.ndarray
    """`[users]`, equal for duplicates."""
    take: Callable[[np.ndarray, np.ndarray], Channels]
    """Returns the users at some indices with K = 1, each scaled to the given RMS amplitude."""
    user_bytes: int
    notes: dict[str, str]
    warnings: list[str]
    array: tuple[int, int] | None = None
    subcarriers: int | None = None
    rays: Rays | None = None


def fingerprint(content: bytes) -> int:
    """Return 64 bits that identify a user's values."""
    return int.from_bytes(hashlib.sha256(content).digest()[:8])
