"""MATLAB's structs and cells, with the flags that would serve for a plain array."""

import struct

import h5py
import numpy as np
import pytest
import scipy.io

from tests.pipeline.importing.matlab import Structs, cells, compressed, matrix, save_v5, save_v73
from tests.pipeline.importing.truth import AXES, COLUMNS, MATRICES, RANGES, SITE, UNITS, USERS, assert_is, padded

NOTHING = np.zeros((0, 0))
BESIDE = {"note": "a site", "log": None, "positions": np.arange(36.0).reshape(12, 3), "setup": {"power": 30.0}}
FIELD_CELLS = [{field: list(values) for field, values in user.items()} for user in USERS]
COLUMN_VECTORS = [{field: values[:, None] for field, values in user.items()} for user in USERS]
PATH_STRUCTS = [Structs(dict(zip(RANGES, row, strict=True)) for row in rows) for rows in MATRICES]
QUADRIGA = ["--preset", "quadriga", "--array", "4x2"]
Y_FASTEST = SITE.reshape(12, 6, 4, 2).swapaxes(2, 3).reshape(SITE.shape)

# What is saved, its flags, and how many empty users it has.
FORMS = {
    "struct": ({"paths": padded()}, UNITS, 0),
    "struct by name": ({"paths": padded()}, [*UNITS, "--variable", "data.paths"], 0),
    "cells of structs": ([*USERS[:5], NOTHING, *USERS[5:]], UNITS, 1),
    "struct array": (Structs([dict.fromkeys(RANGES, NOTHING), *USERS]), UNITS, 1),
    "struct of cells": ({field: [user[field] for user in USERS] for field in RANGES}, UNITS, 0),
    "rows and columns": ([user | {"delay": user["delay"][:, None]} for user in USERS[:6]] + USERS[6:], UNITS, 0),
    "fields are cells": ([*FIELD_CELLS, {field: [] for field in RANGES}], UNITS, 1),
    "cells of cells of structs of cells": ([FIELD_CELLS[:7], [NOTHING, *FIELD_CELLS[7:]]], UNITS, 1),
    "fields are one cell": ([[{field: [values] for field, values in user.items()} for user in USERS]], UNITS, 0),
    "a struct for each path": ([{"id": 7, "rays": rays} for rays in PATH_STRUCTS], UNITS, 0),
    "a row for each path": ([*MATRICES, NOTHING, np.nan], COLUMNS, 2),
    "a column for each path": ([{"p": rows.T} for rows in [np.zeros((0, 5)), *MATRICES]], COLUMNS, 1),
    "both orientations": ([rows.T for rows in MATRICES[:7]] + MATRICES[7:], COLUMNS, 0),
    "square matrices": ([np.pad(rows, [(0, 5 - len(rows)), (0, 0)]).T for rows in MATRICES], COLUMNS, 0),
    "a cell for each column": ([list(rows.T) for rows in MATRICES], COLUMNS, 0),
    "a cell for each path": ([list(rows) for rows in MATRICES], COLUMNS, 0),
    "grid of cells": (cells(MATRICES, (3, 4)), COLUMNS, 0),
    "columns in cells of cells": ([COLUMN_VECTORS[:4], COLUMN_VECTORS[4:]], [*UNITS, "--axes", "user,path"], 0),
    "stations": ([USERS[::-1], USERS], [*UNITS, "--axes", "bs,user,path", "--select", "bs=1"], 0),
    "tensor in a struct": ({"channel": {"H": SITE}}, AXES, 0),
    "tensor cells": ([*SITE, NOTHING], AXES, 1),
    "tensor cells, unnamed": (list(SITE), ["--axes", "subcarrier,antenna", "--array", "4x2"], 0),
    "tensor cells, last": ([h.T for h in SITE], ["--axes", "antenna,subcarrier,user", "--array", "4x2"], 0),
    "tensor cells of cells": ([list(SITE[:5]), list(SITE[5:])], AXES, 0),
    "tensor batches": ([SITE[:5], SITE[5:]], AXES, 0),
    "a cell for each subcarrier": ([list(h) for h in SITE], AXES, 0),
    "parts in cells": ([{"re": h.real, "im": h.imag} for h in SITE], [*AXES, "--variable", "re,im"], 0),
    "quadriga links": (Structs({"fr": h.T[None], "name": "Tx1_Rx1"} for h in SITE), QUADRIGA, 0),
    "deepmimo for matlab": (
        [{"user": [{"channel": h.T[None], "loc": np.ones(3)} for h in Y_FASTEST]}],
        ["--preset", "deepmimo", "--array", "4x2"],
        0,
    ),
}
VERSIONS = pytest.mark.parametrize("save", [save_v5, save_v73])


