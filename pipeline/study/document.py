"""YAML as plain data that remembers where each value was written, and which values it has replaced."""

import datetime
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from ruamel.yaml import YAML
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.nodes import MappingNode, Node, SequenceNode

from hbf.errors import InputError
from pipeline.common.text import decode
from pipeline.study.setup import FAMILIES, Setup

Location = tuple[str | int, ...]

MAX_BYTES = 1_000_000
MAX_NODES = 100_000
MAX_DEPTH = 20
MISSING = object()

_SETTING = re.compile(rf"(^|(?<!variants)(?<!profiles)\.)({'|'.join(Setup.model_fields)})\.")
"""Finds `section.key`. A mapping there, such as a mix, is one value."""


class Origin(NamedTuple):
    """Where a value was written."""

    place: str
    """`file:line`, or the flag."""
    step: int = 0
    """0 in the files. Each profile, each `--set` and each stage is one step later."""
    file: int = 0
    """0 in the study's own file, -1 in the one that it extends, and so on."""
    variant: str | None = None
    axis: str = ""
    """The key of the grid, the search or the tests that lists the value, such as `grid.network.width`."""
    spelling: str = ""
    """The key of the change as the user wrote it, where a dotted key could have stood."""

    @property
    def layer(self) -> tuple[int, int]:
        """Whoever writes in a later layer means to replace the values of the earlier ones."""
        return self.step, self.file

    @property
    def rank(self) -> tuple[int, int, bool, bool]:
        """The value that is meant to win has the highest. Within a layer a variant wins, and then an axis."""
        return *self.layer, self.variant is not None, bool(self.axis)


class Written(NamedTuple):
    """One value, under its dotted key."""

    key: str
    value: Any
    origin: Origin


class Loss(NamedTuple):
    """A value that another has replaced."""

    old: Written
    new: Written
    dropped: bool
    """Whether `new` is a section around `old` that says nothing of its key."""


class Change(NamedTuple):
    """A value to put into a document, with the origin of each location within it."""

    value: Any
    origins: dict[Location, Origin]


@dataclass
class Document:
    """A study as written, with the changes so far."""

    name: str
    data: dict[str, Any]
    origins: dict[Location, Origin] = field(default_factory=dict)
    variant: str | None = None
    """The variant whose changes it has too."""
    losses: list[Loss] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    """Of what was written to no effect, as far as that shows while the document is put together."""

    @classmethod
    def read(cls, path: Path, file: int = 0) -> "Document":
        """Read a YAML 1.2 file in any Unicode encoding. `file` is that of its origins."""
        try:
            with path.open("rb") as stream:
                content = stream.read(MAX_BYTES + 1)
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from error
        if len(content) > MAX_BYTES:
            raise InputError(f"{path}: a study file is at most {MAX_BYTES:,} bytes")
        data, lines = parse(decode(content, str(path)), str(path))
        if not isinstance(data, dict):
            raise InputError(f"{path}:1: a study is a mapping of sections; 'hbf init' writes an example")
        return cls(str(path), data, {at: Origin(f"{path}:{line}", file=file) for at, line in lines.items()})

    def copy(self, **fields: Any) -> "Document":
        """Return a document that changes apart from this one, and has lost nothing yet."""
        own: dict[str, Any] = {"data": dict(self.data), "origins": dict(self.origins), "losses": []}
        return replace(self, **own | fields)

    def at(self, location: Location) -> Any:
        """Return the value at `location`, or `MISSING`."""
        value: Any = self.data
        try:
            for step in location:
                value = value[step]
        except (LookupError, TypeError):
            return MISSING
        return value

    def origin(self, location: Location) -> Origin:
        """Return where `location`, or the nearest section around it, was written."""
        prefixes = (location[:length] for length in range(len(location), 0, -1))
        return next((self.origins[prefix] for prefix in prefixes if prefix in self.origins), Origin(self.name))

    def describe(self, location: Location, message: str) -> str:
        """Return `file:line: key: message`."""
        key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location).lstrip(".")
        variant = self.variant and f"variant {self.variant}"
        return ": ".join(filter(None, [self.origin(location).place, variant, key, message]))

    def error(self, location: Location, message: str) -> InputError:
        """Return an error as `file:line: key: message`."""
        return InputError(self.describe(location, message))

    def values(self, location: Location = ()) -> dict[str, Written]:
        """Return the values at and within `location`, by dotted key. A list, a mix or an empty section is one value."""
        value = self.at(location)
        key = dotted(location)
        if isinstance(value, dict) and (value or not location) and not _SETTING.search(key):
            return {key: written for step in value for key, written in self.values((*location, step)).items()}
        return {} if value is MISSING else {key: Written(key, value, self.origin(location))}

    def change(self, location: Location, *, is_dotted: bool = True, **marks: Any) -> Change:
        """Return the value at `location` as a change, with `marks` set in its origins."""
        value = self.at(location)
        origins = {at: self.origin((*location, *at))._replace(**marks) for at in _locations(value)}
        if is_dotted and not origins[()].spelling:
            origins[()] = origins[()]._replace(spelling=str(location[-1]))
        return Change(value, origins)

    def put(self, location: Location, change: Change) -> None:
        """Replace the value at `location`, and keep account of what is lost. Every change goes through here."""
        before = self.values(location)
        whole = Written(dotted(location), change.value, change.origins[()])
        for at in _locations(self.at(location)):
            self.origins.pop((*location, *at), None)
        holder: Any = self.data
        for length, step in enumerate(location[:-1], 1):
            around = location[:length]
            inner = self.at(around)
            if inner is None or inner == {}:  # a section that was removed comes back
                self.losses.append(Loss(Written(dotted(around), inner, self.origin(around)), whole, dropped=False))
            holder[step] = inner.copy() if isinstance(inner, dict | list) else {}  # YAML aliases share one object
            holder = holder[step]
            if isinstance(holder, list) or _SETTING.search(dotted(around)):  # one value, and now another
                self.origins[around] = change.origins[()]
        holder[location[-1]] = change.value
        self.origins |= {(*location, *at): origin for at, origin in change.origins.items()}
        after = self.values(location)
        for key, old in before.items():
            new = covering(after, key) or _other_kind(key, before, after)
            self.losses.append(Loss(old, new or whole, dropped=new is None and key != whole.key))

    def losses_within(self, location: Location) -> list[Loss]:
        """Return the losses of the profile or the variant at `location`, under the keys that it changes."""
        prefix = f"{dotted(location)}."

        def within(written: Written) -> Written:
            return written._replace(key=written.key.removeprefix(prefix))

        return [
            Loss(within(old), within(new), dropped) for old, new, dropped in self.losses if old.key.startswith(prefix)
        ]


