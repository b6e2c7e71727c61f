import json

import numpy as np
import pyarrow.parquet as pq
import pytest
import torch

from hbf.channels.tensors import concatenate
from pipeline.data.dataset import Dataset
from pipeline.storage.store import Store
from pipeline.study.setup import Condition

CPU = torch.device("cpu")


def dataset(folder, split="train", samples=20_000, **system):
    return Dataset(Store.at(folder), Condition(system=system), 0, split, samples)


def fingerprints(channels):
    return {tuple(row) for row in torch.cat([channels.u, channels.delay], -1).flatten(1).tolist()}


def test_shards_are_the_same_in_any_order_and_open_in_plain_pyarrow(tmp_path):
    first, second = dataset(tmp_path / "a"), dataset(tmp_path / "b", snr_db=0, feedback_bits=3)
    for data, order, threads in ((first, (0, 1, 2), 3), (second, (2, 1, 0), 1)):
        torch.set_num_threads(threads)
        for index in order:
            data.shard(index)
    assert first.name == second.name
    assert [first.folder.read(name) for name in first.folder.names()] == [
        second.folder.read(name) for name in second.folder.names()
    ]
    table = pq.read_table(f"{first.folder.uri}/000001.parquet")
    header = json.loads(table.schema.metadata[b"hbf"])
    assert (header["format"], header["shape"]) == (1, [2, 2])
    np.testing.assert_array_equal(np.reshape(table["delay"].to_pylist(), (-1, 2, 2)), first.shard(1).delay)


def test_splits_are_disjoint_and_a_smaller_one_is_a_prefix(tmp_path):
    splits = [
        fingerprints(concatenate(list(dataset(tmp_path, split).stream(CPU))))
        for split in ("train", "validation", "test")
    ]
    assert len(set.union(*splits)) == 60_000
    assert torch.equal(dataset(tmp_path, samples=100).head(100).u, dataset(tmp_path).head(100).u)
    assert dataset(tmp_path, samples=100).digest != dataset(tmp_path).digest


def test_an_epoch_shuffles_every_sample_once_and_fresh_epochs_differ(tmp_path):
    data = dataset(tmp_path, samples=45_000)
    epochs = [list(data.epoch(number, 1000, seed=0)) for number in (0, 1)]
    assert {len(batch) for batch in epochs[0]} == {1000}
    assert fingerprints(concatenate(epochs[0])) == fingerprints(concatenate(list(data.stream(CPU))))
    assert fingerprints(epochs[0][0]) != fingerprints(epochs[1][0])
    fresh = [fingerprints(concatenate(list(data.epoch(number, 1000, 0, fresh=True)))) for number in (0, 1)]
    assert len(fresh[0] | fresh[1]) == 90_000


def test_streaming_reads_only_a_window_of_shards(tmp_path):
    data = dataset(tmp_path, samples=100_000_000)
    next(data.epoch(0, 1024, seed=0))
    assert len(data.folder.names()) == 4


@pytest.mark.parametrize(
    "damage", [lambda content: content[:-100], lambda content: content[:5000] + b"\1\2\3" + content[5003:]]
)
def test_a_damaged_shard_is_drawn_again(tmp_path, damage):
    data = dataset(tmp_path)
    expected, content = data.shard(0), data.folder.read("000000.parquet")
    data.folder.write("000000.parquet", damage(content))
    assert torch.equal(dataset(tmp_path).shard(0).gain, expected.gain)
    assert data.folder.read("000000.parquet") == content


def test_a_shard_that_is_kept_outlasts_neither_an_edit_of_its_channels_nor_damage_to_its_file(tmp_path):
    data = dataset(tmp_path, "test")
    expected, content = data.shard(0), data.folder.read("000000.parquet")
    data.shard(0).gain.zero_()
    assert torch.equal(data.shard(0).gain, expected.gain)
    data.folder.write("000000.parquet", content[:-100])
    data.shard(0)
    assert data.folder.read("000000.parquet") == content
