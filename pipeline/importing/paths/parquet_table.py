"""Path lists in Parquet: plain columns with a row for each path, or list columns with a row for each user."""

import contextlib
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from hbf.errors import InputError
from pipeline.importing.limits import check_rows
from pipeline.importing.paths.columns import locate, locate_tags
from pipeline.importing.paths.rows import PathRows, number_users

PREVIEWED_ROWS = 1000


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[pq.ParquetFile]:
    try:
        with pq.ParquetFile(path) as file:
            yield file
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"cannot read {path} as a Parquet table of numbers: {error}") from error


def _is_list(column: pa.Array) -> bool:
    return hasattr(column, "values")


def _numbers(column: pa.Array) -> np.ndarray:
    return (column.flatten() if _is_list(column) else column).cast(pa.float64()).to_numpy(zero_copy_only=False)


def _count_values(metadata: pq.FileMetaData, name: str) -> int:
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    chunks = (group.column(at) for group in groups for at in range(group.num_columns))
    return sum(chunk.num_values for chunk in chunks if f"{chunk.path_in_schema}.".startswith(f"{name}."))


def read_parquet(path: Path, mapping: Mapping[str, str], select: Collection[str]) -> PathRows:
    """Read the columns of the fields, and the tags."""
    with _opened(path) as file:
        names = file.schema_arrow.names
        fields = locate(mapping, names)
        sources = {field: names[at] for field, at in fields.items()}
        tagged = {tag: names[at] for tag, at in locate_tags(select, names, fields).items()}
        check_rows(_count_values(file.metadata, sources["delay"]))
        table = file.read(list(dict.fromkeys([*sources.values(), *tagged.values()])))
        columns = {field: table[name].combine_chunks() for field, name in sources.items()}
        labels = columns.pop("user", None)
        rows = np.arange(len(table))
        if _is_list(columns["delay"]):
            owners = pc.list_parent_indices(columns["delay"])
            if not all(pc.list_parent_indices(column).equals(owners) for column in columns.values()):
                raise InputError(f"{path}: a user's lists differ in length")
            rows = owners.to_numpy()
            user, users = rows, len(table)
        elif labels is None:
            raise InputError(f"{path} has a row for each path, so --columns must name the 'user' column")
        elif any(map(_is_list, columns.values())):
            raise InputError(f"{path}: the columns {', '.join(sources.values())} mix lists and numbers")
        else:
            user, users = number_users(labels.to_numpy(zero_copy_only=False), str(path))
        values = {field: _numbers(column) for field, column in columns.items()} | {"user": user}
        tags = {}
        for tag, name in tagged.items():
            column = table[name].combine_chunks()
            if not pa.types.is_nested(column.type):
                tags[tag] = table[name].to_numpy()[rows]
            elif _is_list(column) and np.array_equal(pc.list_parent_indices(column), rows):
                tags[tag] = column.flatten().to_numpy(zero_copy_only=False)
            elif tag in select:
                raise InputError(f"--select {tag}: that column has no single value for each path or user")
    return PathRows(values, users, sources, lambda row: f"{path}: path {row} (counted from 0)", tags)


def preview_parquet(path: Path) -> dict[str, np.ndarray]:
    """Return the first values of each column, or none for a column that is not of numbers."""
    with _opened(path) as file:
        preview = {name: np.zeros(0) for name in file.schema_arrow.names}
        if batch := next(file.iter_batches(PREVIEWED_ROWS), None):
            for name, column in zip(preview, batch.columns, strict=False):
                with contextlib.suppress(pa.ArrowException):
                    preview[name] = _numbers(column)
    return preview