@pytest.mark.slow
@VERSIONS
@pytest.mark.parametrize("form", FORMS)
def test_every_nesting_gives_the_same_channels(form, save, imported, tmp_path):
    data, flags, empty = FORMS[form]
    save(tmp_path / "site.mat", **BESIDE, data=data)
    assert_is(imported(tmp_path / "site.mat", *flags))
    assert f"12 kept, {empty} empty" in imported.printed


@VERSIONS
def test_narrowband_users_may_be_rows_or_columns(save, imported, tmp_path):
    save(tmp_path / "h.mat", h=[*SITE[:6, :1], *SITE[6:, 0, :, None]])
    assert_is(imported(tmp_path / "h.mat", "--axes", "user,antenna", "--array", "4x2"), SITE[:, :1])


def test_settings_that_are_called_like_fields_are_passed_over(imported, tmp_path):
    fields = padded()
    save_v5(tmp_path / "site.mat", power=30.0, setup={"elevation": 5.0}, phase=fields.pop("phase"), paths=fields)
    assert_is(imported(tmp_path / "site.mat", *UNITS))


def test_cells_that_may_be_users_or_paths_are_named(imported, tmp_path):
    single = USERS[::3]
    save_v5(tmp_path / "site.mat", scenes=[single[:2], single[2:]])
    imported(tmp_path / "site.mat", *UNITS)
    assert "warning: 2 users have 2 paths each" in imported.printed
    assert_is(imported(tmp_path / "site.mat", *UNITS, "--axes", "user,user"), SITE[::3])


def test_version_4_files_open(imported, tmp_path):
    scipy.io.savemat(tmp_path / "old.mat", padded(), format="4")
    assert_is(imported(tmp_path / "old.mat", *UNITS))


def test_several_levels_of_users_are_named_with_the_flags_that_part_them(imported, tmp_path):
    save_v5(tmp_path / "site.mat", data=[USERS[:6], USERS[6:]])
    imported(tmp_path / "site.mat", *UNITS)
    assert "2 x 6 entries of 'data/delay' all count as users" in imported.printed
    assert_is(imported(tmp_path / "site.mat", *UNITS, "--axes", "bs,user,path", "--select", "bs=0"), SITE[:6])


@pytest.mark.parametrize(
    ("variables", "flags", "message"),
    [
        ({"a": [*USERS, USERS[2] | {"power": -80.0}]}, UNITS, "differ in shape"),
        ({"a": [USERS[1] | {"power": -80.0}, USERS[0] | {"power": np.ones(2)}]}, UNITS, "differ in size in cell 0"),
        ({"a": [USERS[1], FIELD_CELLS[1]]}, UNITS, "not all nested alike"),
        ({"up": padded(), "down": padded()}, UNITS, "could be down/azimuth or up/azimuth"),
        ({"a": [MATRICES[1], MATRICES[2].T, np.ones((5, 5))]}, COLUMNS, "neither of its last two axes"),
        ({"a": MATRICES, "b": MATRICES}, COLUMNS, "Choose with --variable"),
        ({"a": [SITE[0], SITE[1, :5]]}, AXES, "axis 'subcarrier' has 6 entries for some, and 5 for others"),
        ({"a": list(SITE.swapaxes(1, 2))}, AXES, "Axis 'subcarrier' has 8; check the order of --axes"),
        ({"a": SITE, "log": None}, [*AXES, "--variable", "log"], "'log' holds no numbers"),
        ({"a": padded()}, [*UNITS, "--axes", "user,column"], "axis 'column' has 3 entries"),
        ({"a": padded()}, [*UNITS, "--variable", "b"], "This would probably read it"),
        ({"a": [NOTHING, NOTHING]}, AXES, "'a' is empty"),
    ],
)
def test_an_unclear_nesting_is_refused(variables, flags, message, refused, tmp_path):
    save_v5(tmp_path / "site.mat", **variables)
    assert message in refused(tmp_path / "site.mat", *flags)


