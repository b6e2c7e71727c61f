"""This module finds what a model loses in a test condition, against the best model and the one trained for it."""

from collections.abc import Iterable
from itertools import chain
from typing import Any, NamedTuple

from pipeline.common.text import digest, flatten
from pipeline.results.contrasts import Term
from pipeline.results.summary import Result, best_by_condition, by_model
from pipeline.results.verdicts import Comparison, Judge
from pipeline.storage.records import Record

_DESIGN_SECTIONS = ("data", "network", "training")
"""These sections of the settings say how a model is built and trained. The others are its condition."""


class WorstCase(NamedTuple):
    """This is a model's `result` in the test condition where it is furthest behind the `best` model, in percent."""

    result: Result
    best: Result
    tests: list[Result]
    """These are the model's results in all test conditions."""

    @property
    def validation_loss(self) -> float:
        """This is 1 - r / r_best for the validation rates, or 0 if the best is 0."""
        if not self.best.rate_to_choose_by:
            return 0.0
        return 1 - self.result.rate_to_choose_by / self.best.rate_to_choose_by


class Standings(NamedTuple):
    """Standings order the models that were tested alike, with the least worst loss first."""

    cases: list[WorstCase]
    leads: list[Comparison]
    """These are the leads of the first model over each of the others."""

    @property
    def closest(self) -> tuple[WorstCase, Comparison]:
        """This is the best rival that the first model is not shown to beat, or else the second.

        The lead over it comes with it, and gives the verdict of the win.
        """
        rivals = list(zip(self.cases[1:], self.leads, strict=True))
        for case, lead in rivals:
            if lead.verdict != "gains":
                return case, lead
        return rivals[0]


def peer_group(result: Result) -> str | None:
    """Return what models share that may be ranked together. A fine-tuned one has had more training than the others."""
    return result.entry.stage if result.is_fine_tuned else None


def standings(results: Iterable[Result], judge: Judge) -> list[Standings]:
    """Rank each group of models that were tested in the same conditions by their worst loss.

    Validation rates choose the best model, the worst condition and the order. Losses count in percent, or a low SNR
    would hardly matter.
    """
    groups: dict[tuple[frozenset[str], str | None], list[list[Result]]] = {}
    for of_model in by_model(result for result in results if result.learned).values():
        conditions = frozenset(result.condition for result in of_model)
        groups.setdefault((conditions, peer_group(of_model[0])), []).append(of_model)
    found = []
    for group in groups.values():
        if len(group) > 1:
            cases = _worst_cases(group)
            leads = [_lead(cases[0], other, judge) for other in cases[1:]]
            found.append(Standings(cases, leads))
    return found


def _worst_cases(group: list[list[Result]]) -> list[WorstCase]:
    """Return the worst case of each model, the least loss first. `group` has a list of results for each model."""
    best = best_by_condition(chain.from_iterable(group))
    cases = []
    for of_model in group:
        candidates = [WorstCase(result, best[result.condition], of_model) for result in of_model]
        cases.append(max(candidates, key=lambda case: case.validation_loss))
    return sorted(cases, key=lambda case: case.validation_loss)


def _lead(first: WorstCase, other: WorstCase, judge: Judge) -> Comparison:
    """Return the other's worst loss less the first's, at the rates of the other's worst condition.

    This is (b_o - r_o) - (b_o / b_f) (b_f - r_f) for the other o and the first f, where r is a model's rate in its
    worst condition and b the best rate there. In percent of b_o, it is the difference of their percent losses.
    """
    if first.best is first.result:
        return judge.lead(other.best, other.result)
    base = other.best.estimate.mean
    scale = base / first.best.estimate.mean if first.best.estimate.mean else 1
    loss_of_other: list[Term] = [(1, other.best), (-1, other.result)]
    less_loss_of_first: list[Term] = [(-scale, first.best), (scale, first.result)]
    return judge.among_rivals(loss_of_other + less_loss_of_first, base)


def trained_for_condition(models: list[Result]) -> dict[Result, Result]:
    """Return for each result the model like it that was trained for its test condition, where there is one.

    That model has the same network and recipe, and its training agrees with the test on every key that differs between
    trainings or between tests. Of several, it is the best on validation data.
    """
    trained = {result: _condition_values(result.training) for result in models if result.training}
    tested = {result: _condition_values(result.records[0]) for result in models}
    keys = differing_keys(trained.values()) | differing_keys(tested.values())
    matched: dict[tuple[str, str], list[Result]] = {}
    for result in trained:
        is_tested_as_trained = all(trained[result].get(key) == tested[result].get(key) for key in keys)
        if is_tested_as_trained and _took_a_step(result):
            matched.setdefault((result.condition, _design(result)), []).append(result)
    references = {}
    for result in models:
        if candidates := matched.get((result.condition, _design(result))):
            references[result] = best_by_condition(candidates)[result.condition]
    return references


def _design(result: Result) -> str:
    """Identify a model's network, its stage and its values of the grids' keys that are no condition."""
    axes = {key: value for key, value in result.entry.axes.items() if key.partition(".")[0] in _DESIGN_SECTIONS}
    return digest([result.entry.method, result.entry.stage, axes])


def _took_a_step(result: Result) -> bool:
    return result.training is not None and result.training.history[-1].epoch > 0


def _condition_values(record: Record) -> dict[str, Any]:
    """Return the condition that a job trained or tested in, by its dotted keys."""
    sections = record.job.setting.as_written()
    return flatten({name: section for name, section in sections.items() if name not in _DESIGN_SECTIONS})


def differing_keys(settings: Iterable[dict[str, Any]]) -> set[str]:
    """Return the keys that do not have one value in all of `settings`."""
    settings = list(settings)
    differing = set()
    for key in set[str]().union(*settings):
        digests = {digest(values.get(key)) for values in settings}
        if len(digests) > 1:
            differing.add(key)
    return differing
