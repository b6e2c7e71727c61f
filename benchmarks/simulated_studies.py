"""Studies whose rates are made up, so that their truth is known.

A design is a study file. The product expands it into jobs, and the simulation only makes up the rates that each test
would have stored. The descriptions, intervals, verdicts and the rule that adds seeds are the product's own.
"""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pipeline.common.text import grouped
from pipeline.jobs.specs import ShardJob, TrainJob
from pipeline.results.contrasts import Term, mean_difference
from pipeline.results.findings import Answer
from pipeline.results.generalization import peer_group
from pipeline.results.precision import in_need_of_seeds
from pipeline.results.summary import Result, best_of
from pipeline.results.table import Test
from pipeline.results.verdicts import Comparison
from pipeline.schedule.preview import preview
from pipeline.storage.folder import Folder
from pipeline.storage.manifest import Manifest
from pipeline.storage.rates import Rates
from pipeline.storage.records import Epoch, Measured
from pipeline.storage.store import Store
from pipeline.study.document import Document
from pipeline.study.load import load_document

RATE = 10.0
SAMPLES = 1024
CHANNEL_SPREAD = 2.0
"""Of a sample's rate, the same for every method."""
METHOD_SPREAD = 0.5
"""Of what a method makes of a sample, whatever its seed."""
TRAINING_SPREAD = 0.7
"""Of what one trained model makes of a sample."""
VALIDATION_NOISE = 0.02
UNEQUAL_SPREADS = (0.01, 0.47)
"""The least and the most that real trainings have shown."""
NO_DIFFERENCE = 1e-9

BASE = {"system": {"array": [2, 2], "subcarriers": 4}, "network": {"name": "equivariant"}}

Truth = Callable[[Result], float]
"""What a result's true rate is above `RATE`."""


@dataclass(frozen=True, eq=False)
class GivenResult(Result):
    """A result whose per-sample rates are at hand, by the key of their test."""

    rates: dict[str, Rates] = field(default_factory=dict)

    @classmethod
    def of(cls, result: Result, repeats: list[Test], rates: dict[str, Rates]) -> "GivenResult":
        described = (result.model, result.test, result.evaluated, result.settings)
        return cls(*described, repeats, result.store, result.looks, rates=rates)

    def stored_rates(self, test: Test) -> Rates:
        return self.rates[test.record.key]


@dataclass
class World:
    """A design, and how its rates come about."""

    design: dict[str, Any]
    truth: Truth = lambda result: 0
    repeats: Any = 3
    spread: float = 0.2
    """Between seeds. Half of its variance is the same in all of a model's tests, and a stage inherits it."""
    unequal: bool = False
    """Whether each cell's spread is drawn instead, evenly on a logarithmic scale over `UNEQUAL_SPREADS`."""
    common: float = 0
    """The correlation of the first seed's luck among cells of one width. Real trainings show about 0.4."""
    site_users: int = 0
    """With any, the samples are pairs of so many users."""

    def __post_init__(self) -> None:
        study = load_document(Document("study", BASE | self.design | {"repeats": self.repeats}), Path()).study
        self.counts = study.seed_counts
        with tempfile.TemporaryDirectory() as empty:
            planned = preview(study.model_copy(update={"repeats": study.most_seeds}), Folder(Store(empty)))
        records = {job.key: _completed(job) for job in planned.missing if not isinstance(job, ShardJob)}
        manifest = Manifest(id="", study=study.document(), shards="", tracking_uri="", entries=planned.entries)
        self.planned = Answer.of(manifest, records, Store(""))

    def answer(self, random: np.random.Generator) -> Answer:
        """Run the study once."""
        results = self._draw(random)
        seeds = dict.fromkeys(self.planned.described, self.counts[0])
        while True:
            present = [replace(result, repeats=result.repeats[: seeds[result.model]]) for result in results]
            answer = Answer(self.planned.study, self.planned.described, present)
            needy = in_need_of_seeds(answer, self.repeats["ci95"]) if len(self.counts) > 1 else []
            before = dict(seeds)
            for result in needy:
                count = next((count for count in self.counts if count > before[result.model]), self.counts[-1])
                for model in (result.model, *result.model.starts):
                    seeds[model] = max(seeds[model], count)
            if seeds == before:
                return answer

    def _draw(self, random: np.random.Generator) -> list[Result]:
        drawn: dict[Any, Any] = {}

        def once(name: Any, draw: Callable[[], Any]) -> Any:
            if name not in drawn:
                drawn[name] = draw()
            return drawn[name]

        def luck(result: Result, name: Any) -> np.ndarray:
            """Return `[seeds]` values of variance 1."""
            own = once((result.model.luck, name), lambda: random.normal(size=len(result.repeats))).copy()
            shared = once((result.model.settings["network.width"], name), random.normal)
            own[0] = np.sqrt(1 - self.common) * own[0] + np.sqrt(self.common) * shared
            return own

        users = _pairs(self.site_users, random) if self.site_users else None

        def by_sample(spread: float) -> np.ndarray:
            if users is None:
                return random.normal(0, spread, SAMPLES)
            # Skewed, as a site has a few very good places.
            of_users = random.gamma(4, 0.5, self.site_users) - 2
            return spread * (0.6 * of_users[users].sum(1) + random.normal(0, 0.5, SAMPLES))

        results: list[Result] = []
        for result in self.planned.results:
            tested = str([result.test.get(key) for key in self.planned.evaluated])
            means = np.full(len(result.repeats), RATE + self.truth(result))
            if result.learned:
                unequal = once(result.model.luck, lambda: np.exp(random.uniform(*np.log(UNEQUAL_SPREADS))))
                inherited = (luck(result, "every test") + luck(result, tested)) / np.sqrt(2)
                of_stage = 0.25 * random.normal(size=len(means)) if result.is_fine_tuned else 0
                means += (unequal if self.unequal else self.spread) * (inherited + of_stage)
            rates = means[:, None] + once(tested, lambda: by_sample(CHANNEL_SPREAD)) + by_sample(METHOD_SPREAD)
            rates += random.normal(0, TRAINING_SPREAD, rates.shape)
            made_up = {}
            for test, mean, row in zip(result.repeats, means, rates, strict=True):
                test.record.validation = Measured(mean=mean + random.normal(0, VALIDATION_NOISE), ci95=0)
                made_up[test.record.key] = Rates(row, None, users)
            results.append(GivenResult.of(result, result.repeats, made_up))
        return results


