"""Decoding users' text files, and writing settings as short text."""

import codecs
import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

from hbf.errors import InputError

Item = TypeVar("Item")
Group = TypeVar("Group")

MAX_NAMES = 6

_UNITS = (("day", 86_400), ("hour", 3600), ("minute", 60))
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def encoding_of(start: bytes) -> str:
    """Return the Unicode encoding that the first bytes of a file show."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if b"\0" in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def decode(content: bytes, name: str) -> str:
    """Return the text of a UTF-8, UTF-16 or UTF-32 file."""
    try:
        return content.decode(encoding_of(content))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{name}:{line}: this is not UTF-8 or UTF-16 text; save the file as UTF-8") from error


def show(value: Any) -> str:
    """Return a setting as one line of YAML, such as `{min: 1, max: 8}`."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {show(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(show, value)) + "]"
    if isinstance(value, float):
        return f"{value:.6g}"
    return value if isinstance(value, str) else json.dumps(value)


def ordering(value: Any) -> tuple[int, float, str]:
    """Return a sort key for settings: numbers by size, then anything else as text, then null."""
    if isinstance(value, int | float):
        return 0, value, ""
    if value is not None:
        return 1, 0, show(value)
    return 2, 0, show(value)


def show_settings(settings: Mapping[str, Any]) -> str:
    """Return dotted keys and values as `paths=2 snr_db=10`."""
    return " ".join(f"{short_key(key)}={show(value)}" for key, value in settings.items())


def listed(names: Iterable[str], most: int = MAX_NAMES) -> str:
    """Return the first few distinct names, and how many more there are."""
    distinct = list(dict.fromkeys(names))
    more = f"; and {len(distinct) - most} more" if len(distinct) > most else ""
    return "; ".join(distinct[:most]) + more


def counted(number: int, noun: str) -> str:
    """Return `1 seed` or `3 seeds`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def duration(seconds: float) -> str:
    """Return a time as roughly as an estimate deserves, such as `4 minutes` or `2.5 hours`."""
    minutes = seconds / 60
    if minutes < 120:
        return counted(max(1, round(minutes)), "minute")
    hours = minutes / 60
    return f"{hours:.1f} hours" if hours < 48 else f"{hours / 24:,.0f} days"


def rough_duration(seconds: float) -> str:
    """Return a time with one significant digit, such as `20 minutes` or `3 days`."""
    unit, length = next(((unit, length) for unit, length in _UNITS if seconds >= 1.5 * length), _UNITS[-1])
    return counted(max(1, round(float(f"{seconds / length:.1g}"))), unit)


def flatten(sections: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """Return the values of sections by dotted key."""
    return {f"{name}.{key}": value for name, section in sections.items() for key, value in section.items()}


def differing_keys(settings: Iterable[Mapping[Item, Any]]) -> list[Item]:
    """Return the keys that do not have one value in all of `settings`, in their order. A missing key counts as null."""
    settings = list(settings)
    keys = dict.fromkeys(key for values in settings for key in values)
    return [key for key in keys if any(values.get(key) != settings[0].get(key) for values in settings)]


def is_within(key: str, others: Iterable[str]) -> bool:
    """Return whether a dotted key is one of `others`, or lies within a section or a mix that is."""
    return any(key == other or key.startswith(f"{other}.") for other in others)


def overlaps(key: str, others: Iterable[str]) -> bool:
    """Return whether a dotted key is one of `others`, lies within one, or is a section around one."""
    return any(is_within(key, [other]) or is_within(other, [key]) for other in others)


def grouped(items: Iterable[Item], group_of: Callable[[Item], Group]) -> dict[Group, list[Item]]:
    """Return the items of each group. Both keep the order in which they come."""
    groups: dict[Group, list[Item]] = {}
    for item in items:
        groups.setdefault(group_of(item), []).append(item)
    return groups


def leaves(data: Any) -> Iterator[Any]:
    """Yield the numbers, the texts and the nulls within JSON data."""
    if isinstance(data, dict | list):
        for item in data.values() if isinstance(data, dict) else data:
            yield from leaves(item)
    else:
        yield data


def short_key(key: str) -> str:
    """Return a dotted key without its section."""
    return key.partition(".")[2] or key


def file_digest(content: bytes) -> str:
    """Return 20 hex digits that identify a file's content."""
    return hashlib.sha256(content).hexdigest()[:20]


def digest(value: Any) -> str:
    """Return 20 hex digits that identify JSON data."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:20]
