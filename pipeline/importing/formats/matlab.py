"""MATLAB's files before v7.3 are read by SciPy, once their headers show that they fit into memory.

SciPy reads a variable whole, and can neither list a file that has objects nor tell the size of a cell array. A file
is a run of elements, each a tag (type and bytes) and data padded to 8 bytes. A matrix element, which may be
compressed, starts with its class, shape and name; cells and fields are matrices within it.
"""

import contextlib
import functools
import io
import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from pipeline.importing import limits
from pipeline.importing.formats.arrays import (
    EMPTY,
    MATLAB_OBJECT,
    MATLAB_SPARSE,
    Array,
    Cells,
    Roots,
    Tree,
    in_memory,
    refusing_damage,
)

_FILE_HEADER_BYTES = 128
_TAG_BYTES = 8
_ALIGNMENT = 8
_CHUNK_BYTES = 2**20
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _OBJECT, _SPARSE, _OPAQUE = 1, 2, 3, 5, 17
_NUMERIC = range(6, 16)
_NESTING = (_CELL, _STRUCT, _OBJECT)
_CLASS_MASK = 0xFF
_COMPLEX_FLAG = 0x800
_USE_V73 = "save it with -v7.3, which streams"


class _Inflated(io.RawIOBase):
    """An inflated stream unpacks the zlib data that starts at a file's position."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file = file
        self.inflater = zlib.decompressobj()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self.inflater.eof:
            packed = self.inflater.unconsumed_tail or self.file.read(io.DEFAULT_BUFFER_SIZE)
            data = self.inflater.decompress(packed, len(buffer))
            if data or not packed:
                buffer[: len(data)] = data
                return len(data)
        return 0


@dataclass(frozen=True)
class _Header:
    kind: int
    is_complex: bool = False
    shape: tuple[int, ...] = ()
    name: str = ""


def _padded(size: int) -> int:
    return size + -size % _ALIGNMENT


class _Elements:
    """The elements of one variable are read from a stream, in order."""

    def __init__(self, stream: IO[bytes], byte_order: str) -> None:
        self.stream = stream
        self.byte_order = byte_order
        self.position = 0

    def read(self, size: int) -> bytes:
        data = self.stream.read(size)
        if len(data) < size:
            raise ValueError("it is cut short")
        self.position += size
        return data

    def tag(self) -> tuple[int, int, bytes]:
        """Return the type, the bytes that follow, and the data of an element so small that its tag holds it."""
        tag = self.read(_TAG_BYTES)
        kind, size = struct.unpack(f"{self.byte_order}II", tag)
        if small := kind >> 16:  # the upper half of the type then holds the size
            return kind & 0xFFFF, 0, tag[4 : 4 + small]
        return kind, size, b""

    def data(self) -> bytes:
        _, size, small = self.tag()
        return small or self.read(_padded(size))[:size]

    def header(self) -> _Header:
        """Read the start of a matrix, whose tag has been read."""
        (flags,) = struct.unpack_from(f"{self.byte_order}I", self.data())
        kind = flags & _CLASS_MASK
        if kind == _OPAQUE:  # a string, table or the like, which has no shape
            return _Header(kind, name=self.data().decode("latin1"))
        sizes = self.data()
        shape = struct.unpack(f"{self.byte_order}{len(sizes) // 4}i", sizes)
        return _Header(kind, bool(flags & _COMPLEX_FLAG), shape, self.data().decode("latin1"))

    def headers(self) -> Iterator[tuple[_Header, int]]:
        """Yield the variable's header and those of all matrices within it, each with its depth."""
        ends: list[int] = []
        while True:
            kind, size, _ = self.tag()
            if kind == _MATRIX and size:
                ends.append(self.position + size)
                yield self.header(), len(ends)
            else:
                padded = _padded(size)
                for start in range(0, padded, _CHUNK_BYTES):
                    self.read(min(_CHUNK_BYTES, padded - start))
            while ends and self.position >= ends[-1]:
                ends.pop()
            if not ends:
                return


