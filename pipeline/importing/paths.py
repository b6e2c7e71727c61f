"""Ray-traced paths to channels: units, the panel's orientation, and padding."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch

from hbf.channels.tensors import PathChannels
from hbf.errors import InputError
from hbf.settings.channel import MAX_PATHS
from pipeline.importing.columns import PathRows
from pipeline.importing.pool import Pool

AngleUnit = Literal["deg", "rad"]
PowerUnit = Literal["db", "linear"]
DelayUnit = Literal["s", "us", "ns"]
_SECONDS = {"s": 1.0, "us": 1e-6, "ns": 1e-9}
MAX_DELAY_SAMPLES = 65_536


@dataclass(frozen=True)
class PathLayout:
    """What the user said of a path list."""

    bandwidth: float | None = None
    angles: AngleUnit | None = None
    power: PowerUnit | None = None
    delay: DelayUnit = "s"
    facing: float = 0
    """Azimuth of the panel's normal, in degrees."""
    tilt: float = 0
    """Elevation of the panel's normal, in degrees."""
    seed: int = 0


def _refuse(rows: PathRows, wrong: np.ndarray, field: str, reason: str) -> None:
    if wrong.any():
        row = int(wrong.argmax())
        raise InputError(f"{rows.where(row)}: {field} is {rows.values[field][row]:g}, {reason}")


def _amplitudes(rows: PathRows, layout: PathLayout) -> np.ndarray:
    values = rows.values
    if "real" in values:
        return np.hypot(values["real"], values["imag"])
    field = "power" if "power" in values else "amplitude"
    if field == "power" and layout.power is None:
        raise InputError("say whether the power is in decibels (dB, dBm, dBW) or linear: --power db|linear")
    if layout.power == "db":
        _refuse(rows, values[field] > 300, field, "too large for decibels")
        return 10 ** (values[field] / 20)
    _refuse(rows, values[field] < 0, field, "which is negative; if it is in decibels, give --power db")
    return np.sqrt(values[field]) if field == "power" else values[field]


def _radians(rows: PathRows, field: str, unit: AngleUnit, present: np.ndarray) -> np.ndarray:
    low, high = {"elevation": (-90, 90), "zenith": (0, 180)}.get(field, (-360, 360))
    degrees = rows.values[field] if unit == "deg" else np.degrees(rows.values[field])
    if field != "phase" or unit == "rad":
        advice = "check --angles" + {"elevation": ", or map it as zenith", "zenith": ", or map it as elevation"}.get(
            field, ""
        )
        _refuse(
            rows,
            present & ((degrees < low - 0.1) | (degrees > high + 0.1)),
            field,
            f"outside {low} to {high} degrees; {advice}",
        )
    return np.radians(degrees)


def read_paths(rows: PathRows, layout: PathLayout) -> Pool:
    """Return users with h[n] = sum_l gain a(u, v) exp(-j 2 pi n (tau - tau_first) bandwidth / N)."""
    if layout.bandwidth is None or not 0 < layout.bandwidth < math.inf:
        raise InputError("give the bandwidth in Hz, which turns delays into samples: --bandwidth 100e6")
    if layout.angles is None:
        raise InputError("say whether angles and phases are in degrees or radians: --angles deg|rad")
    values, vertical = rows.values, "zenith" if "zenith" in rows.values else "elevation"
    amplitude, needed = _amplitudes(rows, layout), [field for field in values if field not in ("user", "phase")]
    present = (amplitude != 0) & ~np.all([np.isnan(values[field]) for field in needed], 0)
    for field in needed:
        _refuse(
            rows,
            present & ~np.isfinite(values[field]),
            field,
            "but the path has other values; padding leaves all of them empty",
        )
    if not present.any():
        raise InputError("the file has no path with any power")

    azimuth, elevation = (_radians(rows, field, layout.angles, present) for field in ("azimuth", vertical))
    azimuth, tilt = azimuth - math.radians(layout.facing), math.radians(layout.tilt)
    elevation = math.pi / 2 - elevation if vertical == "zenith" else elevation
    ahead, u, up = np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)
    ahead, v = ahead * math.cos(tilt) + up * math.sin(tilt), up * math.cos(tilt) - ahead * math.sin(tilt)
    if "real" in values:
        phase = np.arctan2(values["imag"], values["real"])
    else:
        phase = _radians(rows, "phase", layout.angles, present) if "phase" in values else np.full(len(u), np.nan)

    # By user, then strongest first, so that the result does not depend on the order of the rows.
    order = np.lexsort((u, values["delay"], -amplitude, values["user"]))
    order = order[present[order]]
    user, amplitude, phase, u, v, ahead = (
        column[order] for column in (values["user"].astype(int), amplitude, phase, u, v, ahead)
    )
    unknown = ~np.isfinite(phase)
    phase[unknown] = np.random.default_rng(layout.seed).uniform(0, 2 * math.pi, unknown.sum())
    counts, earliest = np.bincount(user, minlength=rows.users), np.full(rows.users, np.inf)
    if counts.max() > MAX_PATHS:
        raise InputError(
            f"a user has {counts.max():,} paths, over the limit of {MAX_PATHS:,}; check how users are told apart"
        )
    np.minimum.at(earliest, user, values["delay"][order])
    delay = (values["delay"][order] - earliest[user]) * (_SECONDS[layout.delay] * layout.bandwidth)
    if delay.max() > MAX_DELAY_SAMPLES:
        raise InputError(
            f"delays spread over {delay.max():.3g} samples, above {MAX_DELAY_SAMPLES:,}; check --delay and --bandwidth"
        )
    energy = np.bincount(user, amplitude**2, rows.users)
    gain, starts = amplitude / np.sqrt(energy[user]) * np.exp(1j * phase), np.cumsum(counts) - counts

    def take(users: np.ndarray, scale: np.ndarray) -> PathChannels:
        slots = np.arange(counts.max())
        used = slots < counts[users, None]
        index = np.where(used, starts[users, None] + slots, 0)
        gains = torch.tensor(gain[index] * used * scale[:, None], dtype=torch.complex64)
        along_y, along_z, late = (
            torch.tensor(column[index] * used, dtype=torch.float32)[:, None] for column in (u, v, delay)
        )
        return PathChannels(gains[:, None], along_y, along_z, late, array=(1, 1), subcarriers=1)

    behind = np.sum(np.abs(gain[ahead < 0]) ** 2) / np.count_nonzero(energy)
    notes = {
        "columns": ", ".join(f"{field} from {source}" for field, source in rows.sources.items()),
        "units": f"angles in {layout.angles}, power {layout.power or 'linear'}, delays in {layout.delay}",
        "paths": f"{len(order):,}, at most {counts.max()} for a user; {(~present).sum():,} rows of padding",
        "phases": f"{unknown.sum():,} missing, drawn uniformly" if unknown.any() else "from the file, not conjugated",
        "delays": f"up to {delay.max():.1f} samples after each user's first path, at {layout.bandwidth / 1e6:g} MHz",
        "panel": f"faces azimuth {layout.facing:g}, elevation {layout.tilt:g}; {behind:.0%} of power is behind it"
        + (". Turn it with --facing" if behind > 0.5 else ""),
    }
    return Pool(energy, take, 20 * int(counts.max()), notes)
