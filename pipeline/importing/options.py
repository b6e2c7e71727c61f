"""The options are what the user says of a file, and a preset says it for a known tool."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

from hbf.errors import InputError

PresetName = Literal[
    "deepmimo", "sionna", "sionna-rt", "quadriga", "d3l-hb", "deepmimo-v3", "deepmimo-v4", "sionna-paths"
]
Order = Literal["z-fastest", "y-fastest", "z-down"]
Pairs = Literal["halves", "interleaved"]
AngleUnit = Literal["deg", "rad"]
PowerUnit = Literal["db", "linear"]
DelayUnit = Literal["s", "us", "ns"]
Normalization = Literal["user", "global", "none"]

PATH_FLAGS = ("columns", "separator", "bandwidth", "angles", "phase", "power", "facing", "tilt", "sector")
TENSOR_FLAGS = ("array", "order", "pairs", "conjugate")
ALL = "all"
"""As a value of `--select`, `all` keeps every entry, each as a user of its own."""


class SelectionError(InputError):
    """The file holds several stations, times or the like. `--select NAME=FIRST` would keep one of them."""

    def __init__(self, message: str, name: str, first: str) -> None:
        super().__init__(message)
        self.name = name.casefold()
        self.first = first


@dataclass(frozen=True)
class Preset:
    """A preset describes the layout in which one tool saves its channels."""

    flags: Mapping[str, Any] = field(default_factory=dict)
    axes: tuple[str, ...] = ()
    """The preset has one value of `--axes` for each number of axes that the tool writes."""
    select: Mapping[str, str] = field(default_factory=dict)
    polarizations: Pairs | None = None


TENSOR_PRESETS = {
    "deepmimo": Preset(
        {"order": "y-fastest"}, ("user,rx_antenna,antenna,subcarrier,time", "user,rx_antenna,antenna,subcarrier")
    ),
    "sionna": Preset(axes=("sample,user,rx_antenna,tx,antenna,time,subcarrier",), polarizations="halves"),
    "sionna-rt": Preset({"order": "z-down"}, ("user,rx_antenna,tx,antenna,time,subcarrier",), polarizations="halves"),
    "quadriga": Preset(
        axes=("rx_antenna,antenna,subcarrier,user", "rx_antenna,antenna,subcarrier"), polarizations="interleaved"
    ),
    "d3l-hb": Preset({"array": "8x8"}, ("sample,user,subcarrier,antenna",)),
}
PATH_PRESETS = {
    "deepmimo-v3": Preset(
        {"columns": "phase,delay,power,_,_,azimuth,zenith", "angles": "deg", "power": "db"}, ("column,path",)
    ),
    "deepmimo-v4": Preset({"columns": "azimuth=aod_az,zenith=aod_el", "angles": "deg", "power": "db"}, ("user,path",)),
    "sionna-paths": Preset(
        {"columns": "amplitude=a,delay=tau,azimuth=phi_t,zenith=theta_t", "angles": "rad"},
        (
            "sample,user,rx_antenna,tx,antenna,path,time",
            "user,rx_antenna,tx,antenna,path,time",
            "user,rx_antenna,tx,antenna,path",
        ),
        select={"antenna": "0"},  # the other elements follow from the angles
    ),
}


@dataclass(frozen=True)
class Options:
    """The options hold the flags of `hbf import` under their names."""

    preset: PresetName | None = None
    variable: str | None = None
    axes: str | None = None
    select: Mapping[str, str] = field(default_factory=dict)
    array: str | None = None
    order: Order | None = None
    pairs: Pairs | None = None
    conjugate: bool = False
    columns: str | None = None
    separator: str | None = None
    bandwidth: float | None = None
    angles: AngleUnit | None = None
    phase: AngleUnit | None = None
    power: PowerUnit | None = None
    delay: DelayUnit = "s"
    facing: float = 0
    tilt: float = 0
    sector: str | None = None
    min_gain_db: float | None = None
    normalize: Normalization = "user"
    split: str = "0.8,0.1,0.1"
    split_by: str | None = None
    seed: int = 0

    def check(self) -> None:
        """Raise if a flag that counts only after the reading is malformed, so that no long read is wasted."""
        parse_shares(self.split)
        if self.split_by is not None:
            parse_split_rule(self.split_by)
        if self.sector is not None:
            parse_sector(self.sector)
        if not all(map(math.isfinite, (self.min_gain_db or 0, self.facing, self.tilt))):
            raise InputError("--min-gain-db, --facing and --tilt take finite numbers")

    @property
    def split_names(self) -> list[str]:
        """Return the labels that `--split-by` names."""
        return parse_split_rule(self.split_by).names if self.split_by else []

    @property
    def tool(self) -> Preset:
        """Return the chosen preset, or an empty one."""
        return (TENSOR_PRESETS | PATH_PRESETS).get(self.preset or "", Preset())

    @property
    def has_axes(self) -> bool:
        """Return whether `--axes` or the preset names the axes."""
        return bool(self.axes or self.tool.axes)

    @property
    def path_flags(self) -> list[str]:
        """Return the given flags that only a path list takes."""
        return self._given(PATH_FLAGS, PATH_PRESETS)

    @property
    def tensor_flags(self) -> list[str]:
        """Return the given flags that only a tensor takes."""
        return self._given(TENSOR_FLAGS, TENSOR_PRESETS)

    def _given(self, names: tuple[str, ...], presets: Mapping[str, Preset]) -> list[str]:
        flags = [f"--{name}" for name in names if getattr(self, name)]
        return [f"--preset {self.preset}", *flags] if self.preset in presets else flags

    def without(self, *names: str) -> "Options":
        """Return these options with some flags back at their defaults."""
        defaults = Options()
        return replace(self, **{name: getattr(defaults, name) for name in names})

    def completed(self) -> "Options":
        """Return these options with the preset's flags in place of those that were left out."""
        flags = {name: value for name, value in self.tool.flags.items() if getattr(self, name) is None}
        select = self.select if self.axes else {**self.tool.select, **self.select}
        return replace(self, select=select, **flags)


