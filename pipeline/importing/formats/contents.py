"""The contents of one or several files are their arrays by name, however those are nested.

A variable's name is its struct fields joined by `/`. Cells are not in the name: `users{3}.p` is one piece of the
variable `users/p`, and the cells are that variable's levels, which come before the axes of its pieces.
"""

import contextlib
import functools
import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from hbf.errors import InputError, suggest
from pipeline.importing.files import natural_order
from pipeline.importing.formats.arrays import EMPTY, Array, Cells, Foreign, Roots, Tree, refusing_damage
from pipeline.importing.formats.hdf5 import open_hdf5
from pipeline.importing.formats.matlab import MatlabFiles
from pipeline.importing.formats.python_files import open_npy, open_npz, open_torch
from pipeline.importing.labels import names_position, names_station
from pipeline.importing.limits import LimitError
from pipeline.importing.options import Options

LISTED_NAMES = 20
"""A message lists at most this many variables."""
_LISTED_MATCHES = 5
_OPEN_FILES = 16
_NUMBERING = re.compile(r"([-_. ]*(?<![a-z])(t|tx|r|bs)\d+|[-_. ]*\d+)+$", re.IGNORECASE)
"""The numbers at the end of a .npy file's name are not in its variable's name, so that such files add users."""
_ITEM_NUMBER = re.compile(r"(?<![^/])\d+(?![^/])")
"""An item of a list has a number as one whole part of its name."""
_STRUCT_NUMBER = re.compile(r"\d+(?=.*/)")
"""A struct's number stands anywhere before the last part of a name."""


class Piece(NamedTuple):
    """A piece is one array of a variable. `file` numbers its `path` among the files that hold the variable."""

    path: Path
    file: int
    cell: tuple[int, ...]
    array: Array


@dataclass(frozen=True)
class Variable:
    """A variable is the arrays that share a name. Those that are not empty have the same number of axes."""

    name: str
    pieces: list[Piece]

    @functools.cached_property
    def filled(self) -> list[Array]:
        """Return the arrays that are not empty."""
        return [piece.array for piece in self.pieces if piece.array.size]

    @functools.cached_property
    def levels(self) -> tuple[int, ...]:
        """Return the most cells on each level."""
        return tuple(max(column) + 1 for column in zip(*(piece.cell for piece in self.pieces), strict=True))

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        """Return the most entries on each axis of the pieces."""
        return tuple(map(max, zip(*(array.shape for array in self.filled), strict=True)))

    @property
    def full_shape(self) -> tuple[int, ...]:
        """Return the sizes of the levels, followed by those of the axes."""
        return (*self.levels, *self.shape)

    @property
    def files(self) -> int:
        """Return the number of files that hold it."""
        return len({piece.file for piece in self.pieces})

    @functools.cached_property
    def size(self) -> int:
        """Return the number of values."""
        return sum(array.size for array in self.filled)

    @property
    def is_complex(self) -> bool:
        """Return whether any piece is complex, since MATLAB saves one whose imaginary part is zero as real."""
        return any(array.is_complex for array in self.filled)

    @property
    def is_plain(self) -> bool:
        """Return whether it is one array."""
        return len(self.pieces) == 1

    @property
    def is_ragged(self) -> bool:
        """Return whether its arrays differ in shape."""
        return any(array.shape != self.shape for array in self.filled)

    def describe(self) -> str:
        """Return its form, such as `13 cells of real [5, 2]`."""
        form = f"{'complex' if self.is_complex else 'real'} {list(self.shape)}"
        if self.is_ragged:
            form += " or smaller"
        if self.levels:
            form = f"{' x '.join(map(str, self.levels))} cells of {form}"
        return f"{self.files} files of {form}" if self.files > 1 else form


def _variable(name: str, pieces: list[Piece]) -> Variable:
    """Give all pieces the same levels and the same number of axes, and drop the levels that have one cell."""
    if len(pieces) > 1:
        pieces = _with_equal_axes(pieces)
    depths = {len(piece.cell) for piece in pieces if piece.array.size}
    if len(depths) > 1:
        raise InputError(f"the cells of '{name}' are not all nested alike")
    depth = max(depths)
    cells = [piece.cell + (0,) * (depth - len(piece.cell)) for piece in pieces]
    kept = [level for level in range(depth) if any(cell[level] for cell in cells)]
    pieces = [
        piece._replace(cell=tuple(cell[level] for level in kept)) for piece, cell in zip(pieces, cells, strict=True)
    ]
    return Variable(name, sorted(pieces, key=lambda piece: (piece.file, piece.cell)))


