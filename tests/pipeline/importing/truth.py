"""One site of 12 users with 1 to 3 paths each, as paths and as the channels that they give."""

import numpy as np

import hbf
from tests.hbf import plain

SYSTEM = hbf.System(array=(4, 2), subcarriers=6, users=1)
AXES = ["--axes", "user,subcarrier,antenna", "--array", "4x2"]
UNITS = ["--bandwidth", "100e6", "--angles", "deg", "--power", "db"]
RANGES = {"phase": (-180, 180), "delay": (1e-7, 1.5e-7), "power": (-95, -75), "azimuth": (-80, 80), "zenith": (50, 130)}
COLUMNS = [*UNITS, "--columns", ",".join(RANGES)]

_random = np.random.default_rng(0)
USERS = [{field: _random.uniform(*span, 1 + user % 3) for field, span in RANGES.items()} for user in range(12)]
MATRICES = [np.stack(list(user.values()), 1) for user in USERS]  # [paths, columns]


def padded(fill=np.nan, **fills):
    """Return `[users, 3]` for each field."""
    return {
        field: np.array([[*user[field], *[fills.get(field, fill)] * 2][:3] for user in USERS], float)
        for field in RANGES
    }


def gains(paths):
    return 10 ** (paths["power"] / 20) * np.exp(1j * np.radians(paths["phase"]))


def _channel(user):
    azimuth, zenith = np.radians(user["azimuth"]), np.radians(user["zenith"])
    beams = [
        plain.steering(u, v, (4, 2)) for u, v in zip(np.sin(zenith) * np.sin(azimuth), np.cos(zenith), strict=True)
    ]
    ramps = np.exp(-2j * np.pi * np.outer(np.arange(6) * 100e6 / 6, user["delay"] - user["delay"].min()))
    return ramps * gains(user) @ beams


SITE = np.array([_channel(user) for user in USERS])  # [user, subcarrier, antenna]


def unit(h):
    return h / np.sqrt((abs(h) ** 2).mean((1, 2), keepdims=True))


def assert_is(channels, h=SITE):
    """The users are those of `h`, up to their scale."""
    np.testing.assert_allclose(unit(channels.dense().numpy()[:, 0]), unit(h), atol=2e-5)


def table(**changes):
    """Return the site as CSV. A change is a function of a user's fields, or None to leave a column out."""
    columns = {field: lambda user, field=field: user[field] for field in RANGES} | changes
    columns = {name: make for name, make in columns.items() if make}
    lines = [",".join(["user", *columns])]
    for number, user in enumerate(USERS):
        values = np.broadcast_arrays(*(make(user) for make in columns.values()))
        lines += [",".join(map(str, [number, *row])) for row in zip(*values, strict=True)]
    return "\n".join(lines) + "\n"
