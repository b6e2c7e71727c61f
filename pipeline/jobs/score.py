"""Running a ScoreJob."""

import statistics
import time
from collections.abc import Mapping

import numpy as np
import torch

from hbf import Channels, Link, Method, Score
from hbf.link.leaks import PROOF_SAMPLES
from hbf.link.scoring import leak_of, score_only
from hbf.seeds import derive_seed, stream
from hbf.settings.network import NetworkSettings
from pipeline.data.dataset import Dataset
from pipeline.jobs.context import Context
from pipeline.jobs.specs import Ranking, ScoreJob
from pipeline.results.fairness import describe_users
from pipeline.results.statistics import Samples, measure
from pipeline.storage.folder import rates_name
from pipeline.storage.rates import encode_rates
from pipeline.storage.records import Advantage, Measured, Record


def score_job(job: ScoreJob, record: Record, context: Context) -> None:
    """Rate a model or a baseline on test and on validation channels, and fill in `record`."""
    torch.manual_seed(derive_seed(job.seed, "score"))
    method = _prepare(job, record, context)
    test = context.dataset(job.condition, job.seed, "test", job.samples)
    clock = time.process_time if context.device.type == "cpu" else time.perf_counter
    start = clock()
    result = score_only(method, test.stream(context.device), derive_seed(job.seed, "test"))
    record.seconds_per_sample = (clock() - start) / job.samples
    record.sum_rate = result.mean
    record.ci95 = measured(result, test).ci95
    if test.site_users is not None:
        record.site_users = len(np.unique(test.site_users))
    record.datasets["test"] = test.digest
    assert result.user_rates is not None
    record.users = describe_users(result.user_rates.numpy(), test.site_users)

    validation = context.dataset(job.condition, job.seed, "validation", job.validation_samples)
    if validation.exists:
        channels = validation.stream(context.device)
        record.validation = measured(score_only(method, channels, derive_seed(job.seed, "validation")), validation)
    record.advantages = _advantages(method, test.head(PROOF_SAMPLES).to(context.device))
    rates = encode_rates(result.rates.numpy(), result.user_rates.numpy(), test.site_users)
    context.deliver(record, rates_name(record.key), rates)


def rating_job(job: ScoreJob, record: Record, context: Context) -> None:
    """Find the objective of a finished trial, as its training would have with this ranking."""
    assert job.ranking is not None
    assert job.network is not None
    weights = context.weights(str(job.model), record.inputs.weights)
    record.rating = objective(job.network, weights, job.ranking, job.seed, job.samples, context)
    record.status = "complete"


def objective(
    settings: NetworkSettings,
    weights: Mapping[str, torch.Tensor],
    ranking: Ranking,
    seed: int,
    samples: int,
    context: Context,
) -> float:
    """Return the mean or the worst of a network's validation rates in the conditions of `ranking`."""
    rates = []
    for condition in ranking.conditions:
        with torch.random.fork_rng(devices=[]):
            network = settings.build(condition.system).to(context.device)
        network.load_state_dict(weights)
        channels = context.dataset(condition, seed, "validation", samples).stream(context.device)
        rates.append(score_only(network, channels, derive_seed(seed, "validation")).mean)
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
        record.choices = method.calibrate(validation.head(job.calibration).to(context.device))
        record.datasets["validation"] = validation.digest
    return method


def measured(result: Score, dataset: Dataset) -> Measured:
    """Return the mean and the interval of a score on all of `dataset`, for a record."""
    if dataset.site_users is None:
        return Measured(mean=result.mean, ci95=result.ci95)
    return Measured(mean=result.mean, ci95=measure(Samples(result.rates.numpy(), dataset.site_users)).ci95)


@torch.no_grad()
def _advantages(method: Method, channels: Channels) -> list[Advantage]:
    """Return what makes `method` a bound, from what it declares and from how it uses a link."""
    link = Link(method, channels[:2], stream("advantages"))
    method(link)
    found: list[Advantage] = []
    if method.perfect_csi:
        found.append("perfect CSI")
    elif method.system.duplex == "fdd" and link.rows_used and not link.bits_used:
        found.append("unlimited feedback")  # what the users heard reached the station without any bits
    elif leak := leak_of(method, channels):
        found.append(leak)
    if method.fully_digital:
        found.append("fully digital")
    return found
