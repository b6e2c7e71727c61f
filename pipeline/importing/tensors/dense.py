"""A dense channel tensor with named axes is read box by box, so that it need not fit into memory."""

import functools
import itertools
import math
from collections.abc import Mapping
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
from pipeline.importing.formats.axes import (
    Block,
    Naming,
    Place,
    blocks_of,
    check_selection,
    count_users,
    name_axes,
    user_axes,
)
from pipeline.importing.formats.choice import only_fit
from pipeline.importing.formats.contents import Contents, Variable
from pipeline.importing.formats.user_labels import axis_labels, variable_labels
from pipeline.importing.options import TENSOR_PRESETS, Options, Order, parse_array
from pipeline.importing.pool import COMPLEX_BYTES, Pool, fingerprint
from pipeline.importing.tensors.panel import Panel
from pipeline.study.checks import explain

BOX_VALUES = 2**21
_SAMPLED_USERS = 256
_SAMPLED_VALUES = 2**18
_SAMPLED_BOXES = 16
_MOST_SAMPLED_BOXES = 2000
"""A sample is taken from a few boxes, and from more as long as those hold empty users."""
KNOWN_AXES = ("subcarrier", "antenna", "y", "z", "complex")
_TIME_DOMAIN_AXES = ("tap", "taps", "path", "paths", "delay")
_POLARIZATION = ("polarization", "polarisation")


Box = tuple[Place, tuple[slice, ...]]
"""A box is some users of one block: its place, and a slice for each of its axes of users."""


