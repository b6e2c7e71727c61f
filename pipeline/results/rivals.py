"""The focus of a study, and the pairs that set it against each rival and each baseline."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

from pipeline.common.text import differing_keys, digest, grouped
from pipeline.results.description import Method
from pipeline.results.summary import Result, best_by_condition, best_of, shared_test
from pipeline.results.verdicts import Claim
from pipeline.storage.manifest import PRETRAIN, Values

RivalryKind = Literal[
    "against a rival",
    "against the baseline",
    "strongest baseline",
    "best model",
    "most robust model",
    "best model of the focus",
    "most robust model of the focus",
    "larger model",
]


class Rivalry(NamedTuple):
    """Our result in place of theirs. Both were chosen on validation data."""

    kind: RivalryKind
    ours: Result
    theirs: Result
    chosen: Sequence[tuple[Result, list[Result]]] = ()
    """Each side, with all that it was chosen from."""

    @property
    def test(self) -> Values:
        """The values that their tests share."""
        return shared_test(self.ours, self.theirs)

    @property
    def claim(self) -> Claim:
        """Our rate less theirs."""
        return Claim.of([(self.ours, self.theirs)], self.chosen)


def wanted_focus(methods: list[Method], name: str | None) -> Method | None:
    """Return the network that the study's `focus` names, or else the first."""
    networks = [method for method in methods if method.learned]
    called_so = [method for method in networks if name == method.name]
    answering = [method for method in networks if name in method.answers_to]
    return next(iter(called_so + answering + networks), None)


def against_others(
    focus: Method, results: Mapping[Method, list[Result]], evaluated: Collection[str]
) -> Iterator[Rivalry]:
    """Yield the focus's best model against the best of each other method, in each test condition that both have."""
    for method, theirs in results.items():
        if method == focus:
            continue
        own_keys = _own_keys(results[focus], theirs, evaluated) if method.learned else []
        their_slots = _by_slot(theirs, own_keys)
        for slot, candidates in _by_slot(results[focus], own_keys).items():
            if slot in their_slots:
                chosen = [(best_of(group), group) for group in (candidates, their_slots[slot])]
                (ours, _), (rival, _) = chosen
                yield Rivalry("against a rival" if method.learned else "against the baseline", ours, rival, chosen)


def _first_tests(results: list[Result]) -> list[Values]:
    first_models = [result for result in results if result.model.stage == PRETRAIN]
    return [result.test for result in first_models or results]


def _own_keys(ours: list[Result], theirs: list[Result], evaluated: Collection[str]) -> list[str]:
    """Return the keys of the tests that each method sets for itself, as a variant in TDD does beside one in FDD."""
    our_tests, their_tests = _first_tests(ours), _first_tests(theirs)
    varied = {*evaluated, *differing_keys(our_tests), *differing_keys(their_tests)}
    return [key for key in differing_keys([our_tests[0], their_tests[0]]) if key not in varied]


def _by_slot(results: list[Result], own_keys: list[str]) -> dict[str, list[Result]]:
    """Group one method's results by their test, apart from the values of `own_keys` that the method sets."""
    own = _first_tests(results)[0]

    def slot(result: Result) -> str:
        return digest(
            {key: value for key, value in result.test.items() if key not in own_keys or value != own.get(key)}
        )

    return grouped(results, slot)


def against_the_next(baselines: list[Result], strongest: Mapping[str, Result]) -> Iterator[Rivalry]:
    """Yield each condition's strongest baseline against the next. A bound is set only against another bound."""
    others = []
    for baseline in baselines:
        first = strongest[baseline.condition]
        if baseline is not first and baseline.is_bound == first.is_bound:
            others.append(baseline)
    for condition, runner_up in best_by_condition(others).items():
        yield Rivalry("strongest baseline", strongest[condition], runner_up)
