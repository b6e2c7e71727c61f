"""A reading is offered only after the importer has read the data with it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

from hbf.errors import InputError
from pipeline.importing.formats.contents import Variable
from pipeline.importing.options import Options, SelectionError

Item = TypeVar("Item")


class Reading(NamedTuple):
    """A reading has read the data. `outcome` says what it found, and `checks` lists what no data can tell."""

    options: Options
    users: int
    outcome: str
    checks: list[str]
    warnings: list[str]


@dataclass
class Probe:
    """A probe reads the data with candidate options, and remembers why some of them failed."""

    failures: list[InputError] = field(default_factory=list)

    def read_each(self, candidates: Iterable[Options], read: Callable[[Options], Item]) -> list[Item]:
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


def likeliest_data(variables: Iterable[Variable]) -> Variable:
    """Return the largest complex variable, or the largest of all if none is complex."""
    return max(variables, key=lambda variable: (variable.is_complex, variable.size))


def preferring(items: Sequence[Item], is_preferred: Callable[[Item], object]) -> list[Item]:
    """Return the preferred items, or all of them if none is."""
    return list(filter(is_preferred, items)) or list(items)
