"""The files of NumPy and torch become trees. Neither kind is allowed to run code."""

import functools
import itertools
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from pipeline.importing.formats.arrays import Roots, Tree, in_memory, refusing_damage, stored
from pipeline.importing.limits import check_nesting


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """Return the shape and type of a .npy stream."""
    first_version = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which could run code; save plain arrays, padded with NaN")
    return shape, dtype


def _mapped(path: Path) -> np.ndarray:
    with refusing_damage(path):
        return np.load(path, mmap_mode="r", allow_pickle=False)


def open_npy(path: Path, name: str) -> Roots:
    """Return the file's one array as `name`."""
    with path.open("rb") as file:
        tree = stored(*_header(file), lambda index: _mapped(path)[index])
    return {name: lambda: tree}


def open_npz(path: Path, scratch: Path) -> Roots:
    """Return the arrays of an archive. One is unpacked into `scratch` when it is first read."""
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()

    @functools.cache
    def unpacked(member: str) -> Path:
        with (
            refusing_damage(path),
            zipfile.ZipFile(path) as archive,
            tempfile.NamedTemporaryFile(dir=scratch, suffix=".npy", delete=False) as copy,
        ):
            shutil.copyfileobj(archive.open(member), copy)
        return Path(copy.name)

    def tree(member: str) -> Tree:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return stored(*_header(file), lambda index: _mapped(unpacked(member))[index])

    return {member.removesuffix(".npy"): functools.partial(tree, member) for member in members}


def open_torch(path: Path) -> Roots:
    """Return the tensors of a file. The items of a list are named by their numbers from 0."""
    content = torch.load(path, map_location="cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    items = _items(content) or {"tensor": content}
    return {name: functools.partial(_tensors, item, 0, itertools.count(1)) for name, item in items.items()}


def _items(content: Any) -> dict[str, Any]:
    if isinstance(content, list | tuple):
        content = dict(enumerate(content))
    return {str(key): item for key, item in content.items()} if isinstance(content, dict) else {}


def _tensors(content: Any, depth: int, seen: Iterator[int]) -> Tree:
    """Return the tree of what torch loaded. `seen` counts the items of its lists and dictionaries."""
    if isinstance(content, torch.Tensor):
        if content.dtype == torch.bfloat16:  # NumPy has no such type
            content = content.float()
        return in_memory(content.numpy(force=True))
    trees = {}
    for name, item in _items(content).items():
        check_nesting(next(seen), depth)
        trees[name] = _tensors(item, depth + 1, seen)
    return trees or None
