"""Dense channel tensors with named axes."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import get_args

import numpy as np
import torch
from pydantic import ValidationError

from hbf.channels.tensors import DenseChannels
from hbf.errors import InputError
from hbf.settings.system import System
from pipeline.importing import limits
from pipeline.importing.formats.axes import Block, Naming, blocks_of, check_selection, count_users, name_axes, user_axes
from pipeline.importing.formats.choice import only_fit
from pipeline.importing.formats.contents import Contents, Variable
from pipeline.importing.options import TENSOR_PRESETS, Options, Order, parse_array
from pipeline.importing.pool import Pool, fingerprint
from pipeline.importing.tensors.panel import Panel
from pipeline.study.checks import explain

BLOCK_VALUES = 2**21
CHECKED_USERS = 256
KNOWN_AXES = ("subcarrier", "antenna", "y", "z", "complex")
_TIME_DOMAIN_AXES = ("tap", "taps", "path", "paths", "delay")
_POLARIZATION = ("polarization", "polarisation")


@dataclass(frozen=True)
class _Tensor:
    """A tensor whose flags fit its shape."""

    parts: list[Naming]
    """The tensor, or its real and imaginary parts."""
    select: Mapping[str, str]
    panel: Panel


def _fit(parts: list[Variable], options: Options) -> _Tensor:
    if not options.axes and not options.preset:
        raise InputError(
            f"'{parts[0].name}' is {parts[0].describe()}, and sizes do not tell what its axes are. Name each with "
            f"--axes, from user, {', '.join(KNOWN_AXES)}, or give --preset {'|'.join(TENSOR_PRESETS)}."
        )
    namings = [name_axes(part, options, KNOWN_AXES) for part in parts]
    sizes = namings[0].sizes
    select = dict(options.select)
    polarization = next((select.pop(name) for name in _POLARIZATION if name in select and name not in sizes), None)
    for name in _TIME_DOMAIN_AXES:
        if sizes.get(name, 1) > 1 and name not in select:
            raise InputError(
                f"axis '{name}': a frequency response is needed. Transform taps with an FFT; "
                "for a path list, give --bandwidth and --angles."
            )
    check_selection(sizes, select, KNOWN_AXES)
    if sizes.keys() & {"antenna", "y", "z"} not in ({"antenna"}, {"y", "z"}):
        raise InputError("--axes must name either 'antenna' or both 'y' and 'z'")
    ways = sum([parts[0].is_complex, len(parts) == 2, "complex" in sizes])
    panel = _panel(sizes, options, is_real=not ways, polarization=polarization)
    if ways > 1 or sizes.get("complex", 2) != 2 or not (ways or panel.pairs):
        raise InputError(
            "give complex values in one way: a complex tensor, a size-2 axis named 'complex', --variable REAL,IMAG, "
            "or an antenna axis of twice the size of --array, with real and then imaginary parts"
        )
    try:
        System(array=panel.array, subcarriers=sizes.get("subcarrier", 1), users=1)
    except ValidationError as error:
        location, message = explain(error)[0]
        raise InputError(f"{location[0]}: {message}") from error
    return _Tensor(namings, select, panel)


def _panel(sizes: Mapping[str, int], options: Options, *, is_real: bool, polarization: str | None) -> Panel:
    if options.preset == "sionna" and options.order is None:
        raise InputError(
            f"in Sionna the channel model sets the element order; give --order {'|'.join(get_args(Order))} "
            "(its 3GPP panels are z-down)"
        )
    order = options.order or "z-fastest"
    if "y" in sizes and order == "y-fastest":
        raise InputError("--order y-fastest is for an 'antenna' axis; with 'y' and 'z' axes, name them as they are")
    array = (sizes["y"], sizes["z"]) if "y" in sizes else parse_array(options.array or "0x0")
    elements = math.prod(array)
    entries = sizes.get("antenna", elements)
    if entries not in (elements, 2 * elements):
        others = [name for name, size in sizes.items() if size == elements]
        hint = f" Axis '{others[0]}' has {elements}; check the order of --axes." if others else ""
        raise InputError(f"the tensor has {entries} antennas; give --array NYxNZ with that product.{hint}")
    if polarization is not None and (entries == elements or is_real):
        raise InputError("--select polarization needs complex values, and the sides of one polarization in --array")
    if entries == elements:
        if options.pairs:
            raise InputError("--pairs is for an antenna axis of twice the size of --array")
        return Panel(array, order)
    if is_real:
        return Panel(array, order, options.pairs or "halves")
    pairs = options.pairs or options.tool.polarizations
    if polarization not in ("0", "1") or pairs is None:
        raise InputError(
            f"the tensor has {entries} antennas; give --array NYxNZ with that product. If they are two polarizations, "
            "keep one with --select polarization=0|1" + ("" if pairs else " and --pairs interleaved|halves")
        )
    return Panel(array, order, pairs, int(polarization))


def _choose(contents: Contents, options: Options) -> _Tensor:
    if "," not in (options.variable or ""):
        contents = contents.within(options.variable)
        if len(contents.names) == 1:  # before any talk of flags
            limits.check_values(contents[contents.names[0]].size, contents.names[0])
        return only_fit(contents, lambda variable: _fit([variable], options))
    parts = [contents[name.strip()] for name in str(options.variable).split(",")]
    forms = [[(piece.file, piece.cell, piece.array.shape) for piece in part.pieces] for part in parts]
    if len(parts) > 2 or forms[0] != forms[1] or any(part.is_complex for part in parts):
        raise InputError("--variable REAL,IMAG takes two real arrays of one shape")
    return _fit(parts, options)


def _raw_users(blocks: list[list[Block | None]], shape: tuple[int, int]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the numbers of some users and their values `[users, *shape]`, from the blocks of each part."""
    first = 0
    for parts in zip(*blocks, strict=True):
        present = [part for part in parts if part]
        if present:
            axes = user_axes(present[0], KNOWN_AXES)
            grid = [present[0].sizes[name] for name in axes]
            numbers = first + np.arange(math.prod(grid)).reshape(grid)
            for box in _boxes(grid, max(1, BLOCK_VALUES // math.prod(shape))):
                users = numbers[box].ravel()
                read = [part.read([*axes, *KNOWN_AXES], dict(zip(axes, box, strict=True))) for part in present]
                stacked = np.concatenate([values.reshape(len(users), *shape, -1) for values in read], -1)
                yield users, stacked[..., 0] if stacked.shape[-1] == 1 else stacked[..., 0] + 1j * stacked[..., 1]
        first += count_users(parts[0], KNOWN_AXES)


def _boxes(grid: list[int], users: int) -> Iterator[tuple[slice, ...]]:
    """Cover the user axes with boxes of at most `users`."""
    steps: list[int] = []
    for size in reversed(grid):
        steps.insert(0, min(size, max(1, users // math.prod(steps))))
    for place in np.ndindex(*(math.ceil(size / step) for size, step in zip(grid, steps, strict=True))):
        yield tuple(slice(at * step, (at + 1) * step) for at, step in zip(place, steps, strict=True))


def _blocks(tensor: _Tensor) -> list[list[Block | None]]:
    naming = tensor.parts[0]
    limits.check_values(naming.variable.size, naming.variable.name)
    blocks = [list(blocks_of(part, tensor.select, KNOWN_AXES).values()) for part in tensor.parts]
    wanted = {name: size for name, size in naming.sizes.items() if name in KNOWN_AXES}
    for block in filter(None, blocks[0]):
        for name, size in wanted.items():
            if block.sizes[name] != size:
                raise InputError(
                    f"the users of '{naming.variable.name}' differ: axis '{name}' has {size} entries for some, "
                    f"and {block.sizes[name]} for others"
                )
    return blocks


def read_dense(contents: Contents, options: Options, scratch: Path) -> Pool:
    """Copy a tensor block by block into `[users, N, M]` on disk, each user at unit gain."""
    tensor = _choose(contents, options)
    naming = tensor.parts[0]
    panel = tensor.panel
    blocks = _blocks(tensor)
    total = sum(count_users(block, KNOWN_AXES) for block in blocks[0])
    limits.check_users(total)
    subcarriers = naming.sizes.get("subcarrier", 1)
    antennas = math.prod(panel.array)
    values = subcarriers * antennas
    user_bytes = 8 * values

    energy = np.zeros(total)
    prints = np.zeros(total, np.uint64)
    checked = []
    stride = math.ceil(total / max(1, min(CHECKED_USERS, BLOCK_VALUES // values)))
    copy = scratch / "users"
    with copy.open("wb") as target:
        for users, raw in _raw_users(blocks, (subcarriers, naming.sizes.get("antenna", antennas))):
            h = panel.arrange(raw)
            h = h.conj() if options.conjugate else h
            missing = ~np.isfinite(h)
            if (broken := missing.any((1, 2)) & ~np.isnan(h).all((1, 2))).any():
                raise InputError(f"user {users[broken][0]} (counted from 0) has NaN or infinity among its values")
            h[missing] = 0
            energy[users] = (h.real**2 + h.imag**2).mean((1, 2))
            for at, user in enumerate(users):
                rms = math.sqrt(energy[user] or 1)
                content = (h[at] / rms).astype(np.complex64).tobytes()
                target.seek(int(user) * user_bytes)
                target.write(content)
                prints[user] = fingerprint(content)
                if energy[user] and user % stride == 0:
                    checked.append(raw[at] / rms)

    def take(rows: np.ndarray, amplitude: np.ndarray) -> DenseChannels:
        h = np.stack([np.fromfile(copy, np.complex64, values, offset=row * user_bytes) for row in rows])
        h = h * amplitude[:, None].astype(np.float32)
        return DenseChannels(torch.from_numpy(h).view(-1, 1, subcarriers, antennas))

    notes = {
        "variable": ", ".join(part.variable.name for part in tensor.parts),
        "axes": naming.describe(tensor.select),
        "array": panel.describe(),
        "subcarriers": f"{subcarriers}, taken as a frequency response, which is needed; taps or paths would be misread"
        if subcarriers > 1
        else "1, so the channels are narrowband",
        "conjugated": "yes, so h^H x is the file's H x"
        if options.conjugate
        else "no, so h is the file's H; to use a precoder in y = H x, conjugate it",
    }
    warnings = naming.warnings() + panel.warnings(np.array(checked))
    return Pool(energy, prints, take, user_bytes, notes, warnings, panel.array, subcarriers)
