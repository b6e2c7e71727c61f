"""What the tools write, read with their presets, with the command that is suggested, or through a recipe."""

import runpy
import sys

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch

from tests.pipeline.importing.matlab import save_v5
from tests.pipeline.importing.truth import (
    AXES,
    MATRICES,
    SITE,
    UNITS,
    USERS,
    assert_is,
    gains,
    padded,
    table,
)
from tests.pipeline.support import ROOT

BANDWIDTH = ["--bandwidth", "100e6"]


def deepmimo_v4(folder, stations=1):
    names = {"azimuth": "aod_az", "zenith": "aod_el"}
    for station in range(stations):
        fields = {names.get(field, field): values for field, values in padded().items()}
        fields |= {"aoa_az": fields["phase"], "aoa_el": fields["phase"] % 180, "rx_pos": np.ones((12, 3))}
        for name, values in fields.items():
            values = values[::-1] if station else values
            np.savez_compressed(folder / f"{name}_t001_tx{station:03}_r000.npz", **{name: values})
    (folder / "params.json").write_text("{}")
    np.savez(folder / "vertices.npz", vertices=np.ones((9, 3)))
    return folder


def deepmimo_v3(folder):
    def channels(matrices):
        return [{"p": np.c_[rows[:, :3], rows[:, :2], rows[:, 3:], np.zeros(len(rows))].T} for rows in matrices]

    for name, users in {"UE_0-2": MATRICES[:2], "UE_2-10": MATRICES[2:10], "UE_10-12": MATRICES[10:]}.items():
        save_v5(folder / f"BS1_{name}.mat", channels=channels(users), rx_locs=np.ones((len(users), 5)))
    save_v5(folder / "BS1_BS.mat", channels=channels(MATRICES[:1]))
    save_v5(folder / "params.mat", carrier_freq=28e9)
    return folder


def sionna_paths(folder):
    """Two transmitters with eight elements each, and two times."""
    paths = padded(0, delay=-1, power=-np.inf)
    a = np.ones((12, 1, 2, 8, 3, 2), complex)
    a[:, 0, 0, 0, :, 0] = gains(paths)
    fields = {"tau": paths["delay"], "phi_t": np.radians(paths["azimuth"]), "theta_t": np.radians(paths["zenith"])}
    np.savez(folder / "paths.npz", a=a, **{name: np.stack([x, 0 * x], 1) for name, x in fields.items()})
    return folder / "paths.npz"


def authors(folder):
    torch.save(torch.tensor(np.concatenate([SITE.real, SITE.imag], -1)).view(6, 2, 6, 16), folder / "H.pt")
    return folder / "H.pt"


@pytest.mark.parametrize(
    ("write", "flags"),
    [
        (deepmimo_v4, ["--preset", "deepmimo-v4", *BANDWIDTH]),
        (deepmimo_v3, ["--preset", "deepmimo-v3", *BANDWIDTH]),
        (sionna_paths, ["--preset", "sionna-paths", *BANDWIDTH, "--select", "tx=0", "--select", "time=0"]),
        (authors, ["--preset", "d3l-hb", "--array", "4x2"]),
    ],
)
def test_a_preset_reads_what_its_tool_writes(write, flags, imported, tmp_path):
    assert_is(imported(write(tmp_path), *flags))
    assert "warning" not in imported.printed


def test_base_stations_in_a_folder_are_never_merged(imported, refused, tmp_path):
    flags = [deepmimo_v4(tmp_path, stations=2), "--preset", "deepmimo-v4", *BANDWIDTH]
    assert "base stations tx = 0, 1. Keep one with --select tx=0" in refused(*flags)
    assert_is(imported(*flags, "--select", "tx=1"), SITE[::-1])
    assert_is(imported(*flags, "--select", "tx=all"), np.concatenate([SITE, SITE[::-1]]))
    (tmp_path / "power_t001_tx000_r000.npz").unlink()
    assert "differ" in refused(*flags, "--select", "tx=all")


def test_several_files_lists_and_groups_hold_further_users(imported, tmp_path):
    for number, part in zip((1, 2, 10), np.split(SITE, [3, 8]), strict=True):
        np.save(tmp_path / f"part{number}.npy", part)
    assert_is(imported(tmp_path, *AXES))
    assert_is(imported(tmp_path / "part10.npy", tmp_path / "part2.npy", *AXES), SITE[3:])

    torch.save(list(torch.tensor(SITE)), tmp_path / "list.pt")
    assert_is(imported(tmp_path / "list.pt", *AXES))
    with h5py.File(tmp_path / "groups.h5", "w") as file:
        for number, user in enumerate(USERS):
            file.create_group(f"ue_{number}").update(user | {"h": SITE[number]})
    assert_is(imported(tmp_path / "groups.h5", *UNITS))
    assert_is(imported(tmp_path / "groups.h5", *AXES, "--variable", "ue_*/h"))

    for name in ("a.csv", "b.csv"):
        (tmp_path / name).write_text(table())
    assert_is(imported(tmp_path / "a.csv", tmp_path / "b.csv", *UNITS), np.concatenate([SITE, SITE]))


def _writes(name, write):
    def written(folder):
        write(folder / name)
        return folder / name

    written.__name__ = name
    return written


