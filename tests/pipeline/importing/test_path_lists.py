import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io

from tests.hbf import plain
from tests.pipeline.importing.matlab import save_v73
from tests.pipeline.importing.truth import UNITS

NAMES = ["user", "azimuth", "elevation", "delay", "power", "phase"]
ROWS = [
    [1, 30.5, -10.25, 2e-7, -80.5, 45.0],
    [1, -20.0, 5.5, 2.35e-7, -86.0, -120.5],
    [2, 0.0, 60.0, 1e-7, -99.5, 10.0],
    [10, 75.5, 0.5, 3e-7, -70.0, 0.0],
    [10, -60.0, -30.0, 3.1e-7, -71.5, 170.0],
]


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
        delimiter.join(str(value).replace(".", decimal) for value in row) + "\n"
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
    "records.npy": (lambda path: np.save(path, np.rec.fromrecords(ROWS, names=NAMES)), UNITS),
    "in-order.npz": (lambda path: np.savez(path, *WIDE.values()), [*UNITS, *POSITIONS]),
    "turned.npy": (lambda path: np.save(path, np.transpose(ROWS)), [*UNITS, "--columns", ",".join(NAMES)]),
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
def test_an_unclear_path_list_gets_a_message(content, flags, message, refused, tmp_path):
    (tmp_path / "p.csv").write_text(content)
    assert message in refused(tmp_path / "p.csv", *flags)
