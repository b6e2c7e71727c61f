"""Files are read into a pool as the flags say. The import and its advice both go through here."""

from collections.abc import Sequence
from pathlib import Path

from hbf.errors import InputError
from pipeline.importing.files import ARRAY_SUFFIXES, holds_parquet
from pipeline.importing.formats.contents import Contents
from pipeline.importing.limits import check_rows
from pipeline.importing.options import Options
from pipeline.importing.paths.array_table import read_array_paths
from pipeline.importing.paths.channels import pool_of_paths, required_units
from pipeline.importing.paths.parquet_table import read_parquet
from pipeline.importing.paths.rows import join_files
from pipeline.importing.paths.text_table import read_text
from pipeline.importing.pool import Pool
from pipeline.importing.tensors.dense import read_dense


def read_arrays(contents: Contents, options: Options, scratch: Path) -> Pool:
    """Read array files as a path list if a flag is for one, and as a tensor otherwise."""
    if options.path_flags and options.tensor_flags:
        raise InputError(f"{options.tensor_flags[0]} is for tensors, and {options.path_flags[0]} is for path lists")
    return read_array_paths(contents, options) if options.path_flags else read_dense(contents, options, scratch)


def read_tables(files: Sequence[Path], options: Options, most_lines: int | None = None) -> Pool:
    """Read path lists in text or Parquet. Of a text file, only the first `most_lines` are read if that is given."""
    if options.tensor_flags or options.axes:
        flag = [*options.tensor_flags, "--axes"][0]
        raise InputError(f"{flag} is for array files ({' '.join(ARRAY_SUFFIXES)}); a table takes no such flag")
    required_units(options)  # before a long read
    tables = {}
    rows = 0
    for path in files:
        tables[path] = read_parquet(path, options) if holds_parquet(path) else read_text(path, options, most_lines)
        rows += len(tables[path].values["user"])
        check_rows(rows)
    return pool_of_paths(join_files(tables), options)
