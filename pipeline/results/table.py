"""The results table, derived from the manifest and the records."""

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

_COLUMNS = {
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
"""They follow the columns of the varied keys, so that those keep their places."""


class Test(NamedTuple):
    """A complete score."""

    entry: Entry
    record: Record
    training: Record | None
    """Of the model that was scored."""


def ordering(value: Any) -> tuple[int, float, str]:
    """Return a sort key for settings: numbers by size, then anything else as text, then null."""
    return (0, value, "") if isinstance(value, int | float) else (2 if value is None else 1, 0, show(value))


def completed_tests(manifest: Manifest, records: Mapping[str, Record]) -> list[Test]:
    """Return them in an order that does not depend on when they ended: models, then baselines."""
    stages = [stage.name for member in manifest.study.members() for stage in member.stages]

    def place(entry: Entry) -> Any:
        stage = stages.index(entry.stage) if entry.stage in stages else -1
        axes = [ordering(value) for value in entry.axes.values()]
        origin = [ordering(value) for values in entry.origin.values() for value in values.values()]
        test = [ordering(value) for value in entry.test.values()]
        return entry.model is None, stage, entry.method, axes, origin, entry.repeat or 0, test

    # Several cells lead to one model where a stage from scratch replaces what they differ in.
    distinct = {entry.model_dump_json(exclude={"cell"}): entry for entry in manifest.entries if entry.kind == "score"}
    entries = sorted(distinct.values(), key=place)
    return [
        Test(entry, record, records.get(entry.model or ""))
        for entry in entries
        if (record := records.get(entry.key)) and record.status == "complete"
    ]


def results_table(manifest: Manifest, records: Mapping[str, Record]) -> pa.Table:
    """Return a row for each method, cell, stage, repeat and test condition."""
    return table_of([result_row(test, manifest) for test in completed_tests(manifest, records)])


def table_of(rows: list[dict[str, Any]]) -> pa.Table:
    """Return rows of results as a table, with the varied keys of them all."""
    kinds = _COLUMNS | _LAST_COLUMNS
    varied = dict.fromkeys(name for row in rows for name in row if name not in kinds)
    names = [*_COLUMNS, *varied, *_LAST_COLUMNS]
    columns = {name: _column([row.get(name) for row in rows], kinds.get(name)) for name in names}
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
        **{f"train.{key}": value for key, value in entry.train.items()},
        **{f"test.{key}": value for key, value in entry.test.items()},
        **{f"from.{stage}.{key}": value for stage, values in entry.origin.items() for key, value in values.items()},
    }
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


def _column(values: list[Any], kind: pa.DataType | None) -> pa.Array:
    """A key whose values are all numbers stays numeric; with a mix or a name among them, all become text."""
    kinds = {type(value) for value in values if value is not None}
    if kind or kinds <= {int, float} or kinds == {bool}:
        return pa.array(values, kind if kind or kinds else pa.float64())
    return pa.array([None if value is None else show(value) for value in values], pa.string())


def to_csv(header: Sequence[str], rows: Iterable[Iterable[Any]]) -> bytes:
    """Return CSV in which no text is taken for a spreadsheet formula."""
    text = io.StringIO()
    csv.writer(text).writerows([[_inert(value) for value in row] for row in (header, *rows)])
    return text.getvalue().encode()


def _inert(value: Any) -> Any:
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        try:
            float(value)
        except ValueError:
            return f"'{value}"
    return value


def result_files(table: pa.Table) -> dict[str, bytes]:
    """Return `results.parquet` and `results.csv`."""
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink)
    rows = (row.values() for row in table.to_pylist())
    return {"results.parquet": sink.getvalue().to_pybytes(), "results.csv": to_csv(table.column_names, rows)}
