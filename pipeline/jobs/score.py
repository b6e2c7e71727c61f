"""Running a ScoreJob."""

import statistics
import time
from collections.abc import Callable, Mapping

import numpy as np
import torch

from hbf import Link, Method, Score, System
from hbf.errors import Leak
from hbf.link.method import calibrate_by
from hbf.link.metrics import MetricFunction, metric_function
from hbf.link.scoring import BATCH, joined, score_only, transmit
from hbf.maths import power
from hbf.seeds import derive_seed, seed_all
from hbf.settings.metric import MetricSettings
from hbf.settings.mix import largest
from hbf.settings.network import NetworkSettings
from pipeline.data.dataset import Dataset
from pipeline.jobs.context import Context
from pipeline.jobs.measuring import shared_latencies, shared_leak
from pipeline.jobs.specs import ScoreJob, TrainJob
from pipeline.results.fairness import describe_users, starves
from pipeline.results.statistics import Samples, measure
from pipeline.storage.folder import rates_name
from pipeline.storage.rates import encode_rates
from pipeline.storage.records import Advantage, Measured, Record


def score_job(job: ScoreJob, record: Record, context: Context) -> None:
    """Rate a model or a baseline on test and on validation channels, and fill in `record`."""
    seed_all(derive_seed(job.seed, "score"))
    method = _prepare(job, record, context)
    test = context.dataset(job.condition, job.seed, "test", job.samples)
    clock = time.process_time if context.device.type == "cpu" else time.perf_counter
    start = clock()
    batches = transmit(method, test.stream(context.device), derive_seed(job.seed, "test"))
    first = next(batches)
    result = joined([first.score, *(batch.score for batch in batches)])
    record.seconds_per_sample = (clock() - start) / job.samples
    record.sum_rate = result.mean
    record.ci95 = measured(result, test).ci95
    if test.site_users is not None:
        record.site_users = len(np.unique(test.site_users))
    record.datasets["test"] = test.digest
    assert result.user_rates is not None
    user_rates = result.user_rates.numpy()
    record.users = describe_users(user_rates, test.site_users)
    if record.users.starved:  # which may only be because the users' gains differ
        record.users.starved = starves(user_rates / _lone_rates(test, method.system))
    values = _judged(result, method, job.metric)
    record.metric = None if job.metric.is_sum_rate else measured(values, test)

    validation = context.dataset(job.condition, job.seed, "validation", job.validation_samples)
    if validation.exists:
        record.validation = measured(validate(method, validation, job, context), validation)
    record.advantages = _advantages(method, first.link, lambda: shared_leak(method, test, record, context.device))
    record.latencies = shared_latencies(method, test, record, context.device)
    metric = values.rates.numpy() if record.metric else None
    rates = encode_rates(result.rates.numpy(), user_rates, test.site_users, metric)
    context.deliver(record, rates_name(record.key), rates)


def _metric_for(method: Method, settings: MetricSettings) -> MetricFunction:
    """Return the metric on the hardware that `method` has: a fully digital one has a chain for each antenna."""
    function = metric_function(settings)
    system = method.system
    if method.fully_digital:
        system = system.model_copy(update={"rf_chains": system.antennas, "connection": "subarray"})
    return lambda rates, _: function(rates, system)


def _judged(result: Score, method: Method, settings: MetricSettings) -> Score:
    """Return a score that holds the metric's value for each sample in place of the sum rate."""
    if settings.is_sum_rate:
        return result
    assert result.user_rates is not None
    return Score(_metric_for(method, settings)(result.user_rates, method.system))


def _lone_rates(dataset: Dataset, system: System) -> np.ndarray:
    """Return `[S, K]` rates log2(1 + SNR mean_n ||h||^2 / K): each user's on its share of the power, undisturbed."""
    batches = (batch for part in dataset.stream(torch.device("cpu")) for batch in part.split(BATCH))
    gains = torch.cat([power(batch.dense()).sum(-1).mean(-1) for batch in batches]).double().numpy()
    snr = 10 ** (largest(system.snr_db) / 10) * gains / system.users
    return np.log1p(snr + 1e-12) / np.log(2)


def validate(method: Method, dataset: Dataset, job: ScoreJob | TrainJob, context: Context) -> Score:
    """Return the values of the job's metric on validation channels."""
    result = score_only(method, dataset.stream(context.device), derive_seed(job.seed, "validation"))
    return _judged(result, method, job.metric)


def rating_job(job: ScoreJob, record: Record, context: Context) -> None:
    """Find the objective of a finished trial, as its training would have with this ranking."""
    assert job.network is not None
    weights = context.weights(str(job.model), record.inputs.weights)
    record.rating = objective(job, job.network, weights, job.samples, context)
    record.status = "complete"


def objective(
    job: ScoreJob | TrainJob,
    settings: NetworkSettings,
    weights: Mapping[str, torch.Tensor],
    samples: int,
    context: Context,
) -> float:
    """Return the mean or the worst of a network's validation values in the conditions of the job's ranking."""
    ranking = job.ranking
    assert ranking is not None
    rates = []
    for condition in ranking.conditions:
        with torch.random.fork_rng(devices=[]):
            network = settings.build(condition.system).to(context.device)
        network.load_state_dict(weights)
        rates.append(validate(network, context.dataset(condition, job.seed, "validation", samples), job, context).mean)
    return min(rates) if ranking.objective == "worst" else statistics.fmean(rates)


def _prepare(job: ScoreJob, record: Record, context: Context) -> Method:
    """Return the network with its weights, or the baseline calibrated."""
    settings = job.network or job.baseline
    assert settings is not None
    method: Method = settings.build(job.condition.system).to(context.device)
    if job.model:
        method.load_state_dict(context.weights(job.model, record.inputs.weights))
    elif method.needs_calibration:
        validation = context.dataset(job.condition, job.seed, "validation", job.calibration)
        channels = validation.head(job.calibration).to(context.device)
        record.choices = calibrate_by(method, channels, _metric_for(method, job.metric))
        record.datasets["validation"] = validation.digest
    return method


def measured(result: Score, dataset: Dataset) -> Measured:
    """Return the mean and the interval of a score on all of `dataset`, for a record."""
    if dataset.site_users is None:
        return Measured(mean=result.mean, ci95=result.ci95)
    return Measured(mean=result.mean, ci95=measure(Samples(result.rates.numpy(), dataset.site_users)).ci95)


def _advantages(method: Method, link: Link, find_leak: Callable[[], Leak | None]) -> list[Advantage]:
    """Return what makes `method` a bound, from what it declares and from how it has used `link`."""
    found: list[Advantage] = []
    if method.perfect_csi:
        found.append("perfect CSI")
    elif method.system.duplex == "fdd" and link.rows_used and not link.bits_used:
        found.append("unlimited feedback")  # what the users heard reached the station without any bits
    elif leak := find_leak():
        found.append(leak)
    if method.fully_digital:
        found.append("fully digital")
    return found
