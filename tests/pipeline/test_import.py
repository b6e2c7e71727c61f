import os
from pathlib import Path

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import torch

import hbf
from hbf.channels.tensors import concatenate
from pipeline.data.dataset import Dataset
from pipeline.data.shards import decode
from pipeline.results.table import results_table
from pipeline.storage.catalog import SPLITS, read_catalog
from pipeline.storage.store import Store
from pipeline.study.setup import Condition
from tests.hbf import plain
from tests.pipeline.support import run_inline, tiny_study

SYSTEM = hbf.System(array=(4, 2), subcarriers=6, users=1)
H = 1e-6 * plain.dense(hbf.make_channels(SYSTEM, 30))[:, 0]  # [user, subcarrier, antenna]
UNIT = H / np.sqrt((abs(H) ** 2).mean((1, 2), keepdims=True))
AXES = ["--axes", "user,subcarrier,antenna", "--array", "4x2"]


@pytest.fixture
def imported(cli, tmp_path):
    """Import everything into one split, and return the users in the file's order."""

    def run(path, *flags, system=SYSTEM):
        out = Store.at(tmp_path / f"out{len(list(tmp_path.iterdir()))}")
        run.printed = cli("import", path, "--out", out.uri, "--split", "0,0,1", *flags)
        return concatenate([decode(out.read(shard.name), system, "")[0] for shard in read_catalog(out).shards["test"]])

    return run


def save_v73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            file[name] = (
                np.rec.fromarrays([values.T.real, values.T.imag], names="real,imag")
                if np.iscomplexobj(values)
                else values.T
            )


def save_h5(path):
    with h5py.File(path, "w") as file:
        file["group/h"], file["other"] = H, [1]


GRID = H.reshape(30, 6, 4, 2)
Y_FASTEST, Z_DOWN = GRID.swapaxes(2, 3).reshape(H.shape), GRID[..., ::-1].reshape(H.shape)
TENSORS = {
    "a.npy": (lambda path: np.save(path, H), AXES),
    "fortran.npy": (
        lambda path: np.save(path, np.asfortranarray(H.T).astype(">c16")),
        ["--axes", "Antenna,subcarrier,user", "--array", "4X2"],
    ),
    "grouped.npy": (
        lambda path: np.save(path, GRID.reshape(10, 3, 6, 4, 2).swapaxes(3, 4)),
        ["--axes", "sample,user,subcarrier,z,y"],
    ),
    "split.npy": (
        lambda path: np.save(path, np.stack([H.real, H.imag])),
        ["--axes", "complex,user,subcarrier,antenna", "--array", "4x2"],
    ),
    "conjugate.npy": (lambda path: np.save(path, H.conj()), [*AXES, "--conjugate"]),
    "a.npz": (lambda path: np.savez_compressed(path, Re=H.real, Im=H.imag), [*AXES, "--variable", "re,im"]),
    "v5.mat": (lambda path: scipy.io.savemat(path, {"H": H}), AXES),
    "v73.mat": (lambda path: save_v73(path, H=H), AXES),
    "a.h5": (save_h5, [*AXES, "--variable", "/group/h"]),
    "a.pt": (lambda path: torch.save({"h": torch.tensor(H), "note": "text"}, path), AXES),
    "deepmimo.npy": (
        lambda path: np.save(path, Y_FASTEST.swapaxes(1, 2)[:, None]),
        ["--preset", "DeepMIMO", "--array", "4x2"],
    ),
    "rt.npy": (
        lambda path: np.save(path, np.stack([0 * H, Z_DOWN], 1).transpose(0, 3, 1, 2)[:, None, None]),
        ["--preset", "sionna-rt", "--array", "4x2", "--select", "time=1"],
    ),
    "quadriga.mat": (lambda path: save_v73(path, fr=H.T[None]), ["--preset", "quadriga", "--array", "4x2"]),
}


@pytest.mark.parametrize("name", TENSORS)
def test_every_form_of_a_tensor_gives_the_same_channels(name, imported, tmp_path, monkeypatch):
    monkeypatch.setattr("pipeline.importing.dense.BLOCK_VALUES", 48 * 7)
    save, flags = TENSORS[name]
    save(tmp_path / name)
    np.testing.assert_allclose(imported(tmp_path / name, *flags).dense()[:, 0], UNIT, atol=1e-5)


