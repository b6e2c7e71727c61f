"""The levels and axes of a variable get names, and its pieces become blocks with named axes."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hbf.errors import InputError, suggest
from pipeline.importing.formats.arrays import Array
from pipeline.importing.formats.contents import Variable
from pipeline.importing.options import ALL, Options, SelectionError

UNNAMED = ""
"""An axis of size 1 that `--axes` leaves out has an empty name."""
_WHOLE = slice(None)


def _as_given(name: str) -> str:
    """Return an axis's name as `--axes` has it. Within a naming, a second `user` axis is called `user 2`."""
    return name.partition(" ")[0]


def is_user(name: str) -> bool:
    """Return whether the entries of an axis are users."""
    return _as_given(name) in ("user", "sample")


@dataclass(frozen=True)
class Naming:
    """A naming gives a name to each level and each axis of a variable."""

    variable: Variable
    names: tuple[str, ...]
    guessed_users: int = 0
    """So many levels and axes count as users although `--axes` did not say so."""

    @classmethod
    def of(cls, variable: Variable, names: Sequence[str], guessed_users: int = 0) -> "Naming":
        """Number the repeats of `user`, and refuse those of any other name."""
        numbered = []
        for at, name in enumerate(names):
            earlier = names[:at].count(name)
            numbered.append(f"{name} {earlier + 1}" if earlier and is_user(name) else name)
        if any(name and numbered.count(name) > 1 for name in numbered):
            raise InputError(f"each axis but 'user' needs its own name, not {','.join(names)}")
        return cls(variable, tuple(numbered), guessed_users)

    @property
    def sizes(self) -> dict[str, int]:
        """Return the most entries of each named level and axis."""
        return {name: size for name, size in zip(self.names, self.variable.full_shape, strict=True) if name}

    def describe(self, select: Mapping[str, str]) -> str:
        """Return each name with its size."""
        chosen = {name: f" (index {index})" if index != ALL else " (as users)" for name, index in select.items()}
        axes = ", ".join(f"{_as_given(name)} {size}{chosen.get(name, '')}" for name, size in self.sizes.items())
        files = self.variable.files
        return f"{axes}; the users of {files} files are joined" if files > 1 else axes

    def warnings(self) -> list[str]:
        """Return a warning if base stations may have been counted as users."""
        if self.guessed_users < 2:
            return []
        sizes = " x ".join(str(size) for name, size in self.sizes.items() if is_user(name))
        names = [_as_given(name) for name in self.sizes]
        names[names.index("user")] = "bs"
        return [
            f"{sizes} entries of '{self.variable.name}' all count as users. If one axis holds base stations, antennas "
            f"or times, name it and keep one entry, as in --axes {','.join(names)} --select bs=0"
        ]


def lay_on_shape(names: Sequence[str], shape: Sequence[int]) -> list[str] | None:
    """Return a name for each axis, from `names` for all or for those longer than 1, or None if neither fits."""
    if len(names) == len(shape):
        return list(names)
    if len(names) != sum(size > 1 for size in shape):
        return None
    left = iter(names)
    return [next(left) if size > 1 else UNNAMED for size in shape]


def _with_fewer_users(names: list[str]) -> Iterator[list[str]]:
    """Yield the names without their first user axis, then without the next too, and so on."""
    users = [at for at, name in enumerate(names) if is_user(name)]
    for count in range(1, len(users) + 1):
        yield [name for at, name in enumerate(names) if at not in users[:count]]


def name_axes(variable: Variable, options: Options, known: Collection[str]) -> Naming:
    """Lay `--axes`, or the preset's, on a variable. `known` are the names that mean something within one user."""
    choices = [options.axes] if options.axes else options.tool.axes
    lists = [[name.strip().lower() for name in choice.split(",")] for choice in choices]
    depth = len(variable.levels)
    shape = variable.shape
    cells = ["user"] * depth
    if depth and sum(size > 1 for size in shape) <= 1:
        # A vector in a cell is one user's, whether it is a row or a column.
        fitting = [names for names in lists if not any(map(is_user, names))]
    else:
        fitting = lists

    # The names are those of the pieces alone.
    for names in fitting:
        if len(names) == len(shape):
            return Naming.of(variable, cells + names, depth)
    # They take in the cells too: first, or last as MATLAB would stack them.
    if options.axes:
        names = lists[0]
        if depth and names[0] in (*known, "rx_antenna") and all(map(is_user, names[-depth:])):
            names = names[-depth:] + names[:-depth]
        if len(names) >= depth and (inner := lay_on_shape(names[depth:], shape)) is not None:
            return Naming.of(variable, names[:depth] + inner)
    # The cells or the files, however many levels they have, stand for user axes.
    if not variable.is_plain:
        for names in itertools.chain(fitting, *map(_with_fewer_users, lists)):
            if (inner := lay_on_shape(names, shape)) is not None and (options.axes or len(names) == len(shape)):
                return Naming.of(variable, cells + inner, depth)
    raise InputError(
        f"'{variable.name}' has {depth + len(shape)} axes, as {variable.describe()}, "
        f"but {len(lists[0])} are named: {','.join(lists[0])}"
    )


