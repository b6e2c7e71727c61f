"""This module gives a study's answer as data, which `pipeline.report.wording` puts into words.

Validation data choose what is compared, and test data give the figures.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any, Literal

from pipeline.common.text import differing_keys, grouped, is_within
from pipeline.results.contrasts import Pair
from pipeline.results.dependence import parts_of
from pipeline.results.description import Choice, Description, Method
from pipeline.results.effects import AxisChange, Effect, StageChange, condition_effects, grid_effects
from pipeline.results.generalization import Standings, peer_group, standings
from pipeline.results.metric import metric_of
from pipeline.results.movement import Direction, Movement, movement_of
from pipeline.results.pareto import MEASURES, Front, model_fronts
from pipeline.results.rivals import Rivalry, RivalryKind, against_others, against_the_next, wanted_focus
from pipeline.results.searches import SearchResult, searches_of
from pipeline.results.stage_effects import stage_effects
from pipeline.results.summary import Result, best_of, contenders, rivals_by_condition, strongest_baselines, summarize
from pipeline.results.table import read_contents
from pipeline.results.verdicts import Claim, Comparison, Judge
from pipeline.storage.manifest import Manifest, Values
from pipeline.storage.records import Record
from pipeline.storage.store import Store
from pipeline.storage.stored import StoredStudy

LATE_SHARE = 0.25
"""This share of a training's epochs, at its end, are the late ones."""
RISING_GAIN = 0.005
"""A training was still rising if its late epochs raised its best validation rate by more than this share."""

_DOUBTS = {"gains": [], "one seed": ["one seed"]}
"""The title of a best model ends with these words, by the verdict on its lead. Any other is `undecided`."""

Caveat = Literal[
    "diverged seeds",
    "depends on another axis",
    "goes both ways",
    "within the margin",
    "includes more training",
    "one learning rate",
    "moves with the budget",
    "still improving",
    "starves a user",
    "is a bound",
    "against a bound",
    "unequal budgets",
    "baseline fitted on noiseless channels of the test condition",
]


@dataclass(frozen=True, eq=False)
class Finding:
    """What a change does to a method's sum rate in one test condition."""

    method: Method
    change: AxisChange | StageChange | Rivalry
    test: Values
    comparison: Comparison
    pairs: list[Pair]
    """The finding is the mean difference of these pairs, each with the changed result first."""
    caveats: tuple[Caveat, ...]
    given: dict[Choice, Any] = field(default_factory=dict)
    """It is only about the models with these values of the grids."""
    parts: list["Finding"] = field(default_factory=list)
    """If it depends on other axes, these give it for each of their values, and its mean describes none of them."""
    movement: Movement | None = None
    """What `checks: [budget]` found of it."""

    @property
    def directions(self) -> set[Direction]:
        """How it moves as the training gets longer. One with parts moves as they do."""
        movements = [finding.movement for finding in self.parts or [self]]
        return {movement.direction for movement in movements if movement and movement.direction}


