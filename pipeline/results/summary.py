"""The repeats of each model and baseline in each test condition, gathered into one result."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pipeline.common.text import digest, grouped
from pipeline.results.costs import cost_of
from pipeline.results.description import LOST, Description
from pipeline.results.names import place_of
from pipeline.results.settings import full_settings
from pipeline.results.statistics import RISK, Estimate, Samples, over_seeds, sampling_variance
from pipeline.results.table import Contents, Test
from pipeline.results.upgrades import advantages_of
from pipeline.storage.manifest import Entry, Values
from pipeline.storage.rates import Rates, decode_rates
from pipeline.storage.records import Advantage, Record
from pipeline.storage.store import Store
from pipeline.storage.stored import StoredStudy

TEST_SIZE = "data.test"


class _Means(NamedTuple):
    """All that is kept of the per-sample rates of some repeats."""

    by_seed: list[float]
    by_sample: Samples


@dataclass(frozen=True, eq=False)
class Result:
    """The tests of one model or one baseline in one test condition. A rate here is a value of the study's metric.

    Its own rate, `estimate`, is of the seeds that ended. Wherever it is ranked or compared, a lost seed counts as 0.
    """

    model: Description
    test: Values
    """The values of its test condition, of the keys that the study varies."""
    evaluated: Values
    """Of those, the values that its own study's `evaluate` sets. The others follow its training."""
    settings: Values
    """Every setting of its test by dotted key, with the defaults. A baseline has only those that it reads."""
    repeats: list[Test]
    store: Store
    looks: int = 1
    """At how many numbers of seeds the study could have stopped."""
    lost: tuple[int, ...] = ()
    """The training or the test of these repeats diverged or failed."""
    shorter: "Result | None" = None
    """The same model in the same test, trained on a quarter of the budget."""
    is_of_sum_rates: bool = False
    """Whether its test rates are the sum rates, whatever the metric. It is still chosen by the metric."""
    _means: dict[tuple[int, ...], _Means] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def counted(self) -> list[Test]:
        """The repeats in the mean. A search's winner was chosen for its luck too, so it counts only if alone."""
        return [test for test in self.repeats if not test.entry.selected] or self.repeats

    @property
    def records(self) -> list[Record]:
        """The records of the counted repeats."""
        return [test.record for test in self.counted]

    @property
    def learned(self) -> bool:
        """Whether it is of a model, and of no baseline."""
        return self.model.learned

    @cached_property
    def seeds(self) -> list[int]:
        """The counted repeats and the lost ones. A baseline and a saved model have none, as no rerun trains them."""
        if not self.learned or self.model.is_saved:
            return []
        return sorted({test.entry.repeat or 0 for test in self.counted}.union(self.lost))

    @property
    def training(self) -> Record | None:
        """The record of the first repeat's training. A baseline has none."""
        return self.repeats[0].training

    @property
    def is_fine_tuned(self) -> bool:
        """Whether the study trained it from the weights of another model."""
        return self.model.parent is not None

    @property
    def samples(self) -> int:
        """The size of its test set."""
        return self.records[0].job.samples

    @cached_property
    def condition(self) -> str:
        """A digest that is equal for results on the same test samples in the same system."""
        return digest(self.test)

    @property
    def unused(self) -> Collection[str]:
        """The varied keys that have no effect on it."""
        return self.repeats[0].entry.unused

    @property
    def advantages(self) -> list[Advantage]:
        """What the method had beyond the pilots, the bits and the phase shifters, or may have had."""
        return advantages_of(self.records[0])

    @property
    def is_bound(self) -> bool:
        """Whether it had any advantage, or did not keep to its link."""
        return bool(self.advantages or self.model.leak)

    @property
    def is_fitted(self) -> bool:
        """Whether it is a baseline that was fitted on noiseless validation channels of its test condition."""
        return not self.learned and "validation" in self.records[0].datasets

    @cached_property
    def validation(self) -> float | None:
        """The mean rate on validation channels of the test condition, if every counted repeat has one."""
        rates = [record.validation.mean for record in self.records if record.validation]
        return sum(rates) / (len(rates) + len(self.lost)) if len(rates) == len(self.records) else None

    @property
    def mean(self) -> float:
        """The mean test rate that comparisons take."""
        rates = self._means_of().by_seed
        return sum(rates) / (len(rates) + len(self.lost))

    @property
    def rate_to_choose_by(self) -> float:
        """The validation rate, or the test mean where there is none."""
        return self.mean if self.validation is None else self.validation

    @property
    def starved(self) -> list[Test]:
        """The repeats that starve a user."""
        return [test for test in self.repeats if test.record.users and test.record.users.starved]

    def cost(self, measure: str) -> int:
        """Return the network's `flops` or `parameters`, or 0 if it has none or they are unknown."""
        training = self.counted[0].training
        return cost_of(training, measure) if training else 0

    def stored_rates(self, test: Test) -> Rates:
        """Read the per-sample rates of one of its repeats. They are not kept, since a study may have gigabytes."""
        return decode_rates(self.store.read(str(test.record.output)) or b"")

    def _means_of(self, left_out: tuple[int, ...] = ()) -> _Means:
        """Return the means over the counted repeats, without those `left_out`."""
        if left_out not in self._means:
            stored = [self.stored_rates(test) for test in self.counted]
            rates = np.array([item.sum_rates if self.is_of_sum_rates else item.judged for item in stored], np.float64)
            is_kept = [test.entry.repeat not in left_out for test in self.counted]
            by_sample = rates[is_kept].sum(0) / max(1, sum(is_kept))
            self._means[left_out] = _Means(rates[is_kept].mean(1).tolist(), Samples(by_sample, stored[0].site_users))
        return self._means[left_out]

    @cached_property
    def seed_means(self) -> dict[int, float]:
        """The mean rate of each of `seeds`."""
        repeats = (test.entry.repeat or 0 for test in self.counted)
        means = dict(zip(repeats, self._means_of().by_seed, strict=True))
        return {seed: means.get(seed, 0.0) for seed in self.seeds}

    def by_sample(self, seeds: Collection[int] | None = None) -> Samples:
        """Return each sample's rate, averaged over these of its `seeds`, or over all."""
        seeds = self.seeds if seeds is None else seeds
        means = self._means_of(tuple(seed for seed in self.seeds if seed not in seeds))
        if not self.lost:
            return means.by_sample
        return means.by_sample.times(len(means.by_seed) / len(seeds))

    def user_rates(self) -> np.ndarray:
        """Return the rate of each user in each sample and repeat, in one row. Records with `users` have them."""
        stored = map(self.stored_rates, self.counted)
        return np.concatenate([rates.user_rates.ravel() for rates in stored if rates.user_rates is not None])

    @cached_property
    def estimate(self) -> Estimate:
        """The mean rate. Its half-width is sqrt(a^2 + b^2), with a over the samples and b over the seeds."""
        by_seed, by_sample = self._means_of()
        luck = over_seeds(np.array(by_seed), RISK / self.looks)
        return Estimate(float(np.mean(by_seed)), math.hypot(sampling_variance([by_sample]).half_width(), luck))


