"""What a model loses in a test condition, against the best model and the one trained for it."""

from collections.abc import Iterable
from itertools import chain
from typing import NamedTuple

from pipeline.common.text import differing_keys, digest, grouped, is_within
from pipeline.results.contrasts import Term
from pipeline.results.description import Description
from pipeline.results.effects import departures
from pipeline.results.summary import Result, best_by_condition, best_of, by_model, rivals_by_condition
from pipeline.results.verdicts import Claim, Comparison, Judge

DESIGN_SECTIONS = ("data", "network", "training")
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
    """Models that were tested alike, with the least worst loss first."""

    cases: list[WorstCase]
    by_condition: dict[str, list[Result]]

    @property
    def claims(self) -> list[Claim]:
        """The first model's lead over each other: the other's worst loss less its own.

        That is (b_o - r_o) - (b_o / b_f) (b_f - r_f) for the other o and the first f, where r is a model's rate in its
        worst condition and b the best rate there. In percent of b_o, it is the difference of their percent losses. Its
        risk is divided only among the models that could be the best in those conditions.
        """
        first, *others = self.cases
        claims = []
        for other in others:
            terms: list[Term] = [(1, other.best), (-1, other.result)]
            chosen = [(other.best, self.by_condition[other.best.condition])]
            if first.best is not first.result:
                scale = other.best.mean / first.best.mean if first.best.mean else 1
                terms += [(-scale, first.best), (scale, first.result)]
                chosen.append((first.best, self.by_condition[first.best.condition]))
            claims.append(Claim(terms, chosen))
        return claims

    def leads(self, judge: Judge) -> list[Comparison]:
        """Return the verdicts on `claims`."""
        rivals = zip(self.claims, self.cases[1:], strict=True)
        return [judge.compare(claim, rival.best.mean, "rankings") for claim, rival in rivals]

    def closest(self, judge: Judge) -> tuple[WorstCase, Comparison]:
        """Return the best rival that the first model is not shown to beat, or else the second, and the lead on it."""
        rivals = list(zip(self.cases[1:], self.leads(judge), strict=True))
        return next((rival for rival in rivals if rival[1].verdict != "gains"), rivals[0])


def peer_group(result: Result) -> str | None:
    """Return what models share that may be ranked together. A fine-tuned one has had more training than the others."""
    return result.model.stage if result.is_fine_tuned else None


def standings(results: Iterable[Result]) -> list[Standings]:
    """Rank each group of models that were tested in the same conditions by their worst loss.

    Validation rates choose the best model, the worst condition and the order. Losses count in percent, or a low SNR
    would hardly matter.
    """

    def tested_alike(of_model: list[Result]) -> object:
        return frozenset(result.condition for result in of_model), peer_group(of_model[0])

    found = []
    for group in grouped(by_model(results).values(), tested_alike).values():
        # Of models that differ only in keys without effect, the first stands for all.
        distinct = [first for first, *_ in grouped(group, lambda own: _effective_choices(own[0].model)).values()]
        if len(distinct) > 1:
            found.append(Standings(_worst_cases(distinct), rivals_by_condition(chain.from_iterable(distinct))))
    return found


def _effective_choices(model: Description) -> object:
    choices = [(choice, value) for choice, value in model.choices.items() if choice.key not in model.unused]
    return model.method, model.stage, digest(choices)


def _worst_cases(group: list[list[Result]]) -> list[WorstCase]:
    """Return the worst case of each model, the least loss first. `group` has a list of results for each model."""
    best = best_by_condition(chain.from_iterable(group))
    cases = []
    for of_model in group:
        candidates = [WorstCase(result, best[result.condition], of_model) for result in of_model]
        cases.append(max(candidates, key=lambda case: case.validation_loss))
    return sorted(cases, key=lambda case: case.validation_loss)


def trained_for_condition(models: list[Result]) -> dict[Result, Result]:
    """Return for each result the model like it that was trained for its test condition, where there is one.

    That model has the same network and recipe, and its training agrees with the test on every key that differs between
    trainings or between tests. Of several, it is the best on validation data.
    """
    keys = varied_conditions(models)
    matched = grouped((result for result in models if _took_a_step(result) and not departures(result, keys)), _design)
    return {result: best_of(matched[_design(result)]) for result in models if _design(result) in matched}


def varied_conditions(models: list[Result]) -> list[str]:
    """Return the keys of the system, the channel and the impairments that differ between trainings or between tests."""
    varied = differing_keys(result.model.settings for result in models)
    varied += differing_keys(result.settings for result in models)
    return [key for key in varied if not is_within(key, DESIGN_SECTIONS)]


def _design(result: Result) -> object:
    """Identify a test condition, with a model's method, its stage and its values of the keys that are no condition."""
    model = result.model
    axes = {key: value for key, value in model.axes.items() if is_within(key, DESIGN_SECTIONS)}
    return result.condition, model.method, model.stage, digest(axes)


def _took_a_step(result: Result) -> bool:
    return result.training is not None and result.training.history[-1].epoch > 0
