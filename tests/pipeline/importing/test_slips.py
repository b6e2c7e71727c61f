"""Inputs that could be misread with exit 0. Each is read rightly, refused, or named in a warning."""

import io

import matplotlib.image
import numpy as np
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import hbf
from pipeline.data.shards import decode
from pipeline.importing import picture
from pipeline.storage.catalog import SPLITS
from tests.pipeline.importing.truth import AXES, SITE, SYSTEM, UNITS, assert_is, gains, padded, table, unit


@pytest.mark.parametrize(
    "fields",
    [
        padded(0),
        padded(-1),
        padded(-999),
        padded(0, power=np.nan),
        padded(0, delay=np.nan),
        padded(0, power=-250),
        padded(0, power=-np.inf, delay=-1),
        padded(np.nan, power=0),
        padded(0, zenith=90),
        {field: values[:, ::-1] for field, values in padded(0).items()},
    ],
)
def test_padding_is_no_path(fields, imported, tmp_path):
    np.savez(tmp_path / "p.npz", **fields)
    assert_is(imported(tmp_path / "p.npz", *UNITS))
    assert "24, at most 3 for a user; 12 rows of padding" in imported.printed
    assert "warning" not in imported.printed


def test_among_relative_powers_a_leading_row_of_zeros_is_a_path_and_a_trailing_one_is_padding(imported, tmp_path):
    rows = [[0, 0, 0, 0, 0], [30, 10, 2e-8, -6, 45], [0, 0, 0, 0, 0]]
    np.save(tmp_path / "p.npy", np.array([rows, rows, rows], float))
    paths = imported(tmp_path / "p.npy", *UNITS, "--columns", "azimuth,elevation,delay,power,phase")
    np.testing.assert_allclose(paths.gain[0, 0].abs() ** 2, np.array([1, 10**-0.6]) / (1 + 10**-0.6), rtol=1e-5)
    assert "3 end a user's list and count as padding, and 3 count as paths" in imported.printed


def _radians(field):
    return lambda user: np.radians(user[field])


LOSS = table(power=None, path_loss=lambda user: -user["power"])


@pytest.mark.parametrize(
    ("content", "wrong", "warning", "right"),
    [
        (table(phase=_radians("phase")), [], "--phase rad", ["--phase", "rad"]),
        (
            table(**{field: _radians(field) for field in ("phase", "azimuth", "zenith")}),
            [],
            "every angle is within 2 pi",
            ["--angles", "rad"],
        ),
        (LOSS, ["--columns", "power=path_loss"], "loss=path_loss", []),
        (table(power=lambda user: 10 ** (user["power"] / 10)), [], "--power linear", ["--power", "linear"]),
        (table(), ["--bandwidth", "0.1"], "--bandwidth is in Hz", []),
        (table(), ["--delay", "ns"], "check --delay", []),
        (table(), ["--bandwidth", "28e9"], "not the carrier", []),
        (table(azimuth=lambda user: user["azimuth"] + 180), [], "Turn it with --facing", ["--facing", "180"]),
    ],
    ids=["phase", "radians", "loss", "linear", "GHz", "ns", "carrier", "behind"],
)
def test_a_wrong_unit_is_named_and_the_right_one_is_not(content, wrong, warning, right, imported, tmp_path):
    (tmp_path / "p.csv").write_text(content)
    imported(tmp_path / "p.csv", *UNITS, *wrong)
    assert any(line.startswith("warning") and warning in line for line in imported.printed.splitlines())
    assert_is(imported(tmp_path / "p.csv", *UNITS, *right))
    assert "warning" not in imported.printed


def test_a_linear_loss_a_complex_gain_and_transposed_arrays(imported, tmp_path):
    fields = padded()
    geometry = {name: fields[name] for name in ("delay", "azimuth", "zenith")}
    np.savez(tmp_path / "loss.npz", loss=10 ** (-fields["power"] / 10), phase=fields["phase"], **geometry)
    assert_is(imported(tmp_path / "loss.npz", *UNITS, "--power", "linear"))
    np.savez(tmp_path / "gain.npz", amplitude=gains(fields)[:, None, :, None], **geometry)
    assert_is(imported(tmp_path / "gain.npz", *UNITS))
    np.savez(tmp_path / "turned.npz", **{name: values.T for name, values in fields.items()})
    imported(tmp_path / "turned.npz", *UNITS)
    assert "3 users have 12 paths each" in imported.printed
    assert_is(imported(tmp_path / "turned.npz", *UNITS, "--axes", "path,user"))