def test_empty_users_are_counted_and_global_scaling_keeps_path_loss(imported, tmp_path):
    np.save(tmp_path / "h.npy", np.concatenate([0 * H[:2], H, np.nan * H[:1]]))
    channels = imported(tmp_path / "h.npy", *AXES, "--normalize", "global")
    np.testing.assert_allclose(channels.dense()[:, 0], H / np.sqrt((abs(H) ** 2).mean()), atol=1e-5)
    assert "30 kept, 3 empty" in imported.printed


@pytest.mark.parametrize(
    ("values", "flags", "message"),
    [
        (H, [], "sizes do not tell"),
        (H, AXES[:2], "--array NYxNZ"),
        (H, ["--axes", "user,antenna"], "has 3 axes"),
        (H, ["--axes", "users,subcarrier,antenna"], "--select users=INDEX"),
        (H.real, AXES, "complex values"),
        (0 * H, AXES, "all 30 users are empty"),
        (np.where(np.arange(8) == 3, np.nan, H), AXES, "user 0"),
        (H[:2], AXES, "none for the validation split"),
        (np.array([{}]), AXES, "cannot read"),
        (
            H[:, None, None, None, None].swapaxes(4, 6).swapaxes(5, 6),
            ["--preset", "sionna", "--array", "4x2"],
            "--order",
        ),
    ],
)
def test_an_unclear_tensor_gets_a_message_and_no_output(values, flags, message, cli, tmp_path):
    np.save(tmp_path / "h.npy", values)
    assert message in cli("import", tmp_path / "h.npy", "--out", tmp_path / "out", *flags, code=2)
    assert not (tmp_path / "out").exists()


def test_a_huge_tensor_and_a_used_folder_are_refused(cli, tmp_path):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file.create_dataset("h", (10**9, 32, 64), complex, chunks=(1, 32, 64))
    assert "over the limit" in cli("import", tmp_path / "h.h5", "--out", tmp_path / "out", *AXES, code=2)
    assert "already holds" in cli("import", tmp_path / "h.h5", "--out", tmp_path, *AXES, code=2)


NAMES = ["user", "azimuth", "elevation", "delay", "power", "phase"]
ROWS = [
    [1, 30.5, -10.25, 2e-7, -80.5, 45.0],
    [1, -20.0, 5.5, 2.35e-7, -86.0, -120.5],
    [2, 0.0, 60.0, 1e-7, -99.5, 10.0],
    [10, 75.5, 0.5, 3e-7, -70.0, 0.0],
    [10, -60.0, -30.0, 3.1e-7, -71.5, 170.0],
]
UNITS = ["--bandwidth", "100e6", "--angles", "deg", "--power", "db"]


def expected_channels():
    users = []
    for label in (1, 2, 10):
        _, azimuth, elevation, delay, power, phase = np.array([row for row in ROWS if row[0] == label]).T
        gains = 10 ** (power / 20) * np.exp(1j * np.radians(phase))
        u, v = np.cos(np.radians(elevation)) * np.sin(np.radians(azimuth)), np.sin(np.radians(elevation))
        ramps = np.exp(-2j * np.pi * np.outer(np.arange(6) * 100e6 / 6, delay - delay.min()))
        users.append(
            ramps * gains / np.linalg.norm(gains) @ [plain.steering(*at, (4, 2)) for at in zip(u, v, strict=True)]
        )
    return np.array(users)


def text(rows=ROWS, header=NAMES, delimiter=",", decimal="."):
    return "".join(
        delimiter.join(str(cell).replace(".", decimal) for cell in row) + "\n"
        for row in [*filter(None, [header]), *rows]
    )


def by_user(mark):
    return f"{mark}\n".join(text([row[1:] for row in ROWS if row[0] == label], None, "  ") for label in (1, 2, 10))


