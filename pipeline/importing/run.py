"""One import, from the files to the folder."""

import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from hbf.errors import InputError
from pipeline.importing.advice.advisor import Advisor
from pipeline.importing.files import ARRAY_SUFFIXES, PARQUET_SUFFIXES, holds_arrays, list_files, select_files
from pipeline.importing.formats.contents import open_contents
from pipeline.importing.limits import LimitError, check_rows
from pipeline.importing.options import Options, parse_shares
from pipeline.importing.paths.array_table import read_array_paths
from pipeline.importing.paths.channels import read_paths
from pipeline.importing.paths.columns import parse_mapping
from pipeline.importing.paths.parquet_table import read_parquet
from pipeline.importing.paths.rows import join, select_rows
from pipeline.importing.paths.text_table import read_text
from pipeline.importing.pool import Pool
from pipeline.importing.tensors.dense import read_dense
from pipeline.importing.writing import check_target, write_pool
from pipeline.storage.catalog import Catalog
from pipeline.storage.store import Store


def import_files(sources: Sequence[Path], out: str, given: Options) -> Catalog:
    """Read files and folders as the options say, and write the folder `out`."""
    parse_shares(given.split)
    files = list_files(sources)
    target = Store.at(out)
    check_target(target)
    files, select = select_files(files, given.select)
    options = replace(given, select=select).completed()
    with tempfile.TemporaryDirectory(prefix="hbf-import-") as scratch:
        advisor = Advisor(sources, out, given)
        if holds_arrays(files[0]):
            pool = _read_arrays(files, options, Path(scratch), advisor)
        else:
            pool = _read_tables(files, options, advisor)
        return write_pool(pool, target, options)


def _read_arrays(files: list[Path], options: Options, scratch: Path, advisor: Advisor) -> Pool:
    with open_contents(files, scratch, options.variable) as contents:
        try:
            if options.path_flags and options.tensor_flags:
                raise InputError(
                    f"{options.tensor_flags[0]} is for tensors, and {options.path_flags[0]} is for path lists"
                )
            return read_array_paths(contents, options) if options.path_flags else read_dense(contents, options, scratch)
        except LimitError:
            raise
        except InputError as error:
            raise InputError(f"{error}\n\n{advisor.on_arrays(contents)}".strip()) from error


def _read_tables(files: list[Path], options: Options, advisor: Advisor) -> Pool:
    try:
        if options.tensor_flags or options.axes:
            flag = [*options.tensor_flags, "--axes"][0]
            raise InputError(f"{flag} is for array files ({' '.join(ARRAY_SUFFIXES)}); a table takes no such flag")
        mapping = parse_mapping(options.columns)
        tables = []
        rows = 0
        for path in files:
            if path.suffix.lower() in PARQUET_SUFFIXES:
                table = read_parquet(path, mapping, options.select)
            else:
                table = read_text(path, mapping, options.separator, options.select)
            tables.append(select_rows(table, options.select))
            rows += len(tables[-1].values["user"])
            check_rows(rows)
        return read_paths(join(tables), options)
    except LimitError:
        raise
    except InputError as error:
        raise InputError(f"{error}\n\n{advisor.on_table(files[0])}".strip()) from error
