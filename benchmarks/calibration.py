"""How often findings are wrong, on simulated studies whose truth is known.

python -m benchmarks.calibration [STUDIES [SEED]]

A design is a study file. The product expands it into jobs, and the simulation only makes up the rates that each test
would have stored. The summaries, intervals, verdicts and the rule that adds seeds are the product's own.
"""

import argparse
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.jobs.specs import ShardJob, TrainJob
from pipeline.results.findings import Answer
from pipeline.results.pareto import model_fronts
from pipeline.results.precision import in_need_of_seeds
from pipeline.results.summary import Result, best_by_condition, summarize
from pipeline.schedule.preview import preview
from pipeline.storage.folder import Folder
from pipeline.storage.manifest import Manifest
from pipeline.storage.rates import Rates
from pipeline.storage.records import Epoch, Measured
from pipeline.storage.store import Store
from pipeline.study.document import Document
from pipeline.study.load import study_of

RATE = 10.0
SAMPLES = 1024
CHANNEL_SPREAD = 2.0
"""Of a sample's rate, the same for every method."""
METHOD_SPREAD = 0.5
"""Of what a method makes of a sample, whatever its seed."""
TRAINING_SPREAD = 0.7
"""Of what one trained model makes of a sample."""
VALIDATION_NOISE = 0.02
ADAPTIVE = {"min": 3, "max": 10, "ci95": 0.2}
WIDE = 0.02
SMALL_DESIGN_FACTOR = 3
"""Designs with few results are quick, and are simulated this many times as often."""

BASE = {"system": {"array": [2, 2], "subcarriers": 4}, "network": {"name": "equivariant"}}
CHAIN = {"baselines": [{"csi": "sw-omp", "feedback": "lloyd-max"}]}
TWO_WIDTHS = {"grid": {"network.width": [0.01, WIDE]}}
QUICKSTART = CHAIN | {
    "grid": {
        "network.width": [0.01, WIDE],
        "channel.paths": [1, {"min": 1, "max": 8}],
        "system.snr_db": [10, {"min": -10, "max": 20}],
    },
    "stages": [{"name": "tuned", "grid": {"system.phase_bits": [None, 3]}}],
    "evaluate": {"channel.paths": [1, 6], "system.snr_db": [-10, 10]},
}
BEST_OF_12 = CHAIN | {"grid": {"training.learning_rate": [step / 1000 for step in range(1, 13)]}}
SIX_WIDTHS = {"grid": {"network.width": [step / 100 for step in range(1, 7)]}}
MANY_CELLS = {"grid": TWO_WIDTHS["grid"] | {"training.learning_rate": [step / 1000 for step in range(1, 41)]}}


@dataclass(frozen=True, eq=False)
class SimulatedResult(Result):
    made_up: list[Rates] = field(default_factory=list)

    @cached_property
    def stored_rates(self) -> list[Rates]:
        return self.made_up[: len(self.repeats)]


@dataclass
class World:
    """A design, and how its rates come about."""

    design: dict[str, Any]
    repeats: Any = 3
    effect: float = 0
    """What the wide network truly gains."""
    spread: float = 0.2
    """Between seeds. Half of its variance is the same in all of a model's tests, and a stage inherits it."""
    unequal: bool = False
    """Whether each cell's spread is drawn, evenly on a logarithmic scale from 0.01 to 0.47."""
    common: float = 0
    """The correlation of the first seed's luck among cells of one width. Real trainings show about 0.4."""
    site_users: int = 0
    """With any, the samples are pairs of so many users."""

    def __post_init__(self) -> None:
        study = study_of(Document("study", BASE | self.design | {"repeats": self.repeats}), Path())
        self.counts = study.seed_counts
        self.evaluated = study.evaluate
        with tempfile.TemporaryDirectory() as empty:
            planned = preview(study.model_copy(update={"repeats": study.most_seeds}), Folder(Store(empty)))
        records = {job.key: _completed(job) for job in planned.missing if not isinstance(job, ShardJob)}
        manifest = Manifest(id="", study=study.document(), shards="", tracking_uri="", entries=planned.entries)
        self.results = summarize(manifest, records, Store(""))

    def truth(self, result: Result) -> float:
        return RATE + self.effect * (result.entry.axes.get("network.width") == WIDE)

    def answer(self, random: np.random.Generator) -> Answer:
        """Run the study once."""
        results = self._draw(random)
        seeds = {result.model: self.counts[0] for result in results}
        while True:
            present = [replace(result, repeats=result.repeats[: seeds[result.model]]) for result in results]
            answer = Answer(present, self.evaluated)
            needy = in_need_of_seeds(answer, self.repeats["ci95"]) if len(self.counts) > 1 else []
            before = dict(seeds)
            for result in needy:
                count = next((count for count in self.counts if count > before[result.model]), self.counts[-1])
                parents = [other for other in results if other.ancestor == result.ancestor and not other.is_fine_tuned]
                for model in (result.model, parents[0].model):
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
            own = once((result.ancestor, name), lambda: random.normal(size=len(result.repeats))).copy()
            shared = once((result.entry.axes.get("network.width"), name), random.normal)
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
        for result in self.results:
            tested = str([result.test.get(key) for key in self.evaluated])
            means = np.full(len(result.repeats), self.truth(result))
            if result.learned:
                unequal = once(result.ancestor, lambda: np.exp(random.uniform(np.log(0.01), np.log(0.47))))
                inherited = (luck(result, "every test") + luck(result, tested)) / np.sqrt(2)
                of_stage = 0.25 * random.normal(size=len(means)) if result.is_fine_tuned else 0
                means += (unequal if self.unequal else self.spread) * (inherited + of_stage)
            rates = means[:, None] + once(tested, lambda: by_sample(CHANNEL_SPREAD)) + by_sample(METHOD_SPREAD)
            rates += random.normal(0, TRAINING_SPREAD, rates.shape)
            for test, mean in zip(result.repeats, means, strict=True):
                test.record.validation = Measured(mean=mean + random.normal(0, VALIDATION_NOISE), ci95=0)
            made_up = [Rates(row, None, users) for row in rates]
            results.append(
                SimulatedResult(result.repeats, result.store, result.ancestor, result.looks, made_up=made_up)
            )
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


