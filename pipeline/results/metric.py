"""What a study's methods are judged by."""

from typing import NamedTuple

from pipeline.storage.stored import StoredStudy


class Metric(NamedTuple):
    """The judged quantity, as figures, captions and tables call it."""

    name: str
    """As it reads within a sentence."""
    unit: str
    """It may be empty."""

    def __str__(self) -> str:
        """Return `sum rate, bit/s/Hz`."""
        return ", ".join(filter(None, self))

    def amount(self, value: object) -> str:
        """Return `value` with the unit."""
        return f"{value} {self.unit}".strip()


SUM_RATE = Metric("sum rate", "bit/s/Hz")
_BUILT_IN = {"sum_rate": SUM_RATE, "min_rate": Metric("least user rate", SUM_RATE.unit)}


def metric_of(study: StoredStudy) -> Metric:
    """Return the name and the unit of a study's metric."""
    stored = study.metric
    return _BUILT_IN.get(stored.name) or Metric(stored.label or stored.function.replace("_", " "), stored.unit or "")
