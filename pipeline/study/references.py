"""Where a study or a job names something outside itself: a plug-in, or imported channels."""

import copy
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import Any, Literal

_TAGS = {"network": "name", "channel": "model", "baselines": "name", "baseline": "name"}
_METRIC = ("metric", "name")


def references(
    data: Any, section: str = "", key: str = "", *, with_profiles: bool = False
) -> Iterator[tuple[Any, Any, Literal["code", "data"]]]:
    """Yield `(holder, index, kind)` such that `holder[index]` is a plug-in's reference or an imported folder."""
    items = data.items() if isinstance(data, dict) else enumerate(data) if isinstance(data, list) else ()
    for index, value in items:
        at = (section, key)
        if not section and index in ("metric", "metric.name"):  # within a section it is a plug-in's own key
            at = _METRIC
        elif isinstance(index, str) and index != "values":
            at = _place_of(index) or (section, index)
        if not isinstance(value, str):
            if with_profiles or index != "profiles":
                yield from references(value, *at, with_profiles=with_profiles)
        elif at == ("channel", "path"):
            yield data, index, "data"
        elif at in (*_TAGS.items(), _METRIC) and ":" in value:
            yield data, index, "code"


def _place_of(dotted: str) -> tuple[str, str] | None:
    """Return the section that a key such as `grid.network.name` leads into, and the key within that section."""
    parts = dotted.split(".")
    starts = [position for position, part in enumerate(parts) if part in _TAGS]
    return (parts[starts[-1]], ".".join(parts[starts[-1] + 1 :])) if starts else None


def plugins_in(data: Any) -> list[str]:
    """Return the distinct references to plug-ins in JSON data, sorted."""
    return sorted({holder[index] for holder, index, kind in references(data) if kind == "code"})


def without_folders(study: dict[str, Any], whole: dict[str, Any] | None = None) -> dict[str, Any]:
    """Return a study with no more of each path than tells it from the others, of the `whole` study for a variant."""
    study = copy.deepcopy(study)
    paths = {PurePosixPath(holder[index]).parts for holder, index in (*_paths(study), *_paths(whole or {}))}
    for holder, index in list(_paths(study)):
        parts = PurePosixPath(holder[index]).parts
        endings = (parts[-count:] for count in range(1, len(parts)))
        own = (end for end in endings if all(other == parts or other[-len(end) :] != end for other in paths))
        holder[index] = str(PurePosixPath(*next(own, parts)))
    return study


def _paths(study: dict[str, Any]) -> Iterator[tuple[Any, Any]]:
    """Yield the place of each plug-in, import and saved model. A joined study has those of its `studies`."""
    yield from ((holder, index) for holder, index, _ in references(study, with_profiles=True))
    for member in (study, *study.get("studies", {}).values()):
        yield from ((member["models"], index) for index in range(len(member.get("models") or ())))
