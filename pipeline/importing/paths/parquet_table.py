"""A Parquet table has a row for each path, or a row for each user with lists or with columns for each path."""

import contextlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from hbf.errors import InputError
from pipeline.importing.labels import names_position
from pipeline.importing.limits import check_rows
from pipeline.importing.options import Options
from pipeline.importing.paths.columns import (
    describe_columns,
    locate_labels,
    locate_paths,
    parse_mapping,
    unread_path_warnings,
)
from pipeline.importing.paths.rows import PathRows, number_users

_PREVIEWED_ROWS = 10_000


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


def read_parquet(path: Path, options: Options) -> PathRows:
    """Read the columns of the fields and of the labels."""
    with _opened(path) as file:
        header = file.schema_arrow.names
        paths = locate_paths(parse_mapping(options.columns), header)
        label_columns = locate_labels(options, header, paths)
        check_rows(len(paths) * _count_values(file.metadata, header[paths[0]["delay"]]))
        wanted = {header[column] for located in (*paths, label_columns) for column in located.values()}
        table = file.read(sorted(wanted))
        columns = [{field: table[header[at]].combine_chunks() for field, at in fields.items()} for fields in paths]
        user_names = columns[0].pop("user", None)
        owners = _owners(columns, path)
        if len(paths) > 1 or _is_list(columns[0]["delay"]):
            user, users = owners, len(table)
        elif user_names is None:
            raise InputError(f"{path} has a row for each path, so --columns must name the 'user' column")
        else:
            user, users = number_users(user_names.to_numpy(zero_copy_only=False), str(path))
        values = {field: np.column_stack([_numbers(one[field]) for one in columns]).ravel() for field in columns[0]}
        labels = _labels({name: table[header[at]] for name, at in label_columns.items()}, owners, options.select)
    return PathRows(
        values | {"user": user},
        users,
        describe_columns(paths, header),
        lambda row: f"{path}: path {row} (counted from 0)",
        labels,
        warnings=unread_path_warnings(paths, header),
    )


def _owners(paths: Sequence[Mapping[str, pa.Array]], file: Path) -> np.ndarray:
    """Return the row of the table in which each path stands."""
    columns = [column for fields in paths for column in fields.values()]
    if not any(map(_is_list, columns)):
        return np.arange(len(columns[0])).repeat(len(paths))
    if len(paths) > 1 or not all(map(_is_list, columns)):
        raise InputError(f"{file}: the columns of the fields mix lists and numbers")
    owners = pc.list_parent_indices(columns[0])
    if not all(pc.list_parent_indices(column).equals(owners) for column in columns):
        raise InputError(f"{file}: a user's lists differ in length")
    return owners.to_numpy()


def _labels(
    columns: Mapping[str, pa.ChunkedArray], owners: np.ndarray, select: Collection[str]
) -> dict[str, np.ndarray]:
    """Return each path's labels, from columns with a value for each row or each path, or with a position."""
    labels = {}
    for name, chunks in columns.items():
        column = chunks.combine_chunks()
        if not pa.types.is_nested(column.type):
            labels[name] = chunks.to_numpy()[owners]
        elif names_position(name) and _is_list(column) and _lengths(column) in ({2}, {3}):
            labels[name] = _numbers(column).reshape(len(column), -1)[owners]
        elif _is_list(column) and np.array_equal(pc.list_parent_indices(column), owners):
            labels[name] = column.flatten().to_numpy(zero_copy_only=False)
        if name in select and (name not in labels or labels[name].ndim > 1):
            raise InputError(f"--select {name}: that column has no single value for each path or user")
    return labels


def _lengths(lists: pa.Array) -> set[int | None]:
    return set(pc.unique(pc.list_value_length(lists)).to_pylist())


def preview_parquet(path: Path) -> tuple[list[str], list[np.ndarray]]:
    """Return the header and the first values of each column. A column that is not of numbers has none."""
    with _opened(path) as file:
        header = file.schema_arrow.names
        columns = [np.zeros(0) for _ in header]
        if batch := next(file.iter_batches(_PREVIEWED_ROWS), None):
            for index, column in enumerate(batch.columns):
                with contextlib.suppress(pa.ArrowException):
                    columns[index] = _numbers(column)
    return header, columns
