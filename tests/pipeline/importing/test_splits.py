"""Which users an import keeps, which split each goes to, and which of them meet in a sample."""

import json
import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch

import hbf
from hbf.channels.tensors import concatenate
from hbf.seeds import stream
from pipeline.data.dataset import Dataset
from pipeline.data.shards import decode
from pipeline.importing import picture
from pipeline.storage.catalog import SPLITS, read_catalog
from pipeline.storage.store import Store
from pipeline.study.setup import Condition
from tests.pipeline.importing.matlab import save_v5
from tests.pipeline.importing.truth import AXES, SYSTEM, UNITS

# A hall of 30 x 10 users, 0.4 m apart, with a line of sight and a reflection from each side wall.
NUMBER = np.arange(300)
X, Y = 3 + 0.4 * (NUMBER // 10), -1.8 + 0.4 * (NUMBER % 10)
ROOM = NUMBER // 30
STATION = (NUMBER % 4 == 0).astype(int)
_IMAGES = np.stack([Y, 7 - Y, -9 - Y], 1)
_DISTANCE = np.hypot(X[:, None], _IMAGES)
_SHARES = np.array([0.6, 0.3, 0.1])
PATHS = {
    "azimuth": np.degrees(np.arctan2(_IMAGES, X[:, None])),
    "elevation": -np.degrees(np.arctan2(2, _DISTANCE)),
    "delay": _DISTANCE / 3e8,
    "power": 10 * np.log10((NUMBER[:, None] + 1) * _SHARES),  # so a user's gain tells its number
}
_NOISE = np.random.default_rng(0).normal(size=(300, 6, 16)).view(complex)
TENSOR = _NOISE * np.sqrt((NUMBER + 1) / (abs(_NOISE) ** 2).mean((1, 2)))[:, None, None]
LABELS = {"x": X, "y": Y, "room": ROOM}


def write_csv(path, users=NUMBER, **labels):
    columns = {name: np.repeat(values[users], 3) for name, values in ({"user": NUMBER} | labels).items()}
    columns |= {field: values[users].ravel() for field, values in PATHS.items()}
    lines = [",".join(columns), *(",".join(map(str, row)) for row in zip(*columns.values(), strict=True))]
    path.write_text("\n".join(lines) + "\n")
    return path


def numbers(channels):
    """Return `[samples, K]`: the number of each user, from its gain."""
    is_dense = isinstance(channels, hbf.DenseChannels)
    gain = (channels.h.abs() ** 2).mean((2, 3)) if is_dense else (channels.gain.abs() ** 2).sum(-1)
    return gain.round().long().numpy() - 1


@pytest.fixture
def split(cli, tmp_path_factory):
    """Import a file, and return the numbers of each split's users."""

    def run(path, *flags):
        run.out = tmp_path_factory.mktemp("out")
        run.printed = cli("import", path, "--out", run.out, "--normalize", "none", *flags)
        users = []
        for shards in map(read_catalog(Store.at(run.out)).shards.get, SPLITS):
            read = [decode((run.out / shard.name).read_bytes(), SYSTEM, "")[0] for shard in shards]
            users.append(np.sort(numbers(concatenate(read))[:, 0]) if read else NUMBER[:0])
        return users

    return run


def assert_apart(splits, label):
    values = [set(label[users]) for users in splits]
    assert sum(map(len, values)) == len(set(label))
    assert sorted(np.concatenate(splits)) == list(NUMBER)


def _parquet(path):
    lists = {field: values.tolist() for field, values in PATHS.items()}
    pq.write_table(pa.table(lists | {"room": [f"Room {room}" for room in ROOM], "pos": np.c_[X, Y].tolist()}), path)


def _cells(path):
    users = [
        {field: x[user] for field, x in PATHS.items()} | {"room": ROOM[user], "loc": np.r_[X[user], Y[user], 1]}
        for user in NUMBER
    ]
    save_v5(path, users=users)


FILES = {
    "p.csv": (lambda path: write_csv(path, **LABELS), UNITS),
    "p.parquet": (_parquet, UNITS),
    "p.npz": (lambda path: np.savez(path, **PATHS, **LABELS), UNITS),
    "by-path.npz": (
        lambda path: np.savez(
            path, **PATHS, **{n: np.tile(x, (3, 1)).T for n, x in {"room": ROOM}.items()}, position=np.c_[X, Y]
        ),
        UNITS,
    ),
    "cells.mat": (_cells, UNITS),
    "h.mat": (lambda path: save_v5(path, H=TENSOR, room=ROOM, location=np.stack([X, Y])), [*AXES, "--variable", "H"]),
}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.slow
def test_a_label_or_a_position_keeps_a_region_on_one_side(name, split, tmp_path):
    write, flags = FILES[name]
    write(tmp_path / name)
    rooms = split(tmp_path / name, *flags, "--split-by", "Room")
    assert_apart(rooms, ROOM)
    assert list(map(len, rooms)) == [240, 30, 30]

    train, validation, test = split(tmp_path / name, *flags, "--split-by", "position")
    assert (list(train), list(validation), list(test)) == (
        list(range(240)),
        list(range(240, 270)),
        list(range(270, 300)),
    )
    assert "is 2 m from a test user" in split.printed  # the test's three columns are 4, 5 and 6 steps away
    assert "near-identical" not in split.printed

    split(tmp_path / name, *flags)
    assert "is 0.4 m from a test user" in split.printed
    assert "on both sides of the split: 100% of the test users stand under 0.5 m" in split.printed


def test_squares_seeds_named_values_and_two_regions(split, tmp_path):
    path = write_csv(tmp_path / "p.csv", **LABELS, wing=np.where(X > 12, "East", "West"))
    squares = split(path, *UNITS, "--split-by", "x,y:1.9")
    assert_apart(squares, (X - 3) // 1.9 * 10 + (Y + 1.8) // 1.9)
    assert list(map(len, squares)) == pytest.approx([240, 30, 30], abs=15)
    assert list(split(path, *UNITS, "--split-by", "x,y", "--seed", "1")[2]) == list(range(30))
    assert len({ROOM[split(path, *UNITS, "--split-by", "room", "--seed", seed)[2][0]] for seed in range(4)}) > 1
    assert set(ROOM[split(path, *UNITS, "--split-by", "room=2:3")[2]]) == {2, 3}
    assert list(split(path, *UNITS, "--split-by", "wing=west")[2]) == list(NUMBER[X <= 12])
    train, validation, test = split(path, *UNITS, "--split-by", "wing")
    assert list(test) == list(NUMBER[X > 12])
    assert (len(train), len(validation)) == (204, 26)
    assert "training and validation share the other" in split.printed


def test_an_axis_or_a_file_is_a_trajectory(split, tmp_path):
    np.save(tmp_path / "h.npy", TENSOR.reshape(10, 30, 6, 8))
    flags = ["--axes", "track,user,subcarrier,antenna", "--array", "4x2", "--select", "track=all"]
    assert_apart(split(tmp_path / "h.npy", *flags, "--split-by", "track"), ROOM)
    for folder in ("tables", "tensors"):
        (tmp_path / folder).mkdir()
    for room in range(10):
        write_csv(tmp_path / "tables" / f"walk{room}.csv", NUMBER[room == ROOM])
        np.save(tmp_path / "tensors" / f"walk{room}.npy", TENSOR[room == ROOM])
    assert_apart(split(tmp_path / "tables", *UNITS, "--split-by", "file"), ROOM)
    assert_apart(split(tmp_path / "tensors", *AXES, "--split-by", "file"), ROOM)


def test_without_positions_the_channels_show_neighbours_and_directions_part_them(split, tmp_path):
    path = write_csv(tmp_path / "p.csv")
    split(path, *UNITS)
    assert "have the beam pattern of a training user" in split.printed
    train, _, test = split(path, *UNITS, "--split-by", "azimuth", "--split", "0.5,0.3,0.2")
    assert PATHS["azimuth"][train, 0].max() < PATHS["azimuth"][test, 0].min()
    assert "near-identical" not in split.printed


def test_a_duplicate_in_another_region_is_dropped(split, tmp_path):
    np.savez(tmp_path / "h.npz", h=np.concatenate([TENSOR, TENSOR[:5]]), room=np.r_[ROOM, [9] * 5])
    assert_apart(split(tmp_path / "h.npz", *AXES, "--split-by", "room=9"), NUMBER)
    assert "drops 5 duplicates" in split.printed


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--split-by", "rom"], "Did you mean 'room'"),
        (["--split-by", "delay"], "no single value of that name for each user"),
        (["--split-by", "station"], "at least two values of station"),
        (["--split-by", "file"], "needs several files"),
        (["--split-by", "x,y:0"], "expected NAME, NAME=VALUE"),
        (["--split-by", "room=77"], "has only 0, 1, 2, 3, 4, 5, 6, 7, 8, 9"),
        (["--split-by", "room=0:9"], "leave none for the train split"),
        (["--split-by", "room=1", "--split", "1,1,0"], "needs a share"),
        (["--select", "x=1:2"], "has only 30 values from 3 to 14.6"),
        (["--sector", "400"], "expected a width"),
        (["--sector", "100,120"], "leaves no user"),
        (["--min-gain-db", "30"], "0.0 to 24.8 dB"),
        (["--min-gain-db", "nan"], "finite"),
    ],
)
def test_a_choice_of_users_that_cannot_be_met_says_why(flags, message, refused, tmp_path):
    printed = refused(write_csv(tmp_path / "p.csv", **LABELS), *UNITS, *flags)
    assert message in printed
    assert "hbf import" not in printed


