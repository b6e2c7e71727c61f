"""This module derives the table of results from the manifest and the records."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.common.text import show
from pipeline.storage.manifest import Entry, Manifest
from pipeline.storage.records import Record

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
}
"""These columns follow those of the varied keys, which thus keep their places when one is added here."""


class Test(NamedTuple):
    """A test is the entry of a complete scoring job, joined with its record."""

    entry: Entry
    record: Record
    training: Record | None
    """This is the record of the training that made the tested model. A baseline has none."""


def ordering(value: Any) -> tuple[int, float, str]:
    """Return a sort key for settings: numbers by size, then anything else as text, then null."""
    if isinstance(value, int | float):
        return 0, value, ""
    if value is not None:
        return 1, 0, show(value)
    return 2, 0, show(value)


def completed_tests(manifest: Manifest, records: Mapping[str, Record]) -> list[Test]:
    """Return the complete tests in an order that does not depend on when they ended: models, then baselines."""
    stages: list[str] = []
    for member in manifest.study.members():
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
    distinct = {entry.model_dump_json(exclude={"cell"}): entry for entry in manifest.entries if entry.kind == "score"}
    tests = []
    for entry in sorted(distinct.values(), key=sort_key):
        record = records.get(entry.key)
        if record and record.status == "complete":
            tests.append(Test(entry, record, records.get(entry.model or "")))
    return tests


def results_table(manifest: Manifest, records: Mapping[str, Record]) -> pa.Table:
    """Return a row for each method, cell, stage, repeat and test condition."""
    return table_of([result_row(test, manifest) for test in completed_tests(manifest, records)])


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
    entry, record, training = test
    row = {
        **entry.model_dump(include={"method", "stage", "repeat", "selected"}),
        "name": entry.label(),
        "sum_rate": record.sum_rate,
        "ci95": record.ci95,
        "samples": record.job.samples,
        "run_id": manifest.run_ids.get(entry.model or entry.key),
        "rates": record.output,
        "validation_rate": record.validation and record.validation.mean,
        "bound": "; ".join(record.advantages or ()) or None,
        **_prefixed("train", entry.train),
        **_prefixed("test", entry.test),
    }
    for stage, replaced in entry.origin.items():
        row |= _prefixed(f"from.{stage}", replaced)
    if training:
        row["model"] = training.output
        row["parameters"] = training.parameters
        row["flops"] = training.flops
        row["untrained_rate"] = training.untrained and training.untrained.mean
    if users := record.users:
        row["weakest_user_rate"] = users.weakest.mean
        row["weakest_user_ci95"] = users.weakest.ci95
        row["p5_user_rate"] = users.p5.mean
        row["p5_user_ci95"] = users.p5.ci95
        row["fairness"] = users.fairness.mean
        row["starved"] = users.starved
    return row


def _prefixed(prefix: str, values: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{prefix}.{key}": value for key, value in values.items()}


def _varied_column(values: list[Any]) -> pa.Array:
    """Return the column of a varied key. Numbers stay numbers, unless a mix or a name among them makes all text."""
    types = {type(value) for value in values if value is not None}
    if not types:
        return pa.array(values, pa.float64())
    if types <= {int, float} or types == {bool}:
        return pa.array(values)
    return pa.array([None if value is None else show(value) for value in values], pa.string())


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
