"""The FLOPs and the parameters of a trained network, by one rule for the records of every release."""

import contextlib
import functools
import json

from pipeline.results.upgrades import lacks_counts
from pipeline.storage.records import Record
from pipeline.study.references import plugins_in

COUNTS = ("total_flops", "user_flops", "station_flops", "user_parameters", "station_parameters")
"""The fields of `hbf.networks.complexity.Counts`."""


def counts_of(training: Record) -> dict[str, int]:
    """Return those of `COUNTS` that are known.

    A built-in of an earlier release is counted anew, untrained. A plug-in is not run, and its `flops` are its total.
    """
    if training.counts or not training.flops or training.job.setup is None:
        return {name: training.counts[name] for name in COUNTS if name in training.counts}
    setup = training.job.setup.as_written()
    if lacks_counts(training) and not plugins_in({"network": setup["network"]}):
        return _counted_anew(json.dumps([setup["network"], setup["system"] | {"snr_db": 0}]))
    return {"total_flops": training.flops}


def cost_of(training: Record, measure: str | None) -> int:
    """Return the total `flops` or the `parameters`, or 0 for no measure and for an unknown cost."""
    if measure == "flops":
        return counts_of(training).get("total_flops", 0)
    return (training.parameters or 0) if measure else 0


@functools.cache
def _counted_anew(network_and_system: str) -> dict[str, int]:
    from hbf import InputError, System, make_network  # here, since the results of new records need no torch
    from hbf.networks.complexity import count_sides

    network, system = json.loads(network_and_system)
    with contextlib.suppress(InputError):
        return count_sides(make_network(System(**system), **network))._asdict()
    return {}
