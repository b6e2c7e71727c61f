"""This module gathers the repeats of each model and baseline in each test condition into one result."""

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
    """A result holds the tests of one model or one baseline in one test condition. Rates are in bit/s/Hz."""

    repeats: list[Test]
    store: Store
    ancestor: str = ""
    """This digest is equal for models that descend from one first training, and so share its luck."""
    looks: int = 1
    """This counts the numbers of seeds at which the study could have stopped."""
    namesake: int = 1
    """This numbers the results that would have the same label, from 1. Only a manifest of format 1 has several."""
    leak: str | None = None
    """This says how the model used more than its link, in this or any other of its tests."""

    @property
    def entry(self) -> Entry:
        """This is the place of the first repeat in the study."""
        return self.repeats[0].entry

    @cached_property
    def counted(self) -> list[Test]:
        """These repeats are in the mean. A search's winner was chosen for its luck too, so it counts only if alone."""
        return [test for test in self.repeats if not test.entry.selected] or self.repeats

    @property
    def records(self) -> list[Record]:
        """These are the records of the counted repeats."""
        return [test.record for test in self.counted]

    @property
    def learned(self) -> bool:
        """This is true for a model, and false for a baseline."""
        return self.entry.model is not None

    @cached_property
    def seeds(self) -> list[int]:
        """These number the counted repeats. A baseline and a saved model have none, as a rerun does not train them."""
        if not self.learned or self.entry.saved:
            return []
        return [test.entry.repeat or 0 for test in self.counted]

    @property
    def training(self) -> Record | None:
        """This is the record of the first repeat's training. A baseline has none."""
        return self.repeats[0].training

    @property
    def is_fine_tuned(self) -> bool:
        """A model is fine-tuned if the study trained it from the weights of another."""
        return bool(self.training and self.training.job.parent and not self.entry.saved)

    @property
    def test(self) -> dict[str, Any]:
        """These are the values of the test condition, of the keys that the study varies."""
        return self.entry.test

    @property
    def samples(self) -> int:
        """The test set has this many samples."""
        return self.records[0].job.samples

    @cached_property
    def condition(self) -> str:
        """This digest is equal for results on the same test samples in the same system."""
        return digest([self.test, self.samples])

    def label(self, without: Collection[str] = ()) -> str:
        """Return the method, its stage and how it was trained, leaving out the keys `without`."""
        return " ".join([self.entry.label(without), *self.marks])

    @property
    def marks(self) -> list[str]:
        """These follow the name: a number that tells it from a namesake, and a warning that the model is a bound."""
        marks = []
        if self.namesake > 1:
            marks.append(f"({self.namesake})")
        if self.leak:
            marks.append("(bound)")
        return marks

    @cached_property
    def model(self) -> str:
        """This is the whole label, which the results of one model or baseline share."""
        return self.label()

    @property
    def advantages(self) -> list[Advantage]:
        """The method had these beyond the pilots, the bits and the phase shifters, or may have had them."""
        record = self.records[0]
        return _advantages_by_settings(record) if record.advantages is None else record.advantages

    @property
    def is_bound(self) -> bool:
        """A method is a bound if it had any advantage, or did not keep to its link."""
        return bool(self.advantages or self.leak)

    @property
    def is_fitted(self) -> bool:
        """This is true for a baseline that was fitted on noiseless validation channels of its test condition."""
        return not self.learned and "validation" in self.records[0].datasets

    @cached_property
    def validation(self) -> float | None:
        """This is the mean rate on validation channels of the test condition, if every counted repeat has one."""
        rates = [record.validation.mean for record in self.records if record.validation]
        return float(np.mean(rates)) if len(rates) == len(self.records) else None

    @property
    def rate_to_choose_by(self) -> float:
        """Methods are chosen by this rate: the validation rate, or the test mean where there is none."""
        return self.estimate.mean if self.validation is None else self.validation

    @property
    def starved(self) -> list[Test]:
        """These repeats starve a user."""
        return [test for test in self.repeats if test.record.users and test.record.users.starved]

    def cost(self, measure: str) -> int:
        """Return the network's `flops` or `parameters`, or 0 if it has none or they are unknown."""
        training = self.counted[0].training
        return training.cost(measure) if training else 0

    @cached_property
    def stored_rates(self) -> list[Rates]:
        """These are the per-sample rates of each counted repeat. They are read once, since the store may be remote."""
        return [decode_rates(self.store.read(str(record.output)) or b"") for record in self.records]

    @cached_property
    def rates(self) -> np.ndarray:
        """These are the sum rates, as `[counted repeats, samples]`."""
        return np.stack([rates.sum_rates for rates in self.stored_rates]).astype(np.float64)

    @cached_property
    def seed_means(self) -> dict[int, float]:
        """This has the mean rate of each of `seeds`."""
        return dict(zip(self.seeds, self.rates.mean(1).tolist(), strict=False))

    @cached_property
    def sample_means(self) -> np.ndarray:
        """These are the sum rates averaged over the counted repeats, as `[samples]`."""
        return self.rates.mean(0)

    @property
    def site_users(self) -> np.ndarray | None:
        """On an imported site, these `[samples, K]` numbers identify the users."""
        return self.stored_rates[0].site_users

    def user_rates(self) -> np.ndarray:
        """Return the rate of each user in each sample and repeat, in one row. Records with `users` have them."""
        return np.concatenate([rates.user_rates.ravel() for rates in self.stored_rates if rates.user_rates is not None])

    @cached_property
    def estimate(self) -> Estimate:
        """This is the mean rate. Its half-width is sqrt(a^2 + b^2), with a over the samples and b over the seeds."""
        over_samples = sampling_variance([Samples(self.sample_means, self.site_users)]).half_width()
        luck = over_seeds(self.rates.mean(1), RISK / self.looks)
        return Estimate(float(self.rates.mean()), math.hypot(over_samples, luck))


