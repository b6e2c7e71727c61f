import h5py
import numpy as np
import pytest
import scipy.io
import torch

import hbf
from tests.hbf import plain
from tests.pipeline.importing.matlab import save_v73
from tests.pipeline.importing.truth import AXES, SYSTEM, assert_is, unit

H = 1e-6 * plain.dense(hbf.make_channels(SYSTEM, 30))[:, 0]  # [user, subcarrier, antenna]
UNIT = unit(H)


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
    "scenes.npy": (
        lambda path: np.save(path, H.reshape(2, 3, 5, 6, 8)),
        ["--axes", "scene,user,user,subcarrier,antenna", "--array", "4x2", "--select", "scene=all"],
    ),
    "unnamed-unit-axes.npy": (lambda path: np.save(path, H[:, None, :, :, None]), AXES),
    "halves.npy": (lambda path: np.save(path, np.concatenate([H.real, H.imag], -1)), AXES),
    "interleaved.npy": (lambda path: np.save(path, H.copy().view(float)), [*AXES, "--pairs", "interleaved"]),
    "quadriga-dual.npy": (
        lambda path: np.save(path, np.stack([H[::-1], H], -1).reshape(30, 6, 16).T[None]),
        ["--preset", "quadriga", "--array", "4x2", "--select", "polarisation=1"],
    ),
    "dual.npy": (
        lambda path: np.save(path, np.concatenate([Y_FASTEST, H], -1)),
        [*AXES, "--order", "y-fastest", "--pairs", "halves", "--select", "polarization=0"],
    ),
    "parts.pt": (
        lambda path: torch.save([torch.tensor(H.real), torch.tensor(H.imag)], path),
        [*AXES, "--variable", "0,1"],
    ),
}


@pytest.mark.parametrize("name", TENSORS)
def test_every_form_of_a_tensor_gives_the_same_channels(name, imported, tmp_path, monkeypatch):
    monkeypatch.setattr("pipeline.importing.tensors.dense.BOX_VALUES", 48 * 7)
    save, flags = TENSORS[name]
    save(tmp_path / name)
    np.testing.assert_allclose(imported(tmp_path / name, *flags).dense()[:, 0], UNIT, atol=1e-5)


def test_a_tensor_without_subcarriers_is_narrowband(imported, tmp_path):
    np.save(tmp_path / "h.npy", H[:, 0].T)
    assert_is(imported(tmp_path / "h.npy", "--axes", "antenna,user", "--array", "4x2"), H[:, :1])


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
        (H, ["--axes", "user,tap,antenna"], "a frequency response is needed"),
        (H, [*AXES, "--bandwidth", "1e8"], "--array is for tensors, and --bandwidth is for path lists"),
        (H, [*AXES, "--array", "2x2"], "--select polarization=0|1 and --pairs"),
        (H, [*AXES, "--select", "polarization=0"], "the sides of one polarization"),
        (H, [*AXES, "--select", "bs=0"], "the axes to select from are none"),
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
def test_an_unclear_tensor_gets_a_message_and_no_output(values, flags, message, refused, tmp_path):
    np.save(tmp_path / "h.npy", values)
    assert message in refused(tmp_path / "h.npy", *flags)


def test_a_huge_tensor_and_a_used_folder_are_refused(cli, tmp_path):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file.create_dataset("h", (10**9, 32, 64), complex, chunks=(1, 32, 64))
    assert "over the limit" in cli("import", tmp_path / "h.h5", "--out", tmp_path / "out", *AXES, code=2)
    assert "already holds" in cli("import", tmp_path / "h.h5", "--out", tmp_path, *AXES, code=2)
