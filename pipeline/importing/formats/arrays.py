"""Every array format is opened as a tree of structs and cells, with unread arrays as its leaves."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from hbf.errors import InputError

Index: TypeAlias = tuple[slice, ...]
_NUMERIC_KINDS = "iufc"


@dataclass(frozen=True, slots=True)
class Array:
    """An array stands for stored numbers, with their axes as the program that saved them showed them."""

    shape: tuple[int, ...]
    is_complex: bool
    fetch: Callable[[Index], Any]

    @property
    def size(self) -> int:
        """Return the number of values."""
        return math.prod(self.shape)

    def read(self, index: Index = ()) -> np.ndarray:
        """Return some values in double precision. `index` has a slice for each axis, or none for all values."""
        try:
            values = np.asarray(self.fetch(index))
        except OSError as error:
            raise InputError(f"the file is damaged: {error}") from error
        if names := values.dtype.names:
            real, imag = sorted(names, key=lambda name: name.lower().startswith("i"))
            values = values[real] + 1j * values[imag]
        return values.astype(np.complex128 if self.is_complex else np.float64)


@dataclass(frozen=True, slots=True)
class Cells:
    """Cells stand for a cell array or a struct array."""

    shape: tuple[int, ...]
    items: list["Tree"]
    """The items are in row-major order."""


@dataclass(frozen=True, slots=True)
class Foreign:
    """Foreign data is in a form that only its own program reads. `remedy` says how to save it instead."""

    remedy: str


MATLAB_OBJECT = Foreign(
    "it is a MATLAB table or another object. Save a table T with writetable(T, 'paths.csv'), or as "
    "paths = table2struct(T, 'ToScalar', true)"
)
MATLAB_SPARSE = Foreign("it is a sparse matrix. Save full(H) instead")

Tree: TypeAlias = "Array | Cells | Foreign | dict[str, Tree] | None"
"""None stands for whatever holds no numbers, such as text and functions."""
Roots: TypeAlias = dict[str, Callable[[], Tree]]
"""The roots are a file's variables by name, each of which is opened only on demand."""

EMPTY = Array((0,), False, lambda _: np.zeros(0))


def stored(shape: tuple[int, ...], dtype: np.dtype[Any], fetch: Callable[[Index], Any]) -> Tree:
    """Return the tree of a stored array. Records of two reals are complex numbers; longer ones are a struct."""
    if dtype.names is None:
        return Array(shape, dtype.kind == "c", fetch) if dtype.kind in _NUMERIC_KINDS else None
    if len(dtype.names) == 2 and all(dtype[name].kind in _NUMERIC_KINDS for name in dtype.names):
        return Array(shape, True, fetch)

    def column(name: str) -> Tree:
        return stored(shape, dtype[name], lambda index: fetch(index)[name])

    return {name: column(name) for name in dtype.names}


def in_memory(values: np.ndarray) -> Tree:
    """Return the tree of an array that is already read."""
    return stored(values.shape, values.dtype, values.__getitem__)


@contextlib.contextmanager
def refusing_damage(path: Path) -> Iterator[None]:
    """Turn each library's own errors for a damaged file into an InputError."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = str(error) or "it is cut short"
        raise InputError(f"cannot read {path} as {path.suffix} arrays of numbers: {cause:.200}") from error