@contextlib.contextmanager
def _variable_at(path: Path, offset: int) -> Iterator[tuple[_Elements, int]]:
    """Give the elements of the variable at `offset`, and the offset of the next one."""
    with path.open("rb") as file:
        byte_order = "<" if file.read(_FILE_HEADER_BYTES).endswith(b"IM") else ">"
        file.seek(offset)
        kind, size, _ = _Elements(file, byte_order).tag()
        if kind not in (_MATRIX, _COMPRESSED):
            raise ValueError("it is damaged")
        stream: IO[bytes] = file
        if kind == _MATRIX:
            file.seek(offset)
        else:
            stream = io.BufferedReader(_Inflated(file))
        yield _Elements(stream, byte_order), offset + _TAG_BYTES + size


def _check_loaded(values: int, name: str) -> None:
    limits.check_limit(values, limits.MAX_LOADED_VALUES, f"values in '{name}'", _USE_V73)


def _load(path: Path, name: str) -> np.ndarray:
    with refusing_damage(path):
        return scipy.io.loadmat(path, variable_names=[name])[name]


class MatlabFiles:
    """The .mat files of one import share one limit, since their cells and structs stay in memory."""

    def __init__(self) -> None:
        self._held = 0
        self._load = functools.lru_cache(maxsize=2)(_load)  # real and imaginary parts are read in turn

    def open(self, path: Path) -> Roots:
        """Return the variables of a file."""
        if scipy.io.matlab.matfile_version(path)[0] == 0:  # v4 has only plain matrices
            return {name: functools.partial(_version_4, path, name, shape) for name, shape, _ in scipy.io.whosmat(path)}
        roots: Roots = {}
        offset = _FILE_HEADER_BYTES
        while offset < path.stat().st_size:
            with _variable_at(path, offset) as (elements, following):
                header, _ = next(elements.headers())
            if header.name:  # the data of objects has none
                roots[header.name] = functools.partial(self._tree, path, offset, header)
            offset = following
        return roots

    def _tree(self, path: Path, offset: int, header: _Header) -> Tree:
        if header.kind in _NUMERIC:
            return Array(header.shape, header.is_complex, functools.partial(self._fetch, path, header))
        if header.kind not in _NESTING:
            return {_OPAQUE: MATLAB_OBJECT, _SPARSE: MATLAB_SPARSE}.get(header.kind)
        with _variable_at(path, offset) as (elements, _):
            _, unpacked, _ = elements.tag()
        limits.check_limit(unpacked, limits.MAX_NESTED_BYTES, f"bytes in '{header.name}'", _USE_V73)
        values = self._held
        cells = 0
        with _variable_at(path, offset) as (elements, _):
            for inner, depth in elements.headers():
                size = math.prod(inner.shape)
                if inner.kind in _NESTING:
                    cells += size if size > 1 else 0
                elif inner.kind != _SPARSE:
                    values += size
                limits.check_nesting(cells, depth)
                _check_loaded(values, header.name)
        self._held = values
        return _nested(_load(path, header.name))

    def _fetch(self, path: Path, header: _Header, index: tuple[slice, ...]) -> np.ndarray:
        _check_loaded(math.prod(header.shape), header.name)
        return self._load(path, header.name)[index]


def _version_4(path: Path, name: str, shape: tuple[int, ...]) -> Tree:
    _check_loaded(math.prod(shape), name)
    return _nested(_load(path, name))


def _nested(value: Any) -> Tree:
    """Return the tree of what SciPy read."""
    if isinstance(value, scipy.io.matlab.MatlabOpaque):
        return MATLAB_OBJECT
    if scipy.sparse.issparse(value):
        return MATLAB_SPARSE
    if not isinstance(value, np.ndarray) or isinstance(value, scipy.io.matlab.MatlabFunction):
        return None
    if not value.size:
        return EMPTY
    if names := value.dtype.names:
        return Cells(value.shape, [{name: _nested(record[name]) for name in names} for record in value.flat])
    if value.dtype.hasobject:
        return Cells(value.shape, [_nested(item) for item in value.flat])
    return in_memory(value)
