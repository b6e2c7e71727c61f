"""Studies whose jobs are not run, but given outcomes that a test chooses."""

import csv
import io

import numpy as np

from hbf.seeds import derive_seed
from pipeline.jobs.specs import ScoreJob, TrainJob
from pipeline.report.page import sections_of
from pipeline.report.subject import Subject
from pipeline.schedule.scheduler import Scheduler
from pipeline.storage.folder import Folder, rates_name
from pipeline.storage.manifest import Manifest
from pipeline.storage.rates import encode_rates
from pipeline.storage.records import Epoch, Measured
from pipeline.storage.store import Store

SAMPLES = 400
CHANNEL_SPREAD = 2.0
"""Of a sample's rate, the same for every method. Only paired differences see through it."""
OWN_SPREAD = 0.1


def flat(job, epoch):
    return 10.0


def plant(study, out, rate=lambda training, test: 10.0, curve=flat, seed=0, seed_spread=0.0, ending=None, workers=1):
    """Return the folder. `rate(training, test)` is a test's true mean, and `curve(training, epoch)` a validation rate.

    `seed_spread` is a number, or a function of the training. `ending(training)` may give it another status than
    complete. The `workers` take turns epoch by epoch. An epoch takes a minute, and a network has 1000 x width FLOPs.
    """
    channels = np.random.default_rng(seed).normal(0, CHANNEL_SPREAD, SAMPLES)
    channels -= channels.mean()
    folder = Folder(Store.at(out))
    scheduler = Scheduler(study, folder)
    trainings = {}

    def draws(key):
        return np.random.default_rng(derive_seed(seed, key))

    def work(job):
        record = scheduler.begin(job)
        record.status = "complete"
        if isinstance(job, TrainJob):
            trainings[job.key] = job
            if status := ending and ending(job):
                record.status, record.error = status, "planted"
            elif (yield from _epochs(job, record, curve, scheduler)):
                return
        elif isinstance(job, ScoreJob):
            training = trainings.get(job.model)
            spread = seed_spread(training) if training and callable(seed_spread) else seed_spread
            mean = rate(training, job) + (draws(job.model).normal(0, spread) if training else 0)
            _score(record, mean, channels + draws(job.key).normal(0, OWN_SPREAD, SAMPLES), folder)
        scheduler.receive(record)

    scheduler.start()
    waiting, running = [], []
    while not scheduler.finished:
        if len(running) < workers and not waiting and not scheduler.queue.blocked:
            scheduler.propose()
        waiting += scheduler.take_ready()
        if waiting and len(running) < workers:
            running.append(work(waiting.pop(0)))
        else:
            running = [job for job in running if next(job, "ended") != "ended"]
    manifest = Manifest(id="0", study=study.document(), shards="", tracking_uri="", entries=scheduler.entries)
    folder.write("manifest", manifest)
    return folder


def _epochs(job, record, curve, scheduler):
    """Yield after each epoch but the last, and return whether the training was pruned."""
    record.flops = record.parameters = round(1000 * job.setup.network.width)
    record.environment = {"precision": "fp32"}
    epochs = job.setup.training.epochs
    for epoch in range(min(1, epochs), epochs + 1):
        value = curve(job, epoch)
        rated = job.ranking and (epoch == epochs or epoch in job.ranking.rungs)
        point = {"validation": value, "validation_ci95": 0.01, "objective": value if rated else None}
        record.history.append(Epoch(epoch=epoch, loss=-value, seconds=60, time=0, **point))
        if epoch < epochs:
            if scheduler.receive(record.model_copy(update={"status": "running"})):
                return True
            yield
    return False


def _score(record, mean, deviations, folder):
    content = encode_rates(mean + deviations, None, None)
    folder.store.write(rates_name(record.key), content)
    record.output = rates_name(record.key)
    record.output_bytes = len(content)
    record.sum_rate = mean + deviations.mean()
    record.ci95 = 0.2
    record.validation = Measured(mean=mean, ci95=0.2)


def subject_of(folder):
    return Subject.of(*folder.contents(), folder.store)


def table_rows(subject, name):
    """Return the rows of one of the report's CSV files."""
    tables = (table for section in sections_of(subject) for table in section.filled_tables if table.name == name)
    return [row for table in tables for row in read_csv(table.files()[f"tables/{name}.csv"])]


def read_csv(content):
    return list(csv.DictReader(io.StringIO(content.decode())))