def dotted(location: Location) -> str:
    """Return a location as a dotted key."""
    return ".".join(map(str, location))


def covering(values: Mapping[str, Written], key: str) -> Written | None:
    """Return the value of a dotted key, or the one around it."""
    while key and key not in values:
        key = key.rpartition(".")[0]
    return values.get(key)


def _other_kind(key: str, before: Mapping[str, Written], after: Mapping[str, Written]) -> Written | None:
    """Return the name of another network or channel model, if one replaces that of which `key` is a setting."""
    section = key.rpartition(".")[0]
    family = FAMILIES.get(section.rpartition(".")[2])
    tag = f"{section}.{family.base.tag}" if family else ""
    names = {PurePath(str(values[tag].value)).name for values in (before, after) if tag in values}  # without folders
    return after[tag] if len(names) == 2 else None


def _locations(value: Any, location: Location = ()) -> Iterator[Location]:
    yield location
    items = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    for step, item in items:
        yield from _locations(item, (*location, step))


def parse(text: str, name: str) -> tuple[Any, dict[Location, int]]:
    """Return the data of YAML `text`, and the line of each key and item."""
    lines: dict[Location, int] = {}
    try:
        _collect_lines(YAML(typ="safe", pure=True).compose(text), (), lines, name)
        return plain(YAML(typ="safe", pure=True).load(text)), lines
    except MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        problem = " ".join(filter(None, [error.context, error.problem]))
        hint = "; indent with spaces, not tabs" if "'\\t'" in problem else ""
        raise InputError(f"{name}:{mark.line + 1}: not valid YAML: {problem}{hint}") from error
    except InputError:
        raise
    except (YAMLError, RecursionError, ValueError) as error:
        raise InputError(f"{name}: not valid YAML: {str(error).splitlines()[0]}") from error


def _collect_lines(node: Node, location: Location, lines: dict[Location, int], name: str) -> None:
    if len(lines) > MAX_NODES or len(location) > MAX_DEPTH:
        raise InputError(f"{name}: over the limit of {MAX_NODES:,} values or {MAX_DEPTH} levels, aliases included")
    children: list[tuple[str | int, Node, Node]] = []
    if isinstance(node, MappingNode):
        children = [(key.value, key, value) for key, value in node.value]
    elif isinstance(node, SequenceNode):
        children = [(index, item, item) for index, item in enumerate(node.value)]
    for step, marked, child in children:
        line = marked.start_mark.line + 1
        if not isinstance(step, str | int):
            raise InputError(f"{name}:{line}: a key must be a name")
        if (*location, step) in lines:
            raise InputError(f"{name}:{line}: duplicate key '{step}', first on line {lines[*location, step]}")
        lines[*location, step] = line
        _collect_lines(child, (*location, step), lines, name)


def plain(value: Any) -> Any:
    """Return a copy of `value` with text for keys, and for what YAML took to be a date."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [plain(item) for item in value]
    return str(value) if isinstance(value, datetime.date | bytes | set) else value
