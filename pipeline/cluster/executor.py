"""This module runs a study's jobs on Ray Tune.

What Tune calls a trial is a worker here, and the word appears only where Tune's interface has it. Tune places a worker,
steps it an epoch at a time and tells of its death. A worker stays for job after job. With one for each job, Tune would
hand a finished process to a worker whose own is still starting, and drop that one, so short jobs would never spread
to a second process.
"""

import contextlib
import tempfile
import time
from pathlib import Path
from typing import Any, Protocol
from unittest import mock

from ray import cloudpickle, tune
from ray.tune.execution import class_cache
from ray.tune.progress_reporter import TrialProgressCallback
from ray.tune.schedulers import FIFOScheduler
from ray.tune.search import Searcher

from hbf.errors import HbfError
from pipeline.cluster.connection import live_nodes
from pipeline.cluster.dispatch import Dispatcher
from pipeline.cluster.fence import fenced_off
from pipeline.cluster.worker import Worker, WorkerSettings
from pipeline.storage.errors import StorageError
from pipeline.storage.records import Record

NODE_POLL_SECONDS = 2


class Reporter(Protocol):
    """A reporter shows how a run is going."""

    def report_progress(self) -> None:
        """Pass on the scheduler's news. It is called several times a second."""

    def warn(self, message: str) -> None:
        """Tell the user of something that is amiss, now and under the results."""


class _WorkerSupply(Searcher):
    """This searcher has Tune start a worker whenever one is missing."""

    def __init__(self, dispatcher: Dispatcher, settings: WorkerSettings, reporter: Reporter) -> None:
        super().__init__(metric="record", mode="max")
        self._dispatcher = dispatcher
        self._settings = settings.model_dump_json()  # one string, so that Tune neither parses nor logs it
        self._reporter = reporter
        self._next_poll = 0.0

    def suggest(self, trial_id: str) -> Any:
        """Return the config of a new worker, None if none is needed now, or FINISHED. Tune calls this in its loop."""
        while self._dispatcher.warnings:
            self._reporter.warn(self._dispatcher.warnings.pop(0))
        self._reporter.report_progress()
        if self._dispatcher.scheduler.finished:
            return Searcher.FINISHED
        if time.monotonic() >= self._next_poll:
            self._dispatcher.see_nodes(live_nodes())
            self._next_poll = time.monotonic() + NODE_POLL_SECONDS
        size = self._dispatcher.start_worker(trial_id)
        if size is None:
            return None
        left_out = [(gpu.node, gpu.id) for gpu in self._dispatcher.roster.left_out]
        return {"settings": self._settings, "cpus": size.cpus, "gpus": size.gpus, "left_out": left_out}

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        """Do nothing, since `_JobSupply` has told the dispatcher of the worker's end."""

    def save(self, checkpoint_path: str) -> None:
        """Save nothing, since the records hold all the state."""


class _JobSupply(FIFOScheduler):
    """This scheduler of Tune passes each worker's report to the dispatcher, and answers with its next job."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        super().__init__()
        self._dispatcher = dispatcher
        self._handles: dict[str, Any] = {}
        """This has the actor of each worker that is up, by the worker's name."""

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> str:
        """Take what a `Worker.step` returned, and tell Tune whether the worker goes on."""
        name = trial.trial_id
        if "storage_error" in result:
            raise StorageError(result["storage_error"])
        if "introduction" in result:
            self._handles[name], gpu, report = cloudpickle.loads(bytes.fromhex(result["introduction"]))
            self._dispatcher.worker_is_up(name, gpu, report)
        elif result["record"]:
            record = Record.model_validate_json(result["record"])
            is_free = self._dispatcher.receive(name, record, result["room_bytes"])
            if not is_free:
                return self.CONTINUE
            self._handles[name].drop.remote()
        if name in self._dispatcher.parked:
            return self.CONTINUE
        if self._dispatcher.should_end(name):
            self._dispatcher.forget_worker(name)
            del self._handles[name]
            return self.STOP
        # Calls on an actor run in order, so this one comes before Tune's next step.
        if assignment := self._dispatcher.assign(name):
            self._handles[name].assign.remote(assignment.record.model_dump_json(), assignment.on_gpu)
        return self.CONTINUE

    def choose_trial_to_run(self, tune_controller: Any) -> Any:
        """Withdraw the demand for workers that are no longer needed, and then let Tune choose one to start."""
        while name := self._dispatcher.pool.to_cancel():
            self._dispatcher.forget_worker(name)
            worker = next(worker for worker in tune_controller.get_trials() if worker.trial_id == name)
            tune_controller.stop_trial(worker)
        return super().choose_trial_to_run(tune_controller)

    def on_trial_error(self, tune_controller: Any, trial: Any) -> None:
        """Tell the dispatcher that a worker has died."""
        name = trial.trial_id
        self._handles.pop(name, None)
        trace = Path(trial.error_file).read_text(errors="replace") if trial.error_file else ""
        self._dispatcher.worker_died(name, trace)


class _WhenFinished(tune.Stopper):
    """This stopper ends the experiment without waiting for workers that are idle or still starting."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._scheduler = dispatcher.scheduler

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        return False

    def stop_all(self) -> bool:
        return self._scheduler.finished

    def __getstate__(self) -> dict[str, Any]:
        """Return no state, since the snapshots into which Tune pickles its stopper are never read."""
        return {}


class _NoWorkerLog(TrialProgressCallback):
    """This callback replaces Tune's own, which tells of each withdrawn worker whatever its verbosity."""

    def on_trial_complete(self, *_: Any, **__: Any) -> None:
        pass


def _plain_processes() -> contextlib.AbstractContextManager[object]:
    """Keep Tune from passing variables on to its workers, for which Ray would start new processes beside idle ones.

    The processes of a local Ray have the driver's variables as it is.
    """
    return mock.patch.multiple(class_cache, DEFAULT_ENV_VARS={}, ENV_VARS_TO_PROPAGATE=())


def run_on_tune(dispatcher: Dispatcher, settings: WorkerSettings, reporter: Reporter) -> None:
    """Run until the scheduler has finished."""
    with (
        contextlib.nullcontext() if settings.reach else _plain_processes(),
        fenced_off(dispatcher.roster.left_out, live_nodes()),
        tempfile.TemporaryDirectory(prefix="hbf-tune-", ignore_cleanup_errors=True) as scratch,
    ):
        try:
            tune.run(
                Worker,
                name="study",
                search_alg=_WorkerSupply(dispatcher, settings, reporter),
                scheduler=_JobSupply(dispatcher),
                stop=_WhenFinished(dispatcher),
                callbacks=[_NoWorkerLog()],
                num_samples=-1,
                reuse_actors=False,
                raise_on_failed_trial=False,
                storage_path=scratch,
                trial_dirname_creator=lambda worker: worker.trial_id,
                verbose=0,
            )
        except tune.TuneError as error:
            # Tune wraps what its scheduler raises, such as a full disk.
            if isinstance(error.__context__, HbfError):
                raise error.__context__ from None
            raise
