"""One colour and marker for each method, in every figure of a report."""

from typing import Any

from pipeline.results.summary import Result

_COLOURS = (
    "#000000",
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#cc79a7",
    "#e69f00",
    "#56b4e9",
    "#882255",
    "#999933",
    "#332288",
)
_MARKERS = "os^vDP<>Xh*pd"

Styles = dict[str, dict[str, Any]]
"""Keywords of matplotlib's `plot`, by `Result.model`."""


def styles_of(results: list[Result]) -> Styles:
    """Return the look of each of a study's results. Markers and dashes tell them apart without colour.

    A curve across several models has the look of its first. So the first model of each network and stage, and the
    baselines, get the first colours.
    """
    families: dict[tuple[str, str | None], Result] = {}
    for result in results:
        families.setdefault((result.entry.method, result.entry.stage), result)
    learned = {result.model: result.learned for result in [*families.values(), *results]}
    return {model: _style(index, learned=learned[model]) for index, model in enumerate(learned)}


def _style(index: int, *, learned: bool) -> dict[str, Any]:
    colour = _COLOURS[index % len(_COLOURS)]
    return {
        "color": colour,
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": "-" if learned else "--",
        "markerfacecolor": colour if learned else "white",
    }
