"""All the settings of a stored job, with the defaults that its JSON leaves out. No plug-in is loaded."""

import functools
from collections.abc import Mapping
from typing import Any

from pydantic_core import to_jsonable_python

from hbf.settings.base import Settings
from hbf.settings.baseline import BASELINES
from hbf.settings.training import RECIPES
from pipeline.common.text import flatten
from pipeline.storage.manifest import Values
from pipeline.storage.stored import StoredJob
from pipeline.study.setup import FAMILIES, Condition, Setup

KIND_KEYS = {"network": "name", "channel": "model", "training": "recipe"}
"""In each of these sections, that key chooses which other keys there are, or their defaults."""
_FAMILIES = FAMILIES | {"baseline": BASELINES}


def full_settings(job: StoredJob) -> Values:
    """Return the settings of a training or a test by dotted key, whichever release stored them."""
    stored = job.setting.as_written()
    if job.network:
        stored["network"] = job.network.as_written()
    sections = {}
    for section in Setup.model_fields:
        if section in stored or section in Condition.model_fields:
            given = stored.get(section, {})
            sections[section] = defaults_of(section, given.get(KIND_KEYS.get(section, ""))) | given
    return flatten(sections)


def without_defaults(section: str, values: Mapping[str, Any]) -> Values:
    """Return a section with its kind, and with the other keys that are not at their defaults."""
    kind_key = KIND_KEYS.get(section, "")
    defaults = defaults_of(section, values.get(kind_key))
    return {key: value for key, value in values.items() if key == kind_key or value != defaults.get(key, ...)}


@functools.cache
def defaults_of(section: str, kind: str | None) -> Values:
    """Return the defaults of a section of that kind. Of a plug-in's, only those of its base class are known."""
    if family := _FAMILIES.get(section):
        return _defaults(family.builtins.get(kind, family.base))
    defaults = _defaults(type(Setup.model_fields[section].default))
    return defaults | RECIPES.get(kind or "", {})


def _defaults(settings: type[Settings]) -> Values:
    """Return them as they are stored, with those too that a stored job leaves out."""
    fields = settings.model_fields
    declared = {key: to_jsonable_python(field.default) for key, field in fields.items() if not field.is_required()}
    return declared | settings.model_construct().model_dump(mode="json")
