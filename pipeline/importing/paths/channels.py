"""Ray-traced paths become channels as the panel sees them."""

import math
from dataclasses import replace

import numpy as np
import torch

from hbf.channels.tensors import PathChannels
from hbf.errors import InputError
from hbf.settings.channel import MAX_PATHS
from pipeline.importing.limits import check_users
from pipeline.importing.options import AngleUnit, Options
from pipeline.importing.paths.padding import find_padding
from pipeline.importing.paths.rows import PathRows, labels_by_user, select_rows
from pipeline.importing.paths.units import SECONDS, amplitudes, radians, unit_warnings
from pipeline.importing.pool import Pool, Rays, fingerprint

MAX_DELAY_SAMPLES = 65_536
PATH_BYTES = 20
"""A stored path is a complex gain and three reals, in single precision."""


def _directions(azimuth: np.ndarray, elevation: np.ndarray, options: Options) -> tuple[np.ndarray, ...]:
    """Return the direction cosines along the panel's normal, its width (u) and its height (v)."""
    azimuth = azimuth - math.radians(options.facing)
    tilt = math.radians(options.tilt)
    level = np.cos(elevation) * np.cos(azimuth)
    up = np.sin(elevation)
    ahead = level * math.cos(tilt) + up * math.sin(tilt)
    return ahead, np.cos(elevation) * np.sin(azimuth), up * math.cos(tilt) - level * math.sin(tilt)


def _phases(rows: PathRows, unit: AngleUnit, present: np.ndarray) -> np.ndarray:
    """Return each row's phase in radians, with NaN where the file has none."""
    if "real" in rows.values:
        return np.arctan2(rows.values["imag"], rows.values["real"])
    if "phase" in rows.values:
        return radians(rows, "phase", unit, present)
    return np.full(len(present), np.nan)


def _delays(delay: np.ndarray, user: np.ndarray, samples_per_unit: float) -> np.ndarray:
    """Return the samples after each user's first path."""
    earliest = np.full(user.max() + 1, np.inf)
    np.minimum.at(earliest, user, delay)
    samples = (delay - earliest[user]) * samples_per_unit
    if samples.max() > MAX_DELAY_SAMPLES:
        raise InputError(
            f"delays spread over {samples.max():.3g} samples, above {MAX_DELAY_SAMPLES:,}; "
            "check --delay and --bandwidth"
        )
    return samples


def required_units(options: Options) -> tuple[float, AngleUnit]:
    """Return the bandwidth and the unit of angles, and raise if one is missing."""
    if options.bandwidth is None or not 0 < options.bandwidth < math.inf:
        raise InputError("give the bandwidth in Hz, which turns delays into samples: --bandwidth 100e6")
    if options.angles is None:
        raise InputError("say whether angles and phases are in degrees or radians: --angles deg|rad")
    return options.bandwidth, options.angles


def pool_of_paths(rows: PathRows, options: Options) -> Pool:
    """Return users with h[n] = sum_l gain a(u, v) exp(-j 2 pi n (tau - tau_first) bandwidth / N)."""
    bandwidth, angles = required_units(options)
    rows = select_rows(rows, options.select)
    check_users(rows.users)
    values = rows.values
    padding, warnings = find_padding(rows, options)
    if rows.vertical_field not in values:
        values = values | {"elevation": np.zeros(len(padding))}
        rows = replace(rows, values=values, sources=rows.sources | {"elevation": "no column, so 0"})
    amplitude = amplitudes(rows, options, ~padding)
    present = amplitude != 0
    for field in [name for name in values if name not in ("user", "phase")]:
        reason = "but the path has other values; padding leaves all of them empty or 0"
        rows.refuse(present & ~np.isfinite(values[field]), field, reason)
    if not present.any():
        raise InputError("the file has no path with any power")

    azimuth = radians(rows, "azimuth", angles, present)
    vertical = radians(rows, rows.vertical_field, angles, present)
    elevation = math.pi / 2 - vertical if "zenith" in values else vertical
    ahead, u, v = _directions(azimuth, elevation, options)
    phase_unit = options.phase or angles
    phase = _phases(rows, phase_unit, present)

    # By user, then strongest first, so that the result does not depend on the order of the rows.
    order = np.lexsort((u, values["delay"], -amplitude, values["user"]))
    order = order[present[order]]
    user = values["user"][order].astype(int)
    amplitude, phase, u, v, ahead = (column[order] for column in (amplitude, phase, u, v, ahead))
    counts = np.bincount(user, minlength=rows.users)
    starts = np.cumsum(counts) - counts
    if counts.max() > MAX_PATHS:
        raise InputError(
            f"a user has {counts.max():,} paths, over the limit of {MAX_PATHS:,}; check how users are told apart"
        )
    delay = _delays(values["delay"][order], user, SECONDS[options.delay] * bandwidth)
    unknown = ~np.isfinite(phase)
    table = np.stack([amplitude, np.where(unknown, 0, phase), u, v, delay], 1)
    of_users = (table[start : start + count] for start, count in zip(starts, counts, strict=True))
    fingerprints = np.array([fingerprint(paths.tobytes()) for paths in of_users], np.uint64)
    phase[unknown] = np.random.default_rng(options.seed).uniform(0, 2 * math.pi, unknown.sum())
    user_gain = np.bincount(user, amplitude**2, rows.users)
    path_gain = amplitude / np.sqrt(user_gain[user]) * np.exp(1j * phase)

    def take(users: np.ndarray, scale: np.ndarray) -> PathChannels:
        slots = np.arange(counts.max())
        used = slots < counts[users, None]
        index = np.where(used, starts[users, None] + slots, 0)
        gains = torch.tensor(path_gain[index] * used * scale[:, None], dtype=torch.complex64)
        along_y, along_z, late = (
            torch.tensor(column[index] * used, dtype=torch.float32)[:, None] for column in (u, v, delay)
        )
        return PathChannels(gains[:, None], along_y, along_z, late, array=(1, 1), subcarriers=1)

    share = np.abs(path_gain) ** 2
    behind = share[ahead < 0].sum() / share.sum()
    warnings += unit_warnings(rows, options, present, delay.max())
    notes = rows.notes | {
        "columns": ", ".join(f"{field} from {source}" for field, source in rows.sources.items()),
        "units": f"angles in {angles}, phases in {phase_unit}, power {options.power or 'linear'}, "
        f"delays in {options.delay}",
        "paths": f"{len(order):,}, at most {counts.max()} for a user; {(~present).sum():,} rows of padding",
        "phases": f"{unknown.sum():,} missing, drawn uniformly" if unknown.any() else "from the file, not conjugated",
        "delays": f"up to {delay.max():.1f} samples after each user's first path, at {bandwidth / 1e6:g} MHz",
        "panel": f"faces azimuth {options.facing:g}, elevation {options.tilt:g}; "
        f"{behind:.0%} of the file's power is behind it",
    }
    return Pool(
        gain=user_gain,
        fingerprints=fingerprints,
        take=take,
        user_bytes=PATH_BYTES * int(counts.max()),
        labels=labels_by_user(rows, present),
        notes=notes,
        warnings=rows.warnings + warnings,
        unselected=rows.unselected,
        rays=Rays(user, np.degrees(np.arctan2(u, ahead)), np.degrees(np.arcsin(v.clip(-1, 1))), delay, share),
    )
