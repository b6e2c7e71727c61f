"""A test user that is nearly a training user shows what a model remembers, and not how it does in a new place."""

import math

import numpy as np
from scipy.spatial import KDTree

from hbf.channels.tensors import PathChannels
from pipeline.importing.labels import AZIMUTH, POSITION, positions_of, stations_of
from pipeline.importing.options import Options
from pipeline.importing.pool import COMPLEX_BYTES, Pool, some_of

_NEAR_METRES = 0.5
"""Users that are closer than this have near-identical paths, whatever their phases."""
_ALIKE = 0.99
"""Two users are twins if the cosine between their beam patterns is above this."""
_NOTABLE_SHARE = 0.25
"""Twins get a warning if their share is this much above twice that of chance."""
_FEWEST_USERS = 8
_MOST_TEST_USERS = 256
_MOST_TRAINING_USERS = 20_000
_MOST_TRAINING_VALUES = 2**25
_MOST_SUBCARRIERS = 8
_BATCH_VALUES = 2**20
_MOST_TEST_BATCHES = 4
_OVERSAMPLING = 2
_PATH_ARRAY = (8, 8)
"""A path list has no array of its own, so its users are compared on the default one."""


def compare_splits(
    pool: Pool, train: np.ndarray, test: np.ndarray, options: Options
) -> tuple[dict[str, str], list[str]]:
    """Return notes on how near the test users are to the training users, and a warning if many are near-identical.

    Both the positions, where the file has them, and the channels can show that.
    """
    notes: dict[str, str] = {}
    signs: list[str] = []
    if not len(train) or not len(test):
        return notes, []
    distances = _distances(pool, train, test)
    if distances is not None:
        notes["distance"] = f"the nearest training user is {np.median(distances):.3g} m from a test user (median)"
        if np.median(distances) < _NEAR_METRES:
            near = np.mean(distances < _NEAR_METRES)
            signs.append(f"{near:.0%} of the test users stand under {_NEAR_METRES:g} m from")
    if len(test) >= _FEWEST_USERS:
        twins, by_chance = _twin_shares(pool, train, test)
        notes["likeness"] = f"{twins:.0%} of test users have a training user's beam pattern, {by_chance:.0%} by chance"
        if twins > 2 * by_chance + _NOTABLE_SHARE:
            signs.append(f"{twins:.0%} of the test users have the beam pattern of")
    if not signs:
        return notes, []
    if options.split_by:
        remedy = "hold out a larger region, or widen the strip of validation users with --split"
    elif distances is not None or pool.rays:
        remedy = f"hold out a region with --split-by {AZIMUTH if distances is None else POSITION}"
    else:
        remedy = "hold out a region, a trajectory or a station with --split-by"
    return notes, [
        f"near-identical users lie on both sides of the split: {signs[0]} a training user. So the test shows how a "
        f"model does in the places where it trained. For new places, {remedy}"
    ]


def _distances(pool: Pool, train: np.ndarray, test: np.ndarray) -> np.ndarray | None:
    """Return how far each test user is from the nearest training user of its station, or None if that is unknown."""
    users = np.concatenate([train, test])
    positions = positions_of(pool.labels, users)
    if positions is None or positions.shape[1] < 2 or not np.ptp(positions, axis=0).any():
        return None
    stations = stations_of(pool.labels, users).codes
    is_test = np.arange(len(users)) >= len(train)
    distances = []
    for station in np.intersect1d(stations[is_test], stations[~is_test]):
        tree = KDTree(positions[~is_test & (stations == station)])
        distances.append(tree.query(positions[is_test & (stations == station)])[0])
    return np.concatenate(distances) if distances else None


def _twin_shares(pool: Pool, train: np.ndarray, test: np.ndarray) -> tuple[float, float]:
    """Return the share of test users with a twin in training, and that share after all are turned by one beam.

    Independent users with few paths have twins by chance, and turned users have them as often. Turned neighbours do
    not, since their paths no longer fit the site.
    """
    beams = _OVERSAMPLING**2 * math.prod(pool.array or _PATH_ARRAY)
    values = max(pool.user_bytes // COMPLEX_BYTES, beams)
    batch = max(1, _BATCH_VALUES // values)
    tested = _beam_patterns(pool, some_of(test, min(_MOST_TEST_USERS, _MOST_TEST_BATCHES * batch)))
    longer_side = 1 + int(np.argmax(tested.shape[1:]))
    turned = np.roll(tested, _OVERSAMPLING, longer_side)
    queries = np.concatenate([tested, turned]).reshape(2 * len(tested), -1)
    train = some_of(train, min(_MOST_TRAINING_USERS, _MOST_TRAINING_VALUES // values + 1))
    likeness = np.zeros(len(queries))
    for start in range(0, len(train), batch):
        patterns = _beam_patterns(pool, train[start : start + batch])
        likeness = np.maximum(likeness, (queries @ patterns.reshape(len(patterns), -1).T).max(1))
    twins, by_chance = (likeness > _ALIKE).reshape(2, -1).mean(1)
    return twins, by_chance


def _beam_patterns(pool: Pool, users: np.ndarray) -> np.ndarray:
    """Return `[users, 2 N_y, 2 N_z]`: the RMS amplitude in each of the twice oversampled DFT beams, at unit norm.

    The powers of paths are added, so their phases, which change within a wavelength, do not count.
    """
    channels = pool.take(users, np.ones(len(users)))
    wide, high = pool.array or _PATH_ARRAY
    if isinstance(channels, PathChannels):
        path_power = channels.gain[:, 0, :, None].abs().numpy() ** 2
        along_y = _side_patterns(channels.u[:, 0].numpy(), wide)
        along_z = _side_patterns(channels.v[:, 0].numpy(), high)
        power = (along_y * path_power).swapaxes(1, 2) @ along_z
    else:
        h = channels.dense().numpy().reshape(len(users), -1, wide, high)
        h = h[:, :: math.ceil(h.shape[1] / _MOST_SUBCARRIERS)]
        power = (np.abs(np.fft.fft2(h, (_OVERSAMPLING * wide, _OVERSAMPLING * high))) ** 2).sum(1)
    return np.sqrt(power / power.sum((1, 2), keepdims=True))


def _side_patterns(cosines: np.ndarray, elements: int) -> np.ndarray:
    """Return `[..., 2 elements]`: the power of plane waves in the beams of one side of the array."""
    waves = np.exp(1j * np.pi * cosines[..., None] * np.arange(elements))
    return np.abs(np.fft.fft(waves, _OVERSAMPLING * elements)) ** 2