def test_a_selection_takes_ranges_and_counts_over_all_files(split, tmp_path):
    write_csv(tmp_path / "a.csv", NUMBER[:150], **LABELS)
    write_csv(tmp_path / "b.csv", NUMBER[150:], **LABELS)
    assert sorted(np.concatenate(split(tmp_path, *UNITS, "--select", "room=7:"))) == list(range(210, 300))
    assert "7:, which keeps 3 of 10 values" in split.printed
    assert "90 kept, 0 empty and dropped, 210 left out by --select" in split.printed


def test_a_sector_and_a_floor_choose_the_users(split, tmp_path):
    azimuth = NUMBER[:, None] * 1.0 - 150 + [0, 170, 175]  # only the first path, the strongest, counts
    np.savez(tmp_path / "p.npz", **PATHS | {"azimuth": azimuth, "elevation": 0 * azimuth})

    def kept(*flags):
        return sorted(np.concatenate(split(tmp_path / "p.npz", *UNITS, *flags)))

    assert len(kept()) == 300
    assert "119 of 300 users are behind the panel" in split.printed
    assert kept("--sector", "120") == list(range(90, 211))
    assert "179 outside the sector" in split.printed
    assert "users are behind" not in split.printed
    assert kept("--sector", "-10,30", "--facing", "-100") == list(range(40, 81))
    assert kept("--sector", "120", "--min-gain-db", "20") == list(range(99, 211))
    np.save(tmp_path / "h.npy", TENSOR)
    assert sorted(np.concatenate(split(tmp_path / "h.npy", *AXES, "--min-gain-db", "20"))) == list(range(99, 300))


