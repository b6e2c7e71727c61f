"""The result of each model and baseline in each test condition, over its repeats."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pipeline.common.text import digest
from pipeline.results.statistics import RISK, Estimate, Samples, over_seeds, sampling_variance
from pipeline.results.table import Test, completed_tests
from pipeline.storage.manifest import Entry, Manifest
from pipeline.storage.rates import Rates, decode_rates
from pipeline.storage.records import Advantage, Record
from pipeline.storage.store import Store


@dataclass(frozen=True, eq=False)
class Result:
    """One model or one baseline in one test condition."""

    repeats: list[Test]
    store: Store
    ancestor: str = ""
    """Equal for models that descend from one first training, and so share its luck."""
    looks: int = 1
    """Counts the numbers of seeds at which its study could have stopped."""
    namesake: int = 1
    """Counts results that would have the same label. Only a manifest of format 1 has any."""
    leak: str | None = None
    """How its model used more than its link, in this or any other of its tests."""

    @property
    def entry(self) -> Entry:
        """The place of its first repeat in the study."""
        return self.repeats[0].entry

    @cached_property
    def counted(self) -> list[Test]:
        """The repeats in its mean. A search's winner was chosen for its luck too, so it counts only if it is alone."""
        return [test for test in self.repeats if not test.entry.selected] or self.repeats

    @property
    def records(self) -> list[Record]:
        """The records of the counted tests."""
        return [test.record for test in self.counted]

    @property
    def learned(self) -> bool:
        """Whether it is a trained model."""
        return self.entry.model is not None

    @cached_property
    def seeds(self) -> list[int]:
        """The counted repeats. A baseline and a saved model have none, as a rerun does not train them."""
        if not self.learned or self.entry.saved:
            return []
        return [test.entry.repeat or 0 for test in self.counted]

    @property
    def training(self) -> Record | None:
        """The training of its first repeat."""
        return self.repeats[0].training

    @property
    def is_fine_tuned(self) -> bool:
        """Whether it starts from the weights of another model."""
        return bool(self.training and self.training.job.parent and not self.entry.saved)

    @property
    def test(self) -> dict[str, Any]:
        """The varied keys of the test condition."""
        return self.entry.test

    @property
    def samples(self) -> int:
        """The size of the test set."""
        return self.records[0].job.samples

    @cached_property
    def condition(self) -> str:
        """Equal for results on the same test samples in the same system."""
        return digest([self.test, self.samples])

    def label(self, without: Collection[str] = ()) -> str:
        """Return the method, its stage and how it was trained, leaving out the keys `without`."""
        return " ".join([self.entry.label(without), *self.marks])

    @property
    def marks(self) -> list[str]:
        """What follows its name: a number that tells it from a namesake, and a warning that its rate is a bound."""
        return [*([f"({self.namesake})"] if self.namesake > 1 else []), *(["(bound)"] if self.leak else [])]

    @cached_property
    def model(self) -> str:
        """The whole label."""
        return self.label()

    @property
    def advantages(self) -> list[Advantage]:
        """What it had beyond the pilots, the bits and the phase shifters, or may have had."""
        record = self.records[0]
        return _advantages_by_settings(record) if record.advantages is None else record.advantages

    @property
    def is_bound(self) -> bool:
        """Whether it had any advantage."""
        return bool(self.advantages or self.leak)

    @property
    def is_fitted(self) -> bool:
        """Whether it is a baseline that was fitted on noiseless validation channels of its test condition."""
        return not self.learned and "validation" in self.records[0].datasets

    @cached_property
    def validation(self) -> float | None:
        """Its mean rate on validation channels of the test condition, if it was measured."""
        rates = [record.validation.mean for record in self.records if record.validation]
        return float(np.mean(rates)) if len(rates) == len(self.records) else None

    @property
    def rate_to_choose_by(self) -> float:
        """Its validation rate, or its test mean if it has none; `chosen_on_test` tells."""
        return self.estimate.mean if self.validation is None else self.validation

    @property
    def starved(self) -> list[Test]:
        """The repeats that starve a user."""
        return [test for test in self.repeats if test.record.users and test.record.users.starved]

    def cost(self, measure: str) -> int:
        """Return its network's `flops` or `parameters`, or 0 if it has none or they are unknown."""
        training = self.counted[0].training
        return training.cost(measure) if training else 0

    @cached_property
    def stored_rates(self) -> list[Rates]:
        """Those of each counted repeat. They are read once, since the store may be remote."""
        return [decode_rates(self.store.read(str(record.output)) or b"") for record in self.records]

    @cached_property
    def rates(self) -> np.ndarray:
        """The sum rates as `[repeats, samples]`."""
        return np.stack([rates.sum_rates for rates in self.stored_rates]).astype(np.float64)

    @cached_property
    def seed_means(self) -> dict[int, float]:
        """The mean rate of each of `seeds`."""
        return dict(zip(self.seeds, self.rates.mean(1).tolist(), strict=False))

    @cached_property
    def sample_means(self) -> np.ndarray:
        """The rate of each sample, averaged over the repeats."""
        return self.rates.mean(0)

    @property
    def site_users(self) -> np.ndarray | None:
        """On an imported site, `[samples, K]` numbers that identify the users."""
        return self.stored_rates[0].site_users

    def user_rates(self) -> np.ndarray:
        """Return the rate of each user in each sample and repeat, in one row. Records with `users` have them."""
        return np.concatenate([rates.user_rates.ravel() for rates in self.stored_rates if rates.user_rates is not None])

    @cached_property
    def estimate(self) -> Estimate:
        """The mean rate. The intervals over the samples and over the seeds add in quadrature."""
        over_samples = sampling_variance([Samples(self.sample_means, self.site_users)]).half_width()
        luck = over_seeds(self.rates.mean(1), RISK / self.looks)
        return Estimate(float(self.rates.mean()), math.hypot(over_samples, luck))