def claims_anything(world: World, answer: Answer) -> float:
    """Look at the findings, at the verdicts of the report's tables, at the fronts and at MLflow's tags."""
    judge = answer.judge
    best = best_by_condition(answer.models)
    pairs = [(model, rivals.get(model.condition)) for model in answer.models for rivals in (best, answer.strongest)]
    return (
        any(finding.comparison.decided for finding in answer.findings)
        or any(judge.lead(model, rival).decided for model, rival in pairs if rival and rival is not model)
        or any(len(front.members) > 1 for front in model_fronts(answer.results, "parameters", judge))
        or "best model" in answer.winners.values()
    )


def all_findings_hold(world: World, answer: Answer) -> float:
    """Return whether every interval of an effect or of a gap to the baseline holds its true value."""
    for finding in [*answer.effects, *answer.gaps]:
        truth = np.mean([world.truth(ours) - world.truth(theirs) for ours, theirs in finding.pairs])
        if abs(finding.comparison.difference.mean - truth) > finding.comparison.difference.ci95:
            return False
    return True


def rates_held(world: World, answer: Answer) -> float:
    """Return the share of the rates' own intervals that hold their true values."""
    return float(
        np.mean([abs(item.estimate.mean - world.truth(item)) <= item.estimate.ci95 for item in answer.results])
    )


def width_found(world: World, answer: Answer) -> float:
    """Return the share of the test conditions in which the wide network is said to gain."""
    of_width = [finding for finding in answer.effects if getattr(finding.change, "key", "") == "network.width"]
    return float(np.mean([finding.comparison.verdict == "gains" for finding in of_width]))


def mean_seeds(world: World, answer: Answer) -> float:
    return float(np.mean([len(model.seeds) for model in answer.models]))


Measure = Callable[[World, Answer], float]


def simulate(world: World, measures: list[Measure], studies: int, seed: int = 0) -> np.ndarray:
    """Return each measure of each study, as `[measures, studies]`."""
    random = np.random.default_rng(seed)
    answers = (world.answer(random) for _ in range(studies))
    return np.array([[measure(world, answer) for measure in measures] for answer in answers], float).T


def _share(values: np.ndarray) -> str:
    return f"{100 * values.mean():.1f} ± {196 * values.std(ddof=1) / np.sqrt(len(values)):.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("studies", type=int, nargs="?", default=400, help="to simulate of each design")
    parser.add_argument("seed", type=int, nargs="?", default=0)
    args = parser.parse_args()

    def run(world: World, measures: list[Measure]) -> np.ndarray:
        is_small = len(world.results) < 20
        return simulate(world, measures, SMALL_DESIGN_FACTOR * args.studies if is_small else args.studies, args.seed)

    designs: dict[str, dict[str, Any]] = {
        "2 widths": TWO_WIDTHS,
        "quickstart": QUICKSTART,
        "best of 12": BEST_OF_12,
        "front": SIX_WIDTHS,
    }
    print("No true effect: percent of studies with any claim, with 1, 3 and adaptive seeds")
    for name, design in designs.items():
        shares = [run(World(design, seeds), [claims_anything])[0] for seeds in (1, 3, ADAPTIVE)]
        print(name, *map(_share, shares), sep=" | ", flush=True)

    print("Percent of studies whose findings all hold, of rates that hold, and of conditions in which 0.4 is found")
    worlds = {
        "quickstart": World(QUICKSTART, effect=0.4),
        "quickstart, adaptive": World(QUICKSTART, ADAPTIVE, effect=0.4),
        "quickstart, unequal": World(QUICKSTART, effect=0.4, unequal=True),
        "quickstart, unequal, adaptive": World(QUICKSTART, ADAPTIVE, effect=0.4, unequal=True),
        "quickstart, first seed in common": World(QUICKSTART, effect=0.4, common=0.4),
        "80 cells, first seed in common": World(MANY_CELLS, effect=0.4, common=0.4),
        "2 widths, unequal": World(TWO_WIDTHS, effect=0.4, unequal=True),
        "2 widths, adaptive": World(TWO_WIDTHS, ADAPTIVE, effect=0.4),
        "2 widths and a baseline, 70 users": World(TWO_WIDTHS | CHAIN, effect=0.4, spread=0.02, site_users=70),
    }
    for name, world in worlds.items():
        *shares, seeds = run(world, [all_findings_hold, rates_held, width_found, mean_seeds])
        print(name, *map(_share, shares), f"{seeds.mean():.1f} seeds", sep=" | ", flush=True)


if __name__ == "__main__":
    main()