def _advantages_by_settings(record: Record) -> list[Advantage]:
    """Return the advantages for a record of format 1, which does not list them.

    A classical chain's settings tell them, and a plug-in may have read the true channels.
    """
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
    tests_by_place: dict[tuple[str, str], dict[str, Test]] = {}
    for test in completed_tests(manifest, records):
        place = test.entry.model_dump_json(include={"method", "stage", "axes", "origin", "test"})
        place += str(test.record.job.samples)
        lineage = _lineage(test.training, records) if manifest.format == 1 else ""
        tests_by_key = tests_by_place.setdefault((place, lineage), {})
        tests_by_key[test.record.key] = test

    leaks_by_label: dict[str, str] = {}
    for tests_by_key in tests_by_place.values():
        for test in tests_by_key.values():
            if test.record.leak:
                leaks_by_label[test.entry.label()] = test.record.leak

    namesakes = Counter[str]()
    looks = len(manifest.study.seed_counts)
    results = []
    for (place, _), tests_by_key in tests_by_place.items():
        namesakes[place] += 1
        repeats = list(tests_by_key.values())
        ancestor = _ancestor(repeats[0].training, records)
        leak = leaks_by_label.get(repeats[0].entry.label())
        results.append(Result(repeats, store, ancestor, looks, namesakes[place], leak))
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
    """Return the results of each model or baseline, by its label."""
    groups: dict[str, list[Result]] = {}
    for result in results:
        groups.setdefault(result.model, []).append(result)
    return groups


def rivals_by_condition(results: Iterable[Result]) -> dict[str, list[Result]]:
    """Group the results by their test condition."""
    groups: dict[str, list[Result]] = {}
    for result in results:
        groups.setdefault(result.condition, []).append(result)
    return groups


def best_by_condition(results: Iterable[Result]) -> dict[str, Result]:
    """Return the result with the highest validation rate in each test condition.

    Where one has none, the test means decide instead; `chosen_on_test` tells.
    """
    best = {}
    for condition, rivals in rivals_by_condition(results).items():
        best[condition] = max(rivals, key=_test_mean if chosen_on_test(rivals) else _validation_mean)
    return best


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
    advantage_counts = {len(result.advantages) for result in baselines}
    for count in sorted(advantage_counts, reverse=True):  # those with fewer advantages come later, and overwrite
        strongest |= best_by_condition(result for result in baselines if len(result.advantages) == count)
    return strongest