def summarize(study: StoredStudy, contents: Contents, records: Mapping[str, Record], store: Store) -> list[Result]:
    """Return the results of a study: models, then baselines. Tests of other sizes are in other conditions."""
    lost_tests: dict[str, set[int]] = {}
    for entry in contents.entries:
        record = records.get(entry.key)
        if entry.kind == "score" and record and record.status in LOST:
            lost_tests.setdefault(_slot(entry, record), set()).add(entry.repeat or 0)
    has_sizes = len({test.record.job.samples for test in contents.tests}) > 1
    of_check = summarize(study, contents.shorter, records, store) if contents.shorter else []
    shorter = {_slot(result.repeats[0].entry, result.repeats[0].record): result for result in of_check}

    results = []
    for slot, tests in grouped(contents.tests, lambda test: _slot(test.entry, test.record)).items():
        repeats = list({test.record.key: test for test in tests}.values())
        entry, record, _, model = repeats[0]
        values = contents.names.values(entry.test) | ({TEST_SIZE: record.job.samples} if has_sizes else {})
        lost = tuple(sorted(lost_tests.get(slot, set()).union(model.lost)))
        settings = contents.names.values(full_settings(record.job))
        evaluated = {key: values[key] for key in study.evaluate}
        looks = len(study.seed_counts)
        results.append(Result(model, values, evaluated, settings, repeats, store, looks, lost, shorter.get(slot)))
    return results


def _slot(entry: Entry, record: Record) -> str:
    """Return a digest that the repeats of one result share."""
    return place_of(entry) + digest([entry.test, record.job.samples])


def shared_test(ours: Result, theirs: Result) -> Values:
    """Return the values that two results' test conditions have in common."""
    return {key: value for key, value in ours.test.items() if theirs.test.get(key) == value}


def by_model(results: Iterable[Result]) -> dict[Description, list[Result]]:
    """Return the results of each model or baseline."""
    return grouped(results, lambda result: result.model)


def rivals_by_condition(results: Iterable[Result]) -> dict[str, list[Result]]:
    """Group the results by their test condition."""
    return grouped(results, lambda result: result.condition)


def best_by_condition(results: Iterable[Result]) -> dict[str, Result]:
    """Return the best result of each test condition."""
    return {condition: best_of(rivals) for condition, rivals in rivals_by_condition(results).items()}


def best_of(rivals: list[Result]) -> Result:
    """Return the best on validation data or, where one has no validation rate, on test data."""
    is_on_test = chosen_on_test(rivals)
    return max(rivals, key=lambda result: result.mean if is_on_test else result.validation or 0)


def chosen_on_test(results: list[Result]) -> bool:
    """Return whether a choice among `results` cannot be made on validation data."""
    return len(results) > 1 and any(result.validation is None for result in results)


def contenders(results: Iterable[Result]) -> list[Result]:
    """Return the results of the models that may win: they kept to their link, and have the fewest advantages."""
    honest = [result for result in results if result.learned and not result.model.leak]
    fewest = min((len(result.advantages) for result in honest), default=0)
    return [result for result in honest if len(result.advantages) == fewest]


def strongest_baselines(results: Iterable[Result]) -> dict[str, Result]:
    """Return the best baseline of each test condition. Where all are bounds, those with the fewest advantages count."""
    baselines = [result for result in results if not result.learned]
    strongest: dict[str, Result] = {}
    advantage_counts = {len(result.advantages) for result in baselines}
    for count in sorted(advantage_counts, reverse=True):  # those with fewer advantages come later, and overwrite
        strongest |= best_by_condition(result for result in baselines if len(result.advantages) == count)
    return strongest
