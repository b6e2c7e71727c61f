"""Named arrays in .npy, .npz, .mat, HDF5 and .pt files, opened without reading them."""

import contextlib
import math
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import torch

from hbf.errors import InputError, suggest

MAX_VALUES = 2**32
MAX_LOADED_VALUES = 2**28
"""For .mat files before v7.3, which can only be read whole."""

SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".pt", ".pth")


@dataclass(frozen=True)
class Array:
    """A stored array with its axes as the program that saved it showed them."""

    source: Any
    transposed: bool = False
    """MATLAB v7.3 stores the axes in reverse."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Its sizes."""
        return tuple(self.source.shape[::-1] if self.transposed else self.source.shape)

    @property
    def is_complex(self) -> bool:
        """Whether it holds complex numbers, or records of two reals."""
        return self.source.dtype.kind == "c" or bool(self.source.dtype.names)

    def read(self, index: tuple[slice, ...] = ()) -> np.ndarray:
        """Return a block in double precision."""
        try:
            block = np.asarray(self.source[index[::-1] if self.transposed else index])
        except OSError as error:
            raise InputError(f"the file is damaged: {error}") from error
        if names := block.dtype.names:
            real, imag = sorted(names, key=lambda name: name.lower().startswith("i"))
            block = block[real] + 1j * block[imag]
        return (block.T if self.transposed else block).astype(np.complex128 if self.is_complex else np.float64)


class ArrayFile:
    """The numeric arrays of a file, by name."""

    def __init__(self, path: Path, openers: Mapping[str, Callable[[], Array]]) -> None:
        self.path, self._openers = path, openers
        self.names = list(openers)

    def find(self, name: str) -> str | None:
        """Return the stored spelling of `name`, whatever its letter case."""
        alike = [known for known in self.names if known.lower() == name.lower().lstrip("/")]
        return name if name in self.names else alike[0] if len(alike) == 1 else None

    def __getitem__(self, name: str) -> Array:
        if (found := self.find(name)) is None:
            raise InputError(f"{self.path} has no array '{name}'. {suggest(name, self.names)}")
        with _reading(self.path):
            array = self._openers[found]()
        if array.source.dtype.kind not in "iufc" and len(array.source.dtype.names or ()) != 2:
            raise InputError(f"'{name}' holds {array.source.dtype}, not numbers")
        _check_size(name, math.prod(array.shape), MAX_VALUES)
        return array


def _check_size(name: str, values: int, limit: int, advice: str = "import a part of it") -> None:
    if values > limit:
        raise InputError(f"'{name}' has {values:,} values, over the limit of {limit:,}; {advice}")


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(f"cannot read {path} as {path.suffix} arrays of numbers: {error!s:.200}") from error


@contextlib.contextmanager
def open_arrays(path: Path) -> Iterator[ArrayFile]:
    """Open a file by its suffix. No format runs code from the file."""
    suffix = path.suffix.lower()
    with contextlib.ExitStack() as stack:
        with _reading(path):
            if suffix == ".npy":
                openers: Mapping[str, Callable[[], Array]] = {path.stem: partial(_mapped, path)}
            elif suffix == ".npz":
                archive, scratch = (
                    stack.enter_context(zipfile.ZipFile(path)),
                    stack.enter_context(tempfile.TemporaryDirectory()),
                )
                openers = {
                    name.removesuffix(".npy"): partial(_extracted, archive, name, scratch)
                    for name in archive.namelist()
                }
            elif suffix in (".pt", ".pth"):
                content = torch.load(path, map_location="cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
                openers = {name: partial(_from_tensor, tensor) for name, tensor in _tensors(content, "")}
            elif suffix == ".mat" and not h5py.is_hdf5(path):
                openers = {name: partial(_loaded, path, name, shape) for name, shape, _ in scipy.io.whosmat(path)}
            else:
                file = stack.enter_context(h5py.File(path))
                names: list[str] = []
                file.visititems(lambda name, item: names.append(name) if isinstance(item, h5py.Dataset) else None)
                openers = {
                    name: partial(Array, file[name], suffix == ".mat") for name in names if not name.startswith("#")
                }
        if not openers:
            raise InputError(f"{path} holds no arrays")
        yield ArrayFile(path, openers)


def _mapped(path: Path) -> Array:
    return Array(np.load(path, mmap_mode="r", allow_pickle=False))


def _extracted(archive: zipfile.ZipFile, name: str, scratch: str) -> Array:
    _check_size(name, archive.getinfo(name).file_size // 16, MAX_VALUES)
    with archive.open(name) as member, tempfile.NamedTemporaryFile(dir=scratch, delete=False) as copy:
        shutil.copyfileobj(member, copy)
    return _mapped(Path(copy.name))


def _loaded(path: Path, name: str, shape: tuple[int, ...]) -> Array:
    _check_size(name, math.prod(shape), MAX_LOADED_VALUES, "save it with -v7.3, which streams")
    return Array(scipy.io.loadmat(path, variable_names=[name])[name])


def _tensors(content: Any, name: str) -> Iterator[tuple[str, torch.Tensor]]:
    if isinstance(content, torch.Tensor):
        yield name or "tensor", content
    elif isinstance(content, dict | list | tuple):
        for key, item in content.items() if isinstance(content, dict) else enumerate(content):
            yield from _tensors(item, f"{name}/{key}".lstrip("/"))


def _from_tensor(tensor: torch.Tensor) -> Array:
    return Array((tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True))