def _with_equal_axes(pieces: list[Piece]) -> list[Piece]:
    """Give all pieces the same number of axes. Vectors that lie both ways get one axis."""
    shapes = {piece.array.shape for piece in pieces if piece.array.size}
    long_axes = [[axis for axis, size in enumerate(shape) if size > 1] for shape in shapes]
    are_vectors = max(map(len, long_axes)) <= 1
    rows_and_columns = are_vectors and len(set(itertools.chain(*long_axes))) > 1
    rank = max(map(len, shapes))

    def equalised(array: Array) -> Array:
        if not array.size:
            return array
        # MATLAB leaves out last axes of size 1.
        shape = (array.size,) if rows_and_columns else array.shape + (1,) * (rank - len(array.shape))
        if not are_vectors and array.size == 1 and not np.nan_to_num(array.read()).any():
            return EMPTY  # a lone 0 or NaN among matrices
        if shape == array.shape:
            return array
        return replace(array, shape=shape, fetch=lambda index: array.read().reshape(shape)[index])

    return [piece._replace(array=equalised(piece.array)) for piece in pieces]


def _has_wildcard(name: str) -> bool:
    return "*" in name or "#" in name


def _pattern(name: str) -> str:
    """Match `name` in any letter case, with `*` for any text, `#` for any number, and MATLAB's dots for slashes."""
    special = {"*": "[^/]*", "#": r"\d+", ".": "[./]", "_": "[_ ]", " ": "[_ ]"}
    return "(?i:" + "".join(special.get(letter, re.escape(letter)) for letter in name.strip().lstrip("/")) + ")"


@dataclass
class Contents:
    """The contents hold the variables of an import's files. Messages call those files by the `title`."""

    title: str
    pieces: dict[str, list[Piece]] = field(default_factory=dict)
    unread: dict[str, InputError] = field(default_factory=dict)
    """Each variable that cannot be used has the error that says why."""
    _variables: dict[str, Variable] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        """Return the names of the variables, with `#` for the numbers of a list's items."""
        lists = defaultdict(list)
        for name in self.pieces:
            lists[_ITEM_NUMBER.sub("#", name)].append(name)
        return [general if len(items) > 1 else items[0] for general, items in lists.items()]

    def _search(self, pattern: str) -> list[str]:
        """Return the names that match as a whole, or else those that match within some struct."""
        for structs in ("", "(.*/)"):
            if found := list(filter(re.compile(structs + pattern).fullmatch, self.pieces)):
                return found
        return []

    def _matches(self, name: str) -> list[str]:
        if name in self.pieces:
            return [name]
        return sorted(self._search(_pattern(name)), key=natural_order)

    def find(self, name: str) -> str | None:
        """Return the full name for the end of one. Several that differ only in their numbers get `#` for those."""
        found = self._matches(name)
        if len(found) <= 1:
            return found[0] if found else None
        if _has_wildcard(name):
            return name
        general = {_STRUCT_NUMBER.sub("#", match) for match in found}
        if len(general) > 1:
            choices = " or ".join(found[:_LISTED_MATCHES])
            raise InputError(f"'{name}' could be {choices}; give the whole name, or --variable STRUCT")
        return general.pop()

    def __getitem__(self, name: str) -> Variable:
        """Return a variable. Several that a wildcard matches become the cells of one."""
        full = self.find(name)
        if full is None:
            raise self._missing(name)
        if full not in self._variables:
            pieces = [
                piece._replace(cell=(number, *piece.cell))
                for number, match in enumerate(self._matches(full))
                for piece in self.pieces[match]
            ]
            self._variables[full] = _variable(full, pieces)
        return self._variables[full]

    def check_limits(self) -> None:
        """Raise if a variable was too large to look into."""
        for error in self.unread.values():
            if isinstance(error, LimitError):
                raise LimitError(f"{error}. If the data is in another variable, name it with --variable")

    def _missing(self, name: str) -> InputError:
        for unread, error in self.unread.items():
            if re.fullmatch(f"(.*/)?{_pattern(name)}", unread) or re.match(f"{_pattern(unread)}[./]", name):
                return error
        return InputError(f"{self.title} has no array '{name}'. {suggest(name, self.names[:LISTED_NAMES])}")

    def within(self, name: str | None) -> "Contents":
        """Return what `--variable` chooses: an array, or the fields of a struct."""
        if name is None:
            return self
        found = self._search(f"{_pattern(name)}(/.*)?")
        if not found:
            raise self._missing(name)
        if _has_wildcard(name) and self.find(name):
            return Contents(self.title, {name: self[name].pieces})
        in_same_case = [match for match in found if f"{match}/".startswith(f"{name}/")]
        return Contents(self.title, {match: self.pieces[match] for match in in_same_case or found})

    def add(self, root: str, trees: list[tuple[Path, Tree]]) -> None:
        """Add the variables below `root`, which has a tree in each of some files."""
        leaves: dict[str, list[Piece]] = defaultdict(list)
        for file, (path, tree) in enumerate(trees):
            for name, cell, leaf in _leaves(tree, root, ()):
                if isinstance(leaf, Array):
                    leaves[name].append(Piece(path, file, cell, leaf))
                elif name not in self.unread:
                    remedy = f" that can be read: {leaf.remedy}" if leaf else ""
                    self.unread[name] = InputError(f"'{name}' holds no numbers{remedy}")
        for name, pieces in leaves.items():
            if not any(piece.array.size for piece in pieces):
                self.unread[name] = InputError(f"'{name}' is empty")
                continue
            # An empty cell stands for all that its neighbours hold.
            parents = [name[:at] for at, letter in enumerate(name) if letter == "/"]
            gaps = [piece._replace(array=EMPTY) for parent in parents for piece in leaves.get(parent, [])]
            self.pieces[name] = pieces + gaps
            for read in (name, *parents):
                self.unread.pop(read, None)


