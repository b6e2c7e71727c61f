"""The Parquet shard format.

A row is a sample. Path shards have the columns `gain_real`, `gain_imag`, `u`, `v` and `delay`, each a list of
K L floats; dense shards have `real` and `imag`, each K N M floats. The schema metadata `hbf` is JSON with the
format version, the shape of a row, and the SHA-256 of the columns' little-endian values in that order. If paths
come in clusters that share a delay, `rays` gives their size; a reader that ignores it gets the same channels.
"""

import hashlib
import json
import math
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import torch

from hbf.channels.tensors import Channels, DenseChannels, PathChannels
from hbf.errors import HbfError, InputError
from hbf.settings.system import System

FORMAT = 1
SHARD_BYTES = 2**24


class DamagedShardError(HbfError):
    """A shard is missing, cut short or changed."""


def _checksum(columns: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for values in columns.values():
        digest.update(np.ascontiguousarray(values, "<f4").data)
    return digest.hexdigest()


def encode(channels: Channels) -> tuple[bytes, str]:
    """Return a shard's bytes and its checksum."""
    if isinstance(channels, PathChannels):
        gain = channels.gain.resolve_conj()
        tensors = {"gain_real": gain.real, "gain_imag": gain.imag, "u": channels.u, "v": channels.v}
        tensors["delay"] = channels.delay
    else:
        dense = channels.dense().resolve_conj()
        tensors = {"real": dense.real, "imag": dense.imag}
    shape = next(iter(tensors.values())).shape[1:]
    columns = {name: tensor.float().reshape(-1).contiguous().numpy() for name, tensor in tensors.items()}
    header = {"format": FORMAT, "shape": shape, "sha256": _checksum(columns)}
    if isinstance(channels, PathChannels) and channels.rays > 1:
        header["rays"] = channels.rays
    lists = {name: pa.FixedSizeListArray.from_arrays(values, math.prod(shape)) for name, values in columns.items()}
    sink = pa.BufferOutputStream()
    table = pa.table(lists, metadata={"hbf": json.dumps(header)})
    # Random floats neither compress nor repeat.
    pq.write_table(table, sink, compression="none", use_dictionary=False, write_statistics=False)
    return sink.getvalue().to_pybytes(), str(header["sha256"])


def decode(content: bytes | None, system: System, name: str) -> tuple[Channels, str]:
    """Return a shard's channels and its verified checksum."""
    try:
        table = pq.ParquetFile(pa.BufferReader(content or b"")).read(use_threads=False)
        header = json.loads(table.schema.metadata[b"hbf"])
        if header["format"] != FORMAT:
            raise InputError(f"{name} has shard format {header['format']}; this version reads {FORMAT}")
        columns = {key: table[key].combine_chunks().flatten().to_numpy() for key in table.column_names}
        if _checksum(columns) != header["sha256"]:
            raise ValueError("its checksum does not match")
        tensors = {key: torch.tensor(values).view(-1, *header["shape"]) for key, values in columns.items()}
        if "real" in tensors:
            return DenseChannels(torch.complex(tensors["real"], tensors["imag"])), header["sha256"]
        gain = torch.complex(tensors["gain_real"], tensors["gain_imag"])
        rays = header.get("rays", 1)
        paths = PathChannels(gain, tensors["u"], tensors["v"], tensors["delay"], system.array, system.subcarriers, rays)
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise DamagedShardError(f"{name} is {'missing' if content is None else f'damaged ({error})'}") from error
    return paths, header["sha256"]
