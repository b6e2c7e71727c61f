"""A reading is offered only after the importer has read the data with it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

from hbf.errors import InputError
from pipeline.importing.options import Options, SelectionError

Item = TypeVar("Item")


class Reading(NamedTuple):
    """These options have read the data. `outcome` says what they made of it, and `checks` what no data can tell."""

    options: Options
    users: int
    outcome: str
    checks: list[str]
    warnings: list[str]


@dataclass
class Trials:
    """The trials of one piece of advice remember why each of them failed."""

    failures: list[InputError] = field(default_factory=list)

    def run(self, candidates: Iterable[Options], read: Callable[[Options], Item]) -> list[Item]:
        """Return what `read` makes of each candidate that it accepts. Of several stations, it is given the first."""
        results = []
        for options in candidates:
            try:
                results.append(_selecting_first(options, read))
            except InputError as error:
                self.failures.append(error)
        return results


def _selecting_first(options: Options, read: Callable[[Options], Item]) -> Item:
    try:
        return read(options)
    except SelectionError as error:
        if error.name in options.select:
            raise
        return _selecting_first(replace(options, select={**options.select, error.name: error.first}), read)


def preferring(items: Sequence[Item], is_preferred: Callable[[Item], object]) -> list[Item]:
    """Return the preferred items, or all of them if none is."""
    return list(filter(is_preferred, items)) or list(items)
