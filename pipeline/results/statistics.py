"""Rates averaged over repeats, with intervals that cover both the test samples and the training seeds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.special import stdtrit

from pipeline.common.text import show_model
from pipeline.results.table import scored
from pipeline.storage.records import Entry, Manifest, Record
from pipeline.storage.store import Store
from pipeline.study.schema import PRETRAIN


@dataclass(frozen=True)
class Estimate:
    """A mean and half the width of its 95% interval."""

    mean: float
    ci95: float

    @classmethod
    def of(cls, rates: np.ndarray) -> "Estimate":
        """Estimate from `[repeats, samples]`: a normal interval over samples, Student's over seeds, in quadrature."""
        repeats, samples = rates.shape
        over_samples = 1.96 * rates.mean(0).std(ddof=1) / math.sqrt(samples)
        over_seeds = stdtrit(repeats - 1, 0.975) * rates.mean(1).std(ddof=1) / math.sqrt(repeats) if repeats > 1 else 0
        return cls(float(rates.mean()), math.hypot(over_samples, over_seeds))

    def __str__(self) -> str:
        return f"{self.mean:.2f} ± {self.ci95:.2f}"


@dataclass(frozen=True, eq=False)
class Point:
    """One model (all its repeats) or one baseline in one test condition."""

    entry: Entry
    records: list[Record]
    store: Store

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
        return self.records[0].job["samples"]

    def label(self, without: str | None = None) -> str:
        """Return the method, its stage and how it was trained, leaving out the key `without`."""
        entry = self.entry
        return show_model(entry.method, None if entry.stage == PRETRAIN else entry.stage, entry.axes, without)

    @property
    def model(self) -> str:
        """The whole label."""
        return self.label()

    def rates(self) -> np.ndarray:
        """Return the per-sample rates as `[repeats, samples]`."""
        files = (pq.ParquetFile(pa.BufferReader(self.store.read(str(record.output)))) for record in self.records)
        return np.stack([file.read()["sum_rate"].to_numpy() for file in files]).astype(np.float64)

    @cached_property
    def estimate(self) -> Estimate:
        """The mean rate."""
        return Estimate.of(self.rates())

    def minus(self, other: "Point") -> Estimate:
        """Return the paired difference from `other`, which was scored on the same channels."""
        ours, theirs = self.rates(), other.rates()
        return Estimate.of(ours - (theirs if len(theirs) == len(ours) else theirs.mean(0)))


def summarize(manifest: Manifest, records: Mapping[str, Record], store: Store) -> list[Point]:
    """Return the points of a study."""
    points: dict[str, Point] = {}
    for entry, record in scored(manifest, records):
        place = entry.model_dump_json(include={"method", "stage", "axes", "test"}) + str(record.job["samples"])
        points.setdefault(place, Point(entry, [], store)).records.append(record)
    return list(points.values())