PADDED = np.array([*ROWS[:3], [np.nan] * 6, *ROWS[3:]]).reshape(3, 2, 6)
WIDE = {name: PADDED[..., index] for index, name in enumerate(NAMES) if index}
OTHER_UNITS = [
    [user, np.radians(az + 90), np.radians(90 - el), delay * 1e9, 10 ** (power / 10), np.radians(phase)]
    for user, az, el, delay, power, phase in ROWS
]
POSITIONS = ["--columns", ",".join(NAMES[1:])]
PATH_LISTS = {
    "plain.csv": (text().encode(), UNITS),
    "excel.csv": (
        (
            "Pfade, Halle 3;;;;;\n\n"
            + text(header=[name.upper() for name in NAMES], delimiter=";", decimal=",")
            + ";;;;;\n"
        )
        .replace("\n", "\r\n")
        .encode("utf-8-sig"),
        UNITS,
    ),
    "unicode.txt": (text(ROWS[::-1], delimiter="\t").encode("utf-16"), UNITS),
    "legacy.csv": (
        text(header=["UE", "Az (°)", *NAMES[2:]]).encode("cp1252"),
        [*UNITS, "--columns", "user=ue,azimuth=2"],
    ),
    "units-row.csv": (text([["id", "deg", "deg", "s", "dBm", "deg"], *ROWS]).encode(), UNITS),
    "padded.csv": (text([*ROWS, [2, "NaN", "", "nan", "", ""]]).encode(), UNITS),
    "marked.txt": (by_user("<ue>").encode(), [*UNITS, *POSITIONS, "--separator", "<ue>"]),
    "gaps.txt": (by_user("\n").encode(), [*UNITS, *POSITIONS, "--separator", "blank"]),
    "units.csv": (
        text(OTHER_UNITS, ["user", "azimuth", "zenith", "delay", "power", "phase"]).encode(),
        ["--bandwidth", "1e8", "--angles", "rad", "--power", "linear", "--delay", "ns", "--facing", "90"],
    ),
    "long.parquet": (
        lambda path: pq.write_table(pa.table(dict(zip(NAMES, zip(*ROWS, strict=True), strict=True))), path),
        UNITS,
    ),
    "lists.parquet": (
        lambda path: pq.write_table(pa.table({name: values.tolist() for name, values in WIDE.items()}), path),
        UNITS,
    ),
    "wide.mat": (lambda path: scipy.io.savemat(path, WIDE), UNITS),
    "wide73.mat": (lambda path: save_v73(path, **WIDE), UNITS),
    "matrix.mat": (
        lambda path: scipy.io.savemat(path, {"paths": np.array(ROWS)}),
        [*UNITS, "--columns", ",".join(NAMES)],
    ),
}


@pytest.mark.parametrize("name", PATH_LISTS)
def test_every_form_of_a_path_list_gives_the_same_channels(name, imported, tmp_path):
    content, flags = PATH_LISTS[name]
    (tmp_path / name).write_bytes(content) if isinstance(content, bytes) else content(tmp_path / name)
    np.testing.assert_allclose(imported(tmp_path / name, *flags).dense()[:, 0], expected_channels(), atol=1e-5)


def test_a_tilted_panel_sees_a_path_on_its_normal_at_broadside_and_missing_phases_are_drawn(imported, tmp_path):
    (tmp_path / "p.csv").write_text(text([[user, 140, -25, 0, -80] for user in range(50)], NAMES[:5]))
    paths = imported(tmp_path / "p.csv", *UNITS, "--facing", "140", "--tilt", "-25")
    assert paths.directions.abs().max() < 1e-6
    assert paths.gain.mean().abs() < 0.4
    assert "50 missing" in imported.printed


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        (text(), UNITS[2:], "--bandwidth"),
        (text(), UNITS[:4], "--power db|linear"),
        (text(), [*UNITS[:4], "--power", "linear"], "p.csv:2: power is -80.5"),
        (text(), [*UNITS, "--angles", "rad"], "p.csv:2: azimuth is 30.5"),
        (text(), [*UNITS, "--columns", "delay=dely"], "Did you mean 'delay'"),
        (text(header=None), UNITS, "--columns FIELD=COLUMN"),
        (text().replace("60.0", "120.0", 1), UNITS, "map it as zenith"),
        (text().replace("-99.5", "weak"), UNITS, "p.csv:4: power is 'weak'"),
        (text().replace("1e-07", ""), UNITS, "p.csv:4: delay is nan"),
        (text()[:-20], UNITS, "p.csv:6: expected 6 cells"),
        (text(delimiter=";").replace("75.5", "75,5"), UNITS, "one decimal mark"),
        (by_user("<ue>"), [*UNITS, *POSITIONS], "--separator"),
        ("", UNITS, "no row"),
    ],
)
def test_an_unclear_path_list_gets_a_message(content, flags, message, cli, tmp_path):
    (tmp_path / "p.csv").write_text(content)
    assert message in cli("import", tmp_path / "p.csv", "--out", tmp_path / "out", *flags, code=2)


