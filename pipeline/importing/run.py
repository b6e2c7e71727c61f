"""One import leads from the files to the folder, or to an error with advice."""

import contextlib
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from hbf.errors import InputError
from pipeline.importing.advice.advisor import Advisor
from pipeline.importing.files import holds_arrays, list_files, select_files
from pipeline.importing.formats.contents import open_contents
from pipeline.importing.limits import LimitError
from pipeline.importing.options import Options
from pipeline.importing.reading import read_arrays, read_tables
from pipeline.importing.writing import check_target, write_pool
from pipeline.storage.catalog import Catalog
from pipeline.storage.store import Store


def import_files(sources: Sequence[Path], out: str, given: Options) -> Catalog:
    """Read files and folders as the options say, and write the folder `out`."""
    given.check()
    files = list_files(sources)
    target = Store.at(out)
    check_target(target)
    files, select = select_files(files, given.select)
    of_files = {name: value for name, value in given.select.items() if name not in select}
    options = replace(given, select=select)
    advisor = Advisor(sources, out, options, of_files)
    with tempfile.TemporaryDirectory(prefix="hbf-import-") as scratch:
        if holds_arrays(files[0]):
            with (
                open_contents(files, Path(scratch), options) as contents,
                _advised(lambda error: advisor.on_arrays(contents, error)),
            ):
                pool = read_arrays(contents, options.completed(), Path(scratch))
        else:
            with _advised(lambda error: advisor.on_tables(files, error)):
                pool = read_tables(files, options.completed())
        return write_pool(pool, target, options)


@contextlib.contextmanager
def _advised(advise: Callable[[InputError], str]) -> Iterator[None]:
    """Add advice to an error that other flags might avoid."""
    try:
        yield
    except LimitError:
        raise
    except InputError as error:
        raise InputError(f"{error}\n\n{advise(error)}".strip()) from error