def test_one_factor_scales_the_kept_users_and_the_suggested_floor_ends_the_warning(imported, tmp_path):
    np.savez(tmp_path / "p.npz", **PATHS | {"power": 10 * np.log10(_SHARES) - NUMBER[:, None] / 3})
    imported(tmp_path / "p.npz", *UNITS, "--normalize", "global")
    floor = imported.printed.partition("--min-gain-db ")[2].split()[0]
    paths = imported(tmp_path / "p.npz", *UNITS, "--normalize", "global", "--min-gain-db", floor)
    assert "warning" not in imported.printed
    assert (paths.gain.abs() ** 2).sum(-1).mean() == pytest.approx(1, rel=1e-5)


def test_the_summary_says_that_the_powers_of_paths_are_scaled(imported, tmp_path):
    twice = {field: values[:, [0, 0]] for field, values in PATHS.items()}
    np.savez(tmp_path / "p.npz", **twice, phase=np.c_[0 * NUMBER, 180 * (NUMBER % 2)])
    paths = imported(tmp_path / "p.npz", *UNITS)
    np.testing.assert_allclose((paths.dense().abs() ** 2).mean((1, 2, 3)), 2 - 2 * (NUMBER % 2), atol=1e-5)
    np.testing.assert_allclose((paths.gain.abs() ** 2).sum(-1), 1, rtol=1e-5)
    assert "sum of path powers of 1" in imported.printed
    assert "mean |h|^2" not in imported.printed


def _station_column(folder):
    return write_csv(folder / "p.csv", BS=STATION), UNITS, STATION


def _station_variable(folder):
    np.savez(folder / "h.npz", h=TENSOR, bs=STATION, tx=np.ones(3))
    return folder / "h.npz", AXES, STATION


def _station_axis(folder):
    np.savez(folder / "p.npz", **{field: values.reshape(100, 3, 3) for field, values in PATHS.items()})
    return folder / "p.npz", [*UNITS, "--axes", "user,tx,path", "--select", "tx=all"], NUMBER % 3


def _station_files(folder):
    for station in (0, 1):
        np.save(folder / f"BS{station}.npy", TENSOR[station == STATION])
    return folder, [*AXES, "--select", "bs=all"], STATION


