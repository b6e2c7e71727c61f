"""Path lists in array files share a default naming of their axes, and the way from their blocks to rows."""

from collections.abc import Iterable, Mapping

import numpy as np

from hbf.errors import InputError
from pipeline.importing.formats.axes import UNNAMED, Naming
from pipeline.importing.formats.contents import Contents, Variable
from pipeline.importing.formats.user_labels import variable_labels
from pipeline.importing.labels import Labels
from pipeline.importing.options import Options
from pipeline.importing.paths.columns import FIELDS
from pipeline.importing.paths.rows import PathRows, number_users

LABEL = "label:"
"""The key of a label's column has this prefix, so that it cannot be taken for a field."""


def default_axes(variable: Variable, *, has_user_column: bool, column: int | None = None) -> Naming:
    """Name the last long axis `path` and the others `user`. `column` counts over the levels and then the axes."""
    depth = len(variable.levels)
    sizes = variable.full_shape
    names = ["user" if size > 1 else UNNAMED for size in sizes]
    if column is not None:
        names[column] = "column"
    long = [at for at, name in enumerate(names) if name == "user"]
    axes = [at for at in range(depth, len(sizes)) if at != column]
    if len(long) > 1 or (long and has_user_column):
        names[long[-1]] = "path"
    elif long and long[0] >= depth:
        # One long axis: a column of a plain [users, 1] array is users, and anything else is one user's paths.
        is_column = variable.is_plain and len(axes) > 1 and long[0] == axes[0]
        names[long[0]] = "user" if is_column else "path"
    if variable.is_plain and len(axes) < 2 and not has_user_column:
        raise InputError(f"'{variable.name}' has a row for each path, so --columns must name the 'user' column")
    return Naming.of(variable, names, 0 if has_user_column else names.count("user"))


def _doubts(naming: Naming, users: int) -> list[str]:
    """Warn if what was taken for paths may be users: they outnumber them, or are cells of an unvarying count."""
    paths = naming.sizes.get("path", 1)
    variable = naming.variable
    are_even_cells = "path" in naming.names[: len(variable.levels)] and len(variable.filled) == users * paths
    if users < paths or are_even_cells:
        return [f"{users} users have {paths} paths each. If those paths are users, name the axes with --axes"]
    return []


def join_blocks(
    contents: Contents,
    tables: Iterable[Mapping[str, np.ndarray] | None],
    of_axes: Labels,
    sources: dict[str, str],
    naming: Naming,
    options: Options,
) -> PathRows:
    """Join the `[..., paths]` columns of each block, or None for an empty user, into rows.

    `of_axes` has labels for each list of paths in the blocks. A `user` column counts within its block.
    """
    parts: dict[str, list[np.ndarray]] = {}
    list_lengths = []
    users = 0
    for table in tables:
        if table is None:
            list_lengths.append(np.zeros(1, int))
            users += 1
            continue
        flat = {key: column.ravel() for key, column in table.items()}
        paths = table["delay"].shape[-1]
        lists = len(flat["delay"]) // paths
        list_lengths.append(np.full(lists, paths))
        if "user" in flat:
            user, count = number_users(flat["user"], contents.title)
        else:
            user, count = np.arange(lists).repeat(paths), lists
        for key, column in (flat | {"user": users + user}).items():
            parts.setdefault(key, []).append(column)
        users += count
    if not parts:
        raise InputError("the file has no path with any power")
    values = {key: np.concatenate(columns) for key, columns in parts.items()}
    labels = {name: label.repeat(np.concatenate(list_lengths)) for name, label in of_axes.items()}
    labels |= {key.removeprefix(LABEL): values.pop(key) for key in list(values) if key not in FIELDS}
    if "amplitude" in values and np.iscomplexobj(values["amplitude"]):
        gain = values.pop("amplitude")
        values |= {"real": gain.real, "imag": gain.imag}
    is_guess = "user" not in sources and not options.has_axes
    warnings = naming.warnings() + (_doubts(naming, users) if is_guess else [])
    return PathRows(
        values,
        users,
        sources,
        lambda row: f"{contents.title}, '{naming.variable.name}': path {row} (counted from 0)",
        variable_labels(contents, options, labels, values["user"], users),
        {} if "user" in sources else {"axes": naming.describe(options.select) or "one path"},
        warnings,
    )
