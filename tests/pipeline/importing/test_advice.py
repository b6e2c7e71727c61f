"""A command that is offered alone reads the file rightly. Where the data cannot tell, the right one is a choice."""

import numpy as np
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse

import hbf
from pipeline.data.shards import decode
from pipeline.storage.catalog import read_catalog
from pipeline.storage.store import Store
from tests.pipeline.importing.matlab import save_v5, save_v73
from tests.pipeline.importing.truth import MATRICES, RANGES, SITE, UNITS, USERS, assert_is, padded, table


def channels(array, subcarriers, users=120, **channel):
    """Return `[users, subcarriers, antennas]` with short delays, as a site has them."""
    system = hbf.System(array=array, subcarriers=subcarriers, users=1)
    channel = channel or {"max_delay": subcarriers / 5}
    return hbf.make_channels(system, users, 7, **channel).dense().numpy()[:, 0]


def value(flags, name):
    return flags[flags.index(name) + 1]


LINE, NARROW, PANEL = channels((16, 1), 12), channels((16, 1), 1, 320), channels((8, 4), 12)
TENSORS = {
    "antennas first": (NARROW[:, 0].T.reshape(16, 16, 20), NARROW, "16x1"),
    "antennas by users": (NARROW[:256, 0].T, NARROW[:256], "16x1"),
    "a line of a square number": (NARROW, NARROW, "16x1"),
    "a wideband line": (LINE.transpose(2, 0, 1), LINE, "16x1"),
    "subcarriers last": (PANEL.swapaxes(1, 2), PANEL, "8x4"),
    "users last": (PANEL.T, PANEL, "8x4"),
    "a tall panel": (channels((2, 8), 12), channels((2, 8), 12), "2x8"),
    "many rays": (channels((8, 8), 12, model="cdl"), channels((8, 8), 12, model="cdl"), "8x8"),
    "sionna": (
        PANEL.reshape(60, 2, 12, 8, 4)[..., ::-1].reshape(60, 2, 1, 1, 1, 12, 32).transpose(0, 1, 2, 3, 6, 4, 5),
        PANEL,
        "8x4",
    ),
    "deepmimo": (PANEL.reshape(120, 12, 8, 4).transpose(0, 3, 2, 1).reshape(120, 1, 32, 12), PANEL, "8x4"),
    "quadriga": (PANEL.T[None], PANEL, "8x4"),
    "parts first": (np.stack([PANEL.real, PANEL.imag]), PANEL, "8x4"),
    "halves": (np.concatenate([PANEL.real, PANEL.imag], -1), PANEL, "8x4"),
    "mostly empty": (np.concatenate([np.zeros((2000, 12, 16)), LINE]), LINE, "16x1"),
    "two polarizations": (
        np.stack([PANEL, PANEL * np.exp(1j * np.arange(120))[:, None, None]], -1).reshape(120, 12, 64),
        PANEL,
        "8x4",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TENSORS)
def test_the_phases_tell_the_axes_and_the_sides(name, advised, cli, tmp_path):
    stored, truth, array = TENSORS[name]
    np.save(tmp_path / "h.npy", stored)
    (flags,) = advised(tmp_path / "h.npy")
    assert value(flags, "--array") == array
    assert "warning" not in cli("import", tmp_path / "h.npy", "--out", tmp_path / "o", *flags, "--split", "0,0,1")
    (shard,) = read_catalog(Store.at(tmp_path / "o")).shards["test"]
    assert_is(decode((tmp_path / "o" / shard.name).read_bytes(), hbf.System(), "")[0], truth)


def test_a_line_with_delays_all_over_the_symbol_could_be_either_axis(advised, tmp_path):
    np.save(tmp_path / "h.npy", channels((16, 1), 12, paths=2))
    offered = {(value(flags, "--axes"), value(flags, "--array")) for flags in advised(tmp_path / "h.npy")}
    assert offered == {("user,subcarrier,antenna", "16x1"), ("user,antenna,subcarrier", "12x1")}


def test_the_likelier_pairing_of_real_values_comes_first(advised, tmp_path):
    np.save(tmp_path / "h.npy", PANEL.copy().view(np.float32))
    assert advised(tmp_path / "h.npy")[0] == [
        "--axes",
        "user,subcarrier,antenna",
        "--array",
        "8x4",
        "--pairs",
        "interleaved",
    ]


def test_noise_tells_nothing_and_the_users_own_array_then_stays(advised, tmp_path):
    np.save(tmp_path / "h.npy", np.random.default_rng(0).normal(size=(1100, 32)).view(complex))
    assert {value(flags, "--array") for flags in advised(tmp_path / "h.npy")} == {"4x4", "8x2", "2x8", "16x1"}
    assert [value(flags, "--array") for flags in advised(tmp_path / "h.npy", "--array", "8x2")] == ["8x2"]


def test_two_tensors_are_both_offered_and_other_flags_are_kept(advised, tmp_path):
    np.savez(tmp_path / "h.npz", up=LINE, down=2 * LINE, room=np.arange(120) // 10)
    offered = advised(tmp_path / "h.npz", "--split-by", "room", "--min-gain-db", "-30")
    assert [value(flags, "--variable") for flags in offered] == ["up", "down"]
    assert {(value(flags, "--split-by"), value(flags, "--min-gain-db")) for flags in offered} == {("room", "-30.0")}


def test_a_few_users_get_a_split_that_they_can_fill(advised, cli, tmp_path):
    np.savez(tmp_path / "p.npz", **{field: values[:5] for field, values in padded().items()})
    (flags,) = advised(tmp_path / "p.npz")
    assert "5 kept" in cli("import", tmp_path / "p.npz", "--out", tmp_path / "o", *flags)


def _renamed(fields, **names):
    arrivals = {"aoaAz": fields["phase"], "aoaEl": fields["phase"] / 4}
    return arrivals | {names.get(field, field): values for field, values in fields.items()}


SHORT_NAMES = {"power": "gain", "delay": "dly", "azimuth": "aodAz", "zenith": "aodEl"}
CAPITALS = {"power": "P", "delay": "ToA", "azimuth": "AOD_PHI", "zenith": "AOD_THETA", "phase": "PHASE"}
BY_POWER = {field: np.take_along_axis(x, np.argsort(-padded()["power"]), 1) for field, x in padded().items()}
PATH_FILES = {
    "short names": {"room": _renamed(padded(), **SHORT_NAMES) | {"pl": 7 - padded()["power"], "fc": 28e9}},
    "cells of numbers": {
        "shots": [{name: list(x) for name, x in _renamed(user, **CAPITALS).items()} for user in USERS]
    },
    "silent names": _renamed(padded(), power="v1", delay="q", phase="w"),
    "paths by users": {field: values.T for field, values in BY_POWER.items()},
    "unequal cells": {"rays": MATRICES},
}


@pytest.mark.parametrize("name", PATH_FILES)
def test_names_and_values_tell_the_fields(name, advised, imported, tmp_path):
    save_v5(tmp_path / "p.mat", **PATH_FILES[name])
    (flags,) = advised(tmp_path / "p.mat")
    assert_is(imported(tmp_path / "p.mat", *flags))


def test_numbered_variables_may_count_users_or_paths(advised, imported, tmp_path):
    save_v5(tmp_path / "p.mat", **{f"{field}_{n}": x[:, n] for field, x in padded().items() for n in range(3)})
    as_users, as_paths = advised(tmp_path / "p.mat")
    assert len(imported(tmp_path / "p.mat", *as_users)) == 3
    assert_is(imported(tmp_path / "p.mat", *as_paths))


@pytest.mark.parametrize("is_complex", [False, True])
def test_cells_with_unequal_numbers_of_rows_get_no_command_that_fails(is_complex, advised, tmp_path):
    rows = [np.random.default_rng(user).normal(size=(2 + user % 3, 16)) for user in range(12)]
    save_v5(tmp_path / "p.mat", cells=[x.view(complex) if is_complex else x for x in rows])
    assert advised(tmp_path / "p.mat") == []
    assert "No reading of it was found" in advised.printed


@pytest.mark.parametrize("save", [save_v5, save_v73])
def test_a_matlab_table_is_told_how_to_be_saved(save, refused, tmp_path):
    save(tmp_path / "p.mat", rays=None)
    assert "writetable(T, 'paths.csv')" in refused(tmp_path / "p.mat")
    assert "table2struct" in refused(tmp_path / "p.mat", *UNITS)


def test_a_sparse_matrix_is_told_how_to_be_saved(refused, tmp_path):
    scipy.io.savemat(tmp_path / "h.mat", {"H": scipy.sparse.eye(4).tocsc()})
    assert "full(H)" in refused(tmp_path / "h.mat")


def _lines(rows):
    return "".join(" ".join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize(
    ("content", "flag", "choices"),
    [
        (table(zenith=None, theta=lambda user: user["zenith"] - 45), "--columns", {"elevation=theta", "zenith=theta"}),
        (table(delay=lambda user: user["delay"] * 1e8), "--delay", {"us", "ns"}),
        (
            table(power=None, gain=lambda user: 10 ** (user["power"] / 20)),
            "--columns",
            {"power=gain", "amplitude=gain"},
        ),
        (
            "<ue>\n".join(_lines(np.c_[rows, rows[:, 3:] + [9, 1]]) for rows in MATRICES),
            "--columns",
            {f"azimuth={first},zenith={first + 1},delay=2,power=3,phase=1" for first in (4, 6)},
        ),
    ],
    ids=["elevation or zenith", "us or ns", "power or amplitude", "departure or arrival"],
)
def test_what_no_value_tells_is_left_to_the_user(content, flag, choices, advised, imported, tmp_path):
    (tmp_path / "p.txt").write_text(content)
    offered = advised(tmp_path / "p.txt")
    assert {value(flags, flag) for flags in offered} == choices
    assert all(len(imported(tmp_path / "p.txt", *flags)) == 12 for flags in offered)


def test_the_advice_turns_the_panel_and_keeps_moments_apart(advised, imported, tmp_path):
    moments = [table(azimuth=lambda user: user["azimuth"] / 8 + 180, time=lambda _, t=t: t) for t in (0, 1)]
    (tmp_path / "p.csv").write_text(moments[0] + moments[1].partition("\n")[2])
    (flags,) = advised(tmp_path / "p.csv")
    assert float(value(flags, "--facing")) == pytest.approx(180, abs=5)
    assert len(imported(tmp_path / "p.csv", *flags)) == 24


def test_damage_is_named_in_place_of_a_command_that_would_fail(advised, tmp_path):
    (tmp_path / "p.csv").write_text(table() + "12,0,1e-7,weak,0,90\n")
    assert advised(tmp_path / "p.csv") == []
    assert "p.csv:26: power is 'weak'" in advised.printed


def test_an_empty_file_is_named_before_any_flag_is_given(refused, tmp_path):
    (tmp_path / "p.csv").write_text("")
    assert "no row of at least three numbers" in refused(tmp_path / "p.csv")


OWN, OTHER = [_lines(rows) for rows in MATRICES], [_lines(rows) for rows in MATRICES[::-1]]


@pytest.mark.parametrize(
    "content",
    [
        "<ue>\n".join(f"{own}<ap>\n{other}" for own, other in zip(OWN, OTHER, strict=True)),
        "".join(f"<ue>\n<ap>\n{own}<ap>\n{other}" for own, other in zip(OWN, OTHER, strict=True)),
        "<ue>\n".join(OWN) + "<ap>\n" + "<ue>\n".join(OTHER),
    ],
    ids=["stations within users", "as headings", "users within stations"],
)
def test_a_second_separator_parts_stations(content, advised, imported, tmp_path):
    path = tmp_path / "p.txt"
    path.write_text(content)
    columns = [*UNITS, "--columns", ",".join(RANGES)]
    for tried in ([], [*columns, "--separator", "<ue>"], [*columns, "--separator", "<ap>"]):
        (flags,) = advised(path, *tried)
        assert_is(imported(path, *flags))
    assert_is(imported(path, *flags, "--select", "ap=1"), SITE[::-1])
    assert_is(imported(path, *flags, "--select", "ap=all"), np.concatenate([SITE, SITE[::-1]]))


def wide(pattern, by_path=True):
    """Return a row for each user, with a total power in front and short rows where a user has fewer paths."""
    order = [(path, field) for path in range(3) for field in RANGES]
    if not by_path:
        order.sort(key=lambda item: item[1])
    lines = [["user", "Power", *(pattern.format(n=path + 1, field=field) for path, field in order)]]
    for number, user in enumerate(USERS):
        lines.append([number, -70, *(user[field][path] if path < len(user[field]) else "" for path, field in order)])
    return "".join(",".join(map(str, line)) + "\n" for line in lines)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("by_path", [True, False])
@pytest.mark.parametrize("pattern", ["{n}_{field}", "{field}{n}", "Path {n} {field}", "tx1_{field}_{n}"])
def test_a_row_for_each_user_imports_whole(pattern, by_path, suffix, advised, imported, tmp_path):
    path = tmp_path / f"p.{suffix}"
    (tmp_path / "p.csv").write_text(wide(pattern, by_path) + "\n")
    pq.write_table(pyarrow.csv.read_csv(tmp_path / "p.csv"), tmp_path / "p.parquet")
    (flags,) = advised(path)
    assert_is(imported(path, *flags))
    assert "warning" not in imported.printed


def test_columns_for_each_path_need_no_flag_and_reading_one_path_is_named(imported, tmp_path):
    content = wide("{field}_{n}")
    (tmp_path / "p.csv").write_text("\n".join(line.rstrip(",") for line in content.splitlines()))
    assert_is(imported(tmp_path / "p.csv", *UNITS))
    first = imported(tmp_path / "p.csv", *UNITS, "--columns", ",".join(f"{field}={field}_1" for field in RANGES))
    assert first.gain.shape == (12, 1, 1)
    assert "there are 3 columns 'delay_#'" in imported.printed


def test_several_paths_in_a_row_without_a_header_get_no_command_for_one(advised, tmp_path):
    (tmp_path / "p.txt").write_text(_lines([user, *MATRICES[1 + 3 * (user % 4)].ravel()] for user in range(12)))
    assert advised(tmp_path / "p.txt") == []