def _leaves(
    tree: Tree, name: str, cell: tuple[int, ...]
) -> Iterator[tuple[str, tuple[int, ...], Array | Foreign | None]]:
    """Yield each leaf of a tree with the name of its variable and its cell."""
    if isinstance(tree, dict):
        for key, item in tree.items():
            yield from _leaves(item, f"{name}/{key}", cell)
    elif isinstance(tree, Cells):
        # A row and a column of cells are numbered alike.
        is_vector = len(tree.items) in (0, 1, *tree.shape)
        shape = (1, len(tree.items)) if is_vector else tree.shape
        for at, item in zip(itertools.product(*map(range, shape)), tree.items, strict=True):
            yield from _leaves(item, name, cell + at)
    else:
        yield name, cell, tree


def _wanted_roots(roots: Collection[str], options: Options) -> set[str]:
    """Return the roots that `--variable` names and those that may be labels, or all if it does not name roots."""
    named = {name.strip().lstrip("/").partition("/")[0] for name in (options.variable or "").split(",")}
    if not named.issubset(roots):
        return set(roots)
    split_by = {re.split("[./]", name)[0] for name in options.split_names}
    labels = {name for name in roots if name.casefold() in split_by or names_position(name) or names_station(name)}
    return named | labels


@contextlib.contextmanager
def open_contents(files: Sequence[Path], scratch: Path, options: Options) -> Iterator[Contents]:
    """Open array files by their suffixes. `scratch` takes what has to be unpacked."""
    hdf5_file = functools.lru_cache(maxsize=_OPEN_FILES)(h5py.File)
    matlab = MatlabFiles()

    def roots_of(path: Path) -> Roots:
        suffix = path.suffix.lower()
        if suffix == ".npy":
            unnumbered = _NUMBERING.sub("", path.stem) or "array"
            return open_npy(path, path.stem if len(files) == 1 else unnumbered)
        if suffix == ".npz":
            return open_npz(path, scratch)
        if suffix in (".pt", ".pth"):
            return open_torch(path)
        if suffix == ".mat" and not h5py.is_hdf5(path):
            return matlab.open(path)
        return open_hdf5(path, hdf5_file)

    def tree_of(path: Path, opener: Callable[[], Tree]) -> Tree:
        with refusing_damage(path):
            return opener()

    roots = defaultdict(list)
    for path in files:
        with refusing_damage(path):
            for name, opener in roots_of(path).items():
                roots[name].append((path, opener))
    wanted = _wanted_roots(roots, options)
    contents = Contents(str(files[0]) if len(files) == 1 else f"the set of {len(files)} files")
    for name, openers in roots.items():
        if name not in wanted:
            continue
        try:
            contents.add(name, [(path, tree_of(path, opener)) for path, opener in openers])
        except InputError as error:
            contents.unread[name] = error
    try:
        yield contents
    finally:
        hdf5_file.cache_clear()  # which closes them
