"""A panel maps a file's antenna axis to its elements, and checks that the result looks like channels."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pipeline.importing.options import Order, Pairs
from pipeline.importing.tensors import waves

_ORDERS = {
    "z-fastest": "m = i_y N_z + i_z, kept",
    "y-fastest": "m = i_z N_y + i_y, reordered to z fastest",
    "z-down": "z fastest from the top row down, reordered to run upwards",
}
_FEWEST_USERS = 8
"""A sample with fewer users says too little to warn of anything."""
_FEWEST_USERS_FOR_BEAMS = 64
_FEWEST_STEPS_FOR_NOISE = 2000
"""With this many phase steps, channels of a few dozen paths still stand out from noise."""
_MOST_OFFSET_POWER = 0.5
"""The mean of all values holds at most this share of the power, since phases vary from user to user."""
_UNEVEN = 3
"""Over many users, all subcarriers and all antennas have about the same power; taps and beams do not."""
_CLEARLY_BETTER = 2.5
"""Another way of pairing the entries is preferred if it fits plane waves this many times as well."""
_PAIRS: tuple[Pairs, ...] = ("halves", "interleaved")


@dataclass(frozen=True)
class Panel:
    """A panel says how the antenna axis is laid out."""

    array: tuple[int, int]
    order: Order
    pairs: Pairs | None = None
    """The pairs say where the two values of each element lie, if it has two."""
    polarization: int | None = None
    """Of two polarizations, this one is kept. None means that the two values are a real and an imaginary part."""

    def arrange(self, raw: np.ndarray) -> np.ndarray:
        """Return `[users, N, M]` with z fastest, from `[users, N, M or 2 M]`."""
        h = raw
        if self.pairs:
            two = np.split(raw, 2, -1) if self.pairs == "halves" else [raw[..., ::2], raw[..., 1::2]]
            h = two[0] + 1j * two[1] if self.polarization is None else two[self.polarization]
        if self.order == "y-fastest":
            h = h.reshape(*h.shape[:2], *self.array[::-1]).swapaxes(-1, -2)
        elif self.order == "z-down":
            h = h.reshape(*h.shape[:2], *self.array)[..., ::-1]
        return h.reshape(*raw.shape[:2], math.prod(self.array))

    def describe(self) -> str:
        """Return the layout in words."""
        text = f"{self.array[0]} wide, {self.array[1]} high; {_ORDERS[self.order]}"
        if self.pairs is None:
            return text
        kept = "real and imaginary parts" if self.polarization is None else f"polarization {self.polarization} of two"
        return f"{text}; {kept}, {'interleaved' if self.pairs == 'interleaved' else 'in halves'}"

    def in_file_order(self, raw: np.ndarray) -> np.ndarray:
        """Return `[users, N, M]` with the elements in the order in which the file has them."""
        return replace(self, order="z-fastest").arrange(raw)

    def wave_fit(self, raw: np.ndarray) -> float:
        """Return from 0 to 1 how much the values, paired in this way, look like plane waves along the antennas."""
        h = self.in_file_order(raw)
        return waves.regularity(h) * (1 if np.iscomplexobj(raw) else waves.circularity(h))

    def flags_for(self, other: "Panel") -> str:
        """Return the flags that turn this layout into another."""
        flags = []
        if other.array != self.array:
            flags.append(f"--array {other.array[0]}x{other.array[1]}")
        if other.pairs != self.pairs:
            flags.append(f"--pairs {other.pairs}")
        if other.polarization != self.polarization:
            flags.append(f"--select polarization={other.polarization}")
        return " ".join(flags)

    def warnings(self, raw: np.ndarray) -> list[str]:
        """Return what looks misread in some users, given as `[users, N, M or 2 M]` at unit gain."""
        if len(raw) < _FEWEST_USERS:
            return []
        h = self.arrange(raw)
        if abs(h.mean()) ** 2 > _MOST_OFFSET_POWER:
            return ["all values lie about one constant. Subtract the offset, as for CsiNet in docs/own-data.md"]
        warnings = []
        power = np.abs(h) ** 2
        if _is_uneven(power.mean((0, 2))):
            warnings.append(
                "the subcarriers differ in mean power as taps or paths do. A frequency response is needed: "
                "transform taps with an FFT, and import paths as a path list"
            )
        if len(raw) >= _FEWEST_USERS_FOR_BEAMS and _is_uneven(power.mean((0, 1))):
            warnings.append("the antennas differ in mean power as beams do. Undo any DFT over the antennas")
        likely = likely_panels(raw, self)
        upright = replace(self, array=(math.prod(self.array), 1)) if 1 in self.array else self  # a line is Nx1 there
        has_many_steps = h[..., 2:].size >= _FEWEST_STEPS_FOR_NOISE
        if likely and upright not in likely:
            warnings.append(f"the phases across the panel fit plane waves much better with {self.flags_for(likely[0])}")
        elif not likely and has_many_steps and not waves.regularity(self.in_file_order(raw)):
            warnings.append(
                "the phases across the antennas are as irregular as noise. Unless the channels fade independently or "
                "the array is uncalibrated, check --axes; with no flags, the import tries every choice"
            )
        return warnings


def likely_panels(raw: np.ndarray, panel: Panel) -> list[Panel]:
    """Return the panels that the phases of `[users, N, M or 2 M]` show, or none if they cannot tell.

    `panel` gives the order of the elements, and says whether the file holds two values for each.
    """
    elements = math.prod(panel.array)
    if panel.pairs:
        rivals = [replace(panel, pairs=pairs) for pairs in _PAIRS if pairs != panel.pairs]
    elif elements % 2 == 0:
        rivals = [Panel((elements // 2, 1), panel.order, pairs, polarization=0) for pairs in _PAIRS]
    else:
        rivals = []
    sides = waves.find_sides(panel.in_file_order(raw))
    has_third_side = sides is not None and len(sides) > 2
    needed = 0 if has_third_side else _CLEARLY_BETTER * panel.wave_fit(raw)
    better = []
    for rival in rivals:
        if rival.wave_fit(raw) > needed:
            better += _with_sides(rival, waves.find_sides(rival.in_file_order(raw)))
    if sides and len(sides) == 3 and sides[-1] > 2:  # the slowest side may be polarizations, or a part of the next
        slow, middle, fast = sides
        better += _with_sides(panel, [slow * middle, fast])
        better += _with_sides(panel, [slow, middle * fast])
    return better or _with_sides(panel, sides)


def _with_sides(panel: Panel, sides: list[int] | None) -> list[Panel]:
    """Return the panel with the sides that a file shows, slowest first, or nothing if they are not one or two."""
    if sides is None or len(sides) > 2:
        return []
    if len(sides) == 1:
        return [replace(panel, array=(sides[0], 1))]
    slow, fast = sides
    return [replace(panel, array=(fast, slow) if panel.order == "y-fastest" else (slow, fast))]


def _is_uneven(power: np.ndarray) -> bool:
    used = power[power > 0]  # guard bands are empty
    return bool(used.max() > _UNEVEN * used.min()) or len(used) < len(power) / 2