@pytest.mark.parametrize("name", ["p.csv", "p.parquet", "p.npz"])
def test_two_base_stations_are_never_merged(name, imported, refused, tmp_path):
    other = table(BS=lambda user: 2, azimuth=lambda user: -user["azimuth"]).partition("\n")[2]
    (tmp_path / "p.csv").write_text(table(BS=lambda user: 1) + other)
    rows = pyarrow.csv.read_csv(tmp_path / "p.csv")
    pq.write_table(rows, tmp_path / "p.parquet")
    np.savez(tmp_path / "p.npz", **rows.to_pydict())
    assert "several base stations ('BS' is 1, 2)" in refused(tmp_path / name, *UNITS)
    assert "has only 1, 2" in refused(tmp_path / name, *UNITS, "--select", "bs=0")
    assert_is(imported(tmp_path / name, *UNITS, "--select", "bs=1"))
    assert_is(imported(tmp_path / name, *UNITS, "--select", "bs=all")[:12])


def test_a_list_of_stations_is_selected_from_and_a_position_is_not(imported, tmp_path):
    lists = {field: np.tile(values, 2).tolist() for field, values in padded().items()}
    lists |= {"bs": [[1, 1, 1, 2, 2, 2]] * 12, "tx": [[0.0, 5.0, 25.0]] * 12}
    pq.write_table(pyarrow.table(lists), tmp_path / "p.parquet")
    assert_is(imported(tmp_path / "p.parquet", *UNITS, "--select", "bs=2"))
    assert "24, at most 3" in imported.printed


def test_text_among_numbered_users_or_stations_is_named(imported, tmp_path):
    (tmp_path / "p.csv").write_text(table(bs=lambda user: 1).replace("\n0,", "\n#REF!,", 1).replace(",1\n", ",\n", 1))
    imported(tmp_path / "p.csv", *UNITS, "--select", "bs=1")
    assert "column 'bs' holds numbers, but also ''" in imported.printed
    assert "column 'user' holds numbers, but also '#ref!'" in imported.printed


def test_a_serving_station_and_a_quoted_line_break_change_no_channel(imported, tmp_path):
    content = table(bs=lambda user: len(user["delay"]), site=lambda user: "hall").replace("hall", '"North\n\nhall"', 2)
    (tmp_path / "p.csv").write_text('"Site A, a 5 inch panel\n' + content)
    assert_is(imported(tmp_path / "p.csv", *UNITS), np.concatenate([SITE[0::3], SITE[1::3], SITE[2::3]]))


@pytest.mark.parametrize("name", ["h.npy", "p.npz"])
def test_duplicates_share_a_split(name, cli, tmp_path):
    np.save(tmp_path / "h.npy", np.concatenate([SITE, 2 * SITE]))
    np.savez(tmp_path / "p.npz", **{field: np.tile(x, (2, 1)) for field, x in padded().items() if field != "phase"})
    flags = AXES if name == "h.npy" else UNITS
    assert "12 duplicates" in cli("import", tmp_path / name, "--out", tmp_path / "o", "--split", "2,1,1", *flags)
    shards = [decode((tmp_path / "o" / f"{split}-000000.parquet").read_bytes(), SYSTEM, "")[0] for split in SPLITS]
    marks = [set((shard.h[:, 0, 0, 0] if name == "h.npy" else shard.u[:, 0, 0]).tolist()) for shard in shards]
    assert [len(shard) for shard in shards] == [12, 6, 6]
    assert [len(users) for users in marks] == [6, 3, 3]
    assert len(set.union(*marks)) == 12


def test_a_split_that_is_left_empty_says_why(refused, tmp_path):
    np.save(tmp_path / "h.npy", np.concatenate([SITE[:4], 0 * SITE[:8]]))
    assert "(users: 4 kept, 8 empty and dropped)" in refused(tmp_path / "h.npy", *AXES)


WIDE = unit(hbf.make_channels(hbf.System(array=(8, 2), subcarriers=16, users=1), 80).dense().numpy()[:, 0])
LINE = unit(hbf.make_channels(hbf.System(array=(16, 1), subcarriers=16, users=1), 80).dense().numpy()[:, 0])
TAPS = WIDE * 0.5 ** np.arange(16)[:, None]


