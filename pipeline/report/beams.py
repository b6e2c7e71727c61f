"""What a trained model radiates."""

import math
import tempfile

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
from pipeline.report.plots import COLUMN_INCHES, Plot
from pipeline.report.sections import Section
from pipeline.report.selection import best_first
from pipeline.report.view import View
from pipeline.results.summary import Result, by_model
from pipeline.storage.store import Store
from pipeline.study.references import plugins_in

CANDIDATE_SAMPLES = 256
"""The typical sample is one of the first, so that few channels have to be drawn."""
MAX_USERS = 2
RANGE_DB = 30
COSINES = np.linspace(-1, 1, 121).tolist()


def beams_section(view: View) -> Section:
    """Return the beams of one model."""
    return Section(
        "Beam patterns",
        "The gain of the beams on the middle subcarrier, over the direction cosines u and v, for a typical test "
        "sample, whose rate is near the median. Circles mark the user's own paths and crosses the other users', larger "
        "when stronger.",
        beam_plots(view),
        is_detail=True,
    )


def beam_plots(view: View) -> list[Plot]:
    """Return the beams of the first network's best model. Those that need a plug-in are passed over."""
    learned = [result for result in view.results if result.learned]
    drawable = [result for result in learned if not plugins_in(_job_of(result))]
    own = [result for result in drawable if result.model.method == drawable[0].model.method]
    if not (models := by_model([result for result in own if not result.is_fine_tuned] or own)):
        return []
    result = max(models[best_first(models)[0]], key=lambda result: result.rate_to_choose_by)
    try:
        decibels, paths = _patterns(result)
    except (HbfError, ValueError):  # its model or its imported channels are no longer there
        return []
    system = result.records[0].job.setting.system
    tested = f", tested with {phrases(result.test)}" if result.test else ""
    text = f"The best model of {result.model.method.name} on validation data ({result.model.words}){tested}."
    if learned[0].model.method != result.model.method:
        text += f" Left out: {learned[0].model.method.name}, as a report runs no plug-in."
    if system.users > MAX_USERS:
        text += f" The beams of {MAX_USERS} of the {system.users} users."
    rows: list[tuple[object, ...]] = [
        ("beam dB", user + 1, round(COSINES[u], 3), round(COSINES[v], 3), round(float(gain), 2))
        for (user, v, u), gain in np.ndenumerate(decibels)
        if not np.isnan(gain)
    ]
    rows += [("path amplitude", user + 1, *path) for user, own_paths in enumerate(paths) for path in own_paths.tolist()]
    top = 10 * math.log10(system.antennas)
    return [Plot("beams", text, ("kind", "user", "u", "v", "gain"), rows, lambda: _picture(decibels, paths, top))]


def _job_of(result: Result) -> dict[str, object]:
    """Return its test without the metric, which beams do not need."""
    return {key: value for key, value in result.records[0].job.as_written().items() if key != "metric"}


def _patterns(result: Result) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the `[users, v, u]` gains in dB, and for each user `[L, 3]` paths: u, v and the share of the strongest."""
    job = ScoreJob.model_validate(_job_of(result))
    system = job.condition.system
    assert job.network is not None
    assert job.model is not None
    rates = result.stored_rates(result.counted[0]).sum_rates
    typical = int(np.abs(rates[:CANDIDATE_SAMPLES] - np.median(rates)).argmin())
    with tempfile.TemporaryDirectory() as scratch:
        context = Context(result.store, Store(scratch), torch.device("cpu"))
        channels = context.dataset(job.condition, job.seed, "test", typical + 1).head(typical + 1)[typical:]
    network = job.network.build(system)
    network.load_state_dict(context.weights(job.model))
    precoder, _ = precode(network, channels)
    paths = propagation(channels)
    assert precoder.analog is not None
    v, u = torch.meshgrid(*[torch.tensor(COSINES)] * 2, indexing="ij")
    beams = precoder.analog[0] @ precoder.digital[0, system.subcarriers // 2]
    if isinstance(sounded := as_sounded(channels), ArrayChannels):
        beams = beams * sounded.response[0, :, None].conj()  # as they leave the antennas
    decibels = 10 * (power(steering(torch.stack([u, v], -1), system.array).conj() @ beams) + 1e-9).log10()
    decibels[u**2 + v**2 > 1] = torch.nan
    marks = []
    if isinstance(paths, PathChannels):
        sizes = paths.gain[0].abs() / paths.gain[0].abs().amax(-1, keepdim=True)
        marks = list(torch.stack([paths.u[0], paths.v[0], sizes], -1).numpy())
    return decibels.permute(2, 0, 1)[:MAX_USERS].numpy(), marks


def _picture(decibels: np.ndarray, paths: list[np.ndarray], top: float) -> Figure:
    figure = Figure((COLUMN_INCHES, 1.75), layout="constrained")
    panels = figure.subplots(1, len(decibels), sharey=True, squeeze=False)[0]
    for user, axes in enumerate(panels):
        shades = {"cmap": "Greys", "vmin": top - RANGE_DB, "vmax": top}
        image = axes.imshow(decibels[user], origin="lower", extent=(-1, 1, -1, 1), **shades)
        axes.set(title=f"User {user + 1}", xlabel="u", xlim=(-1.1, 1.1), ylim=(-1.1, 1.1), yticks=[-1, 0, 1])
        for other, (u, v, sizes) in enumerate(map(np.transpose, paths)):
            marker = "o" if other == user else "X"
            axes.scatter(u, v, 36 * sizes, marker=marker, facecolors="white", edgecolors="black", linewidths=0.6)
    panels[0].set_ylabel("v")
    figure.colorbar(image, ax=list(panels), label="Gain (dB)", shrink=0.8)
    return figure