@pytest.mark.parametrize("write", [_station_column, _station_variable, _station_axis, _station_files])
def test_the_users_of_a_sample_share_a_station(write, split, tmp_path, monkeypatch):
    monkeypatch.setattr("pipeline.importing.writing.MAX_SHARD_USERS", 64)
    path, flags, station = write(tmp_path)
    train, _, test = split(path, *flags)
    np.testing.assert_allclose(np.bincount(station[test]), np.bincount(station) / 10, atol=1)
    system = hbf.System(array=(4, 2), subcarriers=6, users=3)
    channel = {"model": "file", "path": str(split.out)}
    in_a_study = Dataset(Store.at(tmp_path), Condition(system=system, channel=channel), 0, "train", 900).head(900)
    in_python = hbf.make_channels(system, 900, **channel, split="train")
    for users in (numbers(in_a_study), numbers(in_python)):
        assert (station[users] == station[users[:, :1]]).all()
        assert all(len(set(sample)) == 3 for sample in users)
        np.testing.assert_allclose(
            np.bincount(station[users[:, 0]]) / 900, np.bincount(station[train]) / 240, atol=0.05
        )
    assert set(numbers(in_python).ravel()) == set(train)
    assert_apart(split(path, *flags, "--split-by", "station", "--split", "1,0,1"), station)


def test_an_import_of_one_station_gives_the_samples_of_the_releases(split, tmp_path):
    """They drew a permutation of the shard for each round, and cut it into groups."""
    _, _, test = split(write_csv(tmp_path / "p.csv"), *UNITS)
    condition = Condition(system={"users": 4}, channel={"model": "file", "path": str(split.out)})
    generator = stream(5, "test", 0)
    rounds = [torch.randperm(30, generator=generator)[:28] for _ in range(3)]
    drawn = Dataset(Store.at(tmp_path), condition, 5, "test", 21).head(21)
    np.testing.assert_array_equal(numbers(drawn).ravel(), test[torch.cat(rounds)])


@pytest.mark.parametrize(
    ("select", "wanted"), [([], 2), (["--select", "bs=0"], 1)], ids=["several stations", "one station"]
)
def test_only_an_import_of_several_stations_has_format_2(select, wanted, split, tmp_path):
    split(write_csv(tmp_path / "p.csv", bs=STATION), *UNITS, *select)
    catalog = json.loads((split.out / "channels.json").read_text())
    assert catalog["format"] == wanted
    assert {"station" in shard["name"] for shard in catalog["shards"]["test"]} == {wanted == 2}
    assert len(hbf.make_channels(hbf.System(), 4, model="file", path=split.out)) == 4


def test_a_catalog_has_format_1_without_stations_and_an_unknown_format_is_refused(split, tmp_path):
    split(write_csv(tmp_path / "p.csv"), *UNITS)
    path = split.out / "channels.json"
    catalog = json.loads(path.read_text())
    assert catalog["format"] == 1
    path.write_text(json.dumps(catalog | {"format": 3}))
    with pytest.raises(hbf.InputError, match=r"channels\.json .*newer version"):
        hbf.make_channels(hbf.System(), 4, model="file", path=split.out)


def _rename(name):
    return lambda catalog: catalog["shards"]["test"][0].update(name=name)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (_rename("../elsewhere/test-000000.parquet"), "is not the name of a shard"),
        (_rename("/test-000000.parquet"), "is not the name of a shard"),
        (_rename("test-000001.parquet"), "a link that leads out of its folder"),
        (lambda catalog: catalog["shards"]["test"][0].update(users=4000), "says \\[4000, 1"),
        (lambda catalog: catalog["shards"].pop("validation"), "is damaged"),
        (lambda catalog: catalog.update(shards=[]), "is damaged"),
    ],
)
def test_a_catalog_cannot_lead_out_of_its_folder_or_misdescribe_it(damage, message, split, tmp_path):
    split(write_csv(tmp_path / "p.csv"), *UNITS)
    mine = shutil.copytree(split.out, tmp_path / "mine")
    shutil.copytree(split.out, tmp_path / "elsewhere")
    (mine / "test-000001.parquet").symlink_to(tmp_path / "elsewhere/test-000000.parquet")
    catalog = json.loads((mine / "channels.json").read_text())
    damage(catalog)
    (mine / "channels.json").write_text(json.dumps(catalog))
    with pytest.raises(hbf.HbfError, match=message):
        hbf.make_channels(hbf.System(), 4, model="file", path=mine)


def test_the_picture_maps_the_splits_and_shows_only_kept_users(split, tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(picture.Figure, "savefig", lambda self, *_, **__: figures.append(self))
    splits = split(write_csv(tmp_path / "p.csv", **LABELS), *UNITS, "--split-by", "x,y", "--min-gain-db", "20")
    directions, _, site, *_ = figures[0].axes
    assert len(directions.collections[0].get_offsets()) == 3 * 201
    for users, dots in zip(splits, site.collections, strict=True):
        np.testing.assert_allclose(sorted(map(tuple, dots.get_offsets())), np.c_[X, Y][users], atol=1e-9)
