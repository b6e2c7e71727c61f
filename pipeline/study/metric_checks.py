"""Trying a study's metric before anything runs."""

from collections.abc import Iterator

import torch

from hbf.errors import InputError
from hbf.link.method import Method, takes_metric
from hbf.link.metrics import metric_function
from hbf.settings.plugins import load_class
from hbf.settings.process import kept_switches
from pipeline.study.document import Document
from pipeline.study.lineage import Branch
from pipeline.study.schema import Study

TRIED_RATES = (1e-3, 1.0, 10.0, 30.0)
"""In bit/s/Hz. Each is given to all users of a sample, and to its first user alone."""


def check_metric(study: Study, document: Document) -> None:
    """Raise InputError if the user's function fails, or gives no valid values, in a system of the study."""
    if not study.metric.plugin:
        return
    branches = Branch.all_of(study)
    systems = dict.fromkeys(setup.system for branch in branches for setup in (branch.setup(), *branch.tests))
    try:
        function = metric_function(study.metric)
        for system in systems:
            equal = torch.tensor(TRIED_RATES)[:, None].expand(-1, system.users)
            with kept_switches():
                function(torch.cat([equal, equal * (torch.arange(system.users) == 0)]), system)
    except InputError as error:
        raise document.error(("metric",), str(error)) from error


def metric_warnings(study: Study) -> Iterator[str]:
    """Name the plug-in baselines that calibrate themselves without the study's metric."""
    if study.metric.is_sum_rate:
        return
    for kind in (load_class(baseline.plugin) for baseline in study.baselines if baseline.plugin):
        if kind.calibrate is not Method.calibrate and not takes_metric(kind):
            yield f"{kind.__name__}.calibrate has no parameter 'metric', so it does not go by the study's."
