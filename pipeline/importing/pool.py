"""Every reader returns a pool: the channels of single users, before they are chosen, scaled and split."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hbf.channels.tensors import Channels
from pipeline.importing.labels import Labels

COMPLEX_BYTES = 8


class Rays(NamedTuple):
    """Rays are all paths as the panel sees them, ordered by user and then from the strongest down.

    Azimuth and elevation are in degrees from the panel's normal. The delay is in samples after the user's first path,
    and the share is the path's part of the user's gain.
    """

    user: np.ndarray
    azimuth: np.ndarray
    elevation: np.ndarray
    delay: np.ndarray
    share: np.ndarray

    def of_users(self, users: np.ndarray) -> "Rays":
        """Return the paths of some users."""
        kept = np.isin(self.user, users)
        return Rays(*(column[kept] for column in self))

    def main_azimuth(self, users: np.ndarray) -> np.ndarray:
        """Return the azimuth of the strongest path of some users, none of which may be empty."""
        return self.azimuth[np.searchsorted(self.user, users)]


@dataclass(frozen=True)
class Pool:
    """A pool holds the users of an import. Each array has an entry for each user."""

    gain: np.ndarray
    """The gain is as the file has it. It is 0 for a user that is empty, or that `--select` leaves out."""
    fingerprints: np.ndarray
    """Duplicates have equal fingerprints."""
    take: Callable[[np.ndarray, np.ndarray], Channels]
    """`take(users, amplitudes)` returns channels with K = 1, whose gains are the squares of the amplitudes."""
    user_bytes: int
    labels: Labels
    notes: dict[str, str]
    """The notes are the summary's lines on what was understood."""
    warnings: list[str]
    unselected: int = 0
    """`--select` keeps none of the paths of this many users."""
    array: tuple[int, int] | None = None
    """Only a tensor has an array and a number of subcarriers."""
    subcarriers: int | None = None
    rays: Rays | None = None
    """Only a path list has rays."""

    @property
    def present(self) -> np.ndarray:
        """Return the numbers of the users that have a channel."""
        return np.flatnonzero(self.gain > 0)

    def gain_db(self, users: np.ndarray) -> np.ndarray:
        """Return the gains of some users in decibels."""
        return 10 * np.log10(self.gain[users])


def fingerprint(content: bytes) -> int:
    """Return 64 bits that identify a user's values."""
    return int.from_bytes(hashlib.sha256(content).digest()[:8])


def some_of(items: np.ndarray, most: int) -> np.ndarray:
    """Return at most `most` items in their order, chosen at random so that no pattern in the file hides the rest."""
    chosen = np.random.default_rng(0).choice(len(items), min(len(items), most), replace=False)
    return items[np.sort(chosen)]
