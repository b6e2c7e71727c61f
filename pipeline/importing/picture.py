"""A picture of the angles and delays that an import understood."""

import io
import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from pipeline.importing.pool import Pool, Rays

_SHOWN_PATHS = 20_000
_SHOWN_USERS = 500
_SHOWN_VALUES = 2**21
_BEAMS = 64
_RANGE_DB = 30
_BEAM_RANGE_DB = 20
_DELAY_BINS = 60


def draw(pool: Pool) -> bytes:
    """Return a PNG with the power over directions on the left, and over delays on the right."""
    figure = Figure(figsize=(11, 4), layout="constrained")
    directions, delays = figure.subplots(1, 2, width_ratios=(3, 2) if pool.rays else (1, 1))
    if pool.rays:
        _draw_rays(pool.rays, directions, delays)
    else:
        _draw_spectra(pool, directions, delays)
    delays.set(ylabel="Share of the power", yscale="log", ylim=(1e-5, 1.5))
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=100)
    return content.getvalue()


def _some(count: int, most: int) -> np.ndarray:
    """Return at most `most` of `count` indices, at random so that no pattern in the file hides the rest."""
    return np.sort(np.random.default_rng(0).choice(count, min(count, most), replace=False))


def _decibels(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.maximum(power, 10 ** (-_RANGE_DB / 10)))


def _draw_rays(rays: Rays, directions: Axes, delays: Axes) -> None:
    shown = _some(len(rays.share), _SHOWN_PATHS)
    shown = shown[np.argsort(rays.share[shown])]  # the strongest on top
    for edge in (-180, 90):
        directions.axvspan(edge, edge + 90, color="0.92", zorder=0)
        directions.text(edge + 45, 82, "behind the panel", ha="center", color="0.35")
    level = _decibels(rays.share[shown])
    dots = directions.scatter(
        rays.azimuth[shown], rays.elevation[shown], s=9, c=level, cmap="viridis_r", vmin=-_RANGE_DB, vmax=0, lw=0
    )
    directions.figure.colorbar(dots, label="Share of the user's power (dB)")
    directions.set(title="Departure of each path", xlabel="Azimuth from the panel's normal (°)", ylabel="Elevation (°)")
    directions.set(xlim=(-180, 180), xticks=range(-180, 181, 45), ylim=(-90, 90), yticks=range(-90, 91, 30))
    span = max(1.0, rays.delay.max())
    power, edges = np.histogram(rays.delay, _DELAY_BINS, (0, span), weights=rays.share / rays.share.sum())
    delays.stairs(power, edges, fill=True)
    delays.set(title="Delays", xlabel="Samples after the user's first path")


def _draw_spectra(pool: Pool, directions: Axes, delays: Axes) -> None:
    assert pool.array
    assert pool.subcarriers
    present = np.flatnonzero(pool.energy > 0)
    most = max(1, min(_SHOWN_USERS, _SHOWN_VALUES // (pool.subcarriers * math.prod(pool.array))))
    users = present[_some(len(present), most)]
    h = pool.take(users, np.ones(len(users))).dense().numpy()[:, 0]

    # The power of beam a(u, v) is a^H R a, with R the covariance over the antennas.
    vectors = h.reshape(-1, h.shape[-1])
    covariance = vectors.T @ vectors.conj()
    cosines = np.linspace(-1, 1, _BEAMS)
    along_y, along_z = (np.exp(1j * np.pi * np.outer(cosines, range(side))) for side in pool.array)
    beams = np.kron(along_y, along_z)
    power = ((beams.conj() @ covariance) * beams).sum(1).real.reshape(_BEAMS, _BEAMS)
    image = directions.pcolormesh(cosines, cosines, _decibels(power / power.max()).T, vmin=-_BEAM_RANGE_DB)
    directions.add_patch(Circle((0, 0), 1, fill=False, color="white", linestyle="--"))
    directions.figure.colorbar(image, label="Power (dB)")
    directions.set(title="Beams; real directions lie within the circle", aspect="equal")
    directions.set(xlabel=f"u, along the {pool.array[0]} columns", ylabel=f"v, along the {pool.array[1]} rows")

    profile = (np.abs(np.fft.ifft(h, axis=1)) ** 2).sum((0, 2))
    delays.stairs(profile / profile.sum(), np.arange(pool.subcarriers + 1) - 0.5, fill=True)
    delays.set(title="Delays, by an inverse FFT", xlabel="Samples; negative delays wrap to the end")
