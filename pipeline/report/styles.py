"""A method's colour, and the lines and markers of its series."""

import itertools
from collections.abc import Iterable
from typing import Any, Literal

from pydantic import BaseModel

from pipeline.results.description import Method

COLOURS_FILE = "colours"
_COLOURS = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"),
    *("#332288", "#882255", "#999933", "#8c564b", "#888888", "#000000"),
)
"""Networks take them from the front and baselines from the back, so that more of one kind leave the other's alone."""
MAX_METHODS = len(_COLOURS)
_MARKERS = "os^vP<>XhdpD"
_MARKER_STEP = 5
"""From one series of a method to the next. It has no factor in common with the number of markers."""
_LINES = ("-", (0, (1, 1.2)), (0, (6, 1.5, 1, 1.5)), (0, (7, 3)))
MAX_OF_A_METHOD = len(_LINES)
_BASELINE_LINE = (0, (3, 1.5))


class Colours(BaseModel):
    """`colours.json`, by which a method keeps its colour when its study is edited."""

    format: Literal[1] = 1
    places: dict[str, int] = {}
    """Each method's place among the colours, by its key."""

    def given_to(self, methods: Iterable[Method]) -> "Colours":
        """Return the places of these methods. A new one gets the first free colour, and the first place after all."""
        methods = list(methods)
        places = {method.key: self.places[method.key] for method in methods if method.key in self.places}
        for method in (method for method in methods if method.key not in places):
            taken = {place % MAX_METHODS for place in places.values()} if len(places) < MAX_METHODS else set()
            order = itertools.count() if method.learned else itertools.count(-1, -1)
            places[method.key] = next(
                place for place in order if place % MAX_METHODS not in taken and place not in places.values()
            )
        return Colours(places={method.key: places[method.key] for method in methods})

    def look(self, method: Method, number: int) -> dict[str, Any]:
        """Return the keywords of matplotlib's `plot` for a method's first, second or later series in one figure.

        No two series have the same line and marker, so they differ in grey too. A baseline's marker is hollow.
        """
        place = self.places[method.key]
        colour = _COLOURS[place % MAX_METHODS]
        return {
            "color": colour,
            "marker": _MARKERS[(place + abs(place) // MAX_METHODS + _MARKER_STEP * number) % len(_MARKERS)],
            "linestyle": _LINES[number % len(_LINES)] if method.learned else _BASELINE_LINE,
            "markerfacecolor": colour if method.learned else "white",
        }
