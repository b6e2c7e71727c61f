"""The reference of `hbf.__all__`, from its signatures and docstrings."""

import ast
import dataclasses
import inspect
import itertools
import re
import types
import typing
from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Literal

import torch
from pydantic import BaseModel

import hbf

TOPICS = {
    "Systems and channels": "System make_channels impair Channels DenseChannels PathChannels",
    "Networks and baselines": "make_network make_baseline train save_model load_model split_sides export_sides",
    "Scoring": "score precode Score Precoder",
    "Studies": "run_study load_study",
    "Base classes of plug-ins": "Network NetworkSettings Method BaselineSettings Link ChannelModel ChannelSettings",
    "Building blocks": "phase_shifters wired sign_bits full_power limit_power sum_rate steering",
    "Errors": "HbfError InputError ConstraintError DivergedError",
}
"""These are the sections of the page, each with its names in order."""

SPELLINGS = {types.NoneType: "None", ...: "...", torch.device: "torch.device", torch.Generator: "torch.Generator"}
"""The bare names of these types would mislead."""

LINE_LENGTH = 100
"""A longer signature gets a line for each parameter."""


def api_reference() -> str:
    """Return an index, and then a section for each topic, as Markdown."""
    topics = {topic: names.split() for topic, names in TOPICS.items()}
    if unmatched := set(hbf.__all__) ^ {name for names in topics.values() for name in names}:
        raise ValueError(f"TOPICS and hbf.__all__ differ in {sorted(unmatched)}")
    index = [[topic, ", ".join(map(_link, names))] for topic, names in topics.items()]
    parts = [_table(["Topic", "Names"], index)]
    for topic, names in topics.items():
        parts.append(f"## {topic}")
        for name in names:
            value = getattr(hbf, name)
            parts.append(f"### {_heading(name)}")
            parts += _class_entry(value) if inspect.isclass(value) else _function_entry(value)
    return "\n\n".join(filter(None, parts))


def _function_entry(function: Any) -> list[str]:
    return [_code_block(function.__name__, inspect.signature(function)), _docstring(function)]


def _class_entry(kind: type) -> list[str]:
    """Return the paragraphs of a class. What it inherits stands under the base that it names."""
    definition = ast.parse(inspect.getsource(kind)).body[0]
    assert isinstance(definition, ast.ClassDef)
    meanings = _attribute_docstrings(definition)
    fields = _fields(kind)
    rows = [_field_row(field, meanings.pop(field.name, "")) for field in fields]
    attributes = [f"- `{_attribute(kind, name)}`: {meaning}" for name, meaning in meanings.items()]
    return [
        _constructor(kind, fields),
        _docstring(kind),
        _bases(kind),
        _docstring(vars(kind)["__init__"]) if "__init__" in vars(kind) else "",
        _table(["Field", "Type", "Default", "Meaning"], rows) if rows else "",
        "\n".join([*attributes, *_methods(kind, definition)]),
    ]


def _fields(kind: type) -> list[inspect.Parameter]:
    """Return the fields of settings, a dataclass or a named tuple. Other classes have none."""
    if issubclass(kind, BaseModel | tuple) or dataclasses.is_dataclass(kind):
        return list(inspect.signature(kind).parameters.values())
    return []


def _constructor(kind: type, fields: list[inspect.Parameter]) -> str:
    """Return the call that makes an instance, if a user or a subclass makes one. Fields have their types in a table."""
    if fields:
        parameters = [field.replace(annotation=field.empty) for field in fields]
    elif issubclass(kind, Exception) or dataclasses.is_dataclass(kind):
        return ""
    else:
        parameters = list(inspect.signature(vars(kind)["__init__"]).parameters.values())
    return _code_block(kind.__name__, inspect.Signature(parameters))


def _bases(kind: type) -> str:
    """Return a line that names the bases which a user can import."""
    names = []
    for base in kind.__bases__:
        if base.__name__ in hbf.__all__:
            names.append(_link(base.__name__))
        elif base.__module__.startswith("torch."):
            names.append(f"`torch.nn.{base.__name__}`")
        elif issubclass(base, Exception):
            names.append(f"`{base.__name__}`")
    return f"Extends {' and '.join(names)}." if names else ""


def _field_row(field: inspect.Parameter, meaning: str) -> list[str]:
    default = "required" if field.default is field.empty else f"`{field.default!r}`"
    return [f"`{field.name}`", f"`{_type(field.annotation)}`", default, meaning]


