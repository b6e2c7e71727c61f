"""Keys that change when, and only when, a result could."""

import copy
from typing import Any

from hbf.settings.plugins import source_of
from pipeline.common.text import digest
from pipeline.storage.catalog import read_catalog
from pipeline.storage.store import Store
from pipeline.study.references import references

NUMERICS = 2
"""Raised whenever the same settings would give other numbers. tests/pipeline/test_numerics.py enforces it."""


def identify(settings: Any) -> str:
    """Return the key of JSON `settings`. Plug-ins count by their source and imported channels by their content."""
    settings = copy.deepcopy(settings)
    for holder, index, kind in references(settings):
        name = holder[index]
        if kind == "code":
            holder[index] = digest([source_of(name), name.rpartition(":")[2]])
        else:
            holder[index] = read_catalog(Store.at(name)).digest
    return digest([NUMERICS, settings])
