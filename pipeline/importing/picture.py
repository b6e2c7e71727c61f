"""The picture of an import shows the directions, the delays and the positions that were understood."""

import io
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from pipeline.common.text import counted
from pipeline.importing.labels import positions_of
from pipeline.importing.pool import Pool, Rays, some_of
from pipeline.storage.catalog import Split

_SHOWN_DOTS = 20_000
_SHOWN_USERS = 500
_SHOWN_VALUES = 2**21
_BEAMS = 64
"""The picture of a tensor has this many beams along each side."""
_RANGE_DB = 30
_BEAM_RANGE_DB = 20
_DELAY_BINS = 60
_DARK_IS_STRONG = "viridis_r"
_SPLIT_COLOURS = {"train": "0.7", "validation": "#0072B2", "test": "#D55E00"}


def draw(pool: Pool, splits: Mapping[Split, np.ndarray]) -> bytes:
    """Return a PNG of the kept users: their power over directions and over delays, and a map if they have positions."""
    users = np.concatenate(list(splits.values()))
    positions = positions_of(pool.labels, users)
    widths = [6.6, 4.4] if pool.rays else [5.5, 5.5]
    if positions is not None and positions.shape[1] >= 2:
        widths.append(4.4)
    figure = Figure(figsize=(sum(widths), 4), layout="constrained")
    directions, delays, *site = figure.subplots(1, len(widths), width_ratios=widths)
    if pool.rays:
        _draw_rays(pool.rays.of_users(users), directions, delays)
    else:
        _draw_spectra(pool, users, directions, delays)
    if site and positions is not None:
        _draw_site(positions, splits, site[0])
    delays.set(ylabel="Share of the power", yscale="log", ylim=(1e-5, 1.5))
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=100)
    return content.getvalue()


def _draw_site(positions: np.ndarray, splits: Mapping[Split, np.ndarray], site: Axes) -> None:
    """Draw the users by split. `positions` has the users of one split after another."""
    ends = np.cumsum([len(users) for users in splits.values()])
    for split, of_split in zip(splits, np.split(positions, ends[:-1]), strict=True):
        shown = some_of(of_split, _SHOWN_DOTS)
        site.scatter(shown[:, 0], shown[:, 1], s=9, color=_SPLIT_COLOURS[split], lw=0, label=split)
    site.set(title="Users by split", xlabel="First coordinate (m)", ylabel="Second coordinate (m)")
    site.set_aspect("equal", adjustable="datalim")
    site.figure.legend(loc="outside lower right", ncols=len(splits), frameon=False, markerscale=2)


def _decibels(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.maximum(power, 10 ** (-_RANGE_DB / 10)))


def _draw_rays(rays: Rays, directions: Axes, delays: Axes) -> None:
    shown = some_of(np.arange(len(rays.share)), _SHOWN_DOTS)
    shown = shown[np.argsort(rays.share[shown])]  # the strongest on top
    for edge in (-180, 90):
        directions.axvspan(edge, edge + 90, color="0.92", zorder=0)
        directions.text(edge + 45, 82, "behind the panel", ha="center", color="0.35")
    level = _decibels(rays.share[shown])
    dots = directions.scatter(
        rays.azimuth[shown], rays.elevation[shown], s=9, c=level, cmap=_DARK_IS_STRONG, vmin=-_RANGE_DB, vmax=0, lw=0
    )
    directions.figure.colorbar(dots, label="Share of the user's power (dB)")
    directions.set(title="Departure of each path", xlabel="Azimuth from the panel's normal (°)", ylabel="Elevation (°)")
    directions.set(xlim=(-180, 180), xticks=range(-180, 181, 45), ylim=(-90, 90), yticks=range(-90, 91, 30))
    span = max(1.0, rays.delay.max())
    power, edges = np.histogram(rays.delay, _DELAY_BINS, (0, span), weights=rays.share / rays.share.sum())
    delays.stairs(power, edges, fill=True)
    delays.set(title="Delays", xlabel="Samples after the user's first path")


def _draw_spectra(pool: Pool, users: np.ndarray, directions: Axes, delays: Axes) -> None:
    assert pool.array
    assert pool.subcarriers
    wide, high = pool.array
    most = max(1, min(_SHOWN_USERS, _SHOWN_VALUES // (pool.subcarriers * wide * high)))
    users = some_of(users, most)
    h = pool.take(users, np.ones(len(users))).dense().numpy()[:, 0]

    # The power of beam a(u, v) is a^H R a, with R the covariance over the antennas.
    vectors = h.reshape(-1, h.shape[-1])
    covariance = vectors.T @ vectors.conj()
    cosines = np.linspace(-1, 1, _BEAMS)
    along_y, along_z = (np.exp(1j * np.pi * np.outer(cosines, range(side))) for side in pool.array)
    beams = np.kron(along_y, along_z)
    power = ((beams.conj() @ covariance) * beams).sum(1).real.reshape(_BEAMS, _BEAMS)
    level = _decibels(power / power.max())
    image = directions.pcolormesh(cosines, cosines, level.T, cmap=_DARK_IS_STRONG, vmin=-_BEAM_RANGE_DB)
    directions.add_patch(Circle((0, 0), 1, fill=False, color="tab:red", linestyle="--"))
    directions.figure.colorbar(image, label="Power against the strongest beam (dB)")
    directions.set(title="Beams; real directions lie within the circle", aspect="equal")
    directions.set(xlabel=f"u, along {counted(wide, 'column')}", ylabel=f"v, along {counted(high, 'row')}")

    if pool.subcarriers == 1:
        delays.text(0.5, 0.5, "One subcarrier shows no delays", ha="center", transform=delays.transAxes)
        delays.set_axis_off()
        return
    profile = (np.abs(np.fft.ifft(h, axis=1)) ** 2).sum((0, 2))
    delays.stairs(profile / profile.sum(), np.arange(pool.subcarriers + 1) - 0.5, fill=True)
    delays.set(title="Delays, by an inverse FFT", xlabel="Samples; negative delays wrap to the end")
