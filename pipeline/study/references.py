"""Where a study or a job names something outside itself: a plug-in, or imported channels."""

from collections.abc import Iterator
from typing import Any, Literal

_TAGS = {"network": "name", "channel": "model", "baselines": "name", "baseline": "name"}


def references(data: Any, section: str = "", key: str = "") -> Iterator[tuple[Any, Any, Literal["code", "data"]]]:
    """Yield `(holder, index, kind)` such that `holder[index]` is a plug-in's reference or an imported folder."""
    items = data.items() if isinstance(data, dict) else enumerate(data) if isinstance(data, list) else ()
    for index, value in items:
        at = (section, key)
        if isinstance(index, str) and index != "values":
            head, _, rest = index.partition(".")
            at = (head, rest) if head in _TAGS else (section, index)
        if not isinstance(value, str):
            if index != "profiles":
                yield from references(value, *at)
        elif at == ("channel", "path"):
            yield data, index, "data"
        elif at in _TAGS.items() and ":" in value:
            yield data, index, "code"