def _attribute_docstrings(definition: ast.ClassDef) -> dict[str, str]:
    """Return the strings that follow assignments in a class and in its `__init__`. Python does not keep them."""
    statements = list(definition.body)
    for node in definition.body:
        if isinstance(node, ast.FunctionDef) and node.name == "__init__":
            statements += node.body
    found = {}
    for pair in itertools.pairwise(statements):
        match pair:
            case ast.Assign(targets=[target]) | ast.AnnAssign(target=target), ast.Expr(ast.Constant(str(text))):
                found[ast.unparse(target).removeprefix("self.")] = _one_line(text)
    return {name: text for name, text in found.items() if not name.startswith("_")}


def _attribute(kind: type, name: str) -> str:
    """Return an attribute's name, with its type and default if the class itself sets it."""
    if name not in vars(kind):
        return name
    default = vars(kind)[name]
    annotation = inspect.get_annotations(kind).get(name, type(default))
    return f"{name}: {_type(annotation)} = {default.__name__ if inspect.isclass(default) else repr(default)}"


def _methods(kind: type, definition: ast.ClassDef) -> Iterator[str]:
    """Yield a list item for each public method, operator and property that the class itself documents."""
    for node in definition.body:
        if not isinstance(node, ast.FunctionDef) or re.fullmatch(r"__init__|_[^_]\w*", node.name):
            continue
        if not (text := ast.get_docstring(node)):
            continue
        member = vars(kind)[node.name]
        is_property = isinstance(member, property)
        signature = inspect.signature(member.fget if is_property else member)
        call = f": {_type(signature.return_annotation)}" if is_property else _call(signature)
        yield f"- `{node.name}{call}`: {_one_line(text)}"


def _code_block(name: str, signature: inspect.Signature) -> str:
    code = f"hbf.{name}{_call(signature)}"
    if len(code) > LINE_LENGTH:
        lines = "".join(f"    {parameter},\n" for parameter in _parameters(signature))
        code = f"hbf.{name}(\n{lines}){_returns(signature)}"
    return f"```python\n{code}\n```"


def _call(signature: inspect.Signature) -> str:
    return f"({', '.join(_parameters(signature))}){_returns(signature)}"


def _parameters(signature: inspect.Signature) -> list[str]:
    """Return the parameters as source code has them, with a `*` before those that take only a keyword."""
    written = []
    for parameter in signature.parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in written:
            written.append("*")
        text = f"**{parameter.name}" if parameter.kind is parameter.VAR_KEYWORD else parameter.name
        is_typed = parameter.annotation is not parameter.empty
        if is_typed:
            text += f": {_type(parameter.annotation)}"
        if parameter.default is not parameter.empty:
            text += f"{' = ' if is_typed else '='}{parameter.default!r}"
        written.append(text)
    return [text for text in written if text != "self"]


def _returns(signature: inspect.Signature) -> str:
    return "" if signature.return_annotation is signature.empty else f" -> {_type(signature.return_annotation)}"


def _type(annotation: Any) -> str:
    """Return a type without module names and validators, in the same words on every version of Python."""
    origin = typing.get_origin(annotation)
    arguments = typing.get_args(annotation)
    if origin in (Annotated, ClassVar):
        return _type(arguments[0])
    if origin in (typing.Union, types.UnionType):
        return " | ".join(map(_type, arguments))
    if origin is Literal:
        return " | ".join(map(repr, arguments))
    if origin:
        return f"{_type(origin)}[{', '.join(map(_type, arguments))}]"
    if isinstance(annotation, list):  # the parameters of a Callable
        return f"[{', '.join(map(_type, annotation))}]"
    return SPELLINGS.get(annotation) or str(getattr(annotation, "__name__", annotation))


def _docstring(value: Any) -> str:
    """Return its own docstring, with the indented lines under `Raises:` as a list."""
    text = inspect.cleandoc(value.__doc__ or "").replace("Raises:\n", "Raises:\n\n")
    return re.sub(r"^    (\w+Error):", r"- `\1`:", text, flags=re.MULTILINE)


def _table(header: list[str], rows: list[list[str]]) -> str:
    lines = ["| " + " | ".join(text.replace("|", r"\|") for text in row) + " |" for row in (header, *rows)]
    lines.insert(1, "|---" * len(header) + "|")
    return "\n".join(lines)


def _heading(name: str) -> str:
    """Return a name's heading. Anchors ignore case, so the word `class` tells `Score` from `score`."""
    return f"class `{name}`" if inspect.isclass(getattr(hbf, name)) else f"`{name}`"


def _link(name: str) -> str:
    anchor = _heading(name).replace("`", "").replace(" ", "-").lower()
    return f"[`{name}`](#{anchor})"


def _one_line(text: str) -> str:
    return " ".join(text.split())