def _completed(job: Any) -> Any:
    record = job.new_record()
    record.status = "complete"
    if isinstance(job, TrainJob):
        record.parameters = round(1000 * job.setup.network.width)
        record.history = [Epoch(epoch=1, loss=0, validation=RATE, validation_ci95=0, seconds=0, time=0)]
    return record


def _pairs(users: int, random: np.random.Generator) -> np.ndarray:
    """Regroup the users round after round, as an import is read."""
    rounds = [random.permutation(users) for _ in range(2 * SAMPLES // users + 1)]
    return np.concatenate(rounds)[: 2 * SAMPLES].reshape(SAMPLES, 2)


class Checked(NamedTuple):
    """A comparison beside its true value."""

    comparison: Comparison
    truth: float

    @classmethod
    def of(cls, comparison: Comparison, terms: list[Term], truth: Truth) -> "Checked":
        return cls(comparison, sum(weight * truth(result) for weight, result in terms))

    @property
    def holds(self) -> bool:
        return abs(self.comparison.difference.mean - self.truth) <= self.comparison.difference.ci95

    @property
    def is_false(self) -> bool:
        """Whether it is a gain or a loss that the truth does not have."""
        return self.comparison.decided and self.truth * np.sign(self.comparison.difference.mean) < NO_DIFFERENCE


def check_findings(findings: list[Any], truth: Truth) -> list[Checked]:
    """Return effects or gaps beside their true values."""
    return [Checked.of(finding.comparison, mean_difference(finding.pairs), truth) for finding in findings]


def check_everything(answer: Answer, truth: Truth) -> Iterator[Checked]:
    """Yield every comparison with a verdict: in the findings, the report's tables, the fronts and MLflow's tags."""
    judge = answer.judge
    parts = [part for finding in answer.effects for part in finding.parts]
    yield from check_findings([*answer.gaps, *answer.effects, *parts], truth)
    for ranking in (*answer.standings, *answer.standings_of_focus):
        for claim, lead in zip(ranking.claims, ranking.leads(judge), strict=True):
            yield Checked.of(lead, claim.terms, truth)
    pairs = [step for fronts in answer.fronts.values() for front in fronts for step in front.steps]
    for peers in grouped(answer.models, lambda model: (model.condition, peer_group(model))).values():
        rivals = (best_of(peers), answer.strongest.get(peers[0].condition))
        pairs += [(model, rival) for model in peers for rival in rivals if rival and rival is not model]
    for pair in pairs:
        yield Checked.of(judge.lead(*pair), mean_difference([pair]), truth)


def has_claim(answer: Answer, truth: Truth) -> bool:
    """Return whether any verdict is a gain or a loss, or any effect is said to depend on another axis."""
    is_decided = any(checked.comparison.decided for checked in check_everything(answer, truth))
    return is_decided or any(finding.parts for finding in answer.effects)


def share_of_false_verdicts(answer: Answer, truth: Truth) -> float:
    """Return the share of all gains and losses, with those of the tables, that the truth does not have."""
    decided = [checked for checked in check_everything(answer, truth) if checked.comparison.decided]
    return sum(checked.is_false for checked in decided) / max(1, len(decided))
