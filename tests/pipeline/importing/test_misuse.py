"""Files that could be misread, and imports that a study could misuse."""

import numpy as np
import pytest
import scipy.io

import hbf
from pipeline.data.import_checks import import_warnings
from tests.pipeline.importing.truth import AXES, UNITS
from tests.pipeline.support import tiny_study

USERS = 200
FIELDS = ("azimuth", "delay", "power")


def site(seed=0, longest_delay=3e-8):
    """Return `[users, 3]` for each field. At 100 MHz the delays fit in a symbol of 4 samples."""
    random = np.random.default_rng(seed)
    spans = {"azimuth": (-85, 85), "elevation": (-20, 20), "delay": (0, longest_delay), "power": (-90, -70)}
    return {field: random.uniform(*span, (USERS, 3)) for field, span in spans.items()}


def line_channels(samples, seed):
    random = np.random.default_rng(seed)
    u, phase = random.uniform(-1, 1, (2, 1, samples, 4, 1))
    return np.exp(1j * np.pi * (u * np.arange(64) + phase))


def test_a_workspaces_leftovers_are_not_taken_for_the_data(tmp_path, advised, imported):
    leftovers = {name: values[:10, :1] for name, values in site().items()}
    scipy.io.savemat(tmp_path / "w.mat", {"H_train": line_channels(500, 0), "H_test": line_channels(50, 1)} | leftovers)
    (flags,) = advised(tmp_path / "w.mat")
    assert imported(tmp_path / "w.mat", *flags).shape == (2000, 1, 1, 64)
    (flags,) = advised(tmp_path / "w.mat", "--variable", "H_test")
    assert len(imported(tmp_path / "w.mat", *flags)) == 200


@pytest.mark.parametrize("form", ["npz", "csv", "txt"])
def test_a_list_with_only_azimuths_is_read_as_level(tmp_path, advised, imported, form):
    paths = site(longest_delay=1e-6)
    np.savez(tmp_path / "level.npz", **paths | {"elevation": np.zeros((USERS, 3))})
    file = tmp_path / f"azimuths.{form}"
    users = np.stack([paths[field] for field in FIELDS], -1).tolist()
    if form == "npz":
        np.savez(file, **{field: np.pad(paths[field], ((0, 0), (0, 1)), constant_values=-999) for field in FIELDS})
    elif form == "csv":
        rows = (",".join(map(str, [user, *path])) for user, own in enumerate(users) for path in own)
        file.write_text("\n".join(["user,azimuth,delay,power", *rows]))
    else:
        blocks = ("\n".join(" ".join(map(str, path)) for path in own) for own in users)
        file.write_text("azimuth delay power\n" + "\n\n".join(blocks))
    (flags,) = advised(file)
    assert "elevation=0" in flags
    np.testing.assert_array_equal(imported(file, *flags).dense(), imported(tmp_path / "level.npz", *UNITS).dense())


@pytest.fixture
def warnings_of(tmp_path, cli):
    """Import two files, train on the first, and test on the second."""

    def run(first, second, *flags, **sections):
        cli("import", tmp_path / first, "--out", tmp_path / "a", *(AXES if first.endswith("npy") else UNITS))
        cli("import", tmp_path / second, "--out", tmp_path / "b", *(AXES if first.endswith("npy") else UNITS), *flags)
        tested = {"channel": [{"model": "file", "path": name} for name in "ab"]}
        study = tiny_study(tmp_path, channel={"model": "file", "path": "a"}, evaluate=tested, **sections)
        return list(import_warnings(study))

    return run


@pytest.mark.parametrize("kind", ["paths", "tensor"])
def test_test_users_that_another_import_trains_on_are_counted(tmp_path, warnings_of, kind):
    flags = ["--split", "0,0,1", "--normalize", "global", "--seed", "1"]
    if kind == "paths":
        np.savez(tmp_path / "site.npz", **site())
        (warning,) = warnings_of("site.npz", "site.npz", *flags)
    else:
        system = {"array": [4, 2], "subcarriers": 4}
        np.save(tmp_path / "h.npy", hbf.make_channels(hbf.System(**system), USERS).dense()[:, 0])
        (warning,) = warnings_of("h.npy", "h.npy", *flags, system=system)
    assert warning.startswith(f"160 of 200 test users of {tmp_path / 'b'} are training users of {tmp_path / 'a'}")


def test_another_site_raises_no_alarm(tmp_path, warnings_of):
    np.savez(tmp_path / "one.npz", **site(0))
    np.savez(tmp_path / "two.npz", **site(1))
    assert warnings_of("one.npz", "two.npz", "--sector", "120") == []


def test_power_that_comes_after_the_symbol_is_warned_of(tmp_path, warnings_of):
    late = site(1) | {"delay": np.tile([0, 1e-8, 703e-8], (USERS, 1)), "power": np.full((USERS, 3), -80.0)}
    np.savez(tmp_path / "one.npz", **site(0))
    np.savez(tmp_path / "two.npz", **late)
    (warning,) = warnings_of("one.npz", "two.npz")
    assert "33% of the power comes later than a symbol of 4 samples, by delays of up to 703" in warning
    with pytest.warns(UserWarning, match="33% of the power"):
        hbf.make_channels(hbf.System(), 8, model="file", path=tmp_path / "b")
