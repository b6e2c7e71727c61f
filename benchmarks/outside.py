"""Our sum rates beside figures that this code did not produce.

python -m benchmarks.outside

Every case has perfect CSI, one subcarrier and a line array. Our intervals are 95%. A verdict rests on our mean alone,
so our own sampling error widens no tolerance. tests/hbf/test_outside_figures.py holds the product to the same cases.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import torch

import hbf
from benchmarks.tables import mean_rate, print_header, print_row
from hbf.link.scoring import BATCH
from hbf.seeds import stream

SAMPLES = 4096
ASCENT_SAMPLES = 256
"""Fewer, since `ascent` iterates on each."""
SECTOR_SAMPLES = 20_000
"""More, since the rates on few paths spread widely."""
LARGE_ARRAY, LARGE_ARRAY_USERS = 128, 4


class Source(NamedTuple):
    name: str
    tolerance: float
    """In bit/s/Hz."""
    reason: str
    """Why the tolerance is what it is."""


class Case(NamedTuple):
    source: Source
    setting: str
    theirs: float
    ours: Callable[[], hbf.Score]
    is_floor: bool = False
    """Whether their figure is of another algorithm, which ours may pass by any amount."""

    def is_met(self, rate: float) -> bool:
        shortfall = self.theirs - rate
        return (shortfall if self.is_floor else abs(shortfall)) < self.source.tolerance


def line(antennas: int = 64, **keys: Any) -> hbf.System:
    return hbf.System(array=(antennas, 1), subcarriers=1, **keys)


@cache
def rayleigh() -> hbf.Channels:
    shape = (SAMPLES, LARGE_ARRAY_USERS, 1, LARGE_ARRAY)
    return hbf.DenseChannels(torch.randn(shape, dtype=torch.complex64, generator=stream("rayleigh")))


@cache
def fifteen_paths(users: int, samples: int) -> hbf.Channels:
    """Return the channels of Sohrabi and Yu (2016)."""
    channels = hbf.make_channels(line(users=users), samples, paths=15, elevation_deg=[0, 0])
    return hbf.DenseChannels(torch.cat([part.dense() for part in channels.split(BATCH)]))


def sector(paths: int) -> hbf.Channels:
    """Return the channels of Sohrabi, Attiah and Yu, for 2 users."""
    return hbf.make_channels(line(), SECTOR_SAMPLES, paths=paths, azimuth_deg=[-30, 30], elevation_deg=[0, 0])


def zero_forcing(system: hbf.System, channels: hbf.Channels, precoder: str = "pca") -> hbf.Score:
    return hbf.score(hbf.make_baseline(system, precoder=precoder, digital="zf"), channels)


def zero_forcing_sinrs(system: hbf.System, channels: hbf.Channels, precoder: str) -> torch.Tensor:
    """Return the `[S, K]` SINRs at equal powers. Without interference, each is in proportion to its user's power."""
    rates = zero_forcing(system, channels, precoder).user_rates
    assert rates is not None
    return 2 ** rates.double() - 1


def large_array_limit(snr_db: float) -> float:
    """Return K log2(1 + (pi / 4) SNR M / K)."""
    return LARGE_ARRAY_USERS * math.log2(1 + math.pi / 4 * 10 ** (snr_db / 10) * LARGE_ARRAY / LARGE_ARRAY_USERS)


def on_large_array(snr_db: float) -> hbf.Score:
    return zero_forcing(line(LARGE_ARRAY, users=LARGE_ARRAY_USERS, snr_db=snr_db), rayleigh())


def water_filled(precoder: str, snr_db: float) -> hbf.Score:
    """Return the rates of ZF for 8 users, with the power shared by water-filling instead of equally."""
    users = 8
    sinrs = zero_forcing_sinrs(line(users=users, snr_db=snr_db), fifteen_paths(users, SAMPLES), precoder)
    # Each user's equal share is 1. Of the levels that serve only the n strongest users, the lowest is the true one.
    floors = sinrs.reciprocal().sort().values
    level = ((users + floors.cumsum(-1)) / torch.arange(1, users + 1)).amin(-1, keepdim=True)
    return hbf.Score((level * sinrs).clamp_min(1).log2().sum(-1))


def equal_gains(paths: int) -> hbf.Score:
    """Return the rates of fully digital ZF, with the power shared so that every user has the same SINR."""
    system = line()
    sinrs = zero_forcing_sinrs(system, sector(paths), "digital")
    return hbf.Score(system.users * torch.log2(1 + 1 / sinrs.reciprocal().mean(-1)))


def on_sector(connection: str) -> hbf.Score:
    return zero_forcing(line(connection=connection), sector(paths=2))


