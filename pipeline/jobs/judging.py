"""A job's metric, applied to one method."""

from hbf import Method, Score
from hbf.link.metrics import MetricFunction, metric_function
from hbf.settings.metric import MetricSettings


def metric_for(method: Method, settings: MetricSettings) -> MetricFunction:
    """Return the metric on the hardware that `method` has: a fully digital one has a chain for each antenna."""
    function = metric_function(settings)
    system = method.system
    if method.fully_digital:
        system = system.model_copy(update={"rf_chains": system.antennas, "connection": "subarray"})
    return lambda rates, _: function(rates, system)


def judged(result: Score, method: Method, settings: MetricSettings) -> Score:
    """Return a score that holds the metric's value for each sample in place of the sum rate."""
    if settings.is_sum_rate:
        return result
    assert result.user_rates is not None
    return Score(metric_for(method, settings)(result.user_rates, method.system))
