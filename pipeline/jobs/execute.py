"""Running any job in this process."""

import time
import traceback
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
import torch

from hbf.errors import DivergedError, HbfError
from hbf.link.method import Method
from hbf.link.scoring import score
from hbf.seeds import derive_seed
from pipeline.data.dataset import shard_samples
from pipeline.jobs.context import Context
from pipeline.jobs.environment import describe
from pipeline.jobs.specs import ScoreJob, ShardJob, TrainJob, unpack
from pipeline.jobs.train import Training
from pipeline.storage.records import Record


def execute(key: str, packed: dict[str, Any], context: Context) -> Iterator[Record]:
    """Yield the job's record after each epoch, and last its final record. Errors end up in that record."""
    record = Record(key=key, environment=describe(context.device), **packed)
    start = time.perf_counter()
    try:
        job = unpack(packed)
        if isinstance(job, TrainJob):
            yield from (record for _ in Training(job, record, context).run())
        elif isinstance(job, ScoreJob):
            _score(job, record, context)
        else:
            _write_shards(job, context)
            record.status = "complete"
    except DivergedError as error:
        record.status, record.error = "diverged", str(error)
    except Exception as error:
        record.status, record.error, record.traceback = "failed", _explain(error), traceback.format_exc()
    record.seconds = time.perf_counter() - start
    yield record


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError | torch.OutOfMemoryError) or "can't allocate memory" in str(error):
        return "out of memory: lower training.batch_size or network.width, or raise resources to run fewer at once"
    return str(error) if isinstance(error, HbfError) else f"{type(error).__name__}: {error}"


def _write_shards(job: ShardJob, context: Context) -> None:
    dataset = context.dataset(job.condition, job.seed, job.split, job.stop * shard_samples(job.condition))
    for index in range(job.start, job.stop):
        dataset.shard(index)


def _score(job: ScoreJob, record: Record, context: Context) -> None:
    torch.manual_seed(derive_seed(job.seed, "score"))
    settings = job.network or job.baseline
    assert settings is not None
    method: Method = settings.build(job.condition.system).to(context.device)
    if job.model:
        method.load_state_dict(context.weights(job.model))
    elif method.needs_calibration:
        validation = context.dataset(job.condition, job.seed, "validation", job.calibration)
        record.choices = method.calibrate(validation.head(job.calibration).to(context.device))
        record.datasets["validation"] = validation.digest
    test = context.dataset(job.condition, job.seed, "test", job.samples)
    clock = time.process_time if context.device.type == "cpu" else time.perf_counter
    start = clock()
    result = score(method, test.stream(context.device), derive_seed(job.seed, "test"))
    record.seconds_per_sample = (clock() - start) / job.samples
    record.sum_rate, record.ci95, record.datasets["test"] = result.mean, result.ci95, test.digest
    sink = pa.BufferOutputStream()
    pq.write_table(pa.table({"sum_rate": result.rates.numpy()}, metadata={"hbf": '{"format": 1}'}), sink)
    context.deliver(record, f"rates/{record.key}.parquet", sink.getvalue().to_pybytes())
