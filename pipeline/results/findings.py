"""This module gives a study's answer as data, which `pipeline.report.wording` puts into words.

Validation data choose what is compared, and test data give the figures.
"""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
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

LATE_SHARE = 0.25
"""This share of a training's epochs, at its end, are the late ones."""
RISING_GAIN = 0.005
"""A training was still rising if its late epochs raised its best validation rate by more than this share."""

_DOUBTS = {"gains": "", "one seed": " (one seed)", "undecided": " (undecided)", "loses": " (undecided)"}
"""The title of a best model ends with these words, by the verdict on its lead."""

Caveat = Literal[
    "goes both ways",
    "includes more training",
    "still improving",
    "starves a user",
    "against a bound",
    "unequal budgets",
    "baseline fitted on noiseless channels of the test condition",
]
RivalryKind = Literal["against the baseline", "best model", "most robust model", "strongest baseline", "larger model"]


class Rivalry(NamedTuple):
    """This change puts our method in place of theirs. Both were chosen on validation data."""

    kind: RivalryKind
    ours: Result
    theirs: Result


@dataclass(frozen=True)
class Finding:
    """A finding says what a change does to the sum rate in one test condition."""

    change: AxisChange | StageChange | Rivalry
    test: dict[str, Any]
    comparison: Comparison
    pairs: list[Pair]
    """The finding is the mean difference of these pairs, each with the changed result first."""
    caveats: tuple[Caveat, ...]


