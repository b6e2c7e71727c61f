"""What runs, metrics and parameters are called in MLflow."""

import re
from collections.abc import Collection

from mlflow.entities import Param

from pipeline.common.phrases import phrases
from pipeline.common.text import digest, flatten, leaves, short_key, show, show_settings
from pipeline.results.names import DIGEST_DIGITS, Names, shortened
from pipeline.storage.manifest import MODEL_AXIS, Entry, Values
from pipeline.storage.records import Record
from pipeline.study.setup import TEST_SIZES

MAX_NAME = 250
MAX_RUN_NAME = 64
"""The widest column of names that leaves room for rates beside it holds this many characters."""
MAX_CONDITION = 200

_RANGE = re.compile(r"\{min: ([^,{}]+), max: ([^,{}]+)\}")
_NOT_IN_A_KEY = re.compile(r"[^\w.-]+")


def run_name(entry: Entry, names: Names, *, has_repeats: bool) -> str:
    """Return a job's name for a narrow column, such as `#0 paper width=1 snr=-10..20` or `trial 3 paper`.

    The number of its repeat or its trial comes first, and a name that is too long ends in a digest.
    """
    if entry.trial is not None:  # its axes may hold what it tried
        name = f"trial {entry.trial} {entry.search or names.of(entry.model_copy(update={'axes': entry.cell}))}"
    elif entry.stage is None:
        name = entry.name
    else:
        name = f"#{entry.repeat} " * (has_repeats and not entry.saved) + str(names.of(entry))
    name = _RANGE.sub(r"\1..\2", name)
    keys = {short_key(key) for key in (*entry.train, *entry.test)}
    initials = {key: _initials(key) for key in keys}
    for key, short in initials.items():
        if short not in keys and list(initials.values()).count(short) == 1:
            name = name.replace(f" {key}=", f" {short}=")
    return shortened(name, MAX_RUN_NAME)


def _initials(key: str) -> str:
    """Return `lr` for `learning_rate`, and `snr` for `snr_db`. One word stays whole."""
    words = re.findall(r"[^\W_]+", key.removesuffix("_db").removesuffix("_deg"))
    return "".join(word[0] for word in words) if len(words) > 1 else "".join(words) or key


def varied_values(entry: Entry) -> Values:
    """Return a model's or a baseline's values of the varied keys. A saved model is a method, and no value."""
    return {key: value for key, value in (entry.train or entry.test).items() if key != MODEL_AXIS}


def place_tags(entry: Entry, names: Names) -> dict[str, str]:
    """Return the tags to filter runs by: the method, the stage, the repeat, and each varied key as tables show it."""
    tags = {"method": entry.method, "stage": entry.stage, "repeat": entry.repeat}
    tags = {name: value for name, value in tags.items() if value is not None} | names.values(varied_values(entry))
    return {name: shortened(show(value), MAX_NAME) for name, value in tags.items()}


def model_name_in_mlflow(name: str) -> str:
    """Return a run's name without the characters that a logged model's cannot have."""
    return re.sub(r"[/:%\"']", " ", name.replace("..", " to ").replace(".", ","))[:MAX_NAME]


def metric_prefix(condition: Values) -> str:
    """Return `test`, or `test/snr_db_0` for the values of `evaluate`, as shown. Models and baselines share it."""
    return "/".join(filter(None, ["test", _as_key(show_settings(condition), "_", condition)]))


def rounded_rate_name(condition: Values) -> str:
    """Return a name that fits a narrow column, such as `6 paths 10 dB`. MLflow's table neither rounds nor wraps."""
    return _as_key(phrases(condition), " ", condition) or "rate"


def condition_of(entry: Entry, evaluated: Collection[str], names: Names) -> Values:
    """Return a test's values of the keys of `evaluate`, as they are shown."""
    return names.values({key: entry.test[key] for key in evaluated})


def _as_key(text: str, gap: str, condition: Values) -> str:
    """Return `text` in the characters that MLflow allows. If the user's own words lose any, a digest is added."""
    key = _NOT_IN_A_KEY.sub(gap, text).strip(f"{gap}.")
    if any(_NOT_IN_A_KEY.search(word) for word in leaves(condition) if isinstance(word, str)):
        key += gap + digest(condition)[:DIGEST_DIGITS]
    return shortened(key, MAX_CONDITION)


def rate_metrics(prefix: str, record: Record) -> dict[str, float | None]:
    """Return what a test measured."""
    metrics = {"sum_rate": record.sum_rate, "ci95": record.ci95}
    if record.metric:
        metrics |= {"metric": record.metric.mean, "metric_ci95": record.metric.ci95}
    if users := record.users:
        metrics |= {"weakest_user_rate": users.weakest.mean, "p5_user_rate": users.p5.mean}
        metrics |= {"fairness": users.fairness.mean, "min_rate": users.least.mean if users.least else None}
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
