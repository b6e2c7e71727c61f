"""Each axis of a tensor is tried as the antennas and as the subcarriers, and the phases decide among the readings."""

import functools
import itertools
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hbf.errors import InputError
from pipeline.importing.advice.probe import Probe, Reading, likeliest_data, preferring
from pipeline.importing.formats.axes import is_user, name_axes
from pipeline.importing.formats.contents import Contents, Variable
from pipeline.importing.options import TENSOR_PRESETS, Options, PresetName, parse_array
from pipeline.importing.tensors import waves
from pipeline.importing.tensors.dense import KNOWN_AXES, open_tensor
from pipeline.importing.tensors.panel import Panel, likely_panels

_SIONNA_BY_RANK: dict[int, PresetName] = {6: "sionna-rt", 7: "sionna"}
_MOST_VARIABLES = 4
_COMPARABLE = 0.5
"""An axis, or a way of forming complex values, is a rival of the best if it reaches this share of its regularity."""
_AXIS_OF_TWO = 1.25
"""In a real tensor, an axis of two is more often the real and imaginary parts than not, so their fit counts more."""
_LEAST_REAL_FIT = 0.25
"""Real values that fit worse show too little to tell how they pair up, or that they are channels at all."""


class _Evidence(NamedTuple):
    """The evidence is what a sample of users shows when the axes are named as in `options`."""

    options: Options
    roles: tuple[str, ...]
    """Each level and axis is `antenna`, `subcarrier`, `complex` or empty."""
    raw: np.ndarray
    """The sample is `[users, subcarriers, entries of the antenna axis]`."""
    along_antennas: float
    along_subcarriers: float
    """A regularity is 0 if chance explains it, or if the subcarriers show the seams of a panel."""
    antennas_look_like_delays: bool
    circularity: float

    @property
    def antenna_axis(self) -> int:
        """Return the position of the antennas among the levels and axes."""
        return self.roles.index("antenna")

    @property
    def weaker_regularity(self) -> float:
        """Return the lesser of the regularities along the antennas and along the subcarriers."""
        return min(self.along_antennas, self.along_subcarriers)

    @property
    def fit(self) -> float:
        """Return how well the values look like waves, to compare ways of forming complex values from real ones."""
        regularity = (self.along_antennas + self.along_subcarriers) / (2 if "subcarrier" in self.roles else 1)
        fit = self.circularity * regularity if self.along_antennas else 0
        return fit * _AXIS_OF_TWO if "complex" in self.roles else fit

    @property
    def way(self) -> tuple[object, ...]:
        """Return how its complex values are formed."""
        return self.options.pairs, [role == "complex" for role in self.roles]


def tensor_readings(contents: Contents, variables: Mapping[str, Variable], given: Options) -> list[Reading]:
    """Return the readings that the data supports. The user's own flags stay as far as the data allows."""
    weigh = functools.partial(_weigh, contents)
    probe = Probe()
    readings = []
    for name, variable in _likely_variables(contents, variables, given).items():
        base = replace(given, variable=name if len(contents.names) > 1 else given.variable)
        is_complex = variable.is_complex or "," in name

        evidence = []
        if own := _as_line(variable, base, is_complex):
            evidence = [one for one in probe.read_each([own], weigh) if _is_own_and_sound(one, given)]
        if not evidence and not _may_hold_paths(variable):
            evidence = _best_supported(probe.read_each(_candidates(variable, base, is_complex), weigh), is_complex)
        laid_out = [options for one in evidence for options in _with_panels(one, given, len(evidence) == 1)]
        found = probe.read_each(laid_out, functools.partial(_read, contents))
        readings += preferring(found, lambda one: not one.warnings)
    return readings


def _likely_variables(contents: Contents, variables: Mapping[str, Variable], given: Options) -> dict[str, Variable]:
    """Return the user's variable or else the largest ones, by what `--variable` would call them."""
    if given.variable and contents.find(first := given.variable.partition(",")[0]):
        return {given.variable: contents[first]}
    largest = likeliest_data(variables.values())
    alike = [name for name, variable in variables.items() if variable.describe() == largest.describe()]
    if len(alike) == 2 and not largest.is_complex:
        alike.sort(key=lambda name: bool(re.search("im|_i$", name.lower())))  # the imaginary part last
        return {",".join(alike): largest}
    return {name: variables[name] for name in alike[:_MOST_VARIABLES]}


def _may_hold_paths(variable: Variable) -> bool:
    """Return whether cells differ in size as users' numbers of paths do. Batches of users differ only in the last."""
    return bool(variable.levels) and len({array.shape for array in variable.filled[:-1]}) > 1