def check_selection(sizes: Mapping[str, int], select: Mapping[str, str], known: Collection[str]) -> None:
    """Raise unless `select` settles each axis that is neither `known` nor of users, and names nothing else."""
    spare = {name: size for name, size in sizes.items() if name not in known and not is_user(name)}
    for name, index in select.items():
        is_index = index.isdecimal() and int(index) < spare.get(name, 0)
        if name not in spare or not (is_index or index == ALL):
            ranges = ", ".join(f"{key} (0 to {size - 1})" for key, size in spare.items())
            raise InputError(f"--select {name}={index}: the axes to select from are {ranges or 'none'}")
    for name, size in spare.items():
        if size > 1 and name not in select:
            message = (
                f"axis '{name}' has {size} entries. Keep one with --select {name}=INDEX, count each as a user with "
                f"--select {name}={ALL}, or rename it in --axes. {suggest(name, ['user', *known])}"
            )
            raise SelectionError(message, name, "0")


@dataclass(frozen=True, slots=True)
class Block:
    """A block is unread numbers with named axes."""

    sizes: dict[str, int]
    fetch: Callable[[Mapping[str, slice]], np.ndarray]
    """`fetch` takes slices by name, and keeps the axes in the order of `sizes`."""

    def read(self, order: Sequence[str], box: Mapping[str, slice] | None = None) -> np.ndarray:
        """Return the values in `box` with their axes in `order`. A name that the block lacks gets size 1."""
        names = list(self.sizes)
        values = self.fetch(box or {}).transpose([names.index(name) for name in order if name in names])
        return values[tuple(_WHOLE if name in names else None for name in order)]


Place = tuple[int, ...]
"""A place is the number of a file, followed by a cell on each level of users."""


def blocks_of(naming: Naming, select: Mapping[str, str], known: Collection[str]) -> dict[Place, Block | None]:
    """Return the selected part of a variable, with None for an empty user. Cells with `known` names become axes."""
    depth = len(naming.variable.levels)
    levels = naming.names[:depth]
    axes = naming.names[depth:]
    chosen = {name: int(index) for name, index in select.items() if index != ALL}
    unselected = [name for name in axes if name not in known and not is_user(name) and name not in select]
    dropped = dict.fromkeys(unselected, 0) | chosen
    stacked = [name for name in levels if name in known]
    outer = [name for name in levels if name not in known]
    groups: dict[Place, dict[tuple[int, ...], Block]] = defaultdict(dict)
    for piece in naming.variable.pieces:
        cell = dict(zip(levels, piece.cell, strict=True))
        if any(cell.get(name, index) != index for name, index in chosen.items()):
            continue
        group = groups[(piece.file, *(cell[name] for name in outer))]
        if piece.array.size and (block := _block(piece.array, axes, dropped)):
            group[tuple(cell[name] for name in stacked)] = block
    return {place: _stack(group, stacked, naming.variable.name) for place, group in groups.items()}


def _block(array: Array, axes: Sequence[str], dropped: Mapping[str, int]) -> Block | None:
    """Return an array at one index of each `dropped` axis, or None if it is too short to have that."""
    if any(dropped.get(name, 0) >= size for name, size in zip(axes, array.shape, strict=True)):
        return None

    def fetch(box: Mapping[str, slice]) -> np.ndarray:
        index = [slice(dropped[name], dropped[name] + 1) if name in dropped else box.get(name, _WHOLE) for name in axes]
        return array.read(tuple(index)).squeeze(tuple(at for at, name in enumerate(axes) if name in dropped))

    return Block({name: size for name, size in zip(axes, array.shape, strict=True) if name not in dropped}, fetch)


def _stack(members: Mapping[tuple[int, ...], Block], names: Sequence[str], variable: str) -> Block | None:
    """Join the blocks of some cells along new axes. An empty cell among them reads as NaN."""
    first = next(iter(members.values()), None)
    if first is None or not names:
        return first
    if any(member.sizes != first.sizes for member in members.values()):
        raise InputError(f"the cells of '{variable}' along '{names[-1]}' differ in size")
    extent = [max(column) + 1 for column in zip(*members, strict=True)]

    def fetch(box: Mapping[str, slice]) -> np.ndarray:
        parts = {at: member.fetch(box) for at, member in members.items()}
        gap = np.full(next(iter(parts.values())).shape, math.nan)
        return np.reshape([parts.get(at, gap) for at in np.ndindex(*extent)], (*extent, *gap.shape))

    return Block(dict(zip(names, extent, strict=True)) | first.sizes, fetch)


def user_axes(block: Block, known: Collection[str]) -> list[str]:
    """Return the axes of a block whose entries are users."""
    return [name for name in block.sizes if name not in known]


def count_users(block: Block | None, known: Collection[str]) -> int:
    """Return the users in a block. An empty one is one user."""
    return math.prod(block.sizes[name] for name in user_axes(block, known)) if block else 1
