"""Path lists in Parquet or in named arrays: a row for each path, or `[users, paths]` for each field."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from hbf.errors import InputError
from pipeline.importing.arrays import ArrayFile
from pipeline.importing.columns import PathRows, check_rows, locate


def _rows(path: Path, values: dict[str, np.ndarray], sources: dict[str, str], users: int | None = None) -> PathRows:
    """Number the users of flat columns, unless there are known to be `users` and they are numbered."""
    if "user" not in values:
        raise InputError(f"{path} has a row for each path, so --columns must name the 'user' column")
    if len({len(column) for column in values.values()}) > 1:
        raise InputError(f"{path}: the columns {', '.join(sources.values())} differ in length")
    if users is None:
        if any(label is None or label != label for label in set(values["user"].tolist())):
            raise InputError(f"{path}: a path has no user")
        labels, values["user"] = np.unique(values["user"], return_inverse=True)
        users = len(labels)
    return PathRows(values, users, sources, lambda row: f"{path}: path {row} (counted from 0)")


def read_parquet(path: Path, mapping: Mapping[str, str]) -> PathRows:
    """Read plain columns, or list columns with a row for each user."""
    try:
        file = pq.ParquetFile(path)
        check_rows(file.metadata.num_rows)
        names = file.schema_arrow.names
        sources = {field: names[index] for field, index in locate(mapping, names).items()}
        table = file.read(list(dict.fromkeys(sources.values())))
        columns = {field: table[name].combine_chunks() for field, name in sources.items()}
        users = None
        if hasattr(columns["delay"], "values"):
            owners = pc.list_parent_indices(columns["delay"])
            columns.pop("user", None)
            if not all(pc.list_parent_indices(column).equals(owners) for column in columns.values()):
                raise InputError(f"{path}: a user's lists differ in length")
            users, columns = (
                len(table),
                {field: column.flatten() for field, column in columns.items()} | {"user": owners},
            )
        values = {
            field: (column if field == "user" else column.cast(pa.float64())).to_numpy(zero_copy_only=False)
            for field, column in columns.items()
        }
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"cannot read {path} as a Parquet table of numbers: {error}") from error
    return _rows(path, values, sources, users)


def read_arrays(file: ArrayFile, mapping: Mapping[str, str], variable: str | None) -> PathRows:
    """Read an array for each field, or the columns of the one matrix `variable`."""

    def read(name: str) -> np.ndarray:
        array = file[name]
        check_rows(math.prod(array.shape) // (array.shape[-1] if variable and array.shape else 1))
        if array.is_complex:
            raise InputError(f"'{name}' is complex; save its real and imaginary parts as two arrays")
        return array.read()

    if variable := variable or (file.names[0] if len(file.names) == 1 else None):
        matrix = read(variable)
        if matrix.ndim not in (2, 3):
            raise InputError(
                f"'{variable}' must be [paths, columns] or [users, paths, columns], not {list(matrix.shape)}"
            )
        columns = locate(mapping, [""] * matrix.shape[-1])
        values = {field: matrix[..., index] for field, index in columns.items()}
        sources = {field: f"column {index + 1}" for field, index in columns.items()}
    else:
        sources = {field: file.names[index] for field, index in locate(mapping, file.names).items()}
        values = {field: read(name) for field, name in sources.items()}
    shapes = {column.shape for field, column in values.items() if field != "user"}
    shape, users = values["delay"].shape, None
    if len(shapes) > 1:
        raise InputError(f"{file.path}: the arrays differ in shape: {', '.join(map(str, shapes))}")
    if len(shape) == 2 and ("user" not in values or values["user"].size != math.prod(shape)):
        users, values["user"] = shape[0], np.arange(shape[0]).repeat(shape[1])
    return _rows(file.path, {field: column.ravel() for field, column in values.items()}, sources, users)
