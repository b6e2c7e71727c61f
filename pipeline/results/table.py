"""This module derives the table of results from the manifest and the records."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.common.text import flatten, grouped, ordering, show
from pipeline.results.costs import COUNTS, counts_of
from pipeline.results.description import Description, describe
from pipeline.results.metric import metric_of
from pipeline.results.names import Names, place_of
from pipeline.results.upgrades import entries_of
from pipeline.storage.manifest import Entry, Manifest
from pipeline.storage.records import Record
from pipeline.storage.stored import StoredStudy

FORMAT = 1
"""The metadata of `results.parquet` give this version of its columns."""

_FORMULA_SIGNS = ("=", "+", "-", "@")
"""A spreadsheet takes text that starts with one of these for a formula."""

_FIRST_COLUMNS = {
    "method": pa.string(),
    "stage": pa.string(),
    "repeat": pa.int64(),
    "sum_rate": pa.float64(),
    "ci95": pa.float64(),
    "samples": pa.int64(),
    "model": pa.string(),
    "run_id": pa.string(),
    "rates": pa.string(),
    "parameters": pa.int64(),
    "flops": pa.int64(),
}
_LAST_COLUMNS = {
    "name": pa.string(),
    "selected": pa.bool_(),
    "validation_rate": pa.float64(),
    "untrained_rate": pa.float64(),
    "weakest_user_rate": pa.float64(),
    "weakest_user_ci95": pa.float64(),
    "p5_user_rate": pa.float64(),
    "p5_user_ci95": pa.float64(),
    "fairness": pa.float64(),
    "starved": pa.bool_(),
    "bound": pa.string(),
    **dict.fromkeys(COUNTS, pa.int64()),
    "learning_rate": pa.float64(),
    "min_rate": pa.float64(),
    "min_rate_ci95": pa.float64(),
    "metric": pa.string(),
    "metric_value": pa.float64(),
    "metric_ci95": pa.float64(),
    "metric_validation": pa.float64(),
    "choices": pa.string(),
}
"""These columns follow those of the varied keys, which thus keep their places when one is added here."""


class Test(NamedTuple):
    """A test is the entry of a complete scoring job, joined with its record."""

    entry: Entry
    record: Record
    training: Record | None
    """This is the record of the training that made the tested model. A baseline has none."""
    model: Description


class Contents(NamedTuple):
    """What a folder holds, in the present format."""

    models: list[Description]
    """Its models and baselines in the study's order, those without a result too."""
    tests: list[Test]
    """The complete tests, in an order that does not depend on when they ended: models, then baselines."""
    entries: list[Entry]
    names: Names
    shorter: "Contents | None" = None
    """The same for the models that check the budget, if there are any."""


def read_contents(manifest: Manifest, records: Mapping[str, Record], names: Names | None = None) -> Contents:
    """Describe the models of a study, and join its tests with their records. Joined studies share their `names`."""
    names = names or Names(manifest.study)
    by_is_check = grouped(entries_of(manifest, records), lambda entry: entry.aside == "budget")
    contents = _contents(manifest.study, by_is_check.get(False, []), records, names)
    if True in by_is_check:
        return contents._replace(shorter=_contents(manifest.study, by_is_check[True], records, names))
    return contents


def _contents(study: StoredStudy, entries: list[Entry], records: Mapping[str, Record], names: Names) -> Contents:
    models = describe(study, entries, records, names)
    stages: list[str] = []
    for member in study.members():
        stages += [stage.name for stage in member.stages]

    def sort_key(entry: Entry) -> Any:
        stage = stages.index(entry.stage) if entry.stage in stages else -1
        axes = [ordering(value) for value in entry.axes.values()]
        origin = []
        for replaced in entry.origin.values():
            origin += [ordering(value) for value in replaced.values()]
        test = [ordering(value) for value in entry.test.values()]
        return entry.model is None, stage, entry.method, axes, origin, entry.repeat or 0, test

    # Several cells lead to one model where a stage from scratch replaces what they differ in.
    distinct = {entry.model_dump_json(exclude={"cell"}): entry for entry in entries if entry.kind == "score"}
    tests = []
    for entry in sorted(distinct.values(), key=sort_key):
        record = records.get(entry.key)
        if record and record.status == "complete":
            tests.append(Test(entry, record, records.get(entry.model or ""), models[place_of(entry)]))
    return Contents(list(models.values()), tests, entries, names)


