"""Running any job in this process."""

import contextlib
import re
import time
import traceback
from collections.abc import Iterator
from typing import Literal

import torch

from hbf.errors import DivergedError
from hbf.seeds import derive_seed, seed_all
from hbf.settings.importer import own_modules
from hbf.settings.plugins import explain_error
from hbf.settings.process import kept_switches
from pipeline.data.dataset import shard_samples
from pipeline.jobs.context import Context
from pipeline.jobs.environment import describe
from pipeline.jobs.printing import keeping_prints
from pipeline.jobs.score import rating_job, score_job
from pipeline.jobs.specs import Job, ScoreJob, ShardJob, TrainJob, job_of
from pipeline.jobs.train import Training
from pipeline.storage.errors import StorageError
from pipeline.storage.records import Record
from pipeline.study.references import plugins_in


def execute(record: Record, context: Context) -> Iterator[Record]:
    """Do the job of a new record. Yield the record after each epoch, and last with its outcome, errors included.

    An error of storage is raised instead, since it says nothing about the job.
    """
    steps = _steps(record, context)
    return keeping_prints(steps, context.out) if plugins_in(record.job.as_written()) else steps


def _steps(record: Record, context: Context) -> Iterator[Record]:
    record.environment = describe(context.device)
    start = time.perf_counter()
    try:
        # The next job finds torch's switches, the working folder and its plug-in's globals untouched.
        with kept_switches(), contextlib.chdir("."), own_modules():
            job = job_of(record)
            seed_all(derive_seed(record.key))  # trainings and tests then choose their own
            for _ in _work(job, record, context):
                yield _timed(record, start)
    except StorageError:
        raise
    except DivergedError as error:
        record.status = "diverged"
        record.error = str(error)
    except Exception as error:
        record.status = "failed"
        record.error = _explain(error)
        record.traceback = traceback.format_exc()
        record.fault = _device_fault(error)
    yield _timed(record, start)


def _work(job: Job, record: Record, context: Context) -> Iterator[Record]:
    if isinstance(job, TrainJob):
        yield from Training(job, record, context).run()
    elif isinstance(job, ScoreJob) and job.ranking:
        rating_job(job, record, context)
    elif isinstance(job, ScoreJob):
        score_job(job, record, context)
    else:
        _write_shards(job, context)
        record.status = "complete"


def _timed(record: Record, start: float) -> Record:
    record.seconds = time.perf_counter() - start
    record.time = time.time()
    return record


def _device_fault(error: Exception) -> Literal["memory", "device"] | None:
    # CUDA and its libraries have their own words for it, when they and not torch run out.
    if isinstance(error, torch.OutOfMemoryError) or re.search(r"CUDA error: out of memory|_ALLOC_FAILED", str(error)):
        return "memory"
    if isinstance(error, torch.AcceleratorError) or re.search(r"(CUDA|cuDNN|cuFFT|cusolver) error", str(error)):
        return "device"
    return None


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError) or _device_fault(error) == "memory" or "can't allocate memory" in str(error):
        return "out of memory: lower training.batch_size or network.width, or raise resources to run fewer at once"
    return explain_error(error)


def _write_shards(job: ShardJob, context: Context) -> None:
    dataset = context.dataset(job.condition, job.seed, job.split, job.stop * shard_samples(job.condition))
    for index in range(job.start, job.stop):
        dataset.shard(index)
