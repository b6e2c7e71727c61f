"""Writing records to MLflow so that writing them again changes nothing."""

import json
import re
import tempfile
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mlflow.entities import Dataset, DatasetInput, InputTag, Metric, Param, RunTag

from pipeline.common.text import show, show_settings
from pipeline.storage.folder import model_name
from pipeline.storage.records import Entry, Manifest, Record
from pipeline.storage.store import Store
from pipeline.study.setup import TEST_SIZES
from pipeline.tracking.connection import check_reachable, database_path
from pipeline.tracking.model import log_model

RUN_STATUS = {"running": "RUNNING", "complete": "FINISHED", "pruned": "KILLED", "interrupted": "KILLED"}
"""Any other outcome is FAILED. The tag `status` has the exact word."""


@dataclass
class _Run:
    """What MLflow already has of a run."""

    id: str
    status: str = "running"
    described: bool = False
    has_model: bool = False
    metrics: dict[str, float] = field(default_factory=dict)


class Mirror:
    """The runs of one study: a parent, and a child for each training and each baseline score."""

    def __init__(self, uri: str, manifest: Manifest, store: Store) -> None:
        """Connect, and find the runs that exist by their tags, so that none is created twice."""
        self._client = check_reachable(uri)
        self._manifest, self._store = manifest, store
        self._experiment = self._open_experiment(uri)
        self._runs = dict(self._existing())
        self._parent = self._run(manifest.id, manifest.study["name"], {"kind": "study"})

    def _open_experiment(self, uri: str) -> str:
        name = self._manifest.study["name"]
        if experiment := self._client.get_experiment_by_name(name):
            if experiment.lifecycle_stage != "active":
                self._client.restore_experiment(experiment.experiment_id)
            return experiment.experiment_id
        # Without a server, artifacts would go to ./mlruns in whatever folder the command ran.
        home = database.parent if (database := database_path(uri)) else self._store.uri
        artifacts = None if uri.startswith("http") else f"{home}/_artifacts"
        # The tag opens the UI on training runs instead of on its GenAI pages.
        return self._client.create_experiment(name, artifacts, {"mlflow.experimentKind": "custom_model_development"})

    def _existing(self) -> Iterator[tuple[str, _Run]]:
        token, ours = None, f"tags.`hbf.study` = '{self._manifest.id}'"
        while True:
            page = self._client.search_runs([self._experiment], ours, max_results=200, page_token=token)
            for run in page:
                tags = run.data.tags
                status = "running" if run.info.status == "RUNNING" else tags.get("status", "")
                state = _Run(run.info.run_id, status, bool(run.data.params), "model" in tags, dict(run.data.metrics))
                yield tags["hbf.key"], state
            if not (token := page.token):
                return

    @property
    def run_ids(self) -> dict[str, str]:
        """The run of each key."""
        return {key: run.id for key, run in self._runs.copy().items()}

    def _run(self, key: str, name: str, tags: Mapping[str, Any]) -> _Run:
        if key not in self._runs:
            tags = {**tags, "hbf.study": self._manifest.id, "hbf.key": key, "hbf.folder": self._store.uri}
            tags |= {"mlflow.source.name": "hbf run", "status": "running"}
            if key != self._manifest.id:
                tags["mlflow.parentRunId"] = self._parent.id
            tags = {name: show(value) for name, value in tags.items() if value is not None}
            self._runs[key] = _Run(
                self._client.create_run(self._experiment, tags=tags, run_name=name[:250]).info.run_id
            )
        return self._runs[key]

    def _set_status(self, run: _Run, status: str, error: str | None = None) -> None:
        if run.status != status:
            tags = [RunTag("status", status), *([RunTag("error", error[:5000])] if error else [])]
            self._client.log_batch(run.id, tags=tags)
            if status == "running":
                self._client.update_run(run.id, "RUNNING")
            else:
                self._client.set_terminated(run.id, RUN_STATUS.get(status, "FAILED"))
            run.status = status

    def begin(self) -> None:
        """Close what a killed driver left open, and mark the study as running."""
        self._interrupt_children()
        self._set_status(self._parent, "running")

    def _interrupt_children(self) -> None:
        for run in self._runs.values():
            if run.status == "running" and run is not self._parent:
                self._set_status(run, "interrupted")

    def write(self, entry: Entry, record: Record) -> None:
        """Bring a job's run up to date. A model's scores go to the run that trained it."""
        if entry.model:
            if entry.model in self._runs and record.status == "complete":
                self._write_test(self._runs[entry.model], entry, record)
            return
        kind = "baseline" if entry.kind == "score" else "training" if entry.trial is None else "trial"
        run = self._run(record.key, entry.name, {"kind": kind, "method": entry.method, "stage": entry.stage})
        if not run.described and record.environment:
            self._log_datasets(run, record)
            tags = [RunTag(f"environment.{name}", show(value)) for name, value in record.environment.items()]
            self._client.log_batch(run.id, params=_parameters(record), tags=tags)
            run.described = True
        points = [
            Metric(name, value, int(epoch.time * 1000), epoch.epoch)
            for epoch in record.history
            if epoch.epoch > run.metrics.get("epoch", -1)
            for name, value in {
                "train/loss": epoch.loss,
                "validation/sum_rate": epoch.validation,
                "validation/ci95": epoch.validation_ci95,
                "validation/objective": epoch.objective,
                "epoch": epoch.epoch,
            }.items()
            if value is not None
        ]
        final = {"test/sum_rate": record.sum_rate, "test/ci95": record.ci95, "seconds": record.seconds}
        final |= {"best_epoch": record.best_epoch, "parameters": record.parameters, "flops": record.flops}
        self._log(run, points, {} if record.status == "running" else final)
        self._set_status(run, record.status, record.error)

    def _write_test(self, run: _Run, entry: Entry, record: Record) -> None:
        condition = show_settings({key: entry.test[key] for key in self._manifest.study["evaluate"]})
        prefix = "/".join(filter(None, ["test", re.sub(r"[^\w.-]+", "_", condition).strip("_.")[-200:]]))
        if run.metrics.get(f"{prefix}/sum_rate") != record.sum_rate:
            self._log_datasets(run, record)
            self._log(run, [], {f"{prefix}/sum_rate": record.sum_rate, f"{prefix}/ci95": record.ci95})
        if not run.has_model and (content := self._store.read(model_name(entry.model or ""))):
            log_model(self._client, run.id, content)
            self._client.set_tag(run.id, "model", f"runs:/{run.id}/model")
            run.has_model = True

    def _log(self, run: _Run, points: list[Metric], values: Mapping[str, float | None]) -> None:
        now = int(time.time() * 1000)
        changed = {name: value for name, value in values.items() if value not in (None, run.metrics.get(name))}
        points = [*points, *(Metric(name, value, now, 0) for name, value in changed.items())]
        if points:
            self._client.log_batch(run.id, metrics=points)
            run.metrics |= {point.key: point.value for point in points}

    def _log_datasets(self, run: _Run, record: Record) -> None:
        channel = (record.job.get("setup") or record.job["condition"])["channel"]
        source = json.dumps({"uri": channel.get("path", self._manifest.shards)})
        inputs = [
            DatasetInput(
                Dataset(
                    f"{split} {channel['model'].rpartition(':')[2]}",
                    digest,
                    "local",
                    source,
                    profile=json.dumps(channel),
                ),
                [InputTag("mlflow.data.context", split)],
            )
            for split, digest in record.datasets.items()
        ]
        if inputs:
            self._client.log_inputs(run.id, inputs)

    def end(self, status: str, files: Mapping[str, bytes]) -> None:
        """Attach `files` to the study's run and close every run."""
        self._interrupt_children()
        with tempfile.TemporaryDirectory() as folder:
            for name, content in {"study.json": json.dumps(self._manifest.study, indent=1).encode(), **files}.items():
                Path(folder, name).parent.mkdir(exist_ok=True)
                Path(folder, name).write_bytes(content)
            self._client.log_artifacts(self._parent.id, folder)
        self._client.set_tag(self._parent.id, "mlflow.note.content", self._manifest.study["description"])
        self._set_status(self._parent, status)


def _parameters(record: Record) -> list[Param]:
    """Return a job's settings under the dotted keys of a study file."""
    job = record.job
    sections = job.get("setup") or {**job["condition"], "baseline": job["baseline"], "data": {"test": job["samples"]}}
    values = {f"{name}.{key}": value for name, section in sections.items() for key, value in section.items()}
    for size in TEST_SIZES if "setup" in job else ():
        del values[f"data.{size}"]
    values |= {key: job[key] for key in ("seed", "repeat", "parent", "freeze") if job.get(key) not in (None, [])}
    values |= {f"chosen.{key}": value for key, value in record.choices.items()}
    return [Param(key, str(value) if isinstance(value, float) else show(value)) for key, value in values.items()]
