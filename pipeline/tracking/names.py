"""What runs, metrics and parameters are called in MLflow."""

import re
from collections.abc import Collection

from mlflow.entities import Param

from pipeline.common.phrases import phrases
from pipeline.common.text import flatten, show, show_settings
from pipeline.storage.manifest import Entry
from pipeline.storage.records import Record
from pipeline.study.setup import TEST_SIZES

MAX_NAME = 250
MAX_CONDITION = 200

_RANGE = re.compile(r"\{min: ([^,{}]+), max: ([^,{}]+)\}")
_NOT_IN_A_KEY = re.compile(r"[^\w.-]+")


def run_name(entry: Entry) -> str:
    """Return a job's name for a narrow column: a trial's number first, and ranges as `1..8`."""
    name = entry.name if entry.trial is None else f"trial {entry.trial} {entry.search or _cell(entry)}"
    return _RANGE.sub(r"\1..\2", name)[:MAX_NAME]


def _cell(entry: Entry) -> str:
    return entry.model_copy(update={"axes": entry.cell or entry.axes}).label()


def model_name_in_mlflow(name: str) -> str:
    """Return a run's name without the characters that a logged model's cannot have."""
    return re.sub(r"[/:%\"']", " ", name.replace("..", " to ").replace(".", ","))[:MAX_NAME]


def metric_prefix(entry: Entry, evaluated: Collection[str]) -> str:
    """Return `test`, or `test/snr_db_0` for a condition of `evaluate`. Models and baselines share it."""
    condition = show_settings({key: entry.test[key] for key in evaluated})
    return "/".join(filter(None, ["test", _NOT_IN_A_KEY.sub("_", condition).strip("_.")[-MAX_CONDITION:]]))


def rounded_rate_name(entry: Entry, evaluated: Collection[str]) -> str:
    """Return a name that fits a narrow column, such as `6 paths 10 dB`. MLflow's table neither rounds nor wraps."""
    condition = phrases({key: entry.test[key] for key in evaluated})
    return _NOT_IN_A_KEY.sub(" ", condition).strip(" .")[:MAX_CONDITION] or "rate"


def rate_metrics(prefix: str, record: Record) -> dict[str, float | None]:
    """Return what a test measured."""
    metrics = {"sum_rate": record.sum_rate, "ci95": record.ci95}
    if users := record.users:
        metrics |= {"weakest_user_rate": users.weakest.mean, "p5_user_rate": users.p5.mean}
        metrics |= {"fairness": users.fairness.mean}
    return {f"{prefix}/{name}": value for name, value in metrics.items()}


def parameters(entry: Entry, record: Record) -> list[Param]:
    """Return a job's settings under the dotted keys of a study file, with the whole sections that the study varies."""
    job = record.job
    sections = job.setting.as_written()
    if job.baseline:
        sections |= {"baseline": job.baseline.as_written(), "data": {"test": job.samples}}
    values = flatten(sections)
    if job.setup:
        values = {key: value for key, value in values.items() if key.removeprefix("data.") not in TEST_SIZES}
    values |= {key: value for key, value in (entry.train or entry.test).items() if key.count(".") != 1}
    lineage = {"seed": job.seed, "repeat": job.repeat, "parent": job.parent, "freeze": job.freeze or None}
    values |= {key: value for key, value in lineage.items() if value is not None}
    values |= {f"chosen.{key}": value for key, value in record.choices.items()}
    return [Param(key, str(value) if isinstance(value, float) else show(value)) for key, value in values.items()]
