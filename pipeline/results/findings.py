"""A study's answer as data. Validation data choose what is compared, and test data give the figures.

`pipeline.report.wording` puts it into words.
"""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

from pipeline.results.budgets import budget_of
from pipeline.results.contrasts import Pair
from pipeline.results.effects import AxisChange, Effect, StageChange, condition_effects, grid_effects
from pipeline.results.generalization import Standings, standings
from pipeline.results.pareto import Front, model_fronts
from pipeline.results.searches import SearchResult
from pipeline.results.stage_effects import stage_effects
from pipeline.results.summary import Result, best_by_condition, contenders, strongest_baselines
from pipeline.results.verdicts import Comparison, Judge
from pipeline.storage.records import Record

LAST_SHARE = 0.25
RISING_GAIN = 0.005
"""A training was still rising if the `LAST_SHARE` of its epochs raised its best validation rate by this share."""

Caveat = Literal[
    "goes both ways",
    "includes more training",
    "still improving",
    "starves a user",
    "against a bound",
    "unequal budgets",
    "baseline fitted on noiseless channels of the test condition",
]


class Rivalry(NamedTuple):
    """One method in place of another. Both were chosen on validation data."""

    kind: Literal["against the baseline", "best model", "most robust model", "strongest baseline", "larger model"]
    ours: Result
    theirs: Result


@dataclass(frozen=True)
class Finding:
    """What a change does to the sum rate in one test condition."""

    change: AxisChange | StageChange | Rivalry
    test: dict[str, Any]
    comparison: Comparison
    pairs: list[Pair]
    """The results that it is the mean of, each with the changed one first."""
    caveats: tuple[Caveat, ...]


