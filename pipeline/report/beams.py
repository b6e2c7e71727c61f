"""What a trained model radiates."""

import contextlib
import tempfile

import torch
from matplotlib.figure import Figure

from hbf.channels.tensors import ArrayChannels, PathChannels
from hbf.errors import HbfError
from hbf.link.impairments import as_sounded, propagation
from hbf.link.scoring import precode
from hbf.maths import power, steering
from pipeline.common.text import show_settings
from pipeline.jobs.context import Context
from pipeline.jobs.specs import ScoreJob
from pipeline.report.elements import COLUMN_INCHES, Plot, Section
from pipeline.results.summary import Result
from pipeline.storage.store import Store
from pipeline.study.references import references

MAX_MODELS = 2
MAX_USERS = 2
RANGE_DB = 30


def beams_section(results: list[Result]) -> Section:
    """Return the beams of the best models. Those that need a plug-in are left out, so a report runs no user code."""
    plots: list[Plot] = []
    models = [result for result in results if result.learned]
    best: dict[str, Result] = {}
    for result in sorted(models, key=lambda result: -(result.validation or result.estimate.mean)):
        best.setdefault(result.model, result)
    for result in best.values():
        needs_plugin = any(kind == "code" for _, _, kind in references(result.records[0].job.as_written()))
        if len(plots) < MAX_MODELS and not needs_plugin:
            caption = f"{result.model}. Tested: {show_settings(result.test) or 'as trained'}."
            with contextlib.suppress(HbfError, ValueError):  # its model or its imported channels are no longer there
                plots.append(Plot(f"beams {len(plots) + 1}", caption, _patterns(result)))
    return Section(
        "Beam patterns",
        "The gain of the beams for the first test sample on the middle subcarrier, over the direction cosines u and v. "
        "Circles mark the user's own paths and crosses the other users', larger when stronger.",
        plots,
    )


def _patterns(result: Result) -> Figure:
    job = ScoreJob.model_validate(result.records[0].job.as_written())
    system = job.condition.system
    assert job.network is not None
    assert job.model is not None
    with tempfile.TemporaryDirectory() as scratch:
        context = Context(result.store, Store(scratch), torch.device("cpu"))
        channels = context.dataset(job.condition, job.seed, "test", 1).head(1)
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
