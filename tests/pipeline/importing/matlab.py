"""Writing .mat files as MATLAB lays them out. A dict is a struct, a list is a row of cells, and None is an object."""

import struct
import zlib

import h5py
import numpy as np
import scipy.io


class Structs(list):
    """A struct array, from dicts with the same keys."""


def cells(items, shape=None):
    array = np.empty(len(items), object)
    for at, item in enumerate(items):
        array[at] = item
    return array.reshape(shape or (1, -1))


def _for_scipy(value):
    if isinstance(value, Structs):
        records = np.empty((1, len(value)), [(name, object) for name in value[0]])
        for at, item in enumerate(value):
            records[0, at] = tuple(map(_for_scipy, item.values()))
        return records
    if isinstance(value, dict):
        return {name: _for_scipy(item) for name, item in value.items()}
    if isinstance(value, list):
        return cells([_for_scipy(item) for item in value], (1, len(value)))
    if isinstance(value, np.ndarray) and value.dtype.hasobject:
        return cells([_for_scipy(item) for item in value.flat], value.shape)
    return value


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def matrix(kind, shape, name=b"", content=b""):
    """Return a v5 matrix of a class, whatever its content."""
    sizes = element(5, struct.pack(f"<{len(shape)}i", *shape)) if shape else b""
    return element(14, element(6, struct.pack("<II", kind, 0)) + sizes + element(1, name) + content)


def compressed(data):
    packed = zlib.compress(data)
    return struct.pack("<II", 15, len(packed)) + packed


def save_v5(path, **variables):
    objects = [name for name, value in variables.items() if value is None]
    scipy.io.savemat(path, {}, do_compression=True)
    with path.open("ab") as file:
        for name in objects:
            handle = matrix(13, (1, 1), content=element(6, bytes(4)))
            file.write(compressed(matrix(17, (), name.encode(), element(1, b"MCOS") + element(1, b"table") + handle)))
        numbers = {name: _for_scipy(value) for name, value in variables.items() if name not in objects}
        scipy.io.savemat(file, numbers, do_compression=True)


def _write(group, name, value):
    def references(items):
        store = group.file.require_group("#refs#")
        written = []
        for item in items.flat:
            store.attrs["count"] = number = store.attrs.get("count", 0) + 1
            written.append(_write(store, str(number), item).ref)
        return np.array(written, h5py.ref_dtype).reshape(items.shape).T

    marks = {}
    if isinstance(value, dict | Structs):
        item = group.create_group(name)
        marks["MATLAB_class"] = np.bytes_("struct")
        for key in value if isinstance(value, dict) else value[0]:
            if isinstance(value, dict) or len(value) == 1:
                _write(item, key, (value if isinstance(value, dict) else value[0])[key])
            else:
                item[key] = references(cells([record[key] for record in value]))
    elif value is None or isinstance(value, str):
        item = group.create_dataset(name, data=np.ones((6, 1), np.uint16))
        marks = {"MATLAB_class": np.bytes_("char")} if value else {"MATLAB_object_decode": 3}
    else:
        value = cells(value, (1, len(value))) if isinstance(value, list) else np.atleast_2d(value)
        marks["MATLAB_class"] = np.bytes_("cell" if value.dtype.hasobject else "double")
        if not value.size:
            marks["MATLAB_empty"] = 1
            data = np.array(value.shape, np.uint64)
        elif value.dtype.hasobject:
            data = references(value)
        elif np.iscomplexobj(value):
            data = np.rec.fromarrays([value.T.real, value.T.imag], names="real,imag")
        else:
            data = value.T
        item = group.create_dataset(name, data=data)
    item.attrs.update(marks)
    return item


def save_v73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _write(file, name, value)
