"""The flags that would probably read a tensor, from its shape."""

import math
from collections.abc import Mapping
from dataclasses import replace

from hbf.errors import InputError
from hbf.settings.system import MAX_ANTENNAS
from pipeline.importing.formats.axes import is_user, name_axes
from pipeline.importing.formats.contents import Variable
from pipeline.importing.options import TENSOR_PRESETS, Options, PresetName, parse_array
from pipeline.importing.tensors.dense import KNOWN_AXES

_PRESETS_BY_RANK: dict[int, PresetName] = {6: "sionna-rt", 7: "sionna"}


def first_of_spare_axes(sizes: Mapping[str, int], known: tuple[str, ...]) -> dict[str, str]:
    """Return a selection of entry 0 on each axis that needs one."""
    return {name: "0" for name, size in sizes.items() if size > 1 and name not in known and not is_user(name)}


def guess_tensor(variable: Variable, options: Options) -> Options | None:
    """Return `options` with axes and an array that fit, or None if the variable looks like no channel tensor.

    The user's own axes and array stay as far as they fit.
    """
    is_complex = variable.is_complex or "," in (options.variable or "")
    preset = _preset(variable) if is_complex else None
    candidates = [
        options,
        replace(options, preset=preset, axes=None),
        replace(options, preset=None, axes=_axes(variable, is_complex)),
    ]
    fits = (_completed(variable, candidate, is_complex) for candidate in candidates)
    fitting = list(filter(None, fits))
    return next((fit for fit in fitting if fit.array == options.array), fitting[0] if fitting else None)


def _preset(variable: Variable) -> PresetName | None:
    """Sionna is known by its number of axes, and the others by where the user's single antenna is."""
    shape = variable.shape
    if variable.levels:
        return "deepmimo" if len(shape) == 3 and shape[0] == 1 else None
    if len(shape) == 4 and 1 in shape[:2]:
        return "quadriga" if shape[0] == 1 else "deepmimo"
    return _PRESETS_BY_RANK.get(len(shape))


def _axes(variable: Variable, is_complex: bool) -> str:
    """Take the last two axes as subcarriers and antennas, or the first two if the last looks like a count of users."""
    shape = list(variable.shape)
    long = [at for at, size in enumerate(shape) if size > 1]
    names = ["user" for _ in shape]
    if not is_complex and len(long) > 1:
        # A second axis of two is more often two users, unless it is followed by a square image.
        places = [long[-1], long[0], *(long[1:2] if shape[-1] == shape[-2] else [])]
        if (parts := next((at for at in places if shape[at] == 2), None)) is not None:
            names[parts] = "complex"
            long.remove(parts)
    if not variable.levels and len(long) > 1:
        last = shape[long[-1]]
        is_round = last.bit_count() == 1 and last <= 2 * MAX_ANTENNAS
        long = long[:-1][:2] if last == max(shape) and not is_round else long[1:]
    for at, name in zip(reversed(long), ("antenna", "subcarrier"), strict=False):
        names[at] = name
    return ",".join(["user" for _ in variable.levels] + names)


def _completed(variable: Variable, options: Options, is_complex: bool) -> Options | None:
    """Add the array, the order and the selections that the axes of `options` call for."""
    if not options.axes and options.preset not in TENSOR_PRESETS:
        return None
    try:
        sizes = name_axes(variable, options, KNOWN_AXES).sizes
    except InputError:
        return None
    in_halves = not is_complex and "complex" not in sizes
    entries = sizes.get("antenna", 0)
    antennas = entries // 2 if in_halves else entries
    if not 1 < antennas <= MAX_ANTENNAS or (in_halves and (entries % 2 or "subcarrier" not in sizes)):
        return None
    if (is_complex and "complex" in sizes) or sizes.get("complex", 2) != 2:
        return None
    spare = first_of_spare_axes(sizes, KNOWN_AXES)
    if options.axes and spare.keys() - options.select.keys():  # a misspelt name, as likely as not
        return None
    if spare and variable.is_plain and not any(map(is_user, sizes)):  # the users were taken for something else
        return None
    return replace(
        options,
        select=spare | dict(options.select),
        array=options.array if _elements(options) == antennas else _squarest(antennas),
        order=options.order or ("z-down" if options.preset == "sionna" else None),
    )


def _elements(options: Options) -> int | None:
    """Return the entries of the antenna axis that the user's array accounts for."""
    try:
        elements = math.prod(parse_array(options.array or ""))
    except InputError:
        return None
    return 2 * elements if any(name.startswith("polari") for name in options.select) else elements


def _squarest(antennas: int) -> str:
    high = max(side for side in range(1, math.isqrt(antennas) + 1) if antennas % side == 0)
    return f"{antennas // high}x{high}"
