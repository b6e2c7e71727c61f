"""One run of a study, from the lock to the last update of MLflow."""

import contextlib
import signal
import time
import uuid
from typing import Protocol

from hbf.errors import HbfError
from pipeline.cluster.connection import connect
from pipeline.cluster.executor import run_on_tune
from pipeline.cluster.preflight import check_workers, choose_share
from pipeline.cluster.upload import modules_to_ship
from pipeline.report.outputs import write_outputs
from pipeline.schedule.expansion import Expansion
from pipeline.schedule.preview import rehearse
from pipeline.schedule.queue import Board
from pipeline.storage.folder import Folder
from pipeline.storage.lock import hold
from pipeline.storage.records import Entry, Manifest, Record
from pipeline.storage.workspace import Workspace
from pipeline.study.schema import Study
from pipeline.tracking.connection import without_password
from pipeline.tracking.tracker import Tracker

TRACKING_PATIENCE = 30.0
"""Seconds to wait at the end for an MLflow that takes nothing."""


class Display(Protocol):
    """Shows a run to its user."""

    def warn(self, message: str) -> None:
        """Something is amiss, but the run goes on."""

    def begin(self, board: Board, total: int, to_run: int) -> None:
        """The run starts."""

    def update(self, entry: Entry, record: Record) -> None:
        """A job has news."""


def unfinished(manifest: Manifest, records: dict[str, Record]) -> list[tuple[Entry, Record]]:
    """Return the jobs that keep a study from being complete. A diverged trial does only if no trial of its cell won."""
    won = [entry.axes for entry in manifest.entries if entry.kind == "score" and entry.model]
    return [
        (entry, record)
        for entry in manifest.entries
        if (record := records.get(entry.key))
        and record.status != "complete"
        and (record.status == "failed" or entry.trial is None or entry.axes not in won)
    ]


class Run:
    """Does what is missing of a study."""

    def __init__(self, study: Study, workspace: Workspace, address: str | None, display: Display) -> None:
        self.study, self.workspace, self.address, self.display = study, workspace, address, display
        self.folder = Folder(workspace.out)
        self.board = Board(self.folder.record, self.folder.save)
        self._next_save = 0.0

    def run(self) -> tuple[Manifest, dict[str, Record]]:
        """Return the manifest and the records. An interruption or an error still leaves results and MLflow tidy."""
        with hold(self.workspace.out):
            earlier, rehearsal = self.folder.read("manifest", Manifest), rehearse(self.study, self.folder)
            self.manifest = Manifest(
                id=earlier.id if earlier else uuid.uuid4().hex,
                study=self.study.model_dump(mode="json", by_alias=True, exclude={"profiles"}),
                shards=self.workspace.shards.uri,
                tracking_uri=without_password(self.workspace.tracking_uri),
                planned=rehearsal.total,
            )
            if not earlier:  # so that the id outlives a crash
                self.folder.write("manifest", self.manifest)
            self.tracker = Tracker(self.workspace.tracking_uri, self.manifest, self.workspace.out, self.display.warn)
            self.display.begin(self.board, rehearsal.total, rehearsal.to_run)
            del rehearsal
            self.board.listeners += [self.tracker.publish, self.display.update]
            try:
                self._work()
            except BaseException as error:
                with contextlib.suppress(HbfError):
                    self._finish("failed" if isinstance(error, Exception) else "interrupted")
                raise
            return self._finish(None)

    def _work(self) -> None:
        study, workspace = self.study, self.workspace
        Expansion(study, self.board, self.folder)
        if not self.board.has_work():
            return
        with connect(self.address, modules_to_ship(study)):
            signal.signal(signal.SIGTERM, signal.default_int_handler)  # Ray has just set its own
            share = choose_share(study, self.display.warn)
            if self.address:
                stores = {"--out": workspace.out, "--shards": workspace.shards}
                check_workers(study, share, stores, workspace.tracking_uri)
            run_on_tune(self.board, share, workspace.out, workspace.shards, self._tick)

    def _tick(self) -> None:
        """Keep the manifest fresh for `hbf status`, in at most 1% of the driver's time."""
        if (start := time.monotonic()) >= self._next_save:
            self._save_manifest(self.board.running)
            self._next_save = start + max(1, 100 * (time.monotonic() - start))

    def _save_manifest(self, running: dict[str, int]) -> None:
        self.manifest.entries, self.manifest.running = self.board.entries, running
        self.manifest.run_ids = self.tracker.run_ids
        self.folder.write("manifest", self.manifest)

    def _finish(self, stopped: str | None) -> tuple[Manifest, dict[str, Record]]:
        patience = TRACKING_PATIENCE / (6 if stopped else 1)
        reachable = self.tracker.flush(patience)
        status, files = stopped or "failed", dict[str, bytes]()
        try:
            if not stopped:
                self.manifest.planned = len(self.board.statuses)
            self._save_manifest(self.board.running)
            manifest, records = self.folder.contents()
            files = write_outputs(self.folder, manifest, records, report=not stopped)
            status = stopped or ("failed" if unfinished(manifest, records) else "complete")
        finally:
            self.tracker.end(status, files)
            if not self.tracker.flush(patience if reachable else 0.1):
                self.display.warn("MLflow is behind. Nothing is lost: run the same command once it is back.")
        return manifest, records