FOREIGN = table(
    **dict.fromkeys(["phase", "delay", "power", "azimuth", "zenith"]),
    **{
        "ToA (ns)": lambda user: user["delay"] * 1e9,
        "Path loss (dB)": lambda user: -user["power"],
        "Phase (rad)": lambda user: np.radians(user["phase"]),
        "AoA azimuth": lambda user: user["phase"],
        "AoD azimuth": lambda user: user["azimuth"],
        "AoD theta": lambda user: user["zenith"],
    },
)
BARE = "<ue>\n".join("".join(" ".join(map(str, row)) + "\n" for row in rows) for rows in MATRICES)
LISTS = pa.table({field: values.tolist() for field, values in padded().items()})


@pytest.mark.parametrize(
    "write",
    [
        deepmimo_v4,
        deepmimo_v3,
        sionna_paths,
        authors,
        _writes("my rays.csv", lambda path: path.write_text(FOREIGN)),
        _writes("bare.txt", lambda path: path.write_text(BARE)),
        _writes("lists.parquet", lambda path: pq.write_table(LISTS, path)),
        _writes("structs.mat", lambda path: save_v5(path, users=USERS, log=None)),
        _writes("matrices.mat", lambda path: save_v5(path, rays=[rows.T for rows in MATRICES], carrier=28e9)),
        _writes("cells.mat", lambda path: save_v5(path, h=list(SITE))),
        _writes("quadriga.mat", lambda path: save_v5(path, fr=SITE.T[None])),
        _writes("parts.npz", lambda path: np.savez(path, h_im=SITE.imag, h_re=SITE.real)),
        _writes("stacked.npy", lambda path: np.save(path, np.stack([SITE.real, SITE.imag], -1))),
    ],
)
@pytest.mark.parametrize("flags", [[], ["--angles", "deg", "--axes", "antenna"]], ids=["no flags", "wrong flags"])
@pytest.mark.slow
def test_a_suggested_command_reads_the_file(write, flags, imported, advised, tmp_path):
    """Twelve users may be too few to tell a panel from the subcarriers, so there can be choices. All must import."""
    path = write(tmp_path)
    read = [imported(path, *suggested) for suggested in advised(path, *flags)]
    assert_is(next(channels for channels in read if channels.shape == (12, 1, 6, 8)))


def test_a_refusal_lists_what_the_file_holds(refused, tmp_path):
    save_v5(tmp_path / "a.mat", rays=[{"p": rows.T} for rows in MATRICES], log=None, h=SITE)
    lines = [" ".join(line.split()) for line in refused(tmp_path / "a.mat").splitlines()]
    assert {"rays/p 12 cells of real [5, 3] or smaller", "h complex [12, 6, 8]"} < set(lines)


def insite_text():
    lines = ["# <number of receivers>", "13", "1 0"]
    for number, user in enumerate(USERS, 2):
        lines += [f"{number} {len(user['delay'])}", "-70.0 1e-07 2e-08"]
        for path, (phase, delay, power, azimuth, zenith) in enumerate(zip(*user.values(), strict=True), 1):
            lines += [f"{path} 1 {power} {phase} {delay} 84.0 40.3 {zenith} {azimuth}", "Tx-R-Rx", *["1 2 3"] * 3]
    return "\n".join(lines)


def qd_text(arrivals):
    lines = ["0"]
    for user in USERS:
        fields = [user["delay"], user["power"], np.radians(user["phase"]), user["zenith"], user["azimuth"]]
        fields += [np.ones_like(user["delay"])] * arrivals
        lines += [str(len(user["delay"])), *(",".join(map(str, values)) for values in fields)]
    return "\n".join(lines)


@pytest.fixture
def converted(monkeypatch, tmp_path):
    def run(recipe, path):
        monkeypatch.setattr(sys, "argv", ["to_npz.py", recipe, str(path), str(tmp_path / "plain.npz")])
        runpy.run_path(str(ROOT / "examples" / "to_npz.py"), run_name="__main__")
        return tmp_path / "plain.npz"

    return run


@pytest.mark.parametrize(
    ("recipe", "text", "flags"),
    [
        ("insite", insite_text(), UNITS),
        ("qd-channel", qd_text(2), [*UNITS, "--phase", "rad"]),
        ("qd-channel", qd_text(0), [*UNITS, "--phase", "rad"]),
    ],
    ids=["insite", "qd-channel", "qd-channel without arrivals"],
)
def test_the_recipes_for_text(recipe, text, flags, converted, imported, refused, tmp_path):
    (tmp_path / "rays.txt").write_text(text)
    assert "docs/own-data.md" in refused(tmp_path / "rays.txt", *flags)
    assert_is(imported(converted(recipe, tmp_path / "rays.txt"), *flags))
    assert "12 kept, 1 empty" in imported.printed


def test_the_recipe_for_csinet(converted, imported, tmp_path):
    h = np.concatenate([SITE, SITE[:, :2]], 1)  # square, as CsiNet's images are
    image = np.einsum("unm,am,dn->uad", h, np.fft.fft(np.eye(8)), np.fft.ifft(np.eye(8)))
    image = np.stack([image.real, image.imag], 1) / (2 * abs(image).max()) + 0.5
    np.save(tmp_path / "image.npy", image)
    imported(tmp_path / "image.npy", "--axes", "user,complex,antenna,subcarrier", "--array", "8x1")
    assert "Subtract the offset" in imported.printed
    save_v5(tmp_path / "DATA.mat", HT=image.reshape(12, -1))
    assert_is(imported(converted("csinet", tmp_path / "DATA.mat"), *AXES), h)
