"""Repeating one recorded job outside Ray."""

import tempfile
from pathlib import Path

import torch

from hbf.errors import HbfError, InputError
from hbf.networks.model_file import read_model
from pipeline.common.text import listed, show_settings
from pipeline.jobs.context import Context
from pipeline.jobs.execute import execute
from pipeline.storage.folder import Folder, model_name
from pipeline.storage.rates import decode_rates
from pipeline.storage.records import Record
from pipeline.storage.store import Store
from pipeline.storage.workspace import RUNS
from pipeline.study.references import plugins_in

Difference = tuple[str, float, float]
"""What is compared, its recorded value and its new one."""


def locate(run: str, out: str | None, tracking_uri: str | None) -> tuple[Folder, Record]:
    """Return the folder and the record of an MLflow run id or a model file."""
    if run.endswith(".pt"):
        path = Path(run) if not out or Path(run).is_absolute() else None
        places = [(Store.at(path.resolve().parents[1] if path else str(out)), Path(run).stem)]
    else:
        runs = Store.at(RUNS)
        stores = [Store.at(out)] if out else [runs / name for name in runs.names()]
        places = [(store, key) for store in stores for key, run_id in Folder(store).run_ids().items() if run_id == run]
        places = places or (_ask_mlflow(run, tracking_uri) if tracking_uri else [])
    for store, key in places:
        if record := Folder(store).record(key):
            return Folder(store), record
    raise InputError(
        f"found no training or baseline '{run}'. Give a run_id or model from results.csv, "
        "with --out DIR or --tracking-uri URI if the study is not under runs/."
    )


def _ask_mlflow(run: str, tracking_uri: str) -> list[tuple[Store, str]]:
    from mlflow.exceptions import MlflowException

    from pipeline.tracking.connection import open_existing

    try:
        tags = open_existing(tracking_uri).get_run(run).data.tags
        return [(Store(tags["hbf.folder"]), tags["hbf.key"])]
    except (MlflowException, KeyError):
        return []


def repeat(folder: Folder, record: Record, *, trust_plugin: bool) -> tuple[list[Difference], list[str]]:
    """Run a job and its model's tests again in a scratch folder, on newly drawn shards. Return what differs.

    The records name and hold the code of their plug-ins, which runs only with `trust_plugin`.
    """
    if record.status not in ("complete", "pruned"):
        raise InputError(f"this run {record.status} ({record.error}), so there is no result to compare")
    manifest, records = folder.contents()
    tests = {entry.key: entry for entry in manifest.entries if record.key in (entry.model, entry.key)}
    jobs = [record.job, *(records[key].job for key in tests if key in records)]
    if not trust_plugin and (plugins := plugins_in([job.as_written() for job in jobs])):
        raise InputError(f"this would run the code of {listed(plugins)}. If you trust it, add --trust-plugin.")
    torch.set_num_threads(record.environment["threads"])
    on_gpu = record.environment["device"] != "cpu"
    device = _freest_device() if on_gpu else torch.device("cpu")
    with tempfile.TemporaryDirectory(prefix="hbf-reproduce-") as scratch:
        context = Context(
            Store(scratch), Store(scratch) / "shards", device, record.environment.get("precision", "auto")
        )
        if parent := record.job.parent:
            context.out.write(model_name(parent), folder.store.read(model_name(parent)) or b"")
        new = _again(record, context)
        differences: list[Difference] = []
        if record.history:
            differences.append(("validation", record.best.validation, new.best.validation))
        for entry in tests.values():
            if (then := records.get(entry.key)) and then.sum_rate is not None:
                now = new if then.key == record.key else _again(then, context)
                differences.append((f"test {show_settings(entry.test)}", then.sum_rate, now.sum_rate or 0))
        same_output = _content(record, context.out) == _content(record, folder.store)
    if same_output and all(then == now for _, then, now in differences):
        return differences, ["Identical, bit for bit."]
    changed = [
        f"  {name}: {record.environment.get(name)} -> {value}"
        for name, value in new.environment.items()
        if value != record.environment.get(name)
    ]
    verdict = "Not identical."
    if on_gpu:
        verdict += " The job ran on a GPU, which adds in no fixed order and so does not repeat bit for bit."
    return differences, [verdict + (" What changed:" if changed else ""), *changed]


def _freest_device() -> torch.device:
    # Here, because Ray is slow to import.
    from pipeline.cluster.connection import this_machine
    from pipeline.cluster.roster import Roster

    node = this_machine()
    return Roster.of(node).freest_device(node)


def _content(record: Record, store: Store) -> object:
    """Return a job's output in a form that does not depend on the release that wrote it."""
    content = store.read(record.output) if record.output else None
    if content is None:
        return None
    if record.job.kind == "score":
        return decode_rates(content).sum_rates.tobytes()
    return {name: value.numpy().tobytes() for name, value in read_model(content, str(record.output))["weights"].items()}


def _again(record: Record, context: Context) -> Record:
    for new in execute(Record(key=record.key, job=record.job, sources=record.sources), context):
        if record.status == "pruned" and len(new.history) == len(record.history):
            break
    if new.error:
        raise HbfError(f"the repeat {new.status}: {new.error}")
    return new
