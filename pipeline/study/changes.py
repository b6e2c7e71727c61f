"""Changes by dotted key, as profiles, variants, stages and `--set` write them."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

from hbf.errors import InputError, suggest
from pipeline.common.text import overlaps
from pipeline.study.document import Change, Document, Location, dotted, parse, plain
from pipeline.study.schema import Stage, Study

_WITH_DOTTED_KEYS = ("grid", "evaluate", "space", "set")


def apply(document: Document, key: str, change: Change) -> None:
    """Change one value. Stages go by name, and the dotted keys of axes stay whole: `grid.system.snr_db`."""
    place = change.origins[()].place
    parts = key.split(".")
    location: Location = ()
    while parts:
        holder = document.at(location)
        steps = _steps_into(holder)
        part = _next_part(location, parts, steps)
        parts = parts[part.count(".") + 1 :]
        if isinstance(holder, list) and part not in steps:
            raise InputError(f"{place}: the list has no item '{part}'. {suggest(part, steps)}")
        if location == ("variants",) and parts:
            _apply_in_variant(document, part, ".".join(parts), change)
            return
        location = (*location, steps.get(part, part))
    document.put(location, change)


def _steps_into(holder: Any) -> dict[str, Any]:
    """Return the key or the index that each name stands for. An item of a list goes by its position or its `name`."""
    if not isinstance(holder, list):
        return {name: name for name in holder} if isinstance(holder, dict) else {}
    named = {str(item["name"]): index for index, item in enumerate(holder) if isinstance(item, dict) and "name" in item}
    return {str(index): index for index in range(len(holder))} | named


def _next_part(location: Location, parts: list[str], names: Collection[str]) -> str:
    """Return the start of `parts` that names an item at `location`. Variants, stages and axes may have dots."""
    fewest = 2 if location and location[-1] in _WITH_DOTTED_KEYS else 1
    most = len(parts) if fewest == 2 or location[-1:] in [("variants",), ("stages",)] else 1
    longer = (".".join(parts[:length]) for length in range(most, fewest, -1))
    return next((name for name in longer if name in names), ".".join(parts[:fewest]))


def _apply_in_variant(document: Document, name: str, key: str, change: Change) -> None:
    """Give a variant one more change, which comes after its others."""
    if not isinstance(document.at(("variants", name)), dict):
        raise InputError(f"{change.origins[()].place}: no variant '{name}'. {nearest(document, ('variants',), name)}")
    document.put(("variants", name, key), change)
    changes = document.data["variants"][name]
    changes[key] = changes.pop(key)


def present(document: Document, location: Location) -> dict[str, Any]:
    """Return the items of the mapping at `location` that are not null."""
    items = document.at(location)
    return {name: item for name, item in items.items() if item is not None} if isinstance(items, dict) else {}


def nearest(document: Document, location: Location, name: str) -> str:
    """Return a sentence with the name at `location` that `name` may have meant."""
    names = present(document, location)
    return suggest(name, names) if names else "The study has none."


def apply_profile(document: Document, profile: str) -> int:
    """Apply a profile's changes, after those of the profiles that it `extends`. Return the steps that they took."""
    chain: dict[str, dict[str, Any]] = {}
    name: str | None = profile
    while name is not None:
        changes = document.at(("profiles", name))
        if not isinstance(changes, dict):
            raise document.error(("profiles",), f"no profile '{name}'. {nearest(document, ('profiles',), name)}")
        if name in chain:
            raise document.error(("profiles", name), "it extends itself")
        chain[name] = changes
        name = str(changes["extends"]) if "extends" in changes else None
    written = document.copy(losses=list(document.losses))
    for step, (name, changes) in enumerate(reversed(chain.items()), 1):
        document.losses += written.losses_within(("profiles", name))
        for key in changes:
            if key != "extends":
                apply(document, key, written.change(("profiles", name, key), step=step))
    return len(chain)


def apply_flags(document: Document, flags: Sequence[str], first_step: int) -> None:
    """Apply the `KEY=VALUE` changes of `--set` to the document, and to each variant that sets the same key."""
    places = {}
    for step, flag in enumerate(flags, first_step):
        key, equals, text = (part.strip() for part in flag.partition("="))
        place = places[key] = f"--set {flag}"
        if not key or not equals:
            raise InputError(f"{place}: expected KEY=VALUE, such as training.epochs=10")
        if key == "extends":
            raise InputError(f"{place}: only a file can extend another")
        if key.startswith("profiles."):
            document.warnings.append(f"{place} has no effect, as the profile comes first. Set the key itself.")
        change = Document(place, {key: parse(text, place)[0]}).change((key,), step=step)
        apply(document, key, change)
        for name, changes in present(document, ("variants",)).items():
            if isinstance(changes, dict) and overlaps(key, changes):
                _apply_in_variant(document, name, key, change)
    for axes in (("grid",), ("search", "space")):
        for key in places.keys() & present(document, axes).keys():
            raise InputError(f"{places[key]}: '{dotted(axes)}' varies this key; change {dotted((*axes, key))} instead")


def without_nulls(document: Document, replaced: Collection[str]) -> Document:
    """Return the document without the sections, profiles, variants and axes that are null.

    `replaced` has the dotted keys of all values that the study has lost. A null that removed none of them is a slip,
    and adds to the warnings.
    """
    result = document.copy(data=plain(document.data))
    listed = result.data.get("stages")
    stages = [("stages", index) for index in range(len(listed))] if isinstance(listed, list) else []
    axes = [("evaluate",), *((*at, *part) for at in [(), *stages] for part in (("grid",), ("search", "space")))]

    def remove_nulls(*locations: Location) -> Iterator[tuple[Location, str]]:
        for location in locations:
            holder = result.at(location)
            for name in [name for name in holder if holder[name] is None] if isinstance(holder, dict) else ():
                del holder[name]
                yield (*location, name), name

    def removes_nothing(at: Location, name: str) -> str | None:
        if any(f".{dotted(at)}." in f".{key}." for key in replaced):
            return None
        return f"null removes it, but there is none. {nearest(result, at[:-1], name)}"

    for at, name in remove_nulls(*axes):
        if problem := removes_nothing(at, name):
            raise result.error(at, f"{problem} An axis takes a list, such as [1, 2].")
    slips = []  # with which a study runs, as it did in earlier releases
    for at, name in remove_nulls(("profiles",), ("variants",)):
        if problem := removes_nothing(at, name):
            slips.append(result.describe(at, f"{problem} For one without changes, write '{name}: {{}}'."))
    for at, name in remove_nulls((), *stages):
        is_section = len(at) == 1
        known = (Study if is_section else Stage).key_names()
        if name not in known:
            slips.append(result.describe(at, f"unknown key. {suggest(name, known)}"))
            if not is_section or result.origin(at).step:
                raise InputError(slips[-1])
    result.warnings = [*document.warnings, *slips]
    return result