def on_fifteen_paths(precoder: str, users: int, **hardware: Any) -> hbf.Score:
    method = hbf.make_baseline(line(users=users, **hardware), precoder=precoder)
    return hbf.score(method, fifteen_paths(users, ASCENT_SAMPLES))


def gap_to_digital() -> hbf.Score:
    return on_fifteen_paths("digital", 4) - on_fifteen_paths("ascent", 4, rf_chains=8)


LIMIT = Source(
    "Liang, Xu and Dong, 2014: K log2(1 + (pi / 4) SNR M / K), for Rayleigh channels. M = 128, K = 4",
    LARGE_ARRAY_USERS * math.log2(1 + LARGE_ARRAY_USERS / (math.pi / 4 * LARGE_ARRAY)),
    "a limit for large M, which drops terms of K beside the gain of pi M / 4",
)
CURVES = Source(
    "Sohrabi and Yu, 2016, as redrawn in g20090279/SimLit-2016-JSTSP-Sohrabi. M = 64, 15 paths, K = 8, water-filling",
    0.2,
    "read by eye",
)
ALGORITHM = CURVES._replace(name="The same, for their own algorithm with K + 1 chains, which ours may pass")
THEOREM = Source("The same: 2K chains can equal any digital precoder", 0.02, "`ascent` takes a fixed number of steps")
RELEASE = Source(
    "Sohrabi, Attiah and Yu, in foadsohrabi/DL-DSC-FDD-Massive-MIMO. M = 64, K = 2, ± 30 degrees, equal SINRs",
    0.08,
    "their sampling error and ours",
)
NUMPY = Source("A separate calculation in plain NumPy, on those channels with 2 paths", 0.08, "its sampling error")

ascent = partial(on_fifteen_paths, "ascent")
one_bit = partial(ascent, 4, phase_bits=1)
CASES = [
    Case(LIMIT, "`pca` with ZF, -10 dB", large_array_limit(-10), partial(on_large_array, -10)),
    Case(LIMIT, "`pca` with ZF, 0 dB", large_array_limit(0), partial(on_large_array, 0)),
    Case(LIMIT, "`pca` with ZF, 10 dB", large_array_limit(10), partial(on_large_array, 10)),
    Case(CURVES, "`pca` with ZF, -10 dB", 5.0, partial(water_filled, "pca", -10)),
    Case(CURVES, "`pca` with ZF, 0 dB", 20.5, partial(water_filled, "pca", 0)),
    Case(CURVES, "`pca` with ZF, 10 dB", 45.2, partial(water_filled, "pca", 10)),
    Case(CURVES, "Digital ZF, -10 dB", 6.1, partial(water_filled, "digital", -10)),
    Case(CURVES, "Digital ZF, 0 dB", 23.3, partial(water_filled, "digital", 0)),
    Case(CURVES, "Digital ZF, 10 dB", 48.3, partial(water_filled, "digital", 10)),
    Case(ALGORITHM, "`ascent`, K = 8, 8 chains", 46.8, partial(ascent, 8), is_floor=True),
    Case(ALGORITHM, "`ascent`, K = 4, 4 chains", 27.7, partial(ascent, 4), is_floor=True),
    Case(ALGORITHM, "`ascent`, K = 4, 1 bit, 4 chains", 24.5, one_bit, is_floor=True),
    Case(ALGORITHM, "`ascent`, K = 4, 1 bit, 5 chains", 24.5, partial(one_bit, rf_chains=5), is_floor=True),
    Case(THEOREM, "`digital` less `ascent`, K = 4, 8 chains", 0, gap_to_digital),
    Case(RELEASE, "Digital ZF, 2 paths", 15.32, partial(equal_gains, 2)),
    Case(RELEASE, "Digital ZF, 8 paths", 16.23, partial(equal_gains, 8)),
    Case(NUMPY, "`pca` with ZF, fully connected", 15.30, partial(on_sector, "full")),
    Case(NUMPY, "`pca` with ZF, two sub-arrays", 13.28, partial(on_sector, "subarray")),
]


def main() -> None:
    torch.set_num_threads(1)
    print_header("Source", "Tolerance", "Case, at 10 dB unless said", "Theirs", "Ours", "Verdict")
    previous = None
    for case in CASES:
        source, score = case.source, case.ours()
        heading = ("", "") if source == previous else (source.name, f"{source.tolerance:.2f}: {source.reason}")
        verdict = "Met" if case.is_met(score.mean) else "**Missed**"
        print_row(*heading, case.setting, f"{round(case.theirs, 2):g}", mean_rate([score]), verdict)
        previous = source


if __name__ == "__main__":
    main()
