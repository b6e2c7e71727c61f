"""Where a study or a job names something outside itself: a plug-in, or imported channels."""

from collections.abc import Iterator
from typing import Any, Literal

_TAGS = {"network": "name", "channel": "model", "baselines": "name", "baseline": "name"}


def references(
    data: Any, section: str = "", key: str = "", *, with_profiles: bool = False
) -> Iterator[tuple[Any, Any, Literal["code", "data"]]]:
    """Yield `(holder, index, kind)` such that `holder[index]` is a plug-in's reference or an imported folder."""
    items = data.items() if isinstance(data, dict) else enumerate(data) if isinstance(data, list) else ()
    for index, value in items:
        at = (section, key)
        if isinstance(index, str) and index != "values":
            at = _place_of(index) or (section, index)
        if not isinstance(value, str):
            if with_profiles or index != "profiles":
                yield from references(value, *at, with_profiles=with_profiles)
        elif at == ("channel", "path"):
            yield data, index, "data"
        elif at in _TAGS.items() and ":" in value:
            yield data, index, "code"


def _place_of(dotted: str) -> tuple[str, str] | None:
    """Return the section that a key such as `grid.network.name` leads into, and the key within that section."""
    parts = dotted.split(".")
    starts = [position for position, part in enumerate(parts) if part in _TAGS]
    return (parts[starts[-1]], ".".join(parts[starts[-1] + 1 :])) if starts else None


def plugins_in(data: Any) -> list[str]:
    """Return the distinct references to plug-ins in JSON data, sorted."""
    return sorted({holder[index] for holder, index, kind in references(data) if kind == "code"})
