"""A program written against a release keeps working. `interface-VERSION.json` is what that release offered."""

import inspect
import json
from operator import attrgetter
from pathlib import Path

import pytest
import typer

import hbf
from pipeline.cli import app
from pipeline.study.schema import Study

RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("interface-*.json"))}


def each(part):
    """Run a test for every name in that part of every release that lists it."""
    cases = {
        f"{version}-{item[0]}": item for version, offered in RELEASES.items() for item in offered.get(part, {}).items()
    }
    return pytest.mark.parametrize(("name", "released"), cases.values(), ids=cases)


def assert_takes(function, released):
    parameters = inspect.signature(function).parameters
    now = [
        [key, parameter.kind.name, None if parameter.default is parameter.empty else repr(parameter.default)]
        for key, parameter in parameters.items()
    ]
    positional = [parameter for parameter in released if parameter[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(positional)] == positional
    assert [parameter for parameter in released if parameter not in now] == []
    added = [parameter for parameter in now if parameter not in released]
    assert [key for key, kind, default in added if default is None and not kind.startswith("VAR")] == []


@each("functions")
def test_a_function_takes_the_same_arguments_and_requires_no_more(name, released):
    assert name in hbf.__all__
    assert_takes(getattr(hbf, name), released)


@each("methods")
def test_a_method_takes_the_same_arguments_and_requires_no_more(name, released):
    assert_takes(attrgetter(name)(hbf), released)


@each("classes")
def test_a_class_keeps_its_members(name, released):
    assert name in hbf.__all__
    assert set(released) <= set(dir(getattr(hbf, name)))


@each("commands")
def test_a_command_keeps_its_flags_and_their_defaults(name, released):
    parameters = typer.main.get_command(app).commands[name].params
    now = {parameter.opts[0]: repr(parameter.default) for parameter in parameters}
    assert {flag: now.get(flag) for flag in released} == released
    assert [item.name for item in parameters if item.required and item.opts[0] not in released] == []


def _covers(now, released):
    if isinstance(released, dict):
        return all(key in now and _covers(now[key], value) for key, value in released.items())
    return now == released


@pytest.fixture(scope="module")
def schema():
    return Study.model_json_schema()


@each("study")
def test_a_section_of_the_study_keeps_its_keys_and_their_defaults(name, released, schema):
    properties = (schema["$defs"] | {"Study": schema})[name]["properties"]
    now = {key: field.get("default") for key, field in properties.items()}
    assert [key for key, value in released.items() if not _covers(now, {key: value})] == []
