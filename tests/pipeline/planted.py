"""Studies whose jobs are not run, but given outcomes that a test chooses."""

import io

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.jobs.specs import ScoreJob, TrainJob
from pipeline.schedule.scheduler import Scheduler
from pipeline.storage.folder import Folder, rates_name
from pipeline.storage.records import Epoch, Manifest, Measured
from pipeline.storage.store import Store

SAMPLES = 400
CHANNEL_SPREAD = 2.0
"""Of a sample's rate, the same for every method. Only paired differences see through it."""
OWN_SPREAD = 0.1


def flat(job, epoch):
    return 10.0


def plant(study, out, rate=lambda training, test: 10.0, curve=flat, seed=0, seed_spread=0.0):
    """Return the folder. `rate(training, test)` is a test's true mean, and `curve(training, epoch)` a validation rate.

    An epoch takes a minute, and a network has 1000 x width FLOPs.
    """
    random = np.random.default_rng(seed)
    channels = random.normal(0, CHANNEL_SPREAD, SAMPLES)
    channels -= channels.mean()
    folder = Folder(Store.at(out))
    scheduler = Scheduler(study, folder)
    scheduler.start()
    trainings = {}
    luck = {None: 0}
    while not scheduler.finished:
        if not scheduler.queue.open:
            scheduler.propose()
        for job in scheduler.take_ready():
            record = scheduler.begin(job)
            if isinstance(job, TrainJob):
                trainings[job.key] = job
                luck[job.key] = random.normal(0, seed_spread)
                if _pruned(job, record, curve, scheduler):
                    continue
            elif isinstance(job, ScoreJob):
                mean = rate(trainings.get(job.model), job) + luck.get(job.model, 0)
                _score(record, mean, channels + random.normal(0, OWN_SPREAD, SAMPLES), folder)
            record.status = "complete"
            scheduler.receive(record)
    manifest = Manifest(id="0", study=study.document(), shards="", tracking_uri="", entries=scheduler.entries)
    folder.write("manifest", manifest)
    return folder


def _pruned(job, record, curve, scheduler):
    record.flops = record.parameters = round(1000 * job.setup.network.width)
    record.environment = {"precision": "fp32"}
    epochs = job.setup.training.epochs
    for epoch in range(min(1, epochs), epochs + 1):
        value = curve(job, epoch)
        rated = job.ranking and (epoch == epochs or epoch in job.ranking.rungs)
        point = {"validation": value, "validation_ci95": 0.01, "objective": value if rated else None}
        record.history.append(Epoch(epoch=epoch, loss=-value, seconds=60, time=0, **point))
        if epoch < epochs and scheduler.receive(record):
            return True
    return False


def _score(record, mean, deviations, folder):
    content = io.BytesIO()
    pq.write_table(pa.table({"sum_rate": mean + deviations}), content)
    folder.store.write(rates_name(record.key), content.getvalue())
    record.output = rates_name(record.key)
    record.output_bytes = content.tell()
    record.sum_rate = mean + deviations.mean()
    record.validation = Measured(mean=mean, ci95=0.2)
