"""YAML as plain data that remembers where each key was written."""

import datetime
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.nodes import MappingNode, Node, SequenceNode

from hbf.errors import InputError, suggest
from pipeline.common.text import decode

Location = tuple[str | int, ...]

MAX_BYTES = 1_000_000
MAX_NODES = 100_000
MAX_DEPTH = 20


@dataclass
class Document:
    """A study as written, with the changes of a profile and of `--set`."""

    name: str
    data: dict[str, Any]
    origins: dict[Location, str] = field(default_factory=dict)
    """`file:line`, or the flag, that gave the value at each location."""
    variant: str | None = None
    """The variant whose changes it has too."""

    @classmethod
    def read(cls, path: Path) -> "Document":
        """Read a YAML 1.2 file in any Unicode encoding."""
        try:
            with path.open("rb") as file:
                content = file.read(MAX_BYTES + 1)
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from error
        if len(content) > MAX_BYTES:
            raise InputError(f"{path}: a study file is at most {MAX_BYTES:,} bytes")
        data, lines = parse(decode(content, str(path)), str(path))
        if not isinstance(data, dict):
            raise InputError(f"{path}:1: a study is a mapping of sections; 'hbf init' writes an example")
        return cls(str(path), data, {location: f"{path}:{line}" for location, line in lines.items()})

    def origin(self, location: Location) -> str:
        """Return where `location`, or the nearest section around it, was written."""
        prefixes = (location[:length] for length in range(len(location), 0, -1))
        return next((self.origins[prefix] for prefix in prefixes if prefix in self.origins), self.name)

    def error(self, location: Location, message: str) -> InputError:
        """Return an error as `file:line: key: message`."""
        key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location).lstrip(".")
        variant = self.variant and f"variant {self.variant}"
        return InputError(": ".join(filter(None, [self.origin(location), variant, key, message])))

    def set(self, key: str, value: Any, origin: str) -> None:
        """Change one value. Stages go by name, and the dotted keys of axes stay whole: `grid.system.snr_db`."""
        parts, location = key.split("."), list[str | int]()
        if parts[0] == "variants" and len(parts) > 2:
            self.set_in_variant(parts[1], ".".join(parts[2:]), value, origin)
            return
        holder: Any = self.data
        while True:
            holds_dotted_keys = location and location[-1] in ("grid", "evaluate", "space", "set")
            part = _dotted_key(holder, parts) if holds_dotted_keys else parts[0]
            parts = parts[part.count(".") + 1 :]
            step = _index(holder, part, origin) if isinstance(holder, list) else part
            location.append(step)
            if not parts:
                break
            inner = holder.get(step) if isinstance(holder, dict) else holder[step]
            # Copied, because YAML aliases share one object.
            holder[step] = inner.copy() if isinstance(inner, dict | list) else {}
            holder = holder[step]
        holder[step] = value
        changed = tuple(location)
        self.origins = {at: where for at, where in self.origins.items() if at[: len(changed)] != changed}
        self.origins[changed] = origin

    def set_in_variant(self, name: str, key: str, value: Any, origin: str) -> None:
        """Give a variant one more change, which comes after its others."""
        variants = self.data.get("variants")
        if not isinstance(variants, dict) or not isinstance(variants.get(name), dict):
            hint = suggest(name, variants) if isinstance(variants, dict) and variants else "The study has none."
            raise InputError(f"{origin}: no variant '{name}'. {hint}")
        earlier = {changed: item for changed, item in variants[name].items() if changed != key}
        self.data["variants"] = variants | {name: earlier | {key: value}}
        self.origins["variants", name, key] = origin


def _dotted_key(axes: Any, parts: list[str]) -> str:
    """Return `section.key` from the start of `parts`, or the longer key of a mix's weight if `axes` has that."""
    longer = (".".join(parts[:length]) for length in range(len(parts), 2, -1))
    return next((key for key in longer if key in axes), ".".join(parts[:2]))


def _index(items: list[Any], part: str, origin: str) -> int:
    names = {str(index): index for index in range(len(items))}
    names |= {str(item["name"]): index for index, item in enumerate(items) if isinstance(item, dict) and "name" in item}
    if part not in names:
        raise InputError(f"{origin}: the list has no item '{part}'. {suggest(part, names)}")
    return names[part]


def parse(text: str, name: str) -> tuple[Any, dict[Location, int]]:
    """Return the data of YAML `text`, and the line of each key and item."""
    lines: dict[Location, int] = {}
    try:
        _collect_lines(YAML(typ="safe", pure=True).compose(text), (), lines, name)
        return _plain(YAML(typ="safe", pure=True).load(text)), lines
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


def _plain(value: Any) -> Any:
    """Return `value` with text for keys, and for what YAML took to be a date."""
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, datetime.date | bytes | set) else value