@dataclass(frozen=True)
class Tensor:
    """A tensor is an unread variable whose shape the flags fit."""

    parts: list[Naming]
    """A tensor has one part, or a real and an imaginary one."""
    select: Mapping[str, str]
    panel: Panel

    @property
    def subcarriers(self) -> int:
        """Return the number of subcarriers, which is 1 if no axis holds them."""
        return self.parts[0].sizes.get("subcarrier", 1)

    @property
    def user_shape(self) -> tuple[int, int]:
        """Return the subcarriers and the entries of the antenna axis."""
        return self.subcarriers, self.parts[0].sizes.get("antenna", math.prod(self.panel.array))

    @functools.cached_property
    def blocks(self) -> list[dict[Place, Block | None]]:
        """Return the blocks of each part, after checking that all users have one shape."""
        naming = self.parts[0]
        limits.check_values(naming.variable.size, naming.variable.name)
        blocks = [blocks_of(part, self.select, KNOWN_AXES) for part in self.parts]
        wanted = {name: size for name, size in naming.sizes.items() if name in KNOWN_AXES}
        for block in filter(None, blocks[0].values()):
            for name, size in wanted.items():
                if block.sizes[name] != size:
                    raise InputError(
                        f"the users of '{naming.variable.name}' differ: axis '{name}' has {size} entries for some, "
                        f"and {block.sizes[name]} for others"
                    )
        return blocks

    @functools.cached_property
    def _first_users(self) -> dict[Place, int]:
        """Return the number of each block's first user."""
        counts = [count_users(block, KNOWN_AXES) for block in self.blocks[0].values()]
        return dict(zip(self.blocks[0], itertools.accumulate(counts, initial=0), strict=False))

    @property
    def users(self) -> int:
        """Return the number of users, empty ones included."""
        return sum(count_users(block, KNOWN_AXES) for block in self.blocks[0].values())

    def boxes(self, most_users: int) -> list[Box]:
        """Return boxes of at most `most_users` that cover the users of all blocks."""
        limits.check_users(self.users)
        boxes: list[Box] = []
        for place, block in self.blocks[0].items():
            if block is None:
                continue
            cuts: list[list[slice]] = []
            room = most_users
            for name in reversed(user_axes(block, KNOWN_AXES)):
                size = block.sizes[name]
                step = min(size, max(1, room))
                cuts.insert(0, [slice(start, min(start + step, size)) for start in range(0, size, step)])
                room //= step
            boxes += [(place, slices) for slices in itertools.product(*cuts)]
        return boxes

    def read(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """Return the numbers of a box's users and their values `[users, *user_shape]`. Users of only NaN become 0."""
        place, slices = box
        blocks = [block for part in self.blocks if (block := part[place])]
        axes = user_axes(blocks[0], KNOWN_AXES)
        users = np.zeros(1, int)
        for name, part in zip(axes, slices, strict=True):
            users = (users[:, None] * blocks[0].sizes[name] + np.arange(part.start, part.stop)).ravel()
        users += self._first_users[place]
        read = [block.read([*axes, *KNOWN_AXES], dict(zip(axes, slices, strict=True))) for block in blocks]
        parts = np.concatenate([values.reshape(len(users), *self.user_shape, -1) for values in read], -1)
        with np.errstate(invalid="ignore"):  # infinite values are refused below
            raw = parts[..., 0] if parts.shape[-1] == 1 else parts[..., 0] + 1j * parts[..., 1]
            missing = ~np.isfinite(raw)
            if missing.any():
                _refuse_broken(self.panel.arrange(raw), users)
                raw[missing] = 0
        return users, raw

    def sample(self) -> np.ndarray:
        """Return `[users, *user_shape]` of some users from all over the tensor, none empty and each at unit gain."""
        values = math.prod(self.user_shape)
        fewest = min(_SAMPLED_BOXES, math.ceil(BOX_VALUES / values))
        wanted = max(fewest, min(_SAMPLED_USERS, _SAMPLED_VALUES // values))
        boxes = self.boxes(math.ceil(wanted / _SAMPLED_BOXES))
        found = []
        for index in np.random.default_rng(0).permutation(len(boxes))[:_MOST_SAMPLED_BOXES]:
            _, raw = self.read(boxes[index])
            gain = np.mean(np.abs(self.panel.arrange(raw)) ** 2, (1, 2))
            found += list(raw[gain > 0] / np.sqrt(gain[gain > 0, None, None]))
            if len(found) >= wanted:
                break
        return np.array(found)


def _refuse_broken(h: np.ndarray, users: np.ndarray) -> None:
    """Raise unless each user of `[users, N, M]` is either finite or NaN throughout."""
    broken = ~np.isfinite(h).all((1, 2)) & ~np.isnan(h).all((1, 2))
    if broken.any():
        raise InputError(f"user {users[broken][0]} (counted from 0) has NaN or infinity among its values")


def _fit(parts: list[Variable], options: Options) -> Tensor:
    """Return a variable, or its real and imaginary parts, as a tensor if the flags fit it."""
    if not options.axes and not options.preset:
        if parts[0].is_ragged and parts[0].is_complex and parts[0].levels:
            raise InputError(
                f"'{parts[0].name}' is {parts[0].describe()}. If the cells differ in their users, name the axes with "
                "--axes. If they differ in their paths, save each path's gain, delay and angles as a path list."
            )
        if not (parts[0].is_complex or len(parts) == 2):
            raise InputError("no flag says whether this is a path list or a tensor, or how it is laid out")
        raise InputError(
            f"'{parts[0].name}' is {parts[0].describe()}, and sizes do not tell what its axes are. Name each with "
            f"--axes, from user, {', '.join(KNOWN_AXES)}, or give --preset {'|'.join(TENSOR_PRESETS)}."
        )
    namings = [name_axes(part, options, KNOWN_AXES) for part in parts]
    sizes = namings[0].sizes
    select = dict(options.select)
    spellings = [name for name in _POLARIZATION if name in select and name not in sizes]
    polarization = select.pop(spellings[0]) if spellings else None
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
    return Tensor(namings, select, panel)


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


def open_tensor(contents: Contents, options: Options) -> Tensor:
    """Return the tensor that `--variable` names, or else the only one that the flags fit."""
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


def read_dense(contents: Contents, options: Options, scratch: Path) -> Pool:
    """Copy a tensor box by box into `[users, N, M]` on disk, each user at unit gain."""
    tensor = open_tensor(contents, options)
    naming, panel, subcarriers = tensor.parts[0], tensor.panel, tensor.subcarriers
    antennas = math.prod(panel.array)
    values = subcarriers * antennas
    user_bytes = COMPLEX_BYTES * values
    boxes = tensor.boxes(max(1, BOX_VALUES // math.prod(tensor.user_shape)))
    of_axes = axis_labels(naming, tensor.blocks[0], tensor.select, KNOWN_AXES)
    labels = variable_labels(contents, options, of_axes, np.arange(tensor.users), tensor.users)

    gain = np.zeros(tensor.users)
    fingerprints = np.zeros(tensor.users, np.uint64)
    copy = scratch / "users"
    with copy.open("wb") as target:
        for users, raw in map(tensor.read, boxes):
            h = panel.arrange(raw)
            h = h.conj() if options.conjugate else h
            gain[users] = (h.real**2 + h.imag**2).mean((1, 2))
            for user, channel in zip(users, h, strict=True):
                content = (channel / math.sqrt(gain[user] or 1)).astype(np.complex64).tobytes()
                target.seek(int(user) * user_bytes)
                target.write(content)
                fingerprints[user] = fingerprint(content)

    def take(users: np.ndarray, amplitudes: np.ndarray) -> DenseChannels:
        h = np.stack([np.fromfile(copy, np.complex64, values, offset=user * user_bytes) for user in users])
        h = h * amplitudes[:, None].astype(np.float32)
        return DenseChannels(torch.from_numpy(h).view(-1, 1, subcarriers, antennas))

    notes = _notes(tensor, options)
    warnings = naming.warnings() + panel.warnings(tensor.sample())
    return Pool(
        gain, fingerprints, take, user_bytes, labels, notes, warnings, array=panel.array, subcarriers=subcarriers
    )


def _notes(tensor: Tensor, options: Options) -> dict[str, str]:
    """Return the summary's lines on how a tensor was understood."""
    wideband = f"{tensor.subcarriers}, taken as a frequency response, which is needed; taps or paths would be misread"
    unconjugated = "no, so h is the file's H; to use a precoder in y = H x, conjugate it"
    return {
        "variable": ", ".join(part.variable.name for part in tensor.parts),
        "axes": tensor.parts[0].describe(tensor.select),
        "array": tensor.panel.describe(),
        "subcarriers": wideband if tensor.subcarriers > 1 else "1, so the channels are narrowband",
        "conjugated": "yes, so h^H x is the file's H x" if options.conjugate else unconjugated,
    }