class Answer:
    """All that a study claims. Each part is worked out when it is first asked for."""

    def __init__(self, results: list[Result], evaluated: Collection[str], searches: Iterable[SearchResult] = ()):
        """`evaluated` has the keys of the study's `evaluate`."""
        self.results = results
        self.evaluated = evaluated
        self.searches = list(searches)
        self.models = contenders(results)
        """The results of the models that are ranked, and set against the baselines."""
        self.baselines = [result for result in results if not result.learned]
        honest = [result for result in results if not result.leak]
        self.all_effects = [
            *grid_effects(honest, evaluated),
            *stage_effects(honest, evaluated),
            *condition_effects(honest, evaluated),
        ]
        self.judge = Judge(honest, [effect.pairs for effect in self.all_effects if effect.is_asked])

    @property
    def findings(self) -> list[Finding]:
        """Every claim: the rows of `tables/answer.csv`."""
        return [*self.effects, *self.gaps, *self.wins, *self.larger_models]

    @cached_property
    def effects(self) -> list[Finding]:
        """The effect of each axis and each stage."""
        return [self._effect(effect) for effect in self.all_effects if effect.is_asked]

    @cached_property
    def strongest(self) -> dict[str, Result]:
        """The strongest baseline, by test condition."""
        return strongest_baselines(self.results)

    @cached_property
    def gaps(self) -> list[Finding]:
        """In each test condition, the best model against the strongest baseline, or else that against the next."""
        if self.models:
            best = best_by_condition(self.models)
            pairs = [(model, self.strongest[test]) for test, model in best.items() if test in self.strongest]
            return [self._rivalry(Rivalry("against the baseline", *pair)) for pair in pairs]
        others = best_by_condition(
            result
            for result in self.baselines
            if result is not (first := self.strongest[result.condition]) and result.is_bound == first.is_bound
        )
        return [self._rivalry(Rivalry("strongest baseline", self.strongest[test], others[test])) for test in others]

    @cached_property
    def standings(self) -> list[Standings]:
        """The rankings of the models that were tested alike."""
        return standings(self.models, self.judge)

    @cached_property
    def wins(self) -> list[Finding]:
        """The lead of each ranking's first over its closest rival, in the condition where that is weakest."""
        found = []
        for ranking in self.standings:
            rival, lead = ranking.closest
            tests = ranking.cases[0].tests
            ours = next(result for result in tests if result.condition == rival.result.condition)
            kind: Any = "best model" if len(tests) == 1 else "most robust model"
            found.append(self._rivalry(Rivalry(kind, ours, rival.result), lead))
        return found

    @cached_property
    def front(self) -> Front | None:
        """The Pareto front by parameters, in a study with one test condition. The report's table has every front."""
        if len({result.condition for result in self.results}) > 1:
            return None
        return next(iter(model_fronts(self.models, "parameters", self.judge)), None)

    @cached_property
    def larger_models(self) -> list[Finding]:
        """The leads that decide who is on that front."""
        challenges = self.front.challenges if self.front else []
        return [self._rivalry(Rivalry("larger model", model, holder), lead) for model, holder, lead in challenges]

    @cached_property
    def rising(self) -> set[str]:
        """The models whose validation rate was still rising when their training ended."""
        return {result.model for result in self.models if _is_rising(result)}

    @property
    def winners(self) -> dict[str, str]:
        """What each winning training won, by its key. A best model without a decided lead says so."""
        titles: dict[str, list[str]] = {}
        for ranking in self.standings:
            _, lead = ranking.closest
            doubt = {"gains": "", "one seed": " (one seed)"}.get(lead.verdict, " (undecided)")
            for test in ranking.cases[0].result.repeats:
                titles[str(test.entry.model)] = [f"best model{doubt}"]
        for search in self.searches:
            if search.winner and not (search.all_equal or search.winner.record.leak):
                titles.setdefault(search.winner.entry.key, []).append("best trial")
        return {key: ", ".join(dict.fromkeys(won)) for key, won in titles.items()}

    def _effect(self, effect: Effect) -> Finding:
        caveats = list(self._caveats(effect.pairs))
        if self._goes_both_ways(effect.pairs):
            caveats.append("goes both ways")
        change = effect.change
        if isinstance(change, StageChange) and change.against == "start":
            treatment = change.treatment
            if treatment.conditions and treatment.epochs and not treatment.from_scratch:
                caveats.append("includes more training")
        return Finding(change, effect.test, self.judge.effect(effect.pairs), effect.pairs, tuple(caveats))

    def _goes_both_ways(self, pairs: list[Pair]) -> bool:
        """A mean hides a change that helps one model and hurts another."""
        ordered = sorted(pairs, key=lambda pair: pair[0].rate_to_choose_by - pair[1].rate_to_choose_by)
        if len(ordered) < 2 or self.judge.lead(*ordered[0]).verdict != "loses":
            return False
        return self.judge.lead(*ordered[-1]).verdict == "gains"

    def _rivalry(self, rivalry: Rivalry, lead: Comparison | None = None) -> Finding:
        pair = (rivalry.ours, rivalry.theirs)
        caveats = list(self._caveats([pair]))
        if rivalry.kind == "against the baseline" and rivalry.theirs.is_bound:
            caveats.append("against a bound")
        if rivalry.kind == "against the baseline" and rivalry.theirs.is_fitted:
            caveats.append("baseline fitted on noiseless channels of the test condition")
        return Finding(rivalry, rivalry.ours.test, lead or self.judge.lead(*pair), [pair], tuple(caveats))

    def _caveats(self, pairs: list[Pair]) -> Iterator[Caveat]:
        results = [result for pair in pairs for result in pair]
        if any(result.model in self.rising for result in results):
            yield "still improving"
        if any(result.starved for result in results):
            yield "starves a user"
        if any(self._have_unequal_budgets(*pair) for pair in pairs):
            yield "unequal budgets"

    def _have_unequal_budgets(self, ours: Result, theirs: Result) -> bool:
        """Return whether two models of different methods had other numbers of trials or of training samples."""
        budgets = {budget_of(ours, self.searches), budget_of(theirs, self.searches)}
        return ours.entry.method != theirs.entry.method and len(budgets - {None}) > 1


def _is_rising(result: Result) -> bool:
    trainings = [test.training for test in result.counted if test.training]
    return sum(map(_late_gain, trainings)) > RISING_GAIN * sum(training.best.validation for training in trainings)


def _late_gain(training: Record) -> float:
    """Epoch 0 is no mark to measure from: in a stage of one epoch, all that it gains would count as late."""
    last = training.history[-1].epoch
    earlier = [epoch.validation for epoch in training.history if 0 < epoch.epoch <= (1 - LAST_SHARE) * last]
    return training.best.validation - max(earlier) if earlier else 0.0
