"""Writing records to MLflow so that writing them again changes nothing."""

import json
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mlflow.entities import Dataset, DatasetInput, InputTag, Metric, Run, RunTag

from hbf.settings.plugins import name_in
from pipeline.common.text import show
from pipeline.results.metric import SUM_RATE, metric_of
from pipeline.results.names import Names
from pipeline.storage.folder import model_name
from pipeline.storage.manifest import Entry, Manifest
from pipeline.storage.records import Record
from pipeline.storage.store import Store
from pipeline.tracking.connection import artifacts_at, check_reachable
from pipeline.tracking.identity import FOLDER_TAG, KEY_TAG, STUDY_TAG
from pipeline.tracking.model import create_logged_model, log_model, upload_logged_model
from pipeline.tracking.names import (
    MAX_NAME,
    condition_of,
    metric_prefix,
    parameters,
    place_tags,
    rate_metrics,
    rounded_rate_name,
    run_name,
)
from pipeline.tracking.view import WINNER_TAG, view_tag

RUN_STATUS = {"complete": "FINISHED", "pruned": "KILLED", "interrupted": "KILLED", "superseded": "KILLED"}
"""Any other outcome is FAILED. The tag `status` has the exact word."""
STARTED_TAG = "hbf.started"
"""When a training ended its first epoch, which tells one attempt at it from another."""
NAME_TAG = "mlflow.runName"
MODEL_ID_TAG = "hbf.model_id"
LOGGED_MODEL_TAG = "logged_model"
"""The `models:/` URI, set once the model is uploaded."""
MAX_NOTE = 8000


@dataclass(frozen=True)
class Ending:
    """What a study's runs are given when it stops."""

    status: str
    files: Mapping[str, bytes] = field(default_factory=dict)
    retired: Sequence[str] = ()
    """Files of an earlier report that are taken away."""
    findings: str | None = None
    """In Markdown."""
    winners: Mapping[str, str] | None = None
    """What each winning training won, by its key. None leaves the marks as they are."""


@dataclass
class _Run:
    """What MLflow already has of a run."""

    id: str
    artifacts: str
    status: str
    params: dict[str, str]
    tags: dict[str, str]
    metrics: dict[str, float]
    is_placed: bool = False
    """Whether its name and its tags are up to date. A job with several places in the study keeps its first."""

    @classmethod
    def of(cls, run: Run) -> "_Run":
        status = "running" if run.info.status == "RUNNING" else run.data.tags.get("status", "")
        tags = run.data.tags | {NAME_TAG: run.info.run_name}
        return cls(run.info.run_id, run.info.artifact_uri, status, dict(run.data.params), tags, dict(run.data.metrics))