def _is_own_and_sound(evidence: _Evidence, given: Options) -> bool:
    """Return whether the user's axes stand. One that needs a new `--select` may as well be misspelt."""
    is_complete = bool(given.preset) or evidence.options.select.keys() <= given.select.keys()
    return is_complete and evidence.along_antennas > 0


def _candidates(variable: Variable, base: Options, is_complex: bool) -> Iterator[Options]:
    """Yield the preset that suits the shape, and then every naming of the axes, the usual ones first."""
    base = base.without("preset", "axes", "pairs", "select")
    preset = _preset(variable) if is_complex else None
    if preset and (options := _as_line(variable, replace(base, preset=preset), is_complex)):
        yield options
    sizes = variable.full_shape
    long = [at for at in reversed(range(len(sizes))) if sizes[at] > 1]
    ways: list[tuple[int | None, Options]] = [(None, base)]
    if not is_complex:
        ways = [(None, replace(base, pairs="halves")), (None, replace(base, pairs="interleaved"))]
        ways += [(at, base) for at in long if sizes[at] == 2]
    for (parts, way), antenna, subcarrier in itertools.product(ways, long, [*long, None]):
        roles = {parts: "complex", subcarrier: "subcarrier", antenna: "antenna"}
        named = [at for at in (parts, subcarrier, antenna) if at is not None]
        has_users = len(named) < len(long) or variable.files > 1
        if len(set(named)) == len(named) and has_users and antenna >= len(variable.levels):
            axes = ",".join(roles.get(at, "user") for at in range(len(sizes)) if at in long or variable.levels)
            if options := _as_line(variable, replace(way, axes=axes), is_complex):
                yield options


def _preset(variable: Variable) -> PresetName | None:
    """Return the tool whose shape this is. Sionna has many axes, and the others an axis for the user's one antenna."""
    shape = variable.shape
    if variable.levels:
        return "deepmimo" if len(shape) == 3 and shape[0] == 1 else None
    if len(shape) == 4 and 1 in shape[:2]:
        return "quadriga" if shape[0] == 1 else "deepmimo"
    return _SIONNA_BY_RANK.get(len(shape))


def _as_line(variable: Variable, options: Options, is_complex: bool) -> Options | None:
    """Return `options` with all antennas in one line, in the file's order, or None if the axes do not fit."""
    if not options.axes and options.preset not in TENSOR_PRESETS:
        return None
    try:
        sizes = name_axes(variable, options, KNOWN_AXES).sizes
    except InputError:
        return None
    has_pairs = not is_complex and "complex" not in sizes
    antennas = sizes.get("antenna", 0) // (2 if has_pairs else 1)
    if antennas <= 1:
        return None
    select = {name: value for name, value in options.select.items() if not name.startswith("polari") or name in sizes}
    order = options.order or ("z-down" if options.preset == "sionna" else None)
    pairs = options.pairs if has_pairs else None
    return replace(options, array=f"{antennas}x1", pairs=pairs, select=select, order=order)


def _weigh(contents: Contents, options: Options) -> _Evidence:
    """Read a sample of users with some options, and measure what their phases show."""
    tensor = open_tensor(contents, options.completed())
    raw = tensor.sample()
    if not len(raw):
        raise InputError("the users that were tried are all empty")
    h = tensor.panel.arrange(raw)
    across = h.swapaxes(1, 2)
    is_panel = len(waves.find_sides(across) or []) > 1
    roles = tuple(name if name in KNOWN_AXES else "" for name in tensor.parts[0].names)
    along_subcarriers = 0 if is_panel else waves.regularity(across)
    return _Evidence(
        options, roles, raw, waves.regularity(h), along_subcarriers, waves.looks_like_delays(h), waves.circularity(h)
    )


def _best_supported(evidence: list[_Evidence], is_complex: bool) -> list[_Evidence]:
    """Return the namings that the phases support best. If they support none, all remain for complex values."""
    by_roles: dict[object, _Evidence] = {}
    for one in evidence:  # a preset comes first, and stands for the plain axes that mean the same
        by_roles.setdefault((one.roles, one.options.pairs), one)
    distinct = list(by_roles.values())
    groups = [distinct] if is_complex else _best_paired(distinct)
    return [one for group in groups for one in _best_axes(group)]


def _best_axes(evidence: list[_Evidence]) -> list[_Evidence]:
    """Return the likeliest of some namings that all form their complex values in one way."""
    regular = [one for one in evidence if one.along_antennas]
    likely = preferring(regular or evidence, lambda one: one.options.preset in _SIONNA_BY_RANK.values())
    if not regular:
        return likely
    if any(one.along_subcarriers for one in likely):
        return _wideband(likely)
    kept = _narrowband(likely)
    # The one regular axis may be the subcarriers, beside antennas whose phases show nothing.
    delays = [one.antenna_axis for one in kept if one.antennas_look_like_delays]
    return kept + [one for one in evidence if any(one.roles[axis] == "subcarrier" for axis in delays)]


