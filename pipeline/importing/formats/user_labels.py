"""In array files, users get their labels from the axes that they lie on, and from variables beside the channels."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from hbf.errors import InputError, suggest
from pipeline.importing.formats.axes import Block, Naming, Place, count_users, user_axes
from pipeline.importing.formats.contents import LISTED_NAMES, Contents, Variable
from pipeline.importing.labels import BUILT_IN, FILE, Labels, last_part, names_position, names_station, plain
from pipeline.importing.limits import MAX_ROWS
from pipeline.importing.options import ALL, Options

_MOST_COORDINATES = 3
_POSITION_WIDTHS = range(2, 6)
"""A position has two or three coordinates, after which DeepMIMO puts a distance and a loss."""


def axis_labels(
    naming: Naming, blocks: Mapping[Place, Block | None], select: Mapping[str, str], known: Collection[str]
) -> Labels:
    """Return each user's index on each level and axis of users, and its file if there are several."""
    depth = len(naming.variable.levels)
    levels = [name for name in naming.names[:depth] if name not in known]
    counts = [count_users(block, known) for block in blocks.values()]
    places = np.array(list(blocks), int).reshape(len(blocks), 1 + len(levels))
    files, *cells = places.repeat(counts, 0).T
    labels = {name: cell for name, cell in zip(levels, cells, strict=True) if name and select.get(name, ALL) == ALL}
    first = 0
    on_axes: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(sum(counts), int))
    for block, count in zip(blocks.values(), counts, strict=True):
        if block and (axes := user_axes(block, known)):
            indices = np.unravel_index(np.arange(count), [block.sizes[name] for name in axes])
            for name, index in zip(axes, indices, strict=True):
                on_axes[name][first : first + count] = index
        first += count
    paths = {piece.file: str(piece.path) for piece in naming.variable.pieces}
    if len(paths) > 1:
        labels[FILE] = np.array([paths.get(file) for file in range(max(paths) + 1)], object)[files]
    return labels | on_axes


def variable_labels(contents: Contents, options: Options, labels: Labels, user: np.ndarray, users: int) -> Labels:
    """Return `labels` with the variables that `--split-by` names, and those named like positions or stations.

    `user` has the number of each entry's user. A variable fits if it has a value or a position for each user, for each
    entry, or for each index on one axis.
    """
    indices = _indices_by_length(labels, user, users)
    found = dict(labels)
    for name in options.split_names:
        if plain(name) in map(plain, labels):
            continue
        if contents.find(name) is None:
            if name in BUILT_IN:
                continue
            hint = suggest(name, [*labels, *contents.names[:LISTED_NAMES]])
            raise InputError(f"--split-by {name}: there is no such variable or axis. {hint}")
        if (label := _as_label(contents[name], indices)) is None:
            raise InputError(
                f"--split-by {name}: '{name}' is {contents[name].describe()}, and not a number or a position for "
                f"each of the {users:,} users"
            )
        found[name] = label
    taken = {plain(last_part(name)) for name in found}
    for name in contents.names:
        if plain(last_part(name)) in taken or not (names_position(name) or names_station(name)):
            continue
        try:
            label = _as_label(contents[name], indices if names_position(name) else {users: user})
        except InputError:  # nobody asked for this variable, so its faults do not matter
            continue
        if label is not None and (names_position(name) or _are_station_numbers(label)):
            found[name] = label
    return found


def _indices_by_length(labels: Labels, user: np.ndarray, users: int) -> dict[int, np.ndarray]:
    """Return each entry's row in a variable, for each number of rows that tells what those rows stand for."""
    indices = {len(user): np.arange(len(user)), users: user}
    on_axes = [index for index in labels.values() if index.dtype.kind == "i"]
    lengths = [int(index.max()) + 1 for index in on_axes]
    for length, index in zip(lengths, on_axes, strict=True):
        if lengths.count(length) == 1:
            indices.setdefault(length, index)
    return indices


def _are_station_numbers(label: np.ndarray) -> bool:
    """Return whether a variable called like a station holds its number, and not its position or its power."""
    return label.ndim == 1 and bool((label == label.round()).all())


def _as_label(variable: Variable, indices: Mapping[int, np.ndarray]) -> np.ndarray | None:
    """Return a variable's row for each entry, or None if `indices` has no index for its number of rows."""
    if variable.is_complex or variable.size > MAX_ROWS * max(_POSITION_WIDTHS):
        return None
    for axis, width in _row_layouts(variable):
        if (index := indices.get(variable.size // width)) is None:
            continue
        if axis is None:
            return np.concatenate([array.read().ravel() for array in variable.filled])[index]
        rows = [np.moveaxis(array.read(), axis, -1).reshape(-1, width) for array in variable.filled]
        return np.concatenate(rows)[index, :_MOST_COORDINATES]
    return None


def _row_layouts(variable: Variable) -> Iterator[tuple[int | None, int]]:
    """Yield each axis that could hold coordinates with its size, and at last None and 1 for single numbers."""
    for axis in reversed(range(len(variable.shape))):
        width = variable.shape[axis]
        is_even = all(array.shape[axis] == width for array in variable.filled)
        if width in _POSITION_WIDTHS and is_even:
            yield axis, width
    yield None, 1
