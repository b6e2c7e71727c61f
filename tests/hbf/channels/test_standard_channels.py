"""Sectors, CDL, the aerial channel and mixtures, and the chain that follows them."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import hbf
from hbf.channels.cdl_tables import PROFILES
from hbf.channels.mixture import draw_mixture
from hbf.estimation.dictionary import Dictionary, atoms_near
from hbf.estimation.prior import typical_directions
from hbf.maths import phasor, power
from hbf.settings.baseline import Classical
from hbf.settings.channel import CHANNELS
from tests.hbf import plain

SMALL = hbf.System(array=(4, 2), subcarriers=8)
CDL_AND_SPARSE = {"model": "mixture", "of": [{"model": "cdl", "profile": "D"}, {"paths": 3}]}
SECTOR = {"azimuth_deg": [-30, 30], "elevation_deg": [0, 0]}


def is_uniform(values, low, high):
    return stats.kstest(values.flatten(), "uniform", (low, high - low)).pvalue > 0.001


def angles_deg(u, v):
    phi = v.double().asin()
    return (u / phi.cos()).clamp(-1, 1).asin().rad2deg(), phi.rad2deg()


@pytest.mark.parametrize(
    "channel",
    [
        {"model": "cdl", "profile": "B"},
        {"model": "cdl", "profile": "E"},
        {"model": "aerial", "height_m": {"min": 30, "max": 300}, "k_factor_db": {"values": [0, 20]}},
        CDL_AND_SPARSE,
    ],
)
def test_mean_energy_is_the_number_of_antennas(channel):
    energy = power(hbf.make_channels(SMALL, 2000, **channel).dense()).sum(-1).mean()
    assert energy == pytest.approx(SMALL.antennas, rel=0.04)


def test_angles_are_uniform_on_their_sector():
    paths = hbf.make_channels(SMALL, 2000, azimuth_deg=[-10, 50], elevation_deg=[-40, -20])
    theta, phi = angles_deg(paths.u, paths.v)
    assert is_uniform(theta, -10, 50)
    assert is_uniform(phi, -40, -20)


@pytest.mark.parametrize("channel", [{"model": "cdl"}, CDL_AND_SPARSE])
def test_clusters_of_rays_match_the_formula(channel):
    paths = hbf.make_channels(hbf.System(array=(3, 2), subcarriers=3, users=1), 4, **channel)
    h = plain.dense(paths)
    assert paths.rays == 20
    np.testing.assert_allclose(paths.dense(), h, atol=1e-4)
    np.testing.assert_allclose(paths.strongest(paths.gain.shape[-1]).dense(), h, atol=1e-4)


def both_cdls(profile, samples):
    """Sionna's model on 4 x 3 antennas with the element order, and our paths turned to where it leaves the profile."""
    from sionna.phy import config
    from sionna.phy.channel.tr38901 import CDL, PanelArray

    config.seed = 0
    user, station = (PanelArray(*shape, "single", "V", "omni", carrier_frequency=3.5e9) for shape in ((1, 1), (3, 4)))
    _, y, z = station.ant_pos.T.numpy()
    azimuth, elevation = mean_of(profile)
    turned = {"azimuth_deg": [azimuth, azimuth], "elevation_deg": [elevation, elevation]}
    system = hbf.System(array=(4, 3), subcarriers=16, users=1)
    ours = hbf.make_channels(system, samples, model="cdl", profile=profile, **turned)
    return CDL(profile, 1.0, 3.5e9, user, station), np.lexsort((z, y)), ours


