"""The horizontal axis of a figure: its title, whether it is linear, logarithmic or a list, and ticks that fit."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, Formatter, FuncFormatter, Locator, LogLocator, MaxNLocator, NullLocator

from pipeline.common.phrases import is_users_key, key_words
from pipeline.common.text import ordering, show
from pipeline.report.lettering import for_figure, inches_of, lines_in
from pipeline.report.notation import SYMBOLS, UNIT_NAMES, Label, Word, phrased, value_label

LOG_SPAN = 8
"""The least ratio of the largest value to the smallest for a logarithmic axis."""
MAX_OWN_TICKS = 9
TICK_GAP_INCHES = 0.03
MAX_TICK_LINES = 3

_COUNTED_LINEARLY = ("system", "channel")
"""The literature draws bits, paths and users on linear axes, however they are spaced."""


class Axis(NamedTuple):
    """What runs from left to right."""

    title: str
    key: str = ""
    """The dotted key whose values it has, if any. Each value then gets a tick, where they fit."""
    scale: Literal["auto", "linear", "log", "count"] = "auto"
    """A `count` has ticks such as 30k and 1M."""

    @classmethod
    def of(cls, key: str, ending: str = "") -> "Axis":
        """Return the axis of a dotted key, with its name, its symbol and its unit."""
        if symbol := SYMBOLS.get(key):
            maths = Label(key_words(key), [Word(symbol.tex, is_maths=True)])
            return cls(phrased(symbol.title, maths, UNIT_NAMES.get(symbol.unit, ""), ending), key)
        words = "training samples" if key == "data.train" else key_words(key)
        return cls(phrased(words if is_users_key(key) else words.capitalize(), ending), key)


COST_AXES = {"parameters": Axis("Parameters", scale="count"), "flops": Axis("FLOPs for a sample", scale="count")}


def place_values(axes: Axes, axis: Axis, values: Sequence[Any], inches: float, numbered: list[str]) -> list[float]:
    """Set up the axis of a panel that is about so wide, and return where each value lies. See `listed_ticks`."""
    if not all(isinstance(value, int | float) and not isinstance(value, bool) for value in values):
        distinct = {show(value): value for value in sorted(values, key=ordering)}
        ticks = listed_ticks([value_label(axis.key, value) for value in distinct.values()], inches, numbered)
        axes.set_xlim(-0.5, len(ticks) - 0.5)
        axes.xaxis.set_major_locator(_Fitting(range(len(ticks)), []))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda place, _: dict(enumerate(ticks)).get(place, "")))
        return [list(distinct).index(show(value)) for value in values]
    numbers = sorted(set(values))
    is_log = _is_logarithmic(axis, numbers)
    if is_log:
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(NullLocator())
    own = numbers if axis.key and axis.scale == "auto" and len(numbers) <= MAX_OWN_TICKS else []
    fit_ticks(axes, own, is_log=is_log, is_whole=all(isinstance(number, int) for number in numbers))
    if axis.scale == "count":
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    return list(values)


def _is_logarithmic(axis: Axis, values: list[float]) -> bool:
    """Return whether ascending values are spread more evenly on a logarithmic axis."""
    if values[0] <= 0 or axis.scale == "linear":
        return False
    if axis.scale == "log" or axis.key == "training.learning_rate":
        return True
    if values[-1] < LOG_SPAN * values[0] or axis.key.partition(".")[0] in _COUNTED_LINEARLY:
        return False
    if axis.scale == "count":
        return True
    linear, logarithmic = (np.diff(points).max() / np.ptp(points) for points in (np.array(values), np.log(values)))
    return bool(axis.key) and len(values) > 2 and bool(logarithmic < linear)


def fit_ticks(axes: Axes, own: Sequence[float] = (), *, is_log: bool = False, is_whole: bool = False) -> None:
    """Give a horizontal axis of numbers its `own` ticks if their labels fit, and else the most regular ones that do."""
    regular: list[Locator] = [MaxNLocator(bins, integer=is_whole, steps=[1, 2, 5, 10]) for bins in (7, 5, 3, 2)]
    if is_log:
        regular = [*(LogLocator(subs=subs, numticks=99) for subs in ((1, 2, 5), (1, 3), (1,))), *regular]
    axes.xaxis.set_major_locator(_Fitting(own, regular))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: Formatter.fix_minus(f"{round(value, 12) + 0.0:.9g}")))


def listed_ticks(labels: Sequence[str], inches: float, numbered: list[str]) -> list[str]:
    """Return ticks for names that stand side by side in that width.

    If they do not fit, each gets its number in `numbered`, which gains the new ones. The figure must then list those.
    """
    room = inches / len(labels) - TICK_GAP_INCHES
    ticks = [for_figure(label, room) for label in labels]
    is_whole = all(tick.split() == for_figure(label).split() for tick, label in zip(ticks, labels, strict=True))
    if is_whole and lines_in(*ticks) <= MAX_TICK_LINES and max(map(inches_of, ticks)) <= room:
        return ticks
    numbered += [label for label in dict.fromkeys(labels) if label not in numbered]
    return [f"({numbered.index(label) + 1})" for label in labels]


def key_to(numbered: list[str]) -> list[str]:
    """Return the names that `listed_ticks` numbered, each after its number."""
    return [phrased(f"({number})", label) for number, label in enumerate(numbered, 1)]


class _Fitting(Locator):
    """Chooses among sets of ticks when the figure is drawn, so that they still fit after a change of its size."""

    def __init__(self, own: Sequence[float], regular: list[Locator]) -> None:
        self._own = list(own)
        self._regular = regular

    def __call__(self) -> Sequence[float]:
        return next(filter(self._fit, self._candidates()), [])

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        if not self._regular:
            return super().nonsingular(v0, v1)
        self._regular[0].set_axis(self.axis)
        return self._regular[0].nonsingular(v0, v1)

    def _candidates(self) -> Iterator[list[float]]:
        """Yield its own ticks, then each regular set of at least two, and then every second, third and so on."""
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        regular = [[tick for tick in kind.tick_values(low, high) if low <= tick <= high] for kind in self._regular]
        sets = [self._own, *(ticks for ticks in regular if len(ticks) > 1)]
        is_log = bool(self._regular) and isinstance(self._regular[0], LogLocator)
        if is_log and len(regular[2]) > 2:  # whole decades are better thinned than replaced by a linear grid
            sets = [self._own, *regular[:3]]
        yield from filter(None, sets)
        yield from (sets[-1][::step] for step in range(2, len(sets[-1]) + 1))

    def _fit(self, ticks: list[float]) -> bool:
        axis: Any = self.axis
        points = axis.majorTicks[0].label1.get_fontsize()
        places = axis.axes.get_xaxis_transform().transform([(tick, 0) for tick in ticks])[:, 0] / axis.figure.dpi
        sources = axis.get_major_formatter().format_ticks(ticks)
        widths = [inches_of(source, points) for source in sources]
        spans = pairwise(zip(places, widths, strict=True))
        return all(right - left >= (first + second) / 2 + TICK_GAP_INCHES for (left, first), (right, second) in spans)
