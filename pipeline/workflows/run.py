"""One run of a study, from the lock to the last update of MLflow. Start reading at `Run.run`.

Tune, the statistics and the report are imported where they are first needed, so that the first job starts sooner.
"""

import contextlib
import signal
import time
import uuid
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Protocol

from hbf.errors import HbfError
from pipeline.cluster.autoscaling import first_node, sizes_to_ask_for
from pipeline.cluster.connection import connect, live_nodes, this_machine
from pipeline.cluster.dispatch import Dispatcher
from pipeline.cluster.hardware import NodeReport
from pipeline.cluster.packing import Packing, choose_packing, takes_every_cpu
from pipeline.cluster.preflight import check_nodes, marked_storage
from pipeline.cluster.upload import modules_to_ship
from pipeline.jobs.context import Precision
from pipeline.jobs.specs import TrainJob
from pipeline.schedule.preview import Preview, preview
from pipeline.schedule.scheduler import News, Scheduler
from pipeline.storage.errors import TakenOverError
from pipeline.storage.folder import Folder, interpreting
from pipeline.storage.lock import hold
from pipeline.storage.manifest import Manifest
from pipeline.storage.outage import chosen_patience, outages
from pipeline.storage.records import Record
from pipeline.storage.stored import StoredStudy
from pipeline.storage.workspace import Workspace
from pipeline.study.schema import Study
from pipeline.tracking.connection import without_password
from pipeline.tracking.identity import find_home
from pipeline.tracking.runs import Ending
from pipeline.tracking.tracker import Tracker
from pipeline.workflows.left_out import left_out_note
from pipeline.workflows.plan import long_run_warning
from pipeline.workflows.renaming import copy_work, earlier_folder
from pipeline.workflows.stored_channels import discard_forced_channels, stored_channel_warnings
from pipeline.workflows.time_left import TimeLeft

if TYPE_CHECKING:
    from pipeline.report.outputs import Outputs

TRACKING_PATIENCE = 30.0
STOPPED_TRACKING_PATIENCE = 5.0
"""Seconds to wait at the end for an MLflow that takes nothing: of a whole run, and of one that was cut short."""
MANIFEST_TIME_SHARE = 0.01
"""Of the driver's time, the most that goes to keeping the manifest fresh for `hbf status`."""
MAX_MANIFEST_PAUSE = 30.0
"""Seconds. A save that waited out an outage says nothing about the next."""


class Display(Protocol):
    """Shows a run to its user."""

    def say(self, message: str) -> None:
        """Something worth knowing."""

    def warn(self, message: str) -> None:
        """Something is amiss, but the run goes on."""

    def begin(self, planned: Preview) -> None:
        """The run starts."""

    def extend(self, planned: Preview) -> None:
        """The answer needs more seeds, so the run has more jobs than it began with."""

    def update(self, news: News) -> None:
        """A job has finished an epoch, has ended, or was found done."""

    def expect(self, seconds: float) -> None:
        """The run should end in about that long."""