def test_no_user_is_in_two_splits_or_twice_in_a_sample(cli, tmp_path):
    np.save(tmp_path / "h.npy", H)
    cli("import", tmp_path / "h.npy", "--out", tmp_path / "mine", *AXES)
    system = {"array": (4, 2), "subcarriers": 6, "users": 3}
    condition, seen = Condition(system=system, channel={"model": "file", "path": str(tmp_path / "mine")}), []
    for split in SPLITS:
        users = Dataset(Store.at(tmp_path), condition, 0, split, 200).head(200).dense()[..., 0, 0].tolist()
        assert all(len(set(sample)) == 3 for sample in users)
        seen.append({user for sample in users for user in sample})
    assert [len(users) for users in seen] == [24, 3, 3]
    assert len(set.union(*seen)) == 30
    with pytest.raises(hbf.InputError, match=r"have array \[4, 2\] and 6 subcarriers"):
        tiny_study(tmp_path, channel={"model": "file", "path": "mine"})
    cli("import", tmp_path / "h.npy", "--out", tmp_path / "only", "--split", "0,0,1", *AXES)
    with pytest.raises(hbf.InputError, match="has no train users"):
        tiny_study(tmp_path, system=system, channel={"model": "file", "path": "only"})


def study_on(folder, system):
    """Train on synthetic channels, then test and fine-tune on the imported ones, named relative to the study."""
    mine = {"model": "file", "path": "mine"}
    stages = [{"name": "tuned", "set": {"channel": mine}}]
    study = tiny_study(
        folder, system=system, evaluate={"channel": [mine]}, stages=stages, baselines=[{}, {"csi": "delay-angle"}]
    )
    table = results_table(*run_inline(study, folder / "out")[0].contents()).to_pylist()
    return {row["stage"] or row["method"]: row["sum_rate"] for row in table}


@pytest.mark.skipif("HBF_FACTORY_PATHS" not in os.environ, reason="set HBF_FACTORY_PATHS to the factory's path list")
def test_the_ray_traced_factory(cli, tmp_path):
    flags = ["--columns", "phase,delay,power,_,_,azimuth,elevation", "--separator", "<ue>", "--facing", "180", *UNITS]
    output = cli("import", Path(os.environ["HBF_FACTORY_PATHS"]), "--out", tmp_path / "mine", *flags)
    assert "280 kept" in output
    assert "2,800, at most 10" in output
    rates = study_on(tmp_path, {"subcarriers": 8})
    assert rates["perfect+pca"] > rates["delay-angle+pca"] > max(rates["pretrain"], rates["tuned"])


def test_a_tensor_from_sionna(imported, cli, tmp_path):
    channel = pytest.importorskip("sionna.phy.channel")
    panel = {"polarization": "single", "polarization_type": "V", "antenna_pattern": "omni", "carrier_frequency": 28e9}
    station, user = channel.tr38901.AntennaArray(num_rows=2, num_cols=4, **panel), channel.tr38901.Antenna(**panel)
    # CDL-D is dominated by a line of sight at azimuth 0 and zenith 98.5 degrees; the panel is turned by 20 degrees.
    turned = torch.tensor([np.radians(20), 0, 0], dtype=torch.float32)
    model = channel.tr38901.CDL("D", 30e-9, 28e9, user, station, "downlink", bs_orientation=turned)
    h = channel.cir_to_ofdm_channel(channel.subcarrier_frequencies(6, 1e6), *model(40, 1, 1e6))
    torch.save(h, tmp_path / "h.pt")
    flags = ["--preset", "sionna", "--array", "4x2", "--order", "z-down"]
    grid = imported(tmp_path / "h.pt", *flags).dense().view(40, 6, 4, 2)
    u, v = (
        (later * earlier.conj()).sum().angle() / np.pi
        for later, earlier in ((grid[:, :, 1:], grid[:, :, :-1]), (grid[..., 1], grid[..., 0]))
    )
    zenith = np.radians(98.5)
    assert (u, v) == pytest.approx((np.sin(zenith) * np.sin(np.radians(-20)), np.cos(zenith)), abs=0.04)
    cli("import", tmp_path / "h.pt", "--out", tmp_path / "mine", *flags)
    assert len(study_on(tmp_path, {"array": [4, 2], "subcarriers": 6})) == 4
