"""Dense channel tensors with named axes."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, get_args

import numpy as np
import torch
from pydantic import ValidationError

from hbf.channels.tensors import DenseChannels
from hbf.errors import InputError, suggest
from hbf.settings.system import System
from pipeline.importing.arrays import Array, ArrayFile
from pipeline.importing.pool import MAX_USERS, Pool
from pipeline.study.checks import explain

BLOCK_VALUES = 2**21

Order = Literal["z-fastest", "y-fastest", "z-down"]
_ORDERS = {
    "z-fastest": "m = i_y N_z + i_z, kept",
    "y-fastest": "m = i_z N_y + i_y, reordered to z fastest",
    "z-down": "z fastest from the top row down, reordered to run upwards",
}

PRESETS: dict[str, tuple[str, Order | None]] = {
    "deepmimo": ("user,rx_antenna,antenna,subcarrier,time", "y-fastest"),
    "sionna": ("sample,user,rx_antenna,tx,antenna,time,subcarrier", None),
    "sionna-rt": ("user,rx_antenna,tx,antenna,time,subcarrier", "z-down"),
    "quadriga": ("rx_antenna,antenna,subcarrier,user", "z-fastest"),
}
_USER_AXES = ("sample", "user")
_KNOWN_AXES = (*_USER_AXES, "subcarrier", "antenna", "y", "z", "complex")


@dataclass(frozen=True)
class DenseLayout:
    """What the user said of a tensor."""

    variable: str | None = None
    axes: str | None = None
    preset: str | None = None
    array: tuple[int, int] | None = None
    order: Order | None = None
    conjugate: bool = False
    select: Mapping[str, int] = field(default_factory=dict)


def _parts(file: ArrayFile, variable: str | None) -> list[Array]:
    """Return the tensor, or its real and imaginary parts."""
    if variable is None and len(file.names) > 1:
        raise InputError(
            f"{file.path} holds {', '.join(file.names[:20])}. Choose with --variable NAME, or --variable REAL,IMAG."
        )
    parts = [file[name.strip()] for name in (variable.split(",") if variable else file.names)]
    if len(parts) > 2 or (
        len(parts) == 2 and (parts[0].shape != parts[1].shape or any(part.is_complex for part in parts))
    ):
        raise InputError("--variable REAL,IMAG takes two real arrays of one shape")
    return parts


def _name_axes(shape: tuple[int, ...], layout: DenseLayout) -> list[str]:
    if not layout.axes and not layout.preset:
        raise InputError(
            f"the tensor has shape {list(shape)}, and sizes do not tell what its axes are. Name each with --axes, "
            f"from {', '.join(_KNOWN_AXES)} (as in --axes sample,user,subcarrier,antenna), "
            f"or give --preset {'|'.join(PRESETS)}."
        )
    axes = [name.strip().lower() for name in (layout.axes or PRESETS[str(layout.preset)][0]).split(",")]
    if not layout.axes and len(axes) == len(shape) + 1 and axes[-1] in ("time", "user"):
        axes.pop()  # a last axis of size 1 is left out by DeepMIMO and by MATLAB
    if len(axes) != len(shape):
        raise InputError(
            f"the tensor has {len(shape)} axes, {list(shape)}, but {len(axes)} are named: {','.join(axes)}"
        )
    sizes = dict(zip(axes, shape, strict=True))
    if len(sizes) < len(axes):
        raise InputError(f"each axis needs its own name, not {','.join(axes)}")
    if 0 in shape:
        raise InputError(f"the tensor is empty: its shape is {list(shape)}")
    for name, index in layout.select.items():
        if name not in sizes or name in _KNOWN_AXES or not 0 <= index < sizes[name]:
            spare = ", ".join(f"{key} (0 to {size - 1})" for key, size in sizes.items() if key not in _KNOWN_AXES)
            raise InputError(f"--select {name}={index}: the axes to select from are {spare or 'none'}")
    for name, size in sizes.items():
        if name not in _KNOWN_AXES and size > 1 and name not in layout.select:
            raise InputError(
                f"axis '{name}' has {size} entries. Keep one with --select {name}=INDEX, "
                f"or rename it in --axes. {suggest(name, _KNOWN_AXES)}"
            )
    if "subcarrier" not in sizes or sizes.keys() & {"antenna", "y", "z"} not in ({"antenna"}, {"y", "z"}):
        raise InputError("--axes must name 'subcarrier', and either 'antenna' or both 'y' and 'z'")
    return axes


def _geometry(sizes: Mapping[str, int], layout: DenseLayout) -> tuple[tuple[int, int], Order]:
    array = (sizes["y"], sizes["z"]) if "y" in sizes else layout.array
    if array is None or ("antenna" in sizes and math.prod(array) != sizes["antenna"]):
        raise InputError(f"the tensor has {sizes['antenna']} antennas; give --array NYxNZ with that product")
    try:
        System(array=array, subcarriers=sizes["subcarrier"], users=1)
    except ValidationError as error:
        location, message = explain(error)[0]
        raise InputError(f"{location[0]}: {message}") from error
    order = layout.order or (PRESETS[layout.preset][1] if layout.preset else "z-fastest")
    if order is None:
        raise InputError(
            f"in Sionna the channel model sets the element order; give --order {'|'.join(get_args(Order))} "
            "(its 3GPP panels are z-down)"
        )
    if "y" in sizes and order == "y-fastest":
        raise InputError("--order y-fastest is for an 'antenna' axis; with 'y' and 'z' axes, name them as they are")
    return array, order


def read_dense(file: ArrayFile, layout: DenseLayout, scratch: Path) -> Pool:
    """Copy a tensor block by block into `[users, N, M]` on disk, each user at unit gain."""
    parts = _parts(file, layout.variable)
    axes = _name_axes(parts[0].shape, layout)
    sizes = dict(zip(axes, parts[0].shape, strict=True))
    if sum([parts[0].is_complex, len(parts) == 2, "complex" in sizes]) != 1 or sizes.get("complex", 2) != 2:
        raise InputError(
            "give complex values in one way: a complex tensor, a size-2 axis named 'complex', or --variable REAL,IMAG"
        )
    array, order = _geometry(sizes, layout)
    user_axes = [name for name in axes if name in _USER_AXES]
    grid, tail = [sizes[name] for name in user_axes] or [1], (sizes["subcarrier"], math.prod(array))
    if math.prod(grid) > MAX_USERS:
        raise InputError(f"{math.prod(grid):,} users are over the limit of {MAX_USERS:,}")
    wanted = [*user_axes, *(name for name in _KNOWN_AXES if name in sizes and name not in user_axes)]
    permutation = [axes.index(name) for name in (*wanted, *(name for name in axes if name not in wanted))]

    def read(box: tuple[slice, ...]) -> np.ndarray:
        chosen = {name: slice(index, index + 1) for name, index in layout.select.items()} | dict(
            zip(user_axes, box, strict=False)
        )
        index = tuple(chosen.get(name, slice(None)) for name in axes)
        blocks = [part.read(index).transpose(permutation).reshape(-1, *tail, sizes.get("complex", 1)) for part in parts]
        stacked = np.concatenate(blocks, -1)
        h = stacked[..., 0] if stacked.shape[-1] == 1 else stacked[..., 0] + 1j * stacked[..., 1]
        if order == "y-fastest":
            h = h.reshape(*h.shape[:2], *array[::-1]).swapaxes(-1, -2)
        elif order == "z-down":
            h = h.reshape(*h.shape[:2], *array)[..., ::-1]
        return (h.conj() if layout.conjugate else h).reshape(-1, *tail)

    user_bytes, energy = 8 * math.prod(tail), np.zeros(grid)
    numbers = np.arange(energy.size).reshape(grid)
    copy = scratch / "users"
    with copy.open("wb") as target:
        for box in _boxes(grid, max(1, BLOCK_VALUES // math.prod(tail))):
            h, users = read(box), numbers[box].ravel()
            missing = ~np.isfinite(h)
            if (broken := missing.any((1, 2)) & ~np.isnan(h).all((1, 2))).any():
                raise InputError(f"user {users[broken][0]} (counted from 0) has NaN or infinity among its values")
            h[missing] = 0
            energy.flat[users] = (h.real**2 + h.imag**2).mean((1, 2))
            for user, values in zip(users, h, strict=True):
                target.seek(int(user) * user_bytes)
                target.write((values / math.sqrt(energy.flat[user] or 1)).astype(np.complex64).tobytes())

    def take(rows: np.ndarray, amplitude: np.ndarray) -> DenseChannels:
        h = np.stack([np.fromfile(copy, np.complex64, math.prod(tail), offset=row * user_bytes) for row in rows])
        return DenseChannels(torch.from_numpy(h * amplitude[:, None].astype(np.float32)).view(-1, 1, *tail))

    notes = {
        "axes": ", ".join(
            f"{name} {size}" + (f" (index {layout.select[name]})" if name in layout.select else "")
            for name, size in sizes.items()
        ),
        "array": f"{array[0]} x {array[1]}; {_ORDERS[order]}",
        "conjugated": "yes, so h^H x is the file's H x"
        if layout.conjugate
        else "no, so h is the file's H; to use a precoder in y = H x, conjugate it",
    }
    return Pool(energy.ravel(), take, user_bytes, notes, array, tail[0])


def _boxes(grid: list[int], users: int) -> list[tuple[slice, ...]]:
    """Cover one or two user axes with blocks of about `users`."""
    inner = min(grid[-1], users)
    steps = [max(1, users // inner), inner][-len(grid) :]
    counts = [math.ceil(size / step) for size, step in zip(grid, steps, strict=True)]
    return [
        tuple(slice(at * step, (at + 1) * step) for at, step in zip(place, steps, strict=True))
        for place in np.ndindex(*counts)
    ]


def parse_array(text: str) -> tuple[int, int]:
    """Return the sides in `8x8`."""
    if not (match := re.fullmatch(r"\s*(\d+)\s*[xX,]\s*(\d+)\s*", text)):
        raise InputError(f"--array {text}: expected NYxNZ, such as 8x8")
    return int(match[1]), int(match[2])
