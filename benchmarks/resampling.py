"""How often findings are wrong with real seeds, which need not spread normally.

python -m benchmarks.resampling FOLDER [STUDIES [SEED]]

The folder is a run with many seeds, such as
    hbf run benchmarks/agreement.yaml --set repeats=20 --out runs/twenty
Each drawn study gives every model 3 of its seeds, and every test a resample of its samples, both with replacement. The
truth is then the whole run's mean. In the null studies, each result is shifted to the mean of its test condition.
"""

import argparse
from dataclasses import replace

import numpy as np

from benchmarks.simulated_studies import GivenResult, Truth, check_findings, has_claim, share_of_false_verdicts
from pipeline.common.text import digest
from pipeline.results.findings import Answer
from pipeline.results.statistics import Variance
from pipeline.results.summary import Result, rivals_by_condition
from pipeline.storage.folder import Folder
from pipeline.storage.rates import Rates
from pipeline.storage.records import Measured
from pipeline.storage.store import Store

SEEDS = 3


class Population:
    """A run whose seeds and samples stand for all that there could be."""

    def __init__(self, whole: Answer, *, is_null: bool) -> None:
        self._whole = whole
        self._rates = {
            result: [result.stored_rates(test).sum_rates for test in result.counted] for result in whole.results
        }
        self._means: dict[tuple[object, str], float] = {}
        for results in rivals_by_condition(whole.results).values():
            common = float(np.mean([result.mean for result in results]))
            self._means |= {(result.model, result.condition): common if is_null else result.mean for result in results}

    @property
    def truth(self) -> Truth:
        return lambda result: self._means[result.model, result.condition]

    def answer(self, random: np.random.Generator) -> Answer:
        """Return the answer of a study with `SEEDS` seeds."""
        fewest = min(len(result.counted) for result in self._whole.results if result.seeds)
        seeds = {model.luck: random.integers(fewest, size=SEEDS) for model in self._whole.described}
        samples = random.integers(self._whole.results[0].samples, size=self._whole.results[0].samples)
        results = [self._drawn(result, seeds[result.model.luck], samples) for result in self._whole.results]
        return Answer(self._whole.study, self._whole.described, results)

    def _drawn(self, result: Result, seeds: np.ndarray, samples: np.ndarray) -> Result:
        shift = self.truth(result) - result.mean
        repeats = []
        rates = {}
        for repeat, seed in enumerate(seeds if result.seeds else [0]):
            test = result.counted[seed]
            assert test.record.validation is not None
            validation = Measured(mean=test.record.validation.mean + shift, ci95=0)
            record = test.record.model_copy(update={"key": digest(repeat), "validation": validation})
            repeats.append(test._replace(entry=test.entry.model_copy(update={"repeat": repeat}), record=record))
            rates[record.key] = Rates(self._rates[result][seed][samples] + shift)
        return GivenResult.of(replace(result, looks=1), repeats, rates)


def _percent(shares: list[float]) -> str:
    return f"{100 * np.mean(shares):.1f} ± {100 * Variance.of_mean(shares).half_width():.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder")
    parser.add_argument("studies", type=int, nargs="?", default=1000)
    parser.add_argument("seed", type=int, nargs="?", default=0)
    args = parser.parse_args()
    folder = Folder(Store.at(args.folder))
    whole = Answer.of(*folder.contents(), folder.store)
    random = np.random.default_rng(args.seed)

    real = Population(whole, is_null=False)
    shares: dict[str, list[float]] = {}
    for answer in (real.answer(random) for _ in range(args.studies)):
        for kind, findings in (("effects", answer.effects), ("gaps", answer.gaps)):
            checked = check_findings(findings, real.truth)
            shares.setdefault(f"{kind} held", []).append(float(np.mean([item.holds for item in checked])))
            decided = [item.comparison.decided for item in checked]
            shares.setdefault(f"{kind} decided", []).append(float(np.mean(decided)))
        shares.setdefault("false verdicts", []).append(share_of_false_verdicts(answer, real.truth))

    null = Population(whole, is_null=True)
    for answer in (null.answer(random) for _ in range(args.studies)):
        shares.setdefault("null studies with a claim", []).append(has_claim(answer, null.truth))
    for name, values in shares.items():
        print(f"{name}: {_percent(values)}")


if __name__ == "__main__":
    main()