class Answer:
    """All that a study claims. Each part is worked out when it is first asked for."""

    def __init__(
        self,
        study: StoredStudy,
        described: list[Description],
        results: list[Result],
        searches: Iterable[SearchResult] = (),
    ) -> None:
        """`described` has the study's models and baselines in its order, those without a result too."""
        self.study = study
        self.evaluated: Collection[str] = study.evaluate
        self.metric = metric_of(study)
        self.described = described
        self.results = results
        self.searches = list(searches)
        self.models = contenders(results)
        """The results of the models that are ranked."""
        self.baselines = [result for result in results if not result.learned]
        self.methods = list(dict.fromkeys(model.method for model in described))
        honest = grouped((result for result in results if not result.model.leak), lambda result: result.model.method)
        self.by_method = {method: honest[method] for method in self.methods if method in honest}
        """The results that may be in a finding."""

    @classmethod
    def of(cls, manifest: Manifest, records: Mapping[str, Record], store: Store) -> "Answer":
        """Return the answer of the study in a folder."""
        contents = read_contents(manifest, records)
        results = summarize(manifest.study, contents, records, store)
        return cls(manifest.study, contents.models, results, searches_of(manifest, records))

    @cached_property
    def focus(self) -> Method | None:
        """The method that the answer is about. Without networks it is the strongest baseline."""
        if network := wanted_focus(list(self.by_method), self.study.focus):
            return network
        fair = [method for method, results in self.by_method.items() if not results[0].is_bound]

        def total_rate(method: Method) -> float:
            return sum(result.rate_to_choose_by for result in self.by_method[method])

        return max(fair or self.by_method, key=total_rate, default=None)

    @cached_property
    def varied_in_tests(self) -> list[str]:
        """The keys in which its test conditions differ."""
        return differing_keys(result.test for result in self.results)

    @cached_property
    def all_effects(self) -> list[Effect]:
        """The effects on each network, those on the focus first."""
        subjects = [method for method in self.by_method if method.learned or method == self.focus]
        of_stages = stage_effects(list(chain.from_iterable(self.by_method.values())))
        by_method = grouped(of_stages, lambda effect: effect.method)
        effects: list[Effect] = []
        for method in sorted(subjects, key=lambda method: method != self.focus):
            results = self.by_method[method]
            effects += grid_effects(results, has_margin=self.study.margin is not None)
            effects += by_method.get(method, [])
            effects += condition_effects(results)
        return effects

    @cached_property
    def judge(self) -> Judge:
        """The judge of every comparison that the answer or a table shows."""
        return Judge(
            self.results,
            {
                "effects": (Claim.of(effect.pairs) for effect in self.all_effects if effect.is_asked),
                "rivals": (rivalry.claim for rivalry in self.rivalries),
                "rankings": self._ranking_claims(),
            },
            self.study.margin,
        )

    def _ranking_claims(self) -> Iterator[Claim]:
        for ranking in (*self.standings, *self.standings_of_focus):
            yield from ranking.claims
        for front in chain.from_iterable(self.fronts.values()):
            for step in front.steps:
                yield Claim.of([step], [(model, front.candidates) for model in step])
        for condition, models in rivals_by_condition(self.models).items():
            for peers in grouped(models, peer_group).values():
                best = best_of(peers)
                yield from (Claim.of([(model, best)], [(best, peers)]) for model in peers if model is not best)
            if condition in self.strongest:
                yield from (Claim.of([(model, self.strongest[condition])]) for model in models)

    @property
    def findings(self) -> list[Finding]:
        """All the claims, which are the rows of `tables/answer.csv`."""
        effects = [item for finding in self.effects for item in (finding, *finding.parts)]
        return [*self.gaps, *effects, *self.wins, *self.larger_models]

    @cached_property
    def effects(self) -> list[Finding]:
        """The effect of each axis and each stage on each network."""
        asked = [effect for effect in self.all_effects if effect.is_asked]
        findings = []
        for effect in asked:
            comparison = self.judge.effect(effect.pairs)
            parts = parts_of(effect, comparison, self.judge, len(asked))
            judged_parts = [self._effect(part, self.judge.effect(part.pairs), []) for part in parts]
            findings.append(self._effect(effect, comparison, judged_parts))
        return findings

    @property
    def effects_of_focus(self) -> list[Finding]:
        """The effects on the focus."""
        return [finding for finding in self.effects if finding.method == self.focus]

    @cached_property
    def strongest(self) -> dict[str, Result]:
        """The strongest baseline of each test condition."""
        return strongest_baselines(self.results)

    @cached_property
    def rivalries(self) -> list[Rivalry]:
        """The pairs of `gaps`."""
        if self.focus is None or not self.focus.learned:
            return list(against_the_next(self.baselines, self.strongest))
        entrants = {method: contenders(results) or results for method, results in self.by_method.items()}
        return list(against_others(self.focus, entrants, self.evaluated))

    @cached_property
    def gaps(self) -> list[Finding]:
        """The focus against each rival and each baseline. Without networks, the strongest baseline against the next."""
        return [self._checked(self._rivalry(rivalry)) for rivalry in self.rivalries]

    @property
    def gaps_by_rival(self) -> dict[Method, list[Finding]]:
        """The gaps to each other method."""
        return grouped(self.gaps, lambda gap: gap.pairs[0][1].model.method)

    @cached_property
    def standings(self) -> list[Standings]:
        """The standings of each group of models that were tested alike."""
        return standings(self.models)

    @cached_property
    def standings_of_focus(self) -> list[Standings]:
        """The standings among the focus's own models, if there are rivals."""
        own = [result for result in self.models if result.model.method == self.focus]
        return standings(own) if len(own) < len(self.models) else []

    @cached_property
    def wins(self) -> list[Finding]:
        """The lead of each group's first model over its closest rival, in the rival's worst case."""
        overall = [self._win(ranking, "best model", "most robust model") for ranking in self.standings]
        kinds: tuple[RivalryKind, RivalryKind] = ("best model of the focus", "most robust model of the focus")
        return overall + [self._win(ranking, *kinds) for ranking in self.standings_of_focus]

    def _win(self, ranking: Standings, in_one_test: RivalryKind, in_several: RivalryKind) -> Finding:
        rival, lead = ranking.closest(self.judge)
        of_first = ranking.cases[0].tests
        ours = next(result for result in of_first if result.condition == rival.result.condition)
        if len(of_first) == 1:
            return self._checked(self._rivalry(Rivalry(in_one_test, ours, rival.result), lead))
        return self._rivalry(Rivalry(in_several, ours, rival.result), lead)  # no difference of one pair, so unchecked

    @cached_property
    def fronts(self) -> dict[str, list[Front]]:
        """The Pareto front of each test condition, by each measure of cost."""
        return {measure: model_fronts(self.models, measure) for measure in MEASURES}

    @property
    def front(self) -> Front | None:
        """The Pareto front by parameters, if the study has one test condition."""
        has_one_condition = len(rivals_by_condition(self.results)) == 1
        return next(iter(self.fronts["parameters"]), None) if has_one_condition else None

    @cached_property
    def larger_models(self) -> list[Finding]:
        """The steps of that front."""
        steps = self.front.steps if self.front else []
        return [self._checked(self._rivalry(Rivalry("larger model", *step))) for step in steps]

    @cached_property
    def rising(self) -> set[Description]:
        """The models whose validation rate was still rising when their training ended."""
        return {result.model for result in self.models if _is_rising(result)}

    @property
    def winners(self) -> dict[str, str]:
        """The titles of each winning training, by its key. A best model without a plain, decided lead says so."""
        titles: dict[str, list[str]] = {}
        for ranking in self.standings:
            _, lead = ranking.closest(self.judge)
            doubts = list(_DOUBTS.get(lead.verdict, ["undecided"]))
            if any(result.lost for result in ranking.cases[0].tests):
                doubts.append("diverged seeds")
            for test in ranking.cases[0].result.repeats:
                titles[str(test.entry.model)] = [f"best model ({', '.join(doubts)})" if doubts else "best model"]
        for search in self.searches:
            if search.winner and not (search.all_equal or search.winner.record.leak):
                titles.setdefault(search.winner.entry.key, []).append("best trial")
        return {key: ", ".join(dict.fromkeys(won)) for key, won in titles.items()}

    def _effect(self, effect: Effect, comparison: Comparison, parts: list[Finding]) -> Finding:
        caveats = list(self._caveats(effect.pairs, comparison))
        if parts:
            caveats.append("depends on another axis")
        if {"gains", "loses"} <= {part.comparison.verdict for part in parts}:
            caveats.append("goes both ways")
        if _includes_more_training(effect.change):
            caveats.append("includes more training")
        method, change, test, pairs, given, _ = effect
        return self._checked(Finding(method, change, test, comparison, pairs, tuple(caveats), given, parts))

    def _rivalry(self, rivalry: Rivalry, lead: Comparison | None = None) -> Finding:
        _, ours, theirs, _ = rivalry
        lead = lead or self.judge.lead(ours, theirs)
        caveats = list(self._caveats([(ours, theirs)], lead))
        if ours.learned and len(ours.advantages) > len(theirs.advantages):
            caveats.append("is a bound")
        if ours.learned and theirs.is_bound:
            caveats.append("against a bound")
        if ours.learned and theirs.is_fitted:
            caveats.append("baseline fitted on noiseless channels of the test condition")
        budgets = {ours.model.budget, theirs.model.budget} - {None}
        if ours.model.method != theirs.model.method and len(budgets) > 1:
            caveats.append("unequal budgets")
        return Finding(ours.model.method, rivalry, rivalry.test, lead, [(ours, theirs)], tuple(caveats))

    def _checked(self, finding: Finding) -> Finding:
        """Return a finding with what the check of the budget says of it, which replaces a guess from the curves."""
        finding = replace(finding, movement=movement_of(finding.pairs, finding.comparison, self.judge))
        if finding.movement is None:
            return finding
        caveats: list[Caveat] = [caveat for caveat in finding.caveats if caveat != "still improving"]
        if finding.directions:
            caveats.append("moves with the budget")
        return replace(finding, caveats=tuple(caveats))

    def _caveats(self, pairs: list[Pair], comparison: Comparison) -> Iterator[Caveat]:
        """Yield the caveats that an effect and a rivalry can both have."""
        results = list(chain.from_iterable(pairs))
        if any(result.lost for result in results):
            yield "diverged seeds"
        if comparison.decided and comparison.is_within_margin:
            yield "within the margin"
        if any(map(_compares_networks_at_one_rate, pairs)):
            yield "one learning rate"
        if any(result.model in self.rising for result in results):
            yield "still improving"
        if any(result.starved for result in results):
            yield "starves a user"


def _compares_networks_at_one_rate(pair: Pair) -> bool:
    """Return whether its two networks differ in any key, and the learning rate of either was not tuned."""
    models = [result.model for result in pair if result.learned]
    differing = differing_keys(model.settings for model in models)
    return any(is_within(key, ["network"]) for key in differing) and any(model.has_one_rate for model in models)


def _includes_more_training(change: AxisChange | StageChange) -> bool:
    """Return whether it is a stage that changes a condition and trains on, with no control to tell the two apart."""
    if not isinstance(change, StageChange) or change.against != "start":
        return False
    treatment = change.treatment
    return bool(treatment.conditions and treatment.epochs and not treatment.from_scratch)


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
