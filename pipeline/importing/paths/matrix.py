"""A path list may be one variable, whose columns are the fields."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from hbf.errors import InputError
from pipeline.importing import limits
from pipeline.importing.formats.arrays import Array
from pipeline.importing.formats.axes import Block, Naming, blocks_of, check_selection, name_axes, user_axes
from pipeline.importing.formats.contents import Contents, Variable
from pipeline.importing.formats.user_labels import axis_labels
from pipeline.importing.options import Options
from pipeline.importing.paths.blocks import LABEL, default_axes, join_blocks
from pipeline.importing.paths.channels import pool_of_paths
from pipeline.importing.paths.columns import locate
from pipeline.importing.paths.rows import PathRows
from pipeline.importing.pool import Pool

KNOWN_AXES = ("path", "column")
_MOST_COLUMNS = 4096
_MOST_ROWS_OF_FIELDS = 64
"""An axis before the last is tried as the fields only if it is this short."""


def _turned_alike(variable: Variable, columns: int) -> Variable:
    """Turn all matrices of a variable to `[paths, columns]`, if they lie both ways and their sizes tell which."""
    shapes = {array.shape for array in variable.filled}
    has_even_axis = any(min(sizes) == max(sizes) >= columns for sizes in zip(*shapes, strict=True))
    if len(variable.shape) != 2 or has_even_axis:
        return variable
    widths = [size for size in set.intersection(*map(set, shapes)) if size >= columns]
    if len(widths) != 1 or (widths[0], widths[0]) in shapes:
        return variable

    def turned(array: Array) -> Array:
        if not array.size or array.shape[1] == widths[0]:
            return array
        return replace(array, shape=array.shape[::-1], fetch=lambda index: array.read().T[index])

    return Variable(variable.name, [piece._replace(array=turned(piece.array)) for piece in variable.pieces])


def _matrix_namings(variable: Variable, mapping: Mapping[str, str], options: Options) -> Iterator[Naming]:
    """Yield the ways to lay the columns on a variable, the usual one first."""
    if options.has_axes:
        naming = name_axes(variable, options, KNOWN_AXES)
        if "column" not in naming.sizes:
            raise InputError("--axes must name the axis of the fields as 'column'")
        yield naming
        return
    columns = max(map(int, mapping.values()))
    variable = _turned_alike(variable, columns)
    depth = len(variable.levels)
    sizes = variable.full_shape
    long = [at for at, size in enumerate(sizes) if size > 1]
    for at in reversed(long[-2:]):
        is_even = at < depth or all(array.shape[at - depth] == sizes[at] for array in variable.filled)
        most = _MOST_COLUMNS if at == long[-1] else _MOST_ROWS_OF_FIELDS
        if is_even and columns <= sizes[at] <= most:
            yield default_axes(variable, has_user_column="user" in mapping, column=at)


def read_matrix(contents: Contents, variable: Variable, mapping: Mapping[str, str], options: Options) -> Pool:
    """Read a matrix in the orientation in which its values make sense."""
    pools = []
    errors = []
    for naming in _matrix_namings(variable, mapping, options):
        try:
            pools.append(pool_of_paths(_matrix_rows(contents, naming, mapping, options), options))
        except limits.LimitError:
            raise
        except InputError as error:
            errors.append(error)
    if not pools and not errors:
        columns = max(map(int, mapping.values()))
        raise InputError(
            f"'{variable.name}' is {variable.describe()}, and neither of its last two axes has {columns} columns "
            "or more for every user. Check --columns, or name the axes with --axes user,path,column in their order."
        )
    if not pools:
        raise errors[0]
    if len(pools) == 1:
        return pools[0]
    doubt = f"'{variable.name}' makes sense in both orientations, and its last axis was taken for the columns"
    return replace(pools[0], warnings=[*pools[0].warnings, f"{doubt}; --axes settles it"])


def _matrix_rows(contents: Contents, naming: Naming, mapping: Mapping[str, str], options: Options) -> PathRows:
    variable = naming.variable
    width = naming.sizes["column"]
    limits.check_rows(variable.size // width)
    limits.check_values(variable.size, variable.name)
    fields = locate(mapping, [""] * width)
    numbered = [name for name in (*options.select, *options.split_names) if name.isdecimal()]
    labels = {LABEL + name: int(name) - 1 for name in numbered if 1 <= int(name) <= width}
    select = {name: value for name, value in options.select.items() if LABEL + name not in labels}
    check_selection(naming.sizes, select, KNOWN_AXES)
    blocks = blocks_of(naming, select, KNOWN_AXES)

    def columns(block: Block) -> dict[str, np.ndarray]:
        if block.sizes["column"] <= max((fields | labels).values()):
            raise InputError(f"a cell of '{variable.name}' has only {block.sizes['column']} columns")
        matrix = block.read([*user_axes(block, KNOWN_AXES), *KNOWN_AXES])
        read = {key: matrix[..., at] for key, at in (fields | labels).items()}
        for key in read.keys() - {"amplitude"}:
            if np.iscomplexobj(matrix) and np.nan_to_num(read[key].imag).any():
                raise InputError(f"the {key} in '{variable.name}' is complex; map a complex gain as amplitude")
            read[key] = read[key].real
        return read

    tables = [columns(block) if block else None for block in blocks.values()]
    sources = {field: f"column {at + 1}" for field, at in fields.items()}
    rows = join_blocks(contents, tables, axis_labels(naming, blocks, select, KNOWN_AXES), sources, naming, options)
    return replace(rows, notes={"variable": variable.name} | rows.notes)