class StudyRuns:
    """The runs of one study: a parent, and a child for each training and each baseline score."""

    def __init__(self, uri: str, experiment_id: str, manifest: Manifest, store: Store) -> None:
        """Connect, and find the runs that exist by their tags, so that none is created twice."""
        self._client = check_reachable(uri)
        self._experiment = experiment_id
        self._manifest = manifest
        self._store = store
        self._names = Names(manifest.study)
        self._runs = dict(self._existing())
        self._parent = self._run(manifest.id, manifest.study.name, {"kind": "study", "status": "running"})

    def _existing(self) -> Iterator[tuple[str, _Run]]:
        ours = f"tags.`{STUDY_TAG}` = '{self._manifest.id}'"
        token = None
        while True:
            page = self._client.search_runs([self._experiment], ours, max_results=200, page_token=token)
            yield from ((run.data.tags[KEY_TAG], _Run.of(run)) for run in page)
            if not (token := page.token):
                return

    def answers(self) -> bool:
        """Return whether MLflow is up."""
        try:
            self._client.get_experiment(self._experiment)
        except Exception:
            return False
        return True

    @property
    def run_ids(self) -> dict[str, str]:
        """The run of each key."""
        return {key: run.id for key, run in self._runs.copy().items()}

    def _run(self, key: str, name: str, tags: Mapping[str, Any], start: float | None = None) -> _Run:
        if key not in self._runs:
            tags = {**tags, STUDY_TAG: self._manifest.id, KEY_TAG: key, FOLDER_TAG: self._store.uri}
            tags["mlflow.source.name"] = "hbf run"
            if key != self._manifest.id:
                tags["mlflow.parentRunId"] = self._parent.id
            tags = {name: show(value) for name, value in tags.items() if value is not None}
            created = self._client.create_run(self._experiment, _milliseconds(start), tags, name[:MAX_NAME])
            self._runs[key] = _Run.of(created)
        return self._runs[key]

    def _tag(self, run: _Run, name: str, value: str) -> None:
        if run.tags.get(name) != value:
            self._client.set_tag(run.id, name, value)
            run.tags[name] = value

    def _set_status(self, run: _Run, status: str, error: str | None = None, end: float | None = None) -> None:
        if run.status != status:
            self._tag(run, "status", status)
            if error:
                self._tag(run, "error", error[:5000])
            if status == "running":
                self._client.update_run(run.id, "RUNNING")
            else:
                self._client.set_terminated(run.id, RUN_STATUS.get(status, "FAILED"), _milliseconds(end))
            run.status = status

    def begin(self) -> None:
        """Close what a killed driver left open, and mark the study as running."""
        self._interrupt_children()
        self._set_status(self._parent, "running")
        for run in self._runs.values():
            self._tag(run, FOLDER_TAG, self._store.uri)  # it may have moved

    def _interrupt_children(self) -> None:
        for run in self._runs.values():
            if run.status == "running" and run is not self._parent:
                self._set_status(run, "interrupted")

    def write(self, entry: Entry, record: Record) -> None:
        """Bring the run of a training or of a baseline's test up to date."""
        if record.key in self._runs and self._is_of_another_attempt(self._runs[record.key], record):
            self._supersede(record.key)
        kind = "baseline" if entry.kind == "score" else "training" if entry.trial is None else "trial"
        end = record.time or max((epoch.time for epoch in record.history), default=time.time())
        name = run_name(entry, self._names, has_repeats=self._manifest.study.seed_counts[-1] > 1)
        tags = place_tags(entry, self._names)
        run = self._run(record.key, name, {"kind": kind, "status": record.status, **tags}, start=end - record.duration)
        if not run.is_placed and (entry.kept or not tags.items() <= run.tags.items()):  # the study was edited
            for tag, value in (tags | {NAME_TAG: name}).items():
                self._tag(run, tag, value)
        run.is_placed = True
        try:
            self._write_job(run, entry, record)
        finally:  # even if MLflow refuses a parameter or a metric
            self._set_status(run, record.status, record.error, end)

    def _is_of_another_attempt(self, run: _Run, record: Record) -> bool:
        """Return whether the job was done again from its start, and not just resumed, since `run` was written."""
        if not record.history:
            logged = run.metrics.get("test/sum_rate")
            return None not in (logged, record.sum_rate) and logged != record.sum_rate
        if "epoch" not in run.metrics:
            return False
        if STARTED_TAG not in run.tags:
            first = min(point.timestamp for point in self._client.get_metric_history(run.id, "epoch"))
            self._tag(run, STARTED_TAG, str(first))
        return run.tags[STARTED_TAG] != str(_milliseconds(record.history[0].time))

    def _supersede(self, key: str) -> None:
        """Metrics cannot be taken back, so the job gets a new run. The old one stays under MLflow's deleted runs."""
        self._set_status(self._runs[key], "superseded")
        if model_id := self._runs[key].tags.get(MODEL_ID_TAG):
            self._client.delete_logged_model(model_id)
        self._client.delete_run(self._runs[key].id)
        del self._runs[key]

    def _write_job(self, run: _Run, entry: Entry, record: Record) -> None:
        if not run.params and record.environment:
            self._log_datasets(run, [record])
            params = parameters(entry, record)
            tags = [RunTag(f"environment.{name}", show(value)) for name, value in record.environment.items()]
            self._client.log_batch(run.id, params=params, tags=tags)
            run.params = {param.key: param.value for param in params}
        judged = "sum_rate" if metric_of(self._manifest.study) == SUM_RATE else "metric"
        points = [
            Metric(name, value, _milliseconds(epoch.time), epoch.epoch)
            for epoch in record.history
            if epoch.epoch > run.metrics.get("epoch", -1)
            for name, value in {
                "train/loss": epoch.loss,
                f"validation/{judged}": epoch.validation,
                "validation/ci95": epoch.validation_ci95,
                "validation/objective": epoch.objective,
                "epoch": epoch.epoch,
            }.items()
            if value is not None
        ]
        final = {"seconds": record.duration, "best_epoch": record.best_epoch}
        final |= {"parameters": record.parameters, "flops": record.flops} | record.counts
        if record.untrained and record.added:
            final |= {"validation/untrained": record.untrained.mean, "validation/added": record.added.mean}
        if entry.kind == "score":
            final |= rate_metrics("test", record) | self._test_metrics(entry, record)
        self._log(run, points, {} if record.status == "running" else final)
        if points:
            run.tags.setdefault(STARTED_TAG, str(_milliseconds(record.history[0].time)))
        self._flag_warnings(run, record)

    def write_scores(self, *scores: tuple[Entry, Record]) -> None:
        """Give complete tests and ratings of one model to the run that trained it."""
        key = str(scores[0][0].model)
        if key not in self._runs:
            return
        for entry, record in scores:
            if entry.kind == "rating":
                self._write_rating(self._runs[key], record)
        if tests := [(entry, record) for entry, record in scores if entry.kind == "score"]:
            self._write_tests(key, tests)

    def _write_rating(self, run: _Run, record: Record) -> None:
        """At the last epoch, a later point is the one that MLflow shows."""
        if run.metrics.get("validation/objective") != record.rating:
            step = int(run.metrics.get("epoch", 0))
            self._log(run, [Metric("validation/objective", record.rating, _milliseconds(), step)], {})

    def _test_metrics(self, entry: Entry, record: Record) -> dict[str, float | None]:
        condition = condition_of(entry, self._manifest.study.evaluate, self._names)
        rounded = {rounded_rate_name(condition): round(record.judged.mean, 2) if record.judged else None}
        return rate_metrics(metric_prefix(condition), record) | rounded

    def _write_tests(self, key: str, tests: list[tuple[Entry, Record]]) -> None:
        run = self._runs[key]
        metrics: dict[str, float | None] = {}
        new_records = []
        for entry, record in tests:
            own = self._test_metrics(entry, record)
            metrics |= own
            if any(value not in (None, run.metrics.get(name)) for name, value in own.items()):
                new_records.append(record)
        self._log_datasets(run, new_records)
        try:
            if MODEL_ID_TAG not in run.tags:  # first, so that the rates are the model's too
                model_id = create_logged_model(self._client, self._experiment, run.id, run.tags[NAME_TAG], run.params)
                self._tag(run, MODEL_ID_TAG, model_id)
        finally:
            self._log(run, [], metrics)
            for _, record in tests:
                self._flag_warnings(run, record)
            self._upload_model(run, key)

    def _upload_model(self, run: _Run, key: str) -> None:
        if "model" not in run.tags and (content := self._store.read(model_name(key))):
            log_model(self._client, run.id, run.artifacts, content)
            self._tag(run, "model", f"runs:/{run.id}/model")
        model_id = run.tags.get(MODEL_ID_TAG)
        if model_id and LOGGED_MODEL_TAG not in run.tags and (content := self._store.read(model_name(key))):
            upload_logged_model(self._client, model_id, content)
            self._tag(run, LOGGED_MODEL_TAG, f"models:/{model_id}")

    def _flag_warnings(self, run: _Run, record: Record) -> None:
        if record.leak:
            self._tag(run, "warning", f"a bound: it {record.leak}")
        elif record.users and record.users.starved:
            self._tag(run, "warning", "starves a user")

    def _log(self, run: _Run, points: list[Metric], values: Mapping[str, float | None]) -> None:
        now = _milliseconds()
        model_id = run.tags.get(MODEL_ID_TAG)
        changed = {name: value for name, value in values.items() if value not in (None, run.metrics.get(name))}
        points = [*points, *(Metric(name, value, now, 0, model_id=model_id) for name, value in changed.items())]
        if points:
            self._client.log_batch(run.id, metrics=points)
            run.metrics |= {point.key: point.value for point in points}

    def _log_datasets(self, run: _Run, records: list[Record]) -> None:
        inputs = []
        for record in records:
            channel = record.job.setting.channel
            source = json.dumps({"uri": channel.path or self._manifest.shards})
            for split, digest in record.datasets.items():
                name = f"{split} {name_in(channel.model)}"
                dataset = Dataset(name, digest, "local", source, profile=json.dumps(channel.as_written()))
                inputs.append(DatasetInput(dataset, [InputTag("mlflow.data.context", split)]))
        if inputs:
            self._client.log_inputs(run.id, inputs)

    def end(self, ending: Ending) -> None:
        """Close every run, mark the winners, and give the study's run its findings, files and view."""
        self._interrupt_children()
        self._set_status(self._parent, ending.status)
        self._tag(self._parent, "mlflow.note.content", (ending.findings or self._manifest.study.description)[:MAX_NOTE])
        if ending.winners is not None:
            self._mark(ending.winners)
        self._attach(ending)
        self._client.set_experiment_tag(self._experiment, *view_tag(self._manifest))

    def _mark(self, winners: Mapping[str, str]) -> None:
        for key, run in self._runs.items():
            if key in winners:
                self._tag(run, WINNER_TAG, winners[key])
            elif run.tags.pop(WINNER_TAG, None):
                self._client.delete_tag(run.id, WINNER_TAG)

    def _attach(self, ending: Ending) -> None:
        artifacts = artifacts_at(self._client, self._parent.artifacts)
        study = json.dumps(self._manifest.study.as_written(), indent=1).encode()
        with tempfile.TemporaryDirectory() as folder:
            for name, content in {"study.json": study, **ending.files}.items():
                Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
                Path(folder, name).write_bytes(content)
            artifacts.log_artifacts(folder)
        for folder in {name.rpartition("/")[0] for name in ending.retired}:
            for file in artifacts.list_artifacts(folder or None):
                if file.path in ending.retired:
                    artifacts.delete_artifacts(file.path)


def _milliseconds(seconds: float | None = None) -> int:
    """Return a time as MLflow counts it; by default the present."""
    return int((time.time() if seconds is None else seconds) * 1000)