def _advantages_by_settings(record: Record) -> list[Advantage]:
    """A record of format 1 does not list them. A chain's settings tell, and a plug-in may have read the channels."""
    baseline = record.job.baseline
    if baseline is None:
        return []
    found: list[Advantage] = []
    if baseline.name != "classical" or baseline.csi == "perfect":
        found.append("perfect CSI")
    elif baseline.feedback == "perfect" and record.job.setting.system.duplex == "fdd":
        found.append("unlimited feedback")
    if baseline.precoder == "digital":
        found.append("fully digital")
    return found


def summarize(manifest: Manifest, records: Mapping[str, Record], store: Store) -> list[Result]:
    """Return the results of a study: models, then baselines."""
    groups: dict[tuple[str, str], dict[str, Test]] = {}
    for test in completed_tests(manifest, records):
        place = test.entry.model_dump_json(include={"method", "stage", "axes", "origin", "test"})
        place += str(test.record.job.samples)
        lineage = _lineage(test.training, records) if manifest.format == 1 else ""
        groups.setdefault((place, lineage), {})[test.record.key] = test
    leaks = {
        test.entry.label(): test.record.leak for tests in groups.values() for test in tests.values() if test.record.leak
    }
    namesakes = Counter[str]()
    looks = len(manifest.study.seed_counts)
    results = []
    for (place, _), tests in groups.items():
        namesakes[place] += 1
        repeats = list(tests.values())
        ancestor = _ancestor(repeats[0].training, records)
        results.append(Result(repeats, store, ancestor, looks, namesakes[place], leaks.get(repeats[0].entry.label())))
    return results


def _ancestor(training: Record | None, records: Mapping[str, Record]) -> str:
    """Identify the first training that leads to `training`, whatever its repeat."""
    if training is None:
        return ""
    while parent := records.get(training.job.parent or ""):
        training = parent
    return digest([training.job.seed, training.job.setting.as_written(), training.job.parent])


def _lineage(training: Record | None, records: Mapping[str, Record]) -> str:
    """Identify the settings of a training and of those before it, since entries of format 1 have no `origin`."""
    setups = []
    while training:
        setups.append(training.job.setting.as_written())
        training = records.get(training.job.parent or "")
    return digest(setups)


def by_model(results: Iterable[Result]) -> dict[str, list[Result]]:
    """Return each method's results, by its label."""
    groups: dict[str, list[Result]] = {}
    for result in results:
        groups.setdefault(result.model, []).append(result)
    return groups


def best_by_condition(results: Iterable[Result]) -> dict[str, Result]:
    """Return the result with the highest validation rate in each test condition.

    Where one has none, the test means decide instead; `chosen_on_test` tells.
    """
    rivals: dict[str, list[Result]] = {}
    for result in results:
        rivals.setdefault(result.condition, []).append(result)
    return {
        condition: max(group, key=_test_mean if chosen_on_test(group) else _validation_mean)
        for condition, group in rivals.items()
    }


def chosen_on_test(results: list[Result]) -> bool:
    """Return whether a choice among `results` cannot be made on validation data."""
    return len(results) > 1 and any(result.validation is None for result in results)


def _test_mean(result: Result) -> float:
    return result.estimate.mean


def _validation_mean(result: Result) -> float:
    return result.validation or 0.0


def contenders(results: Iterable[Result]) -> list[Result]:
    """Return the results of the models that may win: they kept to their link, and have the fewest advantages."""
    honest = [result for result in results if result.learned and not result.leak]
    fewest = min((len(result.advantages) for result in honest), default=0)
    return [result for result in honest if len(result.advantages) == fewest]


def strongest_baselines(results: Iterable[Result]) -> dict[str, Result]:
    """Return the best baseline of each test condition. Where all are bounds, those with the fewest advantages count."""
    baselines = [result for result in results if not result.learned]
    strongest: dict[str, Result] = {}
    for count in sorted({len(result.advantages) for result in baselines}, reverse=True):
        strongest |= best_by_condition(result for result in baselines if len(result.advantages) == count)
    return strongest
