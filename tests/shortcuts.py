"""Work that a test can leave out when no assertion of it depends on that work."""

import math

import torch

from hbf.estimation import pilots

ITERATION_COUNTS = (
    "hbf.estimation.pilots.DESIGN_STEPS",
    "hbf.feedback.allocation.MAX_MOVES",
    "hbf.feedback.directions.K_MEANS_ITERATIONS",
    "hbf.feedback.quantizers.LLOYD_ITERATIONS",
    "hbf.networks.equivariant.subspaces.fit.PILOT_STEPS",
    "hbf.precoding.ascent.STEPS",
    "hbf.precoding.manifold.GRADIENT_STEPS",
    "hbf.precoding.manifold.MAX_ALTERNATIONS",
)


def shorten_loops(monkeypatch):
    """Give each loop two iterations, which run all its operations. No such pilots stay in the cache."""
    for constant in ITERATION_COUNTS:
        monkeypatch.setattr(constant, 2)
    monkeypatch.setattr(pilots, "_design", getattr(pilots._design, "__wrapped__", pilots._design))


def try_one_rate(monkeypatch):
    """Have `learning_rate: auto` run its first try alone."""
    monkeypatch.setattr("hbf.training.rate_ladder.FIRST_RUNGS", (0,))
    monkeypatch.setattr("hbf.training.rate_ladder.MAX_TRIES", 1)


def refit_paths_once(monkeypatch):
    """Give `structured` one sweep over its paths, and no estimator the early sweeps, which are the same calls."""
    monkeypatch.setattr("hbf.estimation.delay_angle.EARLY_SWEEPS_AT", ())
    monkeypatch.setattr("hbf.networks.structured.network.SWEEPS", 1)


def narrow_best(monkeypatch):
    """Leave `best` all its steps, and one value each of the limit on paths and of the loading."""
    monkeypatch.setattr("hbf.baselines.best.PATH_LIMITS", (1,))
    monkeypatch.setattr("hbf.baselines.best.LOADINGS", (1,))


def save_no_figures(monkeypatch):
    """Have a report build its figures in this process, and neither lay them out nor save them."""
    monkeypatch.setattr("pipeline.report.two_cores.LEAST_PLOTS", math.inf)
    monkeypatch.setattr("matplotlib.layout_engine.ConstrainedLayoutEngine.execute", lambda *_: None)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


def build_no_figures(monkeypatch):
    """Leave each figure of a report only its caption, its CSV file and the names of its pictures."""
    from matplotlib.figure import Figure  # which the simulated device does without

    save_no_figures(monkeypatch)
    monkeypatch.setattr("pipeline.report.plots.Plot.figure", Figure())


def skip_seeding_absent_gpus():
    """Each `torch.manual_seed` formats the whole stack for a GPU that has not started, and pytest's stack is deep."""
    for backend in (torch.cuda, torch.xpu):
        if not backend.is_available():
            backend.manual_seed_all = lambda seed: None
