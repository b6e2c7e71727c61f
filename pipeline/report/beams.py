"""What a trained model radiates."""

import contextlib
import tempfile
from collections.abc import Collection

import numpy as np
import torch
from matplotlib.figure import Figure

from hbf.channels.tensors import ArrayChannels, PathChannels
from hbf.errors import HbfError
from hbf.link.impairments import as_sounded, propagation
from hbf.link.scoring import precode
from hbf.maths import power, steering
from pipeline.common.phrases import phrases
from pipeline.jobs.context import Context
from pipeline.jobs.specs import ScoreJob
from pipeline.report.names import Names
from pipeline.report.plots import COLUMN_INCHES, Plot
from pipeline.report.sections import Section
from pipeline.report.selection import best_first
from pipeline.results.summary import Result, by_model
from pipeline.storage.store import Store
from pipeline.study.references import plugins_in

CANDIDATE_SAMPLES = 256
"""The typical sample is one of the first, so that few channels have to be drawn."""
MAX_USERS = 2
RANGE_DB = 30


def beams_section(results: list[Result], evaluated: Collection[str]) -> Section:
    """Return the beams of the best model. Those that need a plug-in are left out, so a report runs no user code."""
    plots: list[Plot] = []
    drawable = [result for result in results if result.learned and not _needs_plugin(result)]
    if models := by_model([result for result in drawable if not result.is_fine_tuned] or drawable):
        result = max(models[best_first(models)[0]], key=lambda result: result.rate_to_choose_by)
        tested = f", tested with {phrases(result.test)}" if result.test else ""
        caption = f"The best model on validation data ({Names(results, evaluated).method(result)}){tested}."
        with contextlib.suppress(HbfError, ValueError):  # its model or its imported channels are no longer there
            plots.append(Plot("beams", caption, _patterns(result)))
    return Section(
        "Beam patterns",
        "The gain of the beams on the middle subcarrier, over the direction cosines u and v, for a typical test "
        "sample, whose rate is near the median. Circles mark the user's own paths and crosses the other users', larger "
        "when stronger.",
        plots,
        is_detail=True,
    )


def _needs_plugin(result: Result) -> bool:
    return bool(plugins_in(result.records[0].job.as_written()))


def _patterns(result: Result) -> Figure:
    job = ScoreJob.model_validate(result.records[0].job.as_written())
    system = job.condition.system
    assert job.network is not None
    assert job.model is not None
    rates = result.rates[0]
    typical = int(np.abs(rates[:CANDIDATE_SAMPLES] - np.median(rates)).argmin())
    with tempfile.TemporaryDirectory() as scratch:
        context = Context(result.store, Store(scratch), torch.device("cpu"))
        channels = context.dataset(job.condition, job.seed, "test", typical + 1).head(typical + 1)[typical:]
    network = job.network.build(system)
    network.load_state_dict(context.weights(job.model))
    precoder, _ = precode(network, channels)
    paths = propagation(channels)
    assert precoder.analog is not None
    v, u = torch.meshgrid(*[torch.linspace(-1, 1, 121)] * 2, indexing="ij")
    beams = precoder.analog[0] @ precoder.digital[0, system.subcarriers // 2]
    if isinstance(sounded := as_sounded(channels), ArrayChannels):
        beams = beams * sounded.response[0, :, None].conj()  # as they leave the antennas
    decibels = 10 * (power(steering(torch.stack([u, v], -1), system.array).conj() @ beams) + 1e-9).log10()
    decibels[u**2 + v**2 > 1] = torch.nan
    top = 10 * torch.tensor(system.antennas).log10().item()

    figure = Figure((COLUMN_INCHES, 1.75), layout="constrained")
    panels = figure.subplots(1, min(MAX_USERS, system.users), sharey=True, squeeze=False)[0]
    for user, axes in enumerate(panels):
        image = axes.imshow(
            decibels[..., user].numpy(),
            cmap="Greys",
            origin="lower",
            extent=(-1, 1, -1, 1),
            vmin=top - RANGE_DB,
            vmax=top,
        )
        axes.set(title=f"User {user + 1}", xlabel="u", xlim=(-1.1, 1.1), ylim=(-1.1, 1.1), yticks=[-1, 0, 1])
        if isinstance(paths, PathChannels):
            for other, (gain, path_u, path_v) in enumerate(
                zip(paths.gain[0].numpy(), paths.u[0].numpy(), paths.v[0].numpy(), strict=True)
            ):
                sizes = 36 * abs(gain) / abs(gain).max()
                axes.scatter(
                    path_u,
                    path_v,
                    sizes,
                    marker="o" if other == user else "X",
                    facecolors="white",
                    edgecolors="black",
                    linewidths=0.6,
                )
    panels[0].set_ylabel("v")
    figure.colorbar(image, ax=list(panels), label="Gain (dB)", shrink=0.8)
    return figure