class Run:
    """Does what is missing of a study."""

    def __init__(
        self, study: Study, workspace: Workspace, address: str | None, display: Display, warnings: Sequence[str]
    ) -> None:
        """`address` is that of a Ray cluster; None starts one on this machine. `warnings` are the study's."""
        self.study = study
        self.warnings = warnings
        self.workspace = workspace
        self.address = address
        self.display = display
        self._storage_patience = chosen_patience()
        self._next_save = 0.0
        self._time_left = TimeLeft()
        self._most_at_once = 1
        self._extensions = 0

    def run(self, force: Sequence[str] = ()) -> tuple[Manifest, dict[str, Record]]:
        """Return the manifest and the records. An interruption or an error still leaves results and MLflow tidy.

        Jobs that match a `force` pattern are done again, with all that follows from them.
        """
        with hold(self.workspace.out) as held, outages.waited_out(self._storage_patience, self.display.warn):
            self.workspace = replace(self.workspace, out=held)
            self.folder = Folder(held)
            self.scheduler = Scheduler(self.study, self.folder)
            planned = self._prepare(force)
            self.display.begin(planned)
            try:
                self.scheduler.start()
                self._extensions = self.scheduler.extensions  # the preview has been through these
                self._time_left.plan(planned.missing)
                if not self.address and (warning := long_run_warning(self.study, self.workspace, planned)):
                    self.display.warn(warning)
                self.report_progress()
                if not self.scheduler.finished:
                    self._execute(planned)
            except BaseException as error:
                self._stop("failed" if isinstance(error, Exception) else "interrupted")
                raise
            return self._finish(None)

    def _stop(self, how: str) -> None:
        """Tidy up after a run that was cut short, without waiting for storage."""
        with contextlib.suppress(HbfError), outages.without_waiting():
            self._finish(how)

    def _prepare(self, force: Sequence[str]) -> Preview:
        """See what there is to do, and open the manifest and MLflow. Nothing is discarded until all that works."""
        workspace = self.workspace
        renamed = earlier_folder(self.study, workspace.out)
        with interpreting(renamed or self.folder):
            planned = preview(self.study, renamed or self.folder, force)
        earlier = self._earlier = self.folder.manifest()
        document = StoredStudy(**self.study.document())
        home = find_home(workspace.tracking_uri, document, earlier, workspace.out)
        if renamed:
            self.display.say(f"This is the study of {renamed.store.uri} under a new name, so its work is copied.")
            copy_work(renamed, self.folder)
        self.manifest = Manifest(
            id=home.study_id or uuid.uuid4().hex,
            study=document,
            shards=workspace.shards.uri,
            tracking_uri=without_password(workspace.tracking_uri),
            experiment_id=home.experiment_id,
            warnings=[*self.warnings, *stored_channel_warnings(self.study, planned, workspace.shards)],
            planned=planned.total,
        )
        for warning in self.manifest.warnings:
            self.display.warn(warning)
        if not home.study_id:  # so that the new id outlives a crash
            entries = earlier.entries if earlier else []
            self.folder.write("manifest", self.manifest.model_copy(update={"entries": entries}))
        self.tracker = Tracker(workspace.tracking_uri, home.experiment_id, self.manifest, workspace.out)
        discard_forced_channels(self.study, planned, workspace.shards)
        for key in planned.forced:
            self.folder.discard(key)
        return planned

    def _execute(self, planned: Preview) -> None:
        """Run the queued jobs, and all that follow from them, on Ray."""
        study = self.study
        workspace = self.workspace
        with contextlib.ExitStack() as stack:
            preload = not self.address and takes_every_cpu(study.resources, len(planned.missing), this_machine())
            stack.enter_context(connect(self.address, modules_to_ship(study), preload=preload))
            signal.signal(signal.SIGTERM, _interrupt_once)  # Ray has just set its own
            reach = stack.enter_context(marked_storage(study, workspace)) if self.address else None
            missing_sizes = sizes_to_ask_for(study.resources) if self.address else []
            if missing_sizes:
                self.display.say("No node that is up fits a job. Asking the cluster's autoscaler for one.")
            with first_node(missing_sizes):
                reports = check_nodes(live_nodes(), study.resources, reach, workspace.tracking_uri)
            trainings = sum(isinstance(job, TrainJob) for job in planned.missing)
            packing, warnings = choose_packing(study.resources, reports, trainings)
            for warning in warnings:
                self.warn(warning)
            with interpreting(self.folder):
                precision = auto_precision(planned, packing, reports)
            from pipeline.cluster.executor import run_on_tune
            from pipeline.cluster.worker import WorkerSettings

            settings = WorkerSettings(
                out=workspace.out,
                shards=workspace.shards,
                precision=precision,
                reach=reach,
                free_gpu_bytes=packing.gpu_bytes,
                storage_patience=self._storage_patience,
            )
            run_on_tune(Dispatcher(self.scheduler, packing, elastic=bool(self.address)), settings, self)

    def warn(self, message: str) -> None:
        """Tell the user of something that is amiss, now and under the results."""
        self.display.warn(message)
        self.manifest.warnings.append(message)

    def report_progress(self) -> None:
        """Pass the scheduler's news to MLflow and the display, and now and then save the manifest."""
        self._pass_on_news()
        self._most_at_once = max(self._most_at_once, len(self.scheduler.running))
        if self.scheduler.extensions > self._extensions:
            self._extend()
        if (start := time.monotonic()) >= self._next_save:
            self._estimate_the_end()
            self._save_manifest()
            pause = (time.monotonic() - start) / MANIFEST_TIME_SHARE
            self._next_save = time.monotonic() + min(max(1, pause), MAX_MANIFEST_PAUSE)

    def _extend(self) -> None:
        self._extensions = self.scheduler.extensions
        planned = preview(self.study, self.folder)
        self.manifest.planned = planned.total
        self._time_left.plan(planned.missing)
        self.display.extend(planned)

    def _estimate_the_end(self) -> None:
        if (seconds := self._time_left.seconds(self._most_at_once)) is not None:
            self.manifest.expected_end = time.time() + seconds
            self.display.expect(seconds)

    def _pass_on_news(self) -> None:
        for news in self.scheduler.take_news():
            if news.record.key not in self.scheduler.reused:
                self._time_left.observe(news.record)
            self.tracker.publish(news.entry, news.record)
            self.display.update(news)
        for warning in self.tracker.take_warnings():
            self.display.warn(warning)

    def _save_manifest(self) -> None:
        self.manifest.entries = self.scheduler.entries
        self.manifest.running = self.scheduler.running
        self.manifest.run_ids = self.tracker.run_ids
        self.folder.write("manifest", self.manifest)

    def _finish(self, stopped: str | None) -> tuple[Manifest, dict[str, Record]]:
        """Write the outputs and close MLflow's runs. `stopped` says how the run was cut short, if it was."""
        from pipeline.report.outputs import Outputs, write_outputs, write_results
        from pipeline.results.completeness import unfinished

        patience = STOPPED_TRACKING_PATIENCE if stopped else TRACKING_PATIENCE
        self._pass_on_news()
        reachable = self._flush_tracker(patience, through_outages=not stopped)
        status = stopped or "failed"
        outputs = Outputs({}, [])
        try:
            if not stopped:
                self.manifest.planned = len(self.scheduler.statuses)
                with interpreting(self.folder):
                    note = left_out_note(self._earlier, self.scheduler.entries, self.manifest.study, self.folder)
                if note:
                    self.manifest.warnings.append(note)
            self.manifest.expected_end = None
            self._save_manifest()
            manifest, records = self.folder.contents()
            outputs = (write_results if stopped else write_outputs)(self.folder, manifest, records)
            status = stopped or ("failed" if unfinished(manifest, records) else "complete")
        except TakenOverError:
            raise  # MLflow's runs are now those of the run that took over
        except BaseException:
            self._close_tracker(status, outputs, STOPPED_TRACKING_PATIENCE if reachable else 0.1)
            raise
        self._close_tracker(status, outputs, patience if reachable else 0.1, through_outages=not stopped)
        return manifest, records

    def _close_tracker(
        self, status: str, outputs: "Outputs", patience: float, *, through_outages: bool = False
    ) -> None:
        from pipeline.report.markdown import FINDINGS, without_title

        findings = without_title(outputs.files.get(FINDINGS, b""))
        self.tracker.end(Ending(status, outputs.files, outputs.retired, findings, outputs.winners))
        start = time.monotonic()
        caught_up = self._flush_tracker(patience, through_outages=through_outages)
        self._pass_on_news()
        if not caught_up and not outages.any_since(start):
            self.display.warn("MLflow is behind. Nothing is lost: run the same command once it is back.")

    def _flush_tracker(self, patience: float, *, through_outages: bool) -> bool:
        """Return whether MLflow has caught up. Its models come from storage, so an outage there holds it up too."""
        while True:
            start = time.monotonic()
            if self.tracker.flush(patience):
                return True
            if not (through_outages and outages.any_since(start)):
                return False
            self.folder.manifest()  # which waits for storage, and raises if it stays away


def _interrupt_once(number: int, _: object) -> None:
    """Take SIGTERM as Ctrl+C. Slurm and the batch script both send one, and the second must not stop the tidying."""
    signal.signal(number, signal.SIG_IGN)
    raise KeyboardInterrupt


def auto_precision(planned: Preview, packing: Packing, reports: Sequence[NodeReport]) -> Precision:
    """Return what `precision: auto` means for every large network of a study, so that they compare fairly.

    It is bf16 if a finished training used that. Without any, it is bf16 if each node that may train has it in hardware.
    """
    if planned.reused:
        from pipeline.results.caveats import auto_precisions

        if used := auto_precisions(planned.reused.values()):
            return "bf16" if "bf16" in used else "fp32"
    trainers = [report for report in reports if report.node.capacity(packing.largest)]
    native = (report.gpu_bf16 if packing.gpus else report.cpu_bf16 for report in trainers)
    return "bf16" if all(native) else "fp32"