@pytest.mark.parametrize("profile", PROFILES)
def test_cdl_has_the_delay_and_angle_statistics_of_sionnas_rays(profile):
    model, _, ours = both_cdls(profile, 200)
    rays = model._create_rays(200)
    theirs = {"u": rays.zod.sin() * rays.aod.sin(), "v": rays.zod.cos(), "delay": rays.delays[..., None]}
    first = 20 * PROFILES[profile].line_of_sight  # which Sionna keeps apart from the rays
    shares = power(ours.gain[0, 0, first:]).view(-1, 20).sum(-1)
    np.testing.assert_allclose(shares / shares.sum(), rays.powers[0, 0, 0], rtol=1e-4)
    assert 1 / shares.sum() - 1 == pytest.approx(model._k_factor.item(), abs=1e-3)
    for name, values in theirs.items():
        our_values = getattr(ours, name)[..., first:].reshape(rays.aod.shape)
        for statistic in (torch.mean, torch.std):  # of each cluster
            expected = statistic(values.expand_as(our_values), (0, 4))
            np.testing.assert_allclose(statistic(our_values, (0, 4)), expected, atol=2e-3)


def test_cdl_channels_have_the_covariances_of_sionnas():
    model, order, ours = both_cdls("D", 500)
    gains, delays = model(500, 1, 1.0)
    ramps = phasor(-2 * math.pi * torch.arange(16)[:, None] * delays[0, 0, 0] / 16)
    theirs = torch.einsum("smc,nc->snm", gains[:, 0, 0, 0, order, :, 0], ramps)
    for pattern in ("snm,snk->mk", "snm,skm->nk"):  # over the antennas, and over the subcarriers
        first, second = (torch.einsum(pattern, h, h.conj()) for h in (ours.dense()[:, 0], theirs))
        np.testing.assert_allclose(first / first.trace(), second / second.trace(), atol=0.06 / len(first))


def mean_of(profile):
    """The circular means of a table's azimuth and elevation, in degrees. A cluster's rays shrink its phasor."""
    table = PROFILES[profile]
    _, power_db, azimuth, zenith = np.array(table.rows).T
    means = []
    for angles, spread in ((azimuth, table.azimuth_spread_deg), (90 - zenith, 3)):
        shrunk = np.full(len(angles), math.exp(-(math.radians(spread) ** 2) / 2))
        shrunk[0] = 1 if table.line_of_sight else shrunk[0]
        means.append(
            float(np.angle(np.sum(10 ** (power_db / 10) * shrunk * np.exp(1j * np.radians(angles))), deg=True))
        )
    return means


@pytest.mark.parametrize("profile", PROFILES)
def test_cdl_has_its_rms_delay_spread(profile):
    paths = hbf.make_channels(SMALL, 1, model="cdl", profile=profile, delay_spread=2.5)
    variance = np.cov(paths.delay[0, 0], aweights=power(paths.gain[0, 0]), bias=True)
    assert math.sqrt(variance) == pytest.approx(2.5, rel=0.01)


def test_cdl_turns_each_user_to_a_direction_of_its_own():
    paths = hbf.make_channels(SMALL, 500, model="cdl", profile="E", azimuth_deg=[0, 40], elevation_deg=[-20, 10])
    theta, phi = angles_deg(paths.u[..., 0], paths.v[..., 0])
    mean_theta, mean_phi = mean_of("E")  # the line of sight is at 0 and -9.6 degrees
    assert is_uniform(theta + mean_theta, 0, 40)
    assert is_uniform(phi + 9.6 + mean_phi, -20, 10)
    assert abs(np.corrcoef(theta.T)[0, 1]) < 0.15


def test_aerial_users_are_uniform_on_the_disc_with_free_space_loss_and_their_k_factor():
    paths = hbf.make_channels(SMALL, 3000, model="aerial", height_m=80, radius_m=200, k_factor_db=6, delay_spread=3)
    u, v = paths.u[..., 0].double(), paths.v[..., 0].double()
    distance = 80 / (1 - u**2 - v**2).sqrt()
    place = torch.complex(u, v) * distance
    assert is_uniform(power(place), 0, 200**2)
    assert is_uniform(place.angle(), -math.pi, math.pi)
    at_one_metre = power(paths.gain) * distance[..., None] ** 2
    np.testing.assert_allclose(at_one_metre[..., 0], at_one_metre[0, 0, 0], rtol=1e-4)
    assert at_one_metre[..., 0].sum() / at_one_metre[..., 1:].sum() == pytest.approx(10**0.6, rel=0.02)
    assert (paths.delay[..., 1:] - paths.delay[..., :1]).mean() == pytest.approx(3, rel=0.02)
    for angle in angles_deg(paths.u, paths.v):
        assert (angle[..., 1:] - angle[..., :1]).std() == pytest.approx(2, rel=0.02)