@pytest.mark.parametrize(
    ("values", "array", "warning"),
    [
        (WIDE, "2x8", "much better with --array 8x2"),
        (np.stack([WIDE, WIDE[::-1]], -1).reshape(80, 16, 32), "8x4", "--array 8x2 --pairs interleaved --select pol"),
        (np.stack([WIDE.real, WIDE.imag], -1).reshape(80, 16, 32), "8x2", "much better with --pairs interleaved"),
        (WIDE, "16x1", "much better with --array 8x2"),
        (LINE, "4x4", "much better with --array 16x1"),
        (WIDE.swapaxes(0, 2), "80x1", "as irregular as noise"),
        (TAPS, "8x2", "A frequency response is needed"),
        (TAPS.swapaxes(1, 2), "8x2", "Undo any DFT over the antennas"),
    ],
    ids=[
        "swapped sides",
        "two polarizations",
        "interleaved parts",
        "panel as line",
        "line as panel",
        "users",
        "taps",
        "beams",
    ],
)
def test_a_tensor_that_is_laid_out_otherwise_is_named(values, array, warning, imported, tmp_path):
    np.save(tmp_path / "h.npy", values)
    imported(tmp_path / "h.npy", *AXES, "--array", array)
    assert any(line.startswith("warning") and warning in line for line in imported.printed.splitlines())


@pytest.mark.parametrize("channel", [{"paths": 1}, {"paths": 8}, {"model": "cluster"}])
@pytest.mark.parametrize(("array", "subcarriers"), [((8, 2), 16), ((2, 8), 1), ((8, 8), 4)])
def test_a_right_tensor_draws_no_warning(channel, array, subcarriers, imported, tmp_path):
    system = hbf.System(array=array, subcarriers=subcarriers, users=1)
    np.save(tmp_path / "h.npy", hbf.make_channels(system, 100, **channel).dense()[:, 0])
    imported(tmp_path / "h.npy", *AXES, "--array", f"{array[0]}x{array[1]}")
    assert f"{array[0]} wide, {array[1]} high" in imported.printed
    assert "warning" not in imported.printed


def test_gains_that_give_no_rate_are_named(imported, tmp_path):
    np.save(tmp_path / "h.npy", SITE * np.where(np.arange(12) == 0, 1e3, 1)[:, None, None])
    imported(tmp_path / "h.npy", *AXES, "--normalize", "global")
    assert "a few users hold most of the power" in imported.printed
    imported(tmp_path / "h.npy", *AXES, "--normalize", "none")
    assert "every rate will be near 0" in imported.printed


def test_the_picture_shows_the_direction_and_the_delay(cli, tmp_path, monkeypatch):
    figures = []
    save = picture.Figure.savefig
    monkeypatch.setattr(picture.Figure, "savefig", lambda self, *a, **k: figures.append(self) or save(self, *a, **k))
    rays = {"azimuth": [[130, 70]], "elevation": [[20, 0]], "delay": [[1e-7, 1.3e-7]], "power": [[-70, -80]]}
    np.savez(tmp_path / "p.npz", **rays)
    cli("import", tmp_path / "p.npz", "--out", tmp_path / "p", "--split", "1,0,0", "--facing", "100", *UNITS)
    np.testing.assert_allclose(figures[0].axes[0].collections[0].get_offsets(), [[-30, 0], [30, 20]], atol=1e-6)
    assert matplotlib.image.imread(io.BytesIO((tmp_path / "p" / "channels.png").read_bytes())).std() > 0

    subcarrier, y, z = np.indices((6, 4, 2))
    np.save(tmp_path / "h.npy", np.exp(1j * np.pi * (0.5 * y - 0.3 * z - 2 * subcarrier * 2 / 6)).reshape(1, 6, 8))
    cli("import", tmp_path / "h.npy", "--out", tmp_path / "h", "--split", "1,0,0", *AXES)
    beams = figures[1].axes[0].collections[0].get_array()
    v, u = np.linspace(-1, 1, len(beams))[list(np.unravel_index(beams.argmax(), beams.shape))]
    assert (u, v) == pytest.approx((0.5, -0.3), abs=0.02)
    assert figures[1].axes[1].patches[0].get_data().values.argmax() == 2
    for figure in figures:
        colours = figure.axes[0].collections[0].cmap
        assert sum(colours(1.0)[:3]) < sum(colours(0.0)[:3]), "dark means strong"
