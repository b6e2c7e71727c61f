"""The results that figures and tables are drawn from: all of a study's, or those that a reader chose."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import TypeVar

from pipeline.common.phrases import phrase
from pipeline.common.text import digest, grouped, listed
from pipeline.report.selection import best_first
from pipeline.report.styles import COLOURS_FILE, MAX_METHODS, Colours
from pipeline.report.subject import Subject
from pipeline.results.description import Method
from pipeline.results.metric import Metric
from pipeline.results.summary import Result, by_model
from pipeline.storage.folder import Folder
from pipeline.storage.manifest import PRETRAIN

Key = TypeVar("Key")

BEST_ARE_DRAWN = " Each method's best on validation data are drawn."
"""What a caption says where `View.strongest` has left out a series."""


@dataclass(frozen=True)
class View:
    """Results in the order in which they are shown."""

    subject: Subject
    groups: Sequence[Sequence[Result]]
    """The results of each method, or of each name that the reader gave. The first is always drawn."""
    is_chosen: bool = False
    """Whether the reader named the groups, so that a figure has them all, however many."""

    @classmethod
    def of(cls, subject: Subject) -> "View":
        """Return all results: the focus's, and then the other methods' in the study's order."""
        by_method = grouped(subject.answer.results, lambda result: result.model.method)
        return cls(subject, [by_method[method] for method in _methods(subject) if method in by_method])

    @cached_property
    def results(self) -> list[Result]:
        """Those of all groups."""
        return list(self._places)

    @cached_property
    def _places(self) -> dict[Result, int]:
        places: dict[Result, int] = {}
        for place, group in enumerate(self.groups):
            places |= {result: place for result in group if result not in places}
        return places

    @property
    def evaluated(self) -> Collection[str]:
        """The keys of the study's `evaluate`."""
        return self.subject.answer.evaluated

    @property
    def metric(self) -> Metric:
        """What the results estimate."""
        return self.subject.answer.metric

    @cached_property
    def colours(self) -> Colours:
        """The colours of all the study's methods, which are those of its folder's last report where it had them."""
        folders = (Folder(result.store) for result in self.subject.answer.results[:1])
        earlier = next((folder.read(COLOURS_FILE, Colours) for folder in folders), None) or Colours()
        return earlier.given_to(_methods(self.subject))

    def in_order(self, results: Iterable[Result]) -> list[Result]:
        """Return those of `results` that it has."""
        wanted = set(results)
        return [result for result in self.results if result in wanted]

    def strongest(self, series: Mapping[Key, list[Result]], most: int, of_each: int) -> dict[Key, list[Result]]:
        """Return the series that a figure has room for, in their order: each group's best, then its second, and so on.

        Validation data rank them. Every group gets one, even beyond `most`, while the colours last.
        """
        ranked = best_first(series)
        by_group = grouped(ranked, lambda key: self._places[series[key][0]])
        turns = [
            (turn, place != 0, ranked.index(key), key)
            for place, keys in by_group.items()
            for turn, key in enumerate(keys[:of_each])
        ]
        most = max(most, len(by_group) if self.is_chosen else min(len(by_group), MAX_METHODS))
        kept = {key for *_, key in sorted(turns)[:most]}
        return {key: members for key, members in series.items() if key in kept}


def _methods(subject: Subject) -> list[Method]:
    answer = subject.answer
    return sorted(answer.methods, key=lambda method: (method != answer.focus, not method.learned))


def left_out(results: Sequence[Result], drawn: Iterable[Result], *, with_tests: bool = True) -> str:
    """Return a caption's sentence on the methods, stages, models and test conditions that are not `drawn`, if any."""
    drawn = list(drawn)
    shown = {result.model for result in drawn}
    methods = {model.method for model in shown}
    stages = {model.stage for model in shown}
    parts = []
    for method, models in grouped(by_model(results), lambda model: model.method).items():
        if method not in methods:
            parts.append(method.name)
            continue
        other_stages = (model.stage for model in models if model.stage not in stages)
        parts += ["the first trainings" if stage == PRETRAIN else f"stage {stage}" for stage in other_stages]
        peers = [model for model in models if model.stage in stages]
        if missing := sum(model not in shown for model in peers):
            parts.append(f"{missing} of the {len(peers)} models of {method.name}")
    if with_tests:
        parts += _tests_left_out(results, drawn)
    return f" Left out: {'; '.join(dict.fromkeys(parts))}." if parts else ""


def _tests_left_out(results: Sequence[Result], drawn: list[Result]) -> list[str]:
    tests = {result.condition: result.test for result in results}
    shown = {result.condition: result.test for result in drawn}
    missing = len(tests.keys() - shown.keys())
    seen = {digest(setting) for test in shown.values() for setting in test.items()}
    settings = chain.from_iterable(test.items() for test in tests.values())
    unseen = listed(phrase(*setting) for setting in settings if digest(setting) not in seen)
    return [f"{missing} of the {len(tests)} test conditions" + f" ({unseen})" * bool(unseen)] if missing else []
