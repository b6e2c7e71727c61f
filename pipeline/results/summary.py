"""The result of each model and baseline in each test condition, over its repeats."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.common.text import digest
from pipeline.results.statistics import Estimate
from pipeline.results.table import Test, completed_tests
from pipeline.storage.records import Advantage, Entry, Manifest, Record
from pipeline.storage.store import Store


@dataclass(frozen=True, eq=False)
class Result:
    """One model or one baseline in one test condition."""

    repeats: list[Test]
    store: Store
    namesake: int = 1
    """Counts results that would have the same label. Only a manifest of format 1 has any."""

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

    @property
    def test(self) -> dict[str, Any]:
        """The varied keys of the test condition."""
        return self.entry.test

    @property
    def samples(self) -> int:
        """The size of the test set."""
        return self.records[0].job.samples

    @property
    def condition(self) -> str:
        """Equal for results on the same test samples in the same system."""
        return digest([self.test, self.samples])

    def label(self, without: str | None = None) -> str:
        """Return the method, its stage and how it was trained, leaving out the key `without`."""
        label = self.entry.label(without)
        return label if self.namesake == 1 else f"{label} ({self.namesake})"

    @property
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
        return bool(self.advantages)

    @property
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
    def _stored_rates(self) -> np.ndarray:
        """Read once, since every comparison needs them and the store may be remote."""
        return np.stack([read_rates(self.store.read(str(record.output)) or b"") for record in self.records])

    def rates(self) -> np.ndarray:
        """Return the per-sample rates as `[repeats, samples]`."""
        return self._stored_rates.astype(np.float64)

    def user_rates(self) -> np.ndarray:
        """Return the rate of each user in each sample and repeat, in one row. Records with `users` have them."""
        files = (pq.ParquetFile(pa.BufferReader(self.store.read(str(record.output)))) for record in self.records)
        return np.concatenate([file.read(["user_rates"])[0].combine_chunks().flatten().to_numpy() for file in files])

    @cached_property
    def estimate(self) -> Estimate:
        """The mean rate."""
        return Estimate.of(self.rates())

    def minus(self, other: "Result") -> Estimate:
        """Return the difference from `other` on the same samples, and seed by seed if both have the same seeds."""
        if [test.entry.repeat for test in self.counted] == [test.entry.repeat for test in other.counted]:
            return Estimate.of(self.rates() - other.rates())
        return Estimate.of_difference(self.rates(), other.rates())


def read_rates(content: bytes) -> np.ndarray:
    """Return the `[samples]` sum rates in a file of rates."""
    return pq.ParquetFile(pa.BufferReader(content)).read(["sum_rate"])["sum_rate"].to_numpy()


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
    namesakes = Counter[str]()
    results = []
    for (place, _), tests in groups.items():
        namesakes[place] += 1
        results.append(Result(list(tests.values()), store, namesakes[place]))
    return results


def _lineage(training: Record | None, records: Mapping[str, Record]) -> str:
    """Identify the settings of a training and of those before it, since entries of format 1 have no `origin`."""
    setups = []
    while training:
        setups.append(training.job.setting.as_written())
        training = records.get(training.job.parent or "")
    return digest(setups)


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


def strongest_baselines(results: Iterable[Result]) -> dict[str, Result]:
    """Return the best baseline of each test condition. Where all are bounds, those with the fewest advantages count."""
    baselines = [result for result in results if not result.learned]
    strongest: dict[str, Result] = {}
    for count in sorted({len(result.advantages) for result in baselines}, reverse=True):
        strongest |= best_by_condition(result for result in baselines if len(result.advantages) == count)
    return strongest
