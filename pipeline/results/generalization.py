"""What a model loses in a test condition: against the best model there, and against the one trained for it."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from pipeline.common.text import digest, flatten
from pipeline.results.summary import Result, best_by_condition
from pipeline.storage.records import Record

_TRAINING_SECTIONS = ("data", "network", "training")


class WorstCase(NamedTuple):
    """A model in the test condition where it is furthest behind the best model."""

    result: Result
    best: Result
    tests: list[Result]
    """The model in every condition."""


def by_worst_loss(results: Iterable[Result]) -> list[list[WorstCase]]:
    """Return each set of models that were tested in the same conditions, the least worst loss first.

    Validation rates choose the best model, the worst condition and the order.
    """
    tests_by_model: dict[str, list[Result]] = {}
    for result in results:
        if result.learned:
            tests_by_model.setdefault(result.model, []).append(result)
    rivals: dict[frozenset[str], list[list[Result]]] = {}
    for tests in tests_by_model.values():
        rivals.setdefault(frozenset(result.condition for result in tests), []).append(tests)
    return [_ranked(models) for models in rivals.values() if len(models) > 1]


def _ranked(models: list[list[Result]]) -> list[WorstCase]:
    best = best_by_condition(result for tests in models for result in tests)
    cases = [max((WorstCase(result, best[result.condition], tests) for result in tests), key=_loss) for tests in models]
    return sorted(cases, key=_loss)


def _loss(case: WorstCase) -> float:
    return case.best.rate_to_choose_by - case.result.rate_to_choose_by


def trained_for_condition(models: list[Result]) -> dict[Result, Result]:
    """Return for each result the model that was trained for its test condition, where there is one.

    Its training agrees with the test on every key that differs between trainings or between tests. Of several, it is
    the best on validation data, of the result's own network if there is one.
    """
    trained = {result: _condition(training) for result in models if (training := result.repeats[0].training)}
    tested = {result: _condition(result.records[0]) for result in models}
    keys = differing_keys(trained.values()) | differing_keys(tested.values())
    matched: dict[str, list[Result]] = {}
    for result, condition in trained.items():
        if _took_a_step(result) and all(condition.get(key) == tested[result].get(key) for key in keys):
            matched.setdefault(result.condition, []).append(result)
    references = {}
    for result in models:
        if candidates := matched.get(result.condition):
            alike = [other for other in candidates if other.entry.method == result.entry.method]
            references[result] = best_by_condition(alike or candidates)[result.condition]
    return references


def _took_a_step(result: Result) -> bool:
    training = result.repeats[0].training
    return training is not None and training.history[-1].epoch > 0


def _condition(record: Record) -> dict[str, Any]:
    sections = record.job.setting.as_written()
    return flatten({name: section for name, section in sections.items() if name not in _TRAINING_SECTIONS})


def differing_keys(settings: Iterable[dict[str, Any]]) -> set[str]:
    """Return the keys that do not have one value in all of `settings`."""
    settings = list(settings)
    keys = {key for item in settings for key in item}
    return {key for key in keys if len({digest(item.get(key)) for item in settings}) > 1}