@VERSIONS
def test_a_file_that_is_cut_short_is_refused(save, refused, tmp_path):
    save(tmp_path / "site.mat", data=USERS)
    content = (tmp_path / "site.mat").read_bytes()
    (tmp_path / "site.mat").write_bytes(content[: len(content) // 2])
    assert "cannot read" in refused(tmp_path / "site.mat", *UNITS)


def _deep(levels):
    return matrix(1, (1, 1), content=_deep(levels - 1)) if levels else matrix(6, (0, 0))


@pytest.mark.parametrize("flags", [AXES, UNITS, COLUMNS])
@pytest.mark.parametrize(
    ("inner", "message"),
    [
        (matrix(6, (2**15, 2**14)), "536,870,912 values in 'big'"),
        (matrix(1, (2**15, 2**15)), "1,073,741,824 cells"),
        (_deep(40), "levels of nesting"),
    ],
    ids=["values", "cells", "depth"],
)
def test_v5_limits_are_checked_on_headers_alone(inner, message, flags, imported, refused, tmp_path):
    """The file has only the headers, so any attempt to read the values would end in another message."""
    path = tmp_path / "big.mat"
    save_v5(path, small=SITE)
    path.write_bytes(path.read_bytes() + compressed(matrix(1, (1, 1), b"big", inner)))
    assert message in refused(path, *flags)
    assert_is(imported(path, *AXES, "--variable", "small"))


def test_a_v5_variable_of_gigabytes_is_refused_by_its_first_bytes(refused, tmp_path):
    start = struct.pack("<II", 14, 3 * 10**9) + matrix(1, (1, 300), b"big")[8:]
    save_v5(tmp_path / "big.mat")
    (tmp_path / "big.mat").write_bytes((tmp_path / "big.mat").read_bytes() + compressed(start))
    assert "3,000,000,000 bytes in 'big' are over the limit" in refused(tmp_path / "big.mat", *AXES)


def _shared(file, name, target, count):
    return file.create_dataset(name, data=np.full(count, target.ref, h5py.ref_dtype))


def test_v73_limits_are_checked_on_shapes_alone(refused, tmp_path):
    path = tmp_path / "big.mat"
    with h5py.File(path, "w") as file:
        _shared(file, "tensors", file.create_dataset("#refs#/a", (8, 6, 2**22), complex, chunks=True), 100)
        _shared(file, "paths", file.create_dataset("#refs#/b", (5, 10**6), float, chunks=True), 21)
        _shared(file, "copies", _shared(file, "#refs#/c", _shared(file, "#refs#/d", file["#refs#/b"], 999), 999), 999)
        file.create_dataset("wide", (10**9,), h5py.ref_dtype, chunks=True)
        loop = file.create_dataset("loop", (1,), h5py.ref_dtype)
        loop[0] = loop.ref
    assert "values in 'tensors' are over the limit" in refused(path, *AXES, "--variable", "tensors")
    assert "21,000,000 paths are over the limit" in refused(path, *COLUMNS, "--variable", "paths")
    assert "cells are over the limit" in refused(path, *COLUMNS, "--variable", "copies")
    assert "1,000,000,000 cells" in refused(path, *AXES, "--variable", "wide")
    assert "levels of nesting" in refused(path, *AXES, "--variable", "loop")
