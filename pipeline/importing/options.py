"""What the user says of a file, and the presets that say it for a known tool."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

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

ALL = "all"
"""The value of `--select` that keeps every entry, each as a user of its own."""


@dataclass(frozen=True)
class Preset:
    """A tool's layout."""

    flags: Mapping[str, Any] = field(default_factory=dict)
    axes: tuple[str, ...] = ()
    """One list of names for each number of axes that the tool writes."""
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
    """The flags of `hbf import`, by their names."""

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
    normalize: Normalization = "user"
    split: str = "0.8,0.1,0.1"
    seed: int = 0

    @property
    def tool(self) -> Preset:
        """The chosen preset, or an empty one."""
        return (TENSOR_PRESETS | PATH_PRESETS).get(self.preset or "", Preset())

    @property
    def path_flags(self) -> list[str]:
        """The given flags that only a path list takes."""
        names = ("columns", "separator", "bandwidth", "angles", "phase", "power", "facing", "tilt")
        return self._given(names, PATH_PRESETS)

    @property
    def tensor_flags(self) -> list[str]:
        """The given flags that only a tensor takes."""
        return self._given(("array", "order", "pairs", "conjugate"), TENSOR_PRESETS)

    def _given(self, names: tuple[str, ...], presets: Mapping[str, Preset]) -> list[str]:
        flags = [f"--{name}" for name in names if getattr(self, name)]
        return [f"--preset {self.preset}", *flags] if self.preset in presets else flags

    def completed(self) -> "Options":
        """Return these options with the preset's flags in place of those that were left out."""
        flags = {name: value for name, value in self.tool.flags.items() if getattr(self, name) is None}
        select = self.select if self.axes else {**self.tool.select, **self.select}
        return replace(self, select=select, **flags)


def parse_shares(text: str) -> tuple[float, ...]:
    """Return the three shares in `0.8,0.1,0.1`."""
    try:
        shares = tuple(map(float, text.split(",")))
    except ValueError:
        shares = ()
    if len(shares) != 3 or min(shares) < 0 or not 0 < sum(shares) < math.inf:
        raise InputError(f"--split {text}: expected three shares, such as 0.8,0.1,0.1")
    return shares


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
