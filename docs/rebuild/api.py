"""The reference of `hbf.__all__`, from its signatures and docstrings."""

import inspect
import re
from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel

import hbf


def api_reference() -> str:
    """Return it as Markdown."""
    public = {name: getattr(hbf, name) for name in sorted(hbf.__all__)}
    parts = ["## Functions"]
    for name, function in public.items():
        if not inspect.isclass(function):
            parts += [f"### `{name}`", f"`{name}{_signature(function)}`", _docstring(function)]
    parts.append("## Classes")
    for name, kind in public.items():
        if inspect.isclass(kind):
            parts += [f"### `{name}`", _docstring(kind), "\n".join(_members(kind))]
    return "\n\n".join(filter(None, parts))


def _signature(function: Any) -> str:
    """Return the parameters and their defaults. The docstrings give the types, as shapes."""
    parameters = inspect.signature(function).parameters.values()
    bare = [parameter.replace(annotation=parameter.empty) for parameter in parameters if parameter.name != "self"]
    return str(inspect.Signature(bare))


def _docstring(value: Any) -> str:
    """A blank line after `Raises:` makes Markdown keep the indented lines apart."""
    return re.sub(r"^(\w+:)\n(?= )", r"\1\n\n", inspect.getdoc(value) or "", flags=re.MULTILINE)


def _members(kind: type) -> Iterator[str]:
    """Yield a list item for each field, and for each method and property that the class itself documents."""
    if issubclass(kind, BaseModel):
        for name, field in kind.model_fields.items():
            default = "" if field.is_required() else f" = {field.default!r}"
            yield _item(f"{name}{default}", field.description)
    for name, member in vars(kind).items():
        if name.startswith("_") or not member.__doc__:
            continue
        if isinstance(member, property):
            yield _item(name, member.__doc__)
        elif inspect.isfunction(member):
            yield _item(f"{name}{_signature(member)}", member.__doc__)


def _item(code: str, description: str | None) -> str:
    return f"- `{code}`: {' '.join(description.split())}" if description else f"- `{code}`"
