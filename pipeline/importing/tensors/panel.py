"""From a file's antenna axis to the elements of the panel, and checks that the result looks like channels."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pipeline.importing.options import Order, Pairs

_ORDERS = {
    "z-fastest": "m = i_y N_z + i_z, kept",
    "y-fastest": "m = i_z N_y + i_y, reordered to z fastest",
    "z-down": "z fastest from the top row down, reordered to run upwards",
}
_FEWEST_USERS = 8
"""Fewer say too little to warn of anything."""
_FEWEST_USERS_FOR_BEAMS = 64
_FEWEST_DUAL_ENTRIES = 16
"""Half of a smaller panel fits a plane wave by chance."""
_UNEVEN = 3
"""Over many users, all subcarriers and all antennas have about the same power; taps and beams do not."""
# Two misfits and a ratio of misfits, at which right layouts of the synthetic models draw no warning.
_POOR_FIT = 0.04
_GOOD_FIT = 0.12
_CLEARLY_BETTER = 2.5


@dataclass(frozen=True)
class Panel:
    """How the antenna axis is laid out."""

    array: tuple[int, int]
    order: Order
    pairs: Pairs | None = None
    """Where the two values of each element are, if it has two."""
    polarization: int | None = None
    """The one of them to keep. None means that they are the real and the imaginary part."""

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

    def _rivals(self) -> Iterator[tuple[str, "Panel"]]:
        """Yield the layouts that this one may have been mistaken for, the likeliest first, each with its flags."""
        wide, high = self.array
        if wide != high:
            yield f"--array {high}x{wide} (or another --order)", replace(self, array=(high, wide))
        if self.pairs:
            other: Pairs = "halves" if self.pairs == "interleaved" else "interleaved"
            yield f"--pairs {other}", replace(self, pairs=other)
            return
        for axis, side in enumerate(self.array):
            if side >= 4 and side % 2 == 0 and wide * high >= _FEWEST_DUAL_ENTRIES:
                half = (wide, high // 2) if axis else (wide // 2, high)
                flags = f"--array {half[0]}x{half[1]} --pairs interleaved --select polarization=0"
                yield flags, replace(self, array=half, pairs="interleaved", polarization=0)

    def _misfit(self, raw: np.ndarray) -> float:
        """Return 0 if the phase step between neighbours is the same all over the panel, as for one plane wave.

        It is 1 - |sum_m r_m| / sum_m |r_m| along the worse side, with r_m = sum_n h[n, m + 1] h[n, m]^*.
        """
        grid = self.arrange(raw).reshape(*raw.shape[:2], *self.array)
        worst = 0.0
        for lines in (grid, grid.swapaxes(-1, -2)):
            steps = (lines[..., 1:] * lines[..., :-1].conj()).sum(1).reshape(len(raw), -1)
            if total := np.abs(steps).sum():
                worst = max(worst, 1 - np.abs(steps.sum(1)).sum() / total)
        return worst

    def warnings(self, raw: np.ndarray) -> list[str]:
        """Return what looks misread in some users, given as `[users, N, M or 2 M]` at unit gain."""
        if len(raw) < _FEWEST_USERS:
            return []
        h = self.arrange(raw)
        if abs(h.mean()) ** 2 > 0.5:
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
        misfit = self._misfit(raw)
        if misfit > _POOR_FIT:
            better = min(_GOOD_FIT, misfit / _CLEARLY_BETTER)
            if flags := next((flags for flags, panel in self._rivals() if panel._misfit(raw) < better), None):
                warnings.append(f"the phases across the panel fit plane waves much better with {flags}")
        return warnings


def _is_uneven(power: np.ndarray) -> bool:
    used = power[power > 0]  # guard bands are empty
    return bool(used.max() > _UNEVEN * used.min()) or len(used) < len(power) / 2
