"""What path lists in array files share: a guess at their axes, and rows from their blocks."""

from collections.abc import Iterable, Mapping

import numpy as np

from hbf.errors import InputError
from pipeline.importing.formats.axes import (
    UNNAMED,
    Naming,
)
from pipeline.importing.formats.contents import Variable
from pipeline.importing.options import Options
from pipeline.importing.paths.columns import FIELDS
from pipeline.importing.paths.rows import PathRows, number_users

TAG = "tag:"
"""Starts the key of a column that is no field."""


def guess_axes(variable: Variable, *, labelled: bool, column: int | None = None) -> Naming:
    """Name the last long axis `path` and the others `user`. `column` counts over the levels and then the axes."""
    depth = len(variable.levels)
    sizes = [*variable.levels, *variable.shape]
    names = ["user" if size > 1 else UNNAMED for size in sizes]
    if column is not None:
        names[column] = "column"
    long = [at for at, name in enumerate(names) if name == "user"]
    axes = [at for at in range(depth, len(sizes)) if at != column]
    if len(long) > 1 or (long and labelled):
        names[long[-1]] = "path"
    elif long and long[0] >= depth:
        # One long axis: a column of a plain [users, 1] array is users, and anything else is one user's paths.
        is_column = variable.is_plain and len(axes) > 1 and long[0] == axes[0]
        names[long[0]] = "user" if is_column else "path"
    if variable.is_plain and len(axes) < 2 and not labelled:
        raise InputError(f"'{variable.name}' has a row for each path, so --columns must name the 'user' column")
    return Naming.of(variable, names, 0 if labelled else names.count("user"))


def _doubts(naming: Naming, users: int) -> list[str]:
    """Warn if what was taken for paths may be users: they outnumber them, or are cells of an unvarying count."""
    paths = naming.sizes.get("path", 1)
    variable = naming.variable
    are_even_cells = "path" in naming.names[: len(variable.levels)] and len(variable.filled) == users * paths
    if users < paths or are_even_cells:
        return [f"{users} users have {paths} paths each. If those paths are users, name the axes with --axes"]
    return []


def join_blocks(
    label: str,
    tables: Iterable[Mapping[str, np.ndarray] | None],
    sources: dict[str, str],
    naming: Naming,
    select: Mapping[str, str],
    options: Options,
) -> PathRows:
    """Join the `[..., paths]` columns of each block. A `user` column counts within its block."""
    parts: dict[str, list[np.ndarray]] = {}
    users = 0
    for table in tables:
        if table is None:
            users += 1
            continue
        flat = {key: column.ravel() for key, column in table.items()}
        if "user" in flat:
            user, count = number_users(flat["user"], label)
        else:
            paths = table["delay"].shape[-1]
            count = len(flat["delay"]) // paths
            user = np.arange(count).repeat(paths)
        for key, column in (flat | {"user": users + user}).items():
            parts.setdefault(key, []).append(column)
        users += count
    if not parts:
        raise InputError("the file has no path with any power")
    values = {key: np.concatenate(columns) for key, columns in parts.items()}
    tags = {key.removeprefix(TAG): values.pop(key) for key in list(values) if key not in FIELDS}
    if "amplitude" in values and np.iscomplexobj(values["amplitude"]):
        gain = values.pop("amplitude")
        values |= {"real": gain.real, "imag": gain.imag}
    is_guess = "user" not in sources and not options.axes and not options.tool.axes
    warnings = naming.warnings() + (_doubts(naming, users) if is_guess else [])
    notes = {} if "user" in sources else {"axes": naming.describe(select) or "one path"}
    return PathRows(values, users, sources, lambda row: f"{label}: path {row} (counted from 0)", tags, notes, warnings)
