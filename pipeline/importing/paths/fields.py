"""A path list may have a variable for each field."""

import contextlib
import itertools
from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np

from hbf.errors import InputError
from pipeline.importing import limits
from pipeline.importing.formats.axes import (
    Block,
    Naming,
    Place,
    blocks_of,
    check_selection,
    lay_on_shape,
    name_axes,
    user_axes,
)
from pipeline.importing.formats.contents import LISTED_NAMES, Contents, Variable
from pipeline.importing.formats.user_labels import axis_labels
from pipeline.importing.labels import last_part, names_position, names_station, plain, struct_of
from pipeline.importing.options import Options
from pipeline.importing.paths.blocks import LABEL, default_axes, join_blocks
from pipeline.importing.paths.columns import FIELDS, assign, locate
from pipeline.importing.paths.rows import PathRows

KNOWN_AXES = ("path",)
_GAIN_ONLY_AXES = ("rx_antenna", "antenna", "time", "polarization")
"""A field with fewer axes than the gains most likely lacks these."""


def _home(contents: Contents, mapping: Mapping[str, str]) -> str | None:
    """Return the struct with the most fields, "" for the top of the file, or None for a tie between structs."""
    wanted = set(map(plain, [*FIELDS, *mapping.values()]))
    counts = Counter(struct_of(name) for name in contents.pieces if plain(last_part(name)) in wanted)
    most = max(counts.values(), default=0)
    homes = [parent for parent, count in counts.items() if count == most]
    if "" in homes:
        return ""
    return homes[0] if len(homes) == 1 else None


def _sources(contents: Contents, mapping: Mapping[str, str]) -> dict[str, str]:
    """Return each field's variable. A setting elsewhere in the file that shares a field's name is passed over."""
    stored = list(contents.pieces)
    with contextlib.suppress(InputError):  # whole names and numbers settle it, as in a table
        return {field: stored[at] for field, at in locate(mapping, stored).items()}
    home = _home(contents, mapping)
    neighbours = [name for name in stored if struct_of(name) == home]

    def find(name: str) -> str | None:
        alike = [known for known in neighbours if plain(last_part(known)) == plain(name)]
        if len(alike) == 1:
            return alike[0]
        found = contents.find(name)
        if found and neighbours and name not in mapping.values():
            return found if any(contents[found].size == contents[known].size > 1 for known in neighbours) else None
        return found

    try:
        return assign(mapping, find, contents.names[:LISTED_NAMES])
    except InputError:
        contents.check_limits()
        raise


def _follow(naming: Naming, variable: Variable) -> Naming:
    """Name the axes of another field as in `naming`. It may lack some, as Sionna's delays lack the antennas."""
    long = {name: size for name, size in naming.sizes.items() if size > 1}
    shape = variable.full_shape
    sizes = [size for size in shape if size > 1]
    fits = [names for names in itertools.combinations(long, len(sizes)) if [long[name] for name in names] == sizes]
    if not fits:
        raise _differ(naming.variable, variable)
    best = min(fits, key=lambda names: sum(name in _GAIN_ONLY_AXES for name in names))
    return Naming(variable, tuple(lay_on_shape(best, shape) or ()))


def _differ(first: Variable, second: Variable) -> InputError:
    return InputError(
        f"the arrays differ in shape: '{first.name}' is {first.describe()}, and '{second.name}' is "
        f"{second.describe()}. If the larger has spare axes, name its axes with --axes and give --select."
    )


def _differ_in_cell(first: Variable, second: Variable, place: Place) -> InputError:
    at = f"cell {', '.join(map(str, place[1:]))}" if place[1:] else f"file {place[0]}"
    return InputError(f"'{first.name}' and '{second.name}' differ in size in {at} (counted from 0)")


def _name_fields(variables: Mapping[str, Variable], options: Options) -> Naming:
    """Return the axes of the field that has them all."""
    delay = variables["delay"]
    for field, variable in variables.items():
        if variable.is_complex and field != "amplitude":
            raise InputError(f"'{variable.name}' is complex; map a complex gain as amplitude")
        if not variable.is_complex and field == "amplitude" and options.preset == "sionna-paths":
            raise InputError(f"'{variable.name}' is real; save the complex gains of paths.cir(out_type='numpy')")
    if options.has_axes:
        largest = max(variables.values(), key=lambda variable: (len(variable.shape), variable.size))
        naming = name_axes(largest, options, KNOWN_AXES)
    else:
        naming = default_axes(delay, has_user_column="user" in variables)
    for variable in variables.values():
        if variable.size != delay.size and (naming.variable is delay or variable.size < delay.size):
            raise _differ(delay, variable)
    limits.check_values(naming.variable.size, naming.variable.name)
    return naming


def _path_labels(contents: Contents, naming: Naming, sources: Mapping[str, str], options: Options) -> list[str]:
    """Return the variables that `--select` names, and those with a station or a `--split-by` label for each path."""
    selected = [name for name in options.select if name not in naming.sizes and contents.find(name)]
    taken = {*sources.values(), *map(contents.find, selected)}
    stations = [name for name in contents.names if names_station(name) and name not in taken]
    split_by = [name for name in options.split_names if contents.find(name) not in (None, *taken, *stations)]
    form = contents[sources["delay"]].describe()
    return selected + [
        name for name in stations + split_by if contents[name].describe() == form and not names_position(name)
    ]


def _tables(
    naming: Naming, frames: Mapping[Place, Block | None], variables: Mapping[str, Variable], select: Mapping[str, str]
) -> Iterator[dict[str, np.ndarray] | None]:
    """Yield the `[..., paths]` columns of each cell or file, or None for an empty user.

    `frames` are the blocks of the variable that has all axes, and the other variables are broadcast to them.
    """
    blocks = {key: blocks_of(_follow(naming, variable), select, KNOWN_AXES) for key, variable in variables.items()}
    for key, variable in variables.items():
        for place in (*frames, *blocks[key]):
            frame, block = frames.get(place), blocks[key].get(place)
            if bool(frame) != bool(block) or (frame and block and not block.sizes.items() <= frame.sizes.items()):
                raise _differ_in_cell(naming.variable, variable, place)
    for place, frame in frames.items():
        if frame is None:
            yield None
            continue
        order = [*user_axes(frame, KNOWN_AXES), "path"]
        shape = [frame.sizes.get(name, 1) for name in order]
        yield {key: np.broadcast_to(block.read(order), shape) for key in variables if (block := blocks[key][place])}


def read_fields(contents: Contents, chosen: Contents, mapping: Mapping[str, str], options: Options) -> PathRows:
    """Read the `chosen` variables that `mapping` names or that are called like a field. Labels may lie beside them."""
    sources = _sources(chosen, mapping)
    paths = chosen[sources["delay"]].size
    limits.check_rows(paths)
    if "user" in sources and chosen[sources["user"]].size != paths:  # a name for each user adds nothing
        del sources["user"]
    variables = {field: chosen[name] for field, name in sources.items()}
    naming = _name_fields(variables, options)
    labels = _path_labels(chosen, naming, sources, options)
    select = {name: value for name, value in options.select.items() if name not in labels}
    check_selection(naming.sizes, select, KNOWN_AXES)
    frames = blocks_of(naming, select, KNOWN_AXES)
    tables = _tables(naming, frames, variables | {LABEL + name: chosen[name] for name in labels}, select)
    return join_blocks(contents, tables, axis_labels(naming, frames, select, KNOWN_AXES), sources, naming, options)
