"""To find the readings of a path list, the importer tries each choice of columns, units and users."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from hbf.errors import InputError
from pipeline.importing import limits
from pipeline.importing.advice.path_columns import Columns, Preview, column_choices, time_columns, unit_choices
from pipeline.importing.advice.probe import Probe, Reading, likeliest_data, preferring
from pipeline.importing.formats.contents import Contents, Variable
from pipeline.importing.labels import last_part, names_station, struct_of
from pipeline.importing.options import ALL, Options
from pipeline.importing.paths.array_table import read_array_paths
from pipeline.importing.paths.columns import (
    FEWEST_FIELDS,
    FEWEST_LEVEL_FIELDS,
    LEVEL,
    MAGNITUDES,
    locate_paths,
    numbered_columns,
    parse_mapping,
)
from pipeline.importing.paths.text_table import mark_name
from pipeline.importing.pool import Pool
from pipeline.importing.served import better_facing

_BANDWIDTH = 100e6
"""No file tells the bandwidth, so the advice assumes one."""
_MOST_FIELDS = 12
_MOST_CANDIDATES = 24
_PREVIEWED_VALUES = 2000
_PREVIEWED_CELLS = 200
_SORTED = 0.98
"""Ray tracers sort each user's paths by delay or by power, so nearly all steps along the paths go one way."""

Arrange = Callable[[Options, Columns], Iterable[Options]]
"""An arranging function yields some options with each way of telling the users apart that suits some columns."""


def preview_of(header: Sequence[str], columns: Iterable[np.ndarray]) -> Preview:
    """Return a table's columns by name or else by number. Columns for each path are joined under a name with `#`."""
    values = list(columns)
    sets = _sets_of_paths(header)
    joined = {name: np.concatenate([values[column] for column in members]) for name, members in sets.items()}
    in_sets = {column for members in sets.values() for column in members}
    repeats = Counter(header)
    single = {}
    for column, name in enumerate(header):
        if column not in in_sets:
            fits_the_flag = name and repeats[name] == 1 and "," not in name
            single[name if fits_the_flag else str(column + 1)] = values[column]
    return single | joined


def _sets_of_paths(header: Sequence[str]) -> dict[str, list[int]]:
    """Return the sets of numbered columns, if there are enough of them for the fields of a path."""
    sets = {name: list(members.values()) for name, members in numbered_columns(header).items()}
    return sets if len(sets) >= FEWEST_LEVEL_FIELDS else {}


def table_readings(
    preview: Preview, marks: Sequence[str], given: Options, read: Callable[[Options], Pool], probe: Probe
) -> list[Reading]:
    """Return the readings of a text or Parquet file, in which `marks` are the lines that may part blocks."""

    def arrange(options: Options, columns: Columns) -> Iterator[Options]:
        if "#" in columns["delay"]:
            yield replace(options, separator=None)
        elif "user" in columns:
            times = dict.fromkeys((name.casefold() for name in time_columns(preview, columns)), ALL)
            yield replace(options, separator=None, select=times | dict(options.select))
        elif len(marks) in (1, 2):
            for separator in preferring(marks, lambda mark: not names_station(mark_name(mark))):
                others = {mark_name(mark): "0" for mark in marks if mark != separator}
                own = {name: value for name, value in options.select.items() if mark_name(name) != mark_name(separator)}
                yield replace(options, separator=separator, select=others | own)
        else:
            yield replace(options, separator=None)

    if any("#" in name for name in preview):  # a single column beside those of the paths is a total
        of_paths = {name: values for name, values in preview.items() if "#" in name}
        if readings := _readings(of_paths, replace(given, axes=None), arrange, read, probe):
            return readings
    return _readings(preview, replace(given, axes=None), arrange, read, probe)