def results_table(manifest: Manifest, records: Mapping[str, Record]) -> pa.Table:
    """Return a row for each method, cell, stage, repeat and test condition."""
    return table_of([result_row(test, manifest) for test in read_contents(manifest, records).tests])


def table_of(rows: list[dict[str, Any]]) -> pa.Table:
    """Return rows of results as a table, with the varied keys of them all."""
    fixed_types = _FIRST_COLUMNS | _LAST_COLUMNS
    varied_names: list[str] = []
    for row in rows:
        varied_names += [name for name in row if name not in fixed_types]
    columns = {}
    for name in [*_FIRST_COLUMNS, *dict.fromkeys(varied_names), *_LAST_COLUMNS]:
        values = [row.get(name) for row in rows]
        columns[name] = pa.array(values, fixed_types[name]) if name in fixed_types else _varied_column(values)
    return pa.table(columns, metadata={"hbf": f'{{"format": {FORMAT}}}'})


def result_row(test: Test, manifest: Manifest) -> dict[str, Any]:
    """Return a test's row of the results."""
    entry, record, training, model = test
    judged = record.judged
    validation = record.validation and record.validation.mean
    row = {
        **entry.model_dump(include={"method", "stage", "repeat", "selected"}),
        "name": str(model.name),
        "sum_rate": record.sum_rate,
        "ci95": record.ci95,
        "samples": record.job.samples,
        "run_id": manifest.run_ids.get(entry.model or entry.key),
        "rates": record.output,
        "validation_rate": None if record.metric else validation,
        "metric": str(metric_of(manifest.study)),
        "metric_value": judged and judged.mean,
        "metric_ci95": judged and judged.ci95,
        "metric_validation": validation,
        "bound": "; ".join(record.advantages or ()) or None,
        "choices": show(record.choices) if record.choices else None,
        **flatten({"train": entry.train, "test": entry.test}),
    }
    for stage, replaced in entry.origin.items():
        row |= flatten({f"from.{stage}": replaced})
    if training:
        row["model"] = training.output
        row["learning_rate"] = model.learning_rate
        row["parameters"] = training.parameters
        row["flops"] = training.flops
        row |= counts_of(training)
        row["untrained_rate"] = None if record.metric else training.untrained and training.untrained.mean
    if users := record.users:
        row["min_rate"] = users.least and users.least.mean
        row["min_rate_ci95"] = users.least and users.least.ci95
        row["weakest_user_rate"] = users.weakest.mean
        row["weakest_user_ci95"] = users.weakest.ci95
        row["p5_user_rate"] = users.p5.mean
        row["p5_user_ci95"] = users.p5.ci95
        row["fairness"] = users.fairness.mean
        row["starved"] = users.starved
    return row


def _varied_column(values: list[Any]) -> pa.Array:
    """Return the column of a varied key. Numbers stay numbers, unless a mix or a name among them makes all text."""
    types = {type(value) for value in values if value is not None}
    if not types:
        return pa.array(values, pa.float64())
    if types <= {int, float} or types == {bool}:
        return pa.array(values)
    return pa.array([None if value is None else show(value) for value in values], pa.string())


def as_cell(value: Any) -> Any:
    """Return a value as a table can hold it, with a section, a mix or a list as text."""
    return show(value) if isinstance(value, dict | list) else value


def to_csv(header: Sequence[str], rows: Iterable[Iterable[Any]]) -> bytes:
    """Return CSV in which no text is taken for a spreadsheet formula."""
    text = io.StringIO()
    writer = csv.writer(text)
    for row in (header, *rows):
        writer.writerow([_inert(value) for value in row])
    return text.getvalue().encode()


def _inert(value: Any) -> Any:
    """Put an apostrophe before text that looks like a formula, unless it is a number."""
    if isinstance(value, str) and value.lstrip().startswith(_FORMULA_SIGNS):
        try:
            float(value)
        except ValueError:
            return f"'{value}"
    return value


def result_files(table: pa.Table) -> dict[str, bytes]:
    """Return the content of `results.parquet` and `results.csv`, by their names."""
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink)
    rows = (row.values() for row in table.to_pylist())
    return {"results.parquet": sink.getvalue().to_pybytes(), "results.csv": to_csv(table.column_names, rows)}