def _best_paired(evidence: list[_Evidence]) -> list[list[_Evidence]]:
    """Return the namings of a real tensor for each way of forming complex values that fits about as well as any."""
    best = max((one.fit for one in evidence), default=0)
    if best < _LEAST_REAL_FIT:
        return []
    ways = []
    for one in sorted(evidence, key=lambda one: -one.fit):
        if one.fit >= _COMPARABLE * best and one.way not in ways:
            ways.append(one.way)
    return [[one for one in evidence if one.way == way] for way in ways]


def _wideband(evidence: list[_Evidence]) -> list[_Evidence]:
    """Return the namings that take the two most regular axes, with the delays on the subcarriers if they show."""
    best = max(one.weaker_regularity for one in evidence)
    kept = [one for one in evidence if one.weaker_regularity >= _COMPARABLE * best]
    kept = preferring(kept, lambda one: not one.antennas_look_like_delays)
    # Subcarriers that are only faintly regular may as well be users on a track.
    faint = [one.antenna_axis for one in kept if one.along_subcarriers < _COMPARABLE * one.along_antennas]
    return kept + [one for one in evidence if "subcarrier" not in one.roles and one.antenna_axis in faint]


def _narrowband(evidence: list[_Evidence]) -> list[_Evidence]:
    """Return the namings with the most regular antennas, and with no subcarriers or too few to show their delays."""
    evidence = preferring(evidence, lambda one: one.raw.shape[1] < waves.FEWEST_ENTRIES)
    best = max(one.along_antennas for one in evidence)
    return [one for one in evidence if one.along_antennas >= _COMPARABLE * best]


def _with_panels(evidence: _Evidence, given: Options, is_alone: bool) -> Iterator[Options]:
    """Yield the options with each panel that the data supports, or with several if it cannot tell."""
    options = evidence.options
    antennas = parse_array(options.array or "")[0]
    line = Panel((antennas, 1), options.completed().order or "z-fastest", options.pairs)
    if not np.iscomplexobj(evidence.raw):
        line = replace(line, pairs=options.pairs or "halves")
    panels = likely_panels(evidence.raw, line)
    if line.pairs:  # the other pairing is a naming of its own
        panels = [panel for panel in panels if panel.pairs == line.pairs]
    own = _own_array(given)
    if own and math.prod(own) == antennas and not panels:
        panels = [replace(line, array=own)]
    elif not panels:
        heights = [high for high in range(1, antennas) if antennas % high == 0]
        heights.sort(key=lambda high: high + antennas // high)  # the squarest first
        offered = heights if is_alone else dict.fromkeys([heights[0], 1])
        panels = [replace(line, array=(antennas // high, high)) for high in offered]
    for panel in panels:
        chosen = replace(options, array=f"{panel.array[0]}x{panel.array[1]}")
        if panel.polarization is not None:
            polarization = given.select.get("polarization", "0")
            chosen = replace(chosen, pairs=panel.pairs, select={**options.select, "polarization": polarization})
        yield chosen


def _own_array(given: Options) -> tuple[int, int] | None:
    try:
        return parse_array(given.array or "")
    except InputError:
        return None


def _read(contents: Contents, options: Options) -> Reading:
    """Read a sample of users with the finished options, and say what the data leaves open."""
    tensor = open_tensor(contents, options.completed())
    wide, high = tensor.panel.array
    band = f"{tensor.subcarriers} subcarriers" if tensor.subcarriers > 1 else "one subcarrier"
    checks = []
    if min(wide, high) > 1 and not options.order:
        checks.append(f"that the panel is {wide} wide and {high} high, and not turned (see --order)")
    if 2 in (wide, high) and tensor.panel.polarization is None:
        checks.append("that the side of 2 is not two polarizations (see --pairs)")
    if options.pairs and tensor.panel.polarization is None:
        checks.append(f"that the real and imaginary parts lie as --pairs {options.pairs} says")
    if sum(size > 1 for name, size in tensor.parts[0].sizes.items() if is_user(name)) > 1:
        checks.append("that no 'user' axis holds stations, times or a user's antennas (see --select)")
    outcome = f"{tensor.users:,} users with {band} and {wide} x {high} antennas"
    sample = tensor.sample()
    if not likely_panels(sample, tensor.panel):
        outcome += ", or other sides with that product"
    return Reading(options, tensor.users, outcome, checks, tensor.panel.warnings(sample))