class Answer:
    """An answer is all that a study claims. Each part is worked out when it is first asked for."""

    def __init__(self, results: list[Result], evaluated: Collection[str], searches: Iterable[SearchResult] = ()):
        """Find the study's effects and set up its judge. `evaluated` has the keys of the study's `evaluate`."""
        self.results = results
        self.evaluated = evaluated
        self.searches = list(searches)
        self.models = contenders(results)
        """These are the results of the models that are ranked, and set against the baselines."""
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
        """These are all the claims, and the rows of `tables/answer.csv`."""
        return [*self.effects, *self.gaps, *self.wins, *self.larger_models]

    @cached_property
    def effects(self) -> list[Finding]:
        """These findings give the effect of each axis and each stage."""
        return [self._effect(effect) for effect in self.all_effects if effect.is_asked]

    @cached_property
    def strongest(self) -> dict[str, Result]:
        """This has the strongest baseline of each test condition."""
        return strongest_baselines(self.results)

    @cached_property
    def gaps(self) -> list[Finding]:
        """These findings set the best model against the strongest baseline, in each test condition.

        In a study without models, they set the strongest baseline against the next.
        """
        rivalries = self._models_against_baselines() if self.models else self._baselines_against_the_next()
        return [self._rivalry(rivalry) for rivalry in rivalries]

    @cached_property
    def standings(self) -> list[Standings]:
        """This has the standings of each group of models that were tested alike."""
        return standings(self.models, self.judge)

    @cached_property
    def wins(self) -> list[Finding]:
        """These are the leads of each group's first model over its closest rival, in the rival's worst case."""
        found = []
        for group in self.standings:
            rival, lead = group.closest
            of_first = group.cases[0].tests
            ours = next(result for result in of_first if result.condition == rival.result.condition)
            kind: RivalryKind = "best model" if len(of_first) == 1 else "most robust model"
            found.append(self._rivalry(Rivalry(kind, ours, rival.result), lead))
        return found

    @cached_property
    def front(self) -> Front | None:
        """This is the Pareto front by parameters, if the study has one test condition. The report has every front."""
        if len({result.condition for result in self.results}) > 1:
            return None
        return next(iter(model_fronts(self.models, "parameters", self.judge)), None)

    @cached_property
    def larger_models(self) -> list[Finding]:
        """These findings are the leads that decide which models are on the Pareto front."""
        challenges = self.front.challenges if self.front else []
        return [self._rivalry(Rivalry("larger model", model, holder), lead) for model, holder, lead in challenges]

    @cached_property
    def rising(self) -> set[str]:
        """These are the labels of the models whose validation rate was still rising when their training ended."""
        return {result.model for result in self.models if _is_rising(result)}

    @property
    def winners(self) -> dict[str, str]:
        """This has the titles of each winning training, by its key. A best model without a decided lead says so."""
        titles: dict[str, list[str]] = {}
        for group in self.standings:
            _, lead = group.closest
            for test in group.cases[0].result.repeats:
                titles[str(test.entry.model)] = [f"best model{_DOUBTS[lead.verdict]}"]
        for search in self.searches:
            if search.winner and not (search.all_equal or search.winner.record.leak):
                titles.setdefault(search.winner.entry.key, []).append("best trial")
        return {key: ", ".join(dict.fromkeys(won)) for key, won in titles.items()}

    def _models_against_baselines(self) -> Iterator[Rivalry]:
        for condition, model in best_by_condition(self.models).items():
            if condition in self.strongest:
                yield Rivalry("against the baseline", model, self.strongest[condition])

    def _baselines_against_the_next(self) -> Iterator[Rivalry]:
        """Yield each condition's strongest baseline against the next. A bound is set only against another bound."""
        others = []
        for baseline in self.baselines:
            strongest = self.strongest[baseline.condition]
            if baseline is not strongest and baseline.is_bound == strongest.is_bound:
                others.append(baseline)
        for condition, runner_up in best_by_condition(others).items():
            yield Rivalry("strongest baseline", self.strongest[condition], runner_up)

    def _effect(self, effect: Effect) -> Finding:
        caveats = list(self._caveats(effect.pairs))
        if self._goes_both_ways(effect.pairs):
            caveats.append("goes both ways")
        if _includes_more_training(effect.change):
            caveats.append("includes more training")
        return Finding(effect.change, effect.test, self.judge.effect(effect.pairs), effect.pairs, tuple(caveats))

    def _goes_both_ways(self, pairs: list[Pair]) -> bool:
        """Return whether the mean over `pairs` hides a decided loss of one model and a decided gain of another."""
        if len(pairs) < 2:
            return False
        worst, *_, best = sorted(pairs, key=_validation_lead)
        return self.judge.lead(*worst).verdict == "loses" and self.judge.lead(*best).verdict == "gains"

    def _rivalry(self, rivalry: Rivalry, lead: Comparison | None = None) -> Finding:
        pair = (rivalry.ours, rivalry.theirs)
        caveats = list(self._caveats([pair]))
        if rivalry.kind == "against the baseline" and rivalry.theirs.is_bound:
            caveats.append("against a bound")
        if rivalry.kind == "against the baseline" and rivalry.theirs.is_fitted:
            caveats.append("baseline fitted on noiseless channels of the test condition")
        return Finding(rivalry, rivalry.ours.test, lead or self.judge.lead(*pair), [pair], tuple(caveats))

    def _caveats(self, pairs: list[Pair]) -> Iterator[Caveat]:
        """Yield the caveats that an effect and a rivalry can both have."""
        results = list(chain.from_iterable(pairs))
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


def _includes_more_training(change: AxisChange | StageChange) -> bool:
    """Return whether it is a stage that changes a condition and trains on, with no control to tell the two apart."""
    if not isinstance(change, StageChange) or change.against != "start":
        return False
    treatment = change.treatment
    return bool(treatment.conditions and treatment.epochs and not treatment.from_scratch)


def _validation_lead(pair: Pair) -> float:
    ours, theirs = pair
    return ours.rate_to_choose_by - theirs.rate_to_choose_by


def _is_rising(result: Result) -> bool:
    """Return whether the late gains, summed over the repeats, exceed RISING_GAIN of the summed best rates."""
    trainings = [test.training for test in result.counted if test.training]
    late_gains = sum(_late_gain(training) for training in trainings)
    best_rates = sum(training.best.validation for training in trainings)
    return late_gains > RISING_GAIN * best_rates


def _late_gain(training: Record) -> float:
    """Return how much the late epochs raised the best validation rate, in bit/s/Hz.

    Epoch 0 is no mark to measure from: in a stage of one epoch, all that it gains would count as late.
    """
    last_early_epoch = (1 - LATE_SHARE) * training.history[-1].epoch
    early_rates = [epoch.validation for epoch in training.history if 0 < epoch.epoch <= last_early_epoch]
    return training.best.validation - max(early_rates) if early_rates else 0.0