def array_readings(
    contents: Contents, variables: Mapping[str, Variable], given: Options, probe: Probe, least: float
) -> list[Reading]:
    """Return the readings of array files as a known tool's, as a variable for each field, or as a matrix.

    Only variables of at least `least` values are tried as fields.
    """

    def read(options: Options) -> Pool:
        return read_array_paths(contents, options)

    if preset := _with_preset(variables, given):
        return probe.read_each([preset], lambda options: _reading(options, read))

    def arrange(options: Options, columns: Columns) -> Iterator[Options]:
        return _with_axes(contents, options, columns)

    readings = []
    structs = _fields_by_struct(contents.within(given.variable), least)
    for struct, fields in structs.items():
        preview = {name: _first_values(contents[name]) for name in fields}
        options = replace(given, variable=struct or None) if len(structs) > 1 else given
        readings += _readings(preview, options, arrange, read, probe)
    if readings:
        return readings
    largest = likeliest_data(variables.values())
    if given.variable and contents.find(given.variable):
        largest = contents[given.variable]
    for axis in _column_axes(largest):
        preview = {str(number): column for number, column in enumerate(_first_values(largest, axis).T, 1)}
        options = replace(given, variable=largest.name if len(variables) > 1 else given.variable)
        if readings := _readings(preview, options, lambda options, _: [options], read, probe):
            return readings
    return []


def _readings(
    preview: Preview, given: Options, arrange: Arrange, read: Callable[[Options], Pool], probe: Probe
) -> list[Reading]:
    """Return the readings with the user's own columns, or else with those that the preview suggests."""
    base = replace(given, bandwidth=given.bandwidth or _BANDWIDTH)
    for choices, are_given in ((_own_columns(given, preview), True), (column_choices(preview), False)):
        candidates = (
            arranged
            for columns in choices
            for options in unit_choices(preview, columns, base, are_given=are_given)
            for arranged in arrange(options, columns)
        )
        tried = probe.read_each(itertools.islice(candidates, _MOST_CANDIDATES), lambda options: _reading(options, read))
        if tried:
            return tried
    return []


def _own_columns(given: Options, preview: Preview) -> list[Columns]:
    """Return the columns that the user gave, unless they leave a field open."""
    names = list(preview)
    try:
        paths = locate_paths(parse_mapping(given.columns), [last_part(name) for name in names])
    except InputError:
        return []
    columns = {field: names[column] for field, column in paths[0].items()}
    has_numbers = all(
        np.isfinite(preview[name]).any() for field, name in columns.items() if field not in ("user", "phase")
    )
    return [columns] if given.columns and has_numbers else []


def _reading(options: Options, read: Callable[[Options], Pool]) -> Reading:
    """Read with some options, and turn the panel to the users if it faces away from them."""
    pool = read(options.completed())
    assert pool.rays
    checks = ["the bandwidth, which no file tells"]
    if f"elevation={LEVEL}" in (options.columns or ""):
        checks.append(f"that the paths have no elevations, as elevation={LEVEL} says")
    if not options.facing and (facing := better_facing(pool, pool.present, options)):
        options = replace(options, facing=facing)
        checks.append("--facing, which here turns the panel to the users")
    outcome = f"{len(pool.present):,} users with {len(pool.rays.user):,} paths"
    return Reading(options, len(pool.present), outcome, checks, pool.warnings)


def _with_preset(variables: Mapping[str, Variable], given: Options) -> Options | None:
    """Return the options for a ray tracer whose variables are known by their names."""
    options = given.without("axes", "columns", "angles", "phase", "power")
    options = replace(options, bandwidth=given.bandwidth or _BANDWIDTH)
    names = set(map(last_part, variables))
    if names >= {"aod_az", "aod_el", "power", "delay", "rx_pos"}:
        return replace(options, preset="deepmimo-v4")
    if "channels/p" in variables:
        return replace(options, preset="deepmimo-v3")
    if "channels_VV/p" in variables:
        return replace(options, preset="deepmimo-v3", variable=options.variable or "channels_VV")
    if names >= {"a", "tau", "phi_t", "theta_t"}:
        return replace(options, preset="sionna-paths")
    return None


