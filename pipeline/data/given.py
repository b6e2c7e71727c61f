"""The channels that a user gives to `hbf precode`, as complex `[samples, K, N, M]`."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import hbf
from hbf.channels.given import checked_parts
from hbf.errors import InputError
from pipeline.data.imported import shards_by_station
from pipeline.storage.catalog import Split
from pipeline.storage.store import Store

BATCH_SAMPLES = 1024
MOST_DEFAULT_SAMPLES = 4096


def read_samples(path: Path, system: hbf.System) -> np.ndarray:
    """Return the samples of a .npy file, without reading them yet."""
    try:
        h = np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"cannot read {path} as a .npy array: {error}") from error
    shape = (system.users, system.subcarriers, system.antennas)
    if not isinstance(h, np.ndarray) or h.dtype.kind != "c" or h.shape[1:] != shape or not len(h):
        found = f"{h.dtype} {list(h.shape)}" if isinstance(h, np.ndarray) else "a .npz archive"
        raise InputError(
            f"{path} holds {found}; this model needs complex [samples, {', '.join(map(str, shape))}]. "
            "For any other form, give the folder that 'hbf import' makes of it."
        )
    return h


def draw_imported(folder: str, system: hbf.System, split: Split, samples: int | None, seed: int) -> np.ndarray:
    """Return groups of a split's users. By default each user is in about one."""
    if samples is None:
        stations = shards_by_station(Store.at(folder), split)
        groups = sum(shard.users // system.users for shards in stations for shard in shards)
        samples = min(max(groups, 1), MOST_DEFAULT_SAMPLES)
    return hbf.make_channels(system, samples, seed, model="file", path=folder, split=split).dense().numpy()


def batches_of(h: np.ndarray, name: str) -> Iterator[hbf.Channels]:
    """Yield the samples in batches, and refuse any that is not finite."""
    starts = range(0, len(h), BATCH_SAMPLES)
    return checked_parts((np.array(h[start : start + BATCH_SAMPLES], np.complex64) for start in starts), name=name)
