"""The one source of names, for the terminal, the tables, the figures and MLflow.

A name keeps the user's spelling, holds no more of a path than tells two files apart, and differs from all others of its
study. Names are for people: nothing is grouped, paired or looked up by one.
"""

import copy
from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Mapping
from pathlib import PurePosixPath
from typing import Any, NamedTuple

from hbf.settings.plugins import name_in
from pipeline.common.phrases import joined, phrase, phrases
from pipeline.common.text import digest, flatten, grouped, is_within, leaves, show, show_settings
from pipeline.results.settings import without_defaults
from pipeline.storage.manifest import PRETRAIN, Entry, Values
from pipeline.storage.stored import StoredStudy
from pipeline.study.references import references

ALIGN = "network.align"
DIGEST_DIGITS = 6


class Name(NamedTuple):
    """The name of a model or a baseline, in parts. As text it reads `paper tuned width=0.5 from paths=2`."""

    method: str
    stage: str | None = None
    """A first training and a baseline have none."""
    settings: Values = {}  # noqa: RUF012
    origin: dict[str, Values] = {}  # noqa: RUF012
    """By stage, the values that a later stage replaced, where only they tell two models apart."""
    marks: tuple[str, ...] = ()
    """Each follows in brackets, such as a number that tells it from a namesake."""

    def __str__(self) -> str:
        words = [self.method, self.stage, show_settings(self.settings)]
        for stage, values in self.origin.items():
            words += ["from", None if stage == PRETRAIN else stage, show_settings(values)]
        return " ".join(filter(None, words)) + self.ending

    @property
    def ending(self) -> str:
        """The marks as they are printed."""
        return "".join(f" ({mark})" for mark in self.marks)

    def without(self, keys: Collection[str]) -> "Name":
        """Return it without the settings that an axis or a title gives."""
        return self._replace(settings={key: value for key, value in self.settings.items() if key not in keys})

    def marked(self, *marks: str) -> "Name":
        """Return it with further marks."""
        return self._replace(marks=(*self.marks, *marks))

    def in_words(self, evaluated: Collection[str]) -> str:
        """Return `paper, width 1, stage tuned, trained on 10 dB`. The `evaluated` keys have other values in tests."""
        words = [self.method]
        words += [phrase(key, value) for key, value in self.settings.items() if not is_within(key, evaluated)]
        if self.stage:
            words.append(f"stage {self.stage}")
        if trained_on := [phrase(key, value) for key, value in self.settings.items() if is_within(key, evaluated)]:
            words.append(f"trained on {joined(trained_on)}")
        words += [f"from {phrases(values)}" for values in self.origin.values()]
        return ", ".join(filter(None, words)) + self.ending


class Namesakes:
    """Numbers the things that would have the same text, in the order in which they are met."""

    def __init__(self) -> None:
        self._owners: dict[str, list[Hashable]] = {}

    def marks(self, text: str, owner: Hashable) -> tuple[str, ...]:
        """Return no mark for the first owner of `text`, and its number for each later one."""
        owners = self._owners.setdefault(text, [])
        if owner not in owners:
            owners.append(owner)
        number = owners.index(owner) + 1
        return (str(number),) if number > 1 else ()

    def distinct(self, text: str, owner: Hashable) -> str:
        """Return `text`, with the number of a later owner in brackets."""
        return Name(text, marks=self.marks(text, owner)).in_words(())


class Names:
    """Names the models, the baselines and the settings of a study, or of several that are joined."""

    def __init__(self, *studies: StoredStudy) -> None:
        documents = [study.as_written() for study in studies]
        kinds = {holder[index]: kind for holder, index, kind in references(documents)}
        self._short = short_references(kinds) | _exact_numbers(documents)
        self._openings = Namesakes()
        self._wholes = Namesakes()
        for study in studies:  # a variant keeps its name, whatever else would have it
            for variant in study.variants:
                self._openings.marks(variant, (variant, PRETRAIN))

    def values(self, settings: Mapping[str, Any]) -> Values:
        """Return settings as they are shown: plug-ins and sites by their short names, and mixtures without defaults."""
        shown = copy.deepcopy(dict(settings))
        for holder, index, kind in references(shown):
            holder[index] = self._short.get(holder[index]) or next(_possible_names(holder[index], kind))
        return {key: self._value(key, value) for key, value in shown.items()}

    def _value(self, key: str, value: Any) -> Any:
        if isinstance(value, float):
            return self._short.get(value, value)
        if key == "channel.of" and value:
            return [without_defaults("channel", part) for part in value]
        if isinstance(value, dict):
            return {name: self._value(f"{key}.{name}", item) for name, item in value.items()}
        return value

    def network(self, reference: str) -> str:
        """Return a built-in's name, or the short name of a plug-in."""
        return self.values({"network.name": reference})["network.name"]

    def of(self, entry: Entry) -> Name:
        """Return the name of the model or the baseline that an entry is about."""
        stage = None if entry.stage == PRETRAIN else entry.stage
        origin = {earlier: self.values(values) for earlier, values in entry.origin.items()}
        name = Name(entry.method, stage, self._settings(entry), origin)
        # A legend may leave out every setting, so the rest has to be distinct by itself.
        marks = self._openings.marks(str(Name(entry.method, stage)), (entry.method, entry.stage))
        if marks == ("2",) and entry.stage != PRETRAIN:
            marks = ("stage",) if entry.stage else ("baseline",)
        name = name.marked(*marks)
        return name.marked(*self._wholes.marks(str(name), place_of(entry)))

    def _settings(self, entry: Entry) -> Values:
        """Return a model's values of the grids. A label stands for the whole network."""
        settings = {key: value for key, value in entry.axes.items() if key != "network"}
        if not entry.labelled:
            settings |= flatten({"network": entry.axes.get("network", {})})
            settings.pop("network.name", None)
            if entry.train.get(ALIGN):
                settings.setdefault(ALIGN, True)
        settings.pop("network.label", None)
        return self.values(settings)


def shortened(name: str, most: int) -> str:
    """Return a name in at most that many characters. One that is cut ends in a digest of the whole."""
    return name if len(name) <= most else f"{name[: most - DIGEST_DIGITS - 1]}-{digest(name)[:DIGEST_DIGITS]}"


def place_of(entry: Entry) -> str:
    """Return a digest that the entries of one model or baseline share, in all its repeats and tests."""
    return digest([entry.method, entry.stage, entry.axes, entry.origin])


def short_references(kinds: Mapping[str, str]) -> dict[Any, str]:
    """Return for each plug-in (`code`) and each folder (`data`) the shortest of its names that no other could have."""
    possible = {reference: list(_possible_names(reference, kind)) for reference, kind in kinds.items()}
    owners = Counter(name for names in possible.values() for name in set(names))
    return {
        reference: next((name for name in names if owners[name] == 1), names[-1])
        for reference, names in possible.items()
    }


def _possible_names(reference: str, kind: str) -> Iterator[str]:
    """Yield `Net`, `net.py:Net` and `own/net.py:Net` for the last of these. A site's folder has no class."""
    if kind == "code":
        yield name_in(reference)
    parts = PurePosixPath(reference).parts or (reference,)
    for count in range(1, len(parts) + 1):
        yield str(PurePosixPath(*parts[-count:]))


def _exact_numbers(documents: list[Values]) -> dict[Any, str]:
    """Return all the digits of the numbers that would otherwise be shown alike."""
    alike = grouped({value for value in leaves(documents) if isinstance(value, float)}, show)
    return {number: repr(number) for numbers in alike.values() if len(numbers) > 1 for number in numbers}