def test_a_mixture_draws_each_sample_by_weight_and_keeps_each_law():
    parts = [{"paths": 1, "azimuth_deg": [-50, -10]}, {"model": "aerial"}, {"paths": 3, "azimuth_deg": [20, 30]}]
    paths = hbf.make_channels(SMALL, 4000, model="mixture", of=parts, weights=[3, 0, 1])
    counts = (paths.gain != 0).sum(-1)
    assert (counts[:, 0] == counts[:, 1]).all()
    for half in counts.chunk(2):
        assert (half == 1).float().mean() == pytest.approx(0.75, abs=0.03)
    theta, _ = angles_deg(paths.u[..., 0], paths.v[..., 0])
    assert is_uniform(theta[counts == 1], -50, -10)
    assert is_uniform(theta[counts != 1], 20, 30)


@pytest.mark.parametrize("other", [{"paths": 3}, {"model": "one-ring", "rays": 30}, {"model": "cdl", "profile": "A"}])
def test_a_mixture_changes_no_channel_of_its_parts(other):
    parts = [hbf.make_channels(SMALL, 8, **settings) for settings in ({"model": "cdl"}, other)]
    mixed = draw_mixture([lambda count, _, part=part: part[:count] for part in parts], None, 8, torch.Generator())
    originals = torch.cat([part.dense() for part in parts]).flatten(1)
    for form in (mixed, replace(mixed, rays=1)):
        nearest = (form.dense().flatten(1)[:, None] - originals).abs().amax(-1).min(-1)
        assert nearest.values.max() < 1e-4
        assert set((nearest.indices // 8).tolist()) == {0, 1}


@pytest.mark.parametrize(
    ("channel", "message"),
    [
        ({"azimuth_deg": [30, -30]}, "30 is above -30"),
        ({"elevation_deg": [0, 91]}, "less than or equal to 90"),
        ({"model": "mixture", "of": []}, "a list of 1 to 32 channels"),
        ({"model": "mixture", "of": [{}, {"model": "cld"}]}, "Did you mean 'cdl'"),
        ({"model": "mixture", "of": [{}, {}], "weights": [1]}, "one weight for each channel"),
        ({"model": "mixture", "of": [CDL_AND_SPARSE]}, "cannot hold another"),
    ],
)
def test_bad_settings_are_named(channel, message):
    with pytest.raises(ValueError, match=message):
        hbf.make_channels(SMALL, 1, **channel)


def test_a_chain_follows_only_the_channels_that_had_no_results_before():
    def prior(channel, **settings):
        return Classical(csi="sw-omp", **settings).on_channel(CHANNELS.parse(channel)).prior

    assert {prior(channel) for channel in (SECTOR, CDL_AND_SPARSE, {"model": "cdl"}, {"model": "aerial"})} == {
        "channel"
    }
    assert {prior(channel) for channel in ({}, {"model": "cluster"}, {"azimuth_deg": [-90, 90]})} == {"auto"}
    assert prior(SECTOR, prior="paper") == "paper"


@pytest.mark.parametrize("form", [lambda paths: paths, lambda paths: hbf.DenseChannels(paths.dense())])
def test_the_dictionary_keeps_the_atoms_of_the_sector(form):
    system = hbf.System(array=(16, 1), subcarriers=4)
    channels = form(hbf.make_channels(system, 1024, paths=1, azimuth_deg=[0, 30], elevation_deg=[0, 0]))
    allowed = atoms_near(typical_directions(channels, system.array), system.array)
    u = Dictionary.of_every_antenna(system.array, channels.device).directions[allowed, 0]
    np.testing.assert_allclose(u, np.arange(-1, 34) / 64)  # sin(30 degrees) is 32 steps, and one more on each side