def _numbers(text: str) -> tuple[float, ...]:
    """Return the numbers between the commas, or none if anything else is there."""
    try:
        return tuple(map(float, text.split(",")))
    except ValueError:
        return ()


def parse_shares(text: str) -> tuple[float, ...]:
    """Return the three shares in `0.8,0.1,0.1`."""
    shares = _numbers(text)
    if len(shares) != 3 or min(shares) < 0 or not 0 < sum(shares) < math.inf:
        raise InputError(f"--split {text}: expected three shares, such as 0.8,0.1,0.1")
    return shares


class SplitRule(NamedTuple):
    """`--split-by` names some labels, and perhaps the side of a square or the value that is tested."""

    names: list[str]
    square: float | None = None
    tested: str | None = None


def parse_split_rule(text: str) -> SplitRule:
    """Return the rule in `region`, `region=hall`, `x,y` or `x,y:2.5`."""
    left, equals, tested = text.casefold().partition("=")
    left, colon, side = left.partition(":")
    names = [name.strip() for name in left.split(",")]
    sides = _numbers(side)
    is_square = len(sides) == 1 and 0 < sides[0] < math.inf
    is_tested = len(names) == 1 and not colon and tested.strip()
    if not all(names) or (colon and not is_square) or (equals and not is_tested):
        raise InputError(f"--split-by {text}: expected NAME, NAME=VALUE, X,Y or X,Y:SIDE, such as region or x,y:2.5")
    return SplitRule(names, sides[0] if colon else None, tested.strip() if equals else None)


def parse_sector(text: str) -> tuple[float, float]:
    """Return the lowest and the highest azimuth in degrees, from a width `120` or from the ends `-60,60`."""
    ends = _numbers(text.replace(":", ","))
    if len(ends) == 1:
        ends = (-ends[0] / 2, ends[0] / 2)
    if len(ends) != 2 or not 0 < ends[1] - ends[0] <= 360:
        raise InputError(f"--sector {text}: expected a width of up to 360 degrees, such as 120, or LOW,HIGH")
    return ends[0], ends[1]


def parse_selection(items: list[str]) -> dict[str, str]:
    """Return the values of `NAME=VALUE` items by name, in lower case."""
    select = {}
    for item in items:
        name, _, value = (part.strip().casefold() for part in item.partition("="))
        if not name or not value:
            raise InputError(f"--select {item}: expected AXIS=INDEX, counted from 0, or COLUMN=VALUE")
        select[name] = value
    return select


def parse_array(text: str) -> tuple[int, int]:
    """Return the sides in `8x8`."""
    if not (match := re.fullmatch(r"\s*(\d+)\s*[xX,]\s*(\d+)\s*", text)):
        raise InputError(f"--array {text}: expected NYxNZ, such as 8x8")
    return int(match[1]), int(match[2])
