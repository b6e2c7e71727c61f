"""The results table, derived from the manifest and the records."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.common.text import show
from pipeline.storage.records import Entry, Manifest, Record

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


def ordering(value: Any) -> tuple[int, float, str]:
    """Return a sort key for settings: numbers by size, then anything else as text, then null."""
    return (0, value, "") if isinstance(value, int | float) else (2 if value is None else 1, 0, show(value))


def scored(manifest: Manifest, records: Mapping[str, Record]) -> list[tuple[Entry, Record]]:
    """Return the complete scores in an order that does not depend on when they ended: models, then baselines."""
    stages = [stage["name"] for stage in manifest.study["stages"]]

    def place(entry: Entry) -> Any:
        stage = stages.index(entry.stage) if entry.stage in stages else -1
        axes, test = (list(map(ordering, values.values())) for values in (entry.axes, entry.test))
        return entry.model is None, stage, entry.method, axes, entry.repeat or 0, test

    entries = sorted((entry for entry in manifest.entries if entry.kind == "score"), key=place)
    return [(entry, record) for entry in entries if (record := records.get(entry.key)) and record.status == "complete"]


def results_table(manifest: Manifest, records: Mapping[str, Record]) -> pa.Table:
    """Return a row for each method, cell, stage, repeat and test condition."""
    rows = []
    for entry, record in scored(manifest, records):
        training = records.get(entry.model or "")
        rows.append(
            {
                **entry.model_dump(include={"method", "stage", "repeat"}),
                "sum_rate": record.sum_rate,
                "ci95": record.ci95,
                "samples": record.job["samples"],
                "model": training and training.output,
                "run_id": manifest.run_ids.get(entry.model or entry.key),
                "rates": record.output,
                "parameters": training and training.parameters,
                "flops": training and training.flops,
                **{f"train.{key}": value for key, value in entry.train.items()},
                **{f"test.{key}": value for key, value in entry.test.items()},
            }
        )
    names = dict.fromkeys([*_COLUMNS, *(name for row in rows for name in row)])
    columns = {name: _column([row.get(name) for row in rows], _COLUMNS.get(name)) for name in names}
    return pa.table(columns, metadata={"hbf": f'{{"format": {FORMAT}}}'})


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


def result_files(manifest: Manifest, records: Mapping[str, Record]) -> dict[str, bytes]:
    """Return `results.parquet` and `results.csv`."""
    table, sink = results_table(manifest, records), pa.BufferOutputStream()
    pq.write_table(table, sink)
    rows = (row.values() for row in table.to_pylist())
    return {"results.parquet": sink.getvalue().to_pybytes(), "results.csv": to_csv(table.column_names, rows)}