def _fields_by_struct(contents: Contents, least: float) -> dict[str, list[str]]:
    """Return each struct's largest set of equally large variables, if they are enough for the fields of a path."""
    names = contents.names
    sets = _sets_of_paths(names)
    in_sets = {names[index] for members in sets.values() for index in members}
    groups = defaultdict(list)
    for name in [name for name in names if name not in in_sets] + list(sets):
        try:
            groups[contents[name].size, struct_of(name)].append(name)
        except InputError:
            continue
    ranked = sorted(groups.items(), key=lambda group: (len(group[1]) >= FEWEST_FIELDS, group[0]))
    return {struct: fields for (size, struct), fields in ranked if len(fields) >= FEWEST_LEVEL_FIELDS and size >= least}


def _with_axes(contents: Contents, options: Options, columns: Columns) -> Iterator[Options]:
    """Yield the options for `[users, paths]` or for `[paths, users]`, whichever the order of the paths shows."""
    delay = contents[columns["delay"]]
    if "#" in last_part(delay.name):
        # The number in the names counts users, or else paths. An axis called `user` would be taken for the former.
        yield options
        axes = ["ue" if size > 1 else f"spare{axis}" for axis, size in enumerate(delay.shape)]
        yield replace(options, axes=",".join(["path", *axes]), select={"ue": ALL, **options.select})
    elif options.axes or "user" in columns or not delay.is_plain or len(delay.shape) != 2 or 1 in delay.shape:
        yield options
    else:
        corner = tuple(slice(math.isqrt(_PREVIEWED_VALUES)) for _ in delay.shape)
        names = [name for field, name in columns.items() if field in ("delay", *MAGNITUDES)]
        matrices = [contents[name].filled[0].read(corner) for name in names if contents[name].shape == delay.shape]
        by_rows = any(map(_is_sorted, matrices))
        by_columns = any(_is_sorted(matrix.T) for matrix in matrices)
        is_usual = delay.shape[0] > delay.shape[1]
        if by_rows or not by_columns:
            yield options if is_usual else replace(options, axes="user,path")
        if by_columns or not (by_rows or is_usual):
            yield replace(options, axes="path,user")


def _is_sorted(matrix: np.ndarray) -> bool:
    """Return whether the rows of a matrix all rise, or all fall, apart from their padding."""
    is_padding = np.isin(matrix, (0, -1))
    steps = np.diff(np.where(is_padding, np.nan, np.abs(matrix)))
    steps = steps[np.isfinite(steps) & (steps != 0)]
    return len(steps) > 1 and max(np.mean(steps > 0), np.mean(steps < 0)) >= _SORTED


def _first_values(variable: Variable, column_axis: int | None = None) -> np.ndarray:
    """Return some values of a variable: flat, or as `[rows, columns]` if the axis of its columns is given."""
    parts: list[np.ndarray] = []
    for array in variable.filled[:_PREVIEWED_CELLS]:
        index: list[slice] = []
        for axis in reversed(range(len(array.shape))):
            room = max(1, _PREVIEWED_VALUES // math.prod(part.stop for part in index))
            size = array.shape[axis]
            index.insert(0, slice(size if axis == column_axis else min(size, room)))
        values = array.read(tuple(index))
        if column_axis is None:
            parts.append(values.ravel())
        else:
            parts.append(np.moveaxis(values, column_axis, -1).reshape(-1, array.shape[column_axis]))
    return np.concatenate(parts)


def _column_axes(variable: Variable) -> list[int]:
    """Return those of a real variable's last two axes that could hold the fields, the last first."""
    if variable.is_complex or variable.size > limits.MAX_ROWS * _MOST_FIELDS:
        return []
    axes = []
    for axis in reversed(range(len(variable.shape))[-2:]):
        sizes = {array.shape[axis] for array in variable.filled}
        if len(sizes) == 1 and FEWEST_FIELDS <= sizes.pop() <= _MOST_FIELDS:
            axes.append(axis)
    return axes
