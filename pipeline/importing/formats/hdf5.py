"""HDF5 files become trees. MATLAB's v7.3 files are HDF5 too, with reversed axes and with references for cells."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pipeline.importing.formats.arrays import EMPTY, MATLAB_OBJECT, MATLAB_SPARSE, Cells, Index, Roots, Tree, stored
from pipeline.importing.limits import check_nesting


def open_hdf5(path: Path, opened: Callable[[Path], h5py.File]) -> Roots:
    """Return the datasets and groups at the top of a file. `opened` gives the open file whenever it is needed."""

    def tree(name: str) -> Tree:
        return _Walk(path, opened).tree(opened(path)[name], 0)

    return {name: functools.partial(tree, name) for name in _members(opened(path))}


def _members(group: h5py.Group) -> list[str]:
    """Return the names in a group without links, which may lead to other files, and MATLAB's store of cells."""
    return [
        name for name in group if not name.startswith("#") and isinstance(group.get(name, getlink=True), h5py.HardLink)
    ]


def _matlab_class(item: Any) -> str:
    name = item.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)


def _is_references(item: Any) -> bool:
    return isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) is h5py.Reference


class _Walk:
    """A walk builds the tree of one variable from shapes alone, and counts its cells."""

    def __init__(self, path: Path, opened: Callable[[Path], h5py.File]) -> None:
        self.path = path
        self.opened = opened
        self.reversed = path.suffix.lower() == ".mat"
        self.cells = 0
        self.seen: dict[int, tuple[Tree, int]] = {}

    def tree(self, item: Any, depth: int) -> Tree:
        """Return the tree of an item. One that is referred to twice is walked once, and its cells count twice."""
        address = h5py.h5o.get_info(item.id).addr
        if address in self.seen:
            tree, cells = self.seen[address]
            self.cells += cells
        else:
            check_nesting(self.cells, depth)
            before = self.cells
            tree = self._new(item, depth)
            self.seen[address] = tree, self.cells - before
        check_nesting(self.cells, depth)
        return tree

    def _new(self, item: Any, depth: int) -> Tree:
        marks = list(item.attrs)
        if "MATLAB_empty" in marks:
            return EMPTY
        if _matlab_class(item) in ("char", "function_handle"):
            return None
        if "MATLAB_object_decode" in marks:
            return MATLAB_OBJECT
        if "MATLAB_sparse" in marks:
            return MATLAB_SPARSE
        if isinstance(item, h5py.Group):
            return self._struct(item, depth)
        if not isinstance(item, h5py.Dataset) or item.shape is None:
            return None
        if _is_references(item):
            return self._cells(item, depth)
        shape = item.shape[::-1] if self.reversed else item.shape
        return stored(shape, item.dtype, functools.partial(self._fetch, item.ref))

    def _fetch(self, reference: h5py.Reference, index: Index) -> np.ndarray:
        dataset = self.opened(self.path)[reference]
        return np.transpose(dataset[index[::-1]]) if self.reversed else dataset[index]

    def _struct(self, group: h5py.Group, depth: int) -> Tree:
        members = {name: group[name] for name in _members(group)}
        # A struct array keeps each field as references without a class; they all run over the same elements.
        is_array = all(_is_references(item) and not _matlab_class(item) for item in members.values())
        fields: dict[str, Tree] = {}
        for name, item in members.items():
            if is_array and fields:
                self.cells -= item.size  # the first field has counted these elements
            fields[name] = self.tree(item, depth + 1)
        return fields if is_array or _matlab_class(group) != "struct" else Cells((1,), [fields])

    def _cells(self, dataset: h5py.Dataset, depth: int) -> Cells:
        self.cells += dataset.size
        check_nesting(self.cells, depth)
        references = np.asarray(dataset[()])
        if self.reversed:
            references = references.T
        file = dataset.file
        items = [self.tree(file[reference], depth + 1) if reference else EMPTY for reference in references.flat]
        return Cells(references.shape, items)
