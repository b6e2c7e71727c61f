"""The equivariant network with `subspaces: true`."""

import copy
import math

import pytest
import torch

import hbf
from hbf.link.precoder import discounted_interference
from hbf.maths import delay_ramp, phasor, power
from hbf.networks.equivariant.network import EquivariantNetwork
from hbf.networks.equivariant.report import Report
from hbf.networks.equivariant.subspaces import fit
from hbf.networks.equivariant.subspaces.beamformer import _bent_phase
from hbf.networks.equivariant.subspaces.cells import fit_cells
from hbf.networks.equivariant.subspaces.estimator import WHITE, Estimator, Form
from hbf.networks.equivariant.subspaces.layout import DIGITS, LEVELS, DigitLayout
from hbf.networks.equivariant.subspaces.vectors import as_complex, covariance_root, unit_power
from hbf.networks.sides import export_sides
from hbf.seeds import stream
from hbf.settings.network import Equivariant
from hbf.settings.training import Training
from hbf.training.trainer import Trainer
from pipeline.study.keys import key_data

pytestmark = pytest.mark.xdist_group("subspaces")  # to fit its networks once

SYSTEM = hbf.System(array=(8, 2), subcarriers=16, pilots=8, feedback_bits=40)
SETTINGS = {"name": "equivariant", "subspaces": True, "cell_bits": 5}
QUICK = {"recipe": "fast", "epochs": 1, "batch_size": 64, "progress": False}


@pytest.fixture(scope="module", autouse=True)
def _short_design():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fit, "PILOT_STEPS", 20)
        yield


def channels(samples, seed=0, system=SYSTEM, model="cdl"):
    return hbf.make_channels(system, samples, seed, model=model)


def fitted(system=SYSTEM, model="cdl"):
    network = hbf.make_network(system, **SETTINGS)
    torch.manual_seed(0)
    network.start_from(channels(1024, system=system, model=model))
    return network.eval()


@pytest.fixture(scope="module")
def network():
    return fitted()


@pytest.fixture(scope="module")
def sparse_network():
    return fitted(model="sparse")


@pytest.fixture(scope="module")
def model_file(network, tmp_path_factory):
    path = tmp_path_factory.mktemp("subspaces") / "model.pt"
    hbf.save_model(network, path)
    return path


def rate(network, model="cdl"):
    return hbf.score(network, channels(512, seed=1, system=network.system, model=model)).mean


def pilots_heard(network, samples):
    received = hbf.Link(network, channels(samples, seed=2), stream(0)).sound(network.pilots())
    return received.flatten(0, 1).detach(), torch.full((2 * samples,), 0.1)


@pytest.mark.slow
def test_on_a_rich_channel_it_passes_the_plain_network_and_gains_from_more_bits(network, model_file):
    plain = hbf.make_network(SYSTEM, name="equivariant", width=0.5)
    hbf.train(plain, channels(2048), **QUICK | {"epochs": 6})
    assert rate(network) > rate(plain) + 0.5
    few, some, many = (rate(hbf.load_model(model_file, feedback_bits=bits)) for bits in (14, 28, 80))
    assert few + 0.2 < some < many - 0.2


@pytest.mark.slow
def test_the_fit_shares_a_cell_among_clusters_and_gives_each_lone_path_its_own(network, sparse_network):
    assert network.code.estimator.form == Form(shared=True, cell_bits=4)
    assert sparse_network.code.estimator.form == Form(shared=False, cell_bits=5)
    assert sparse_network.code.flatness > network.code.flatness
    assert rate(sparse_network, "sparse") > 0.9 * rate(hbf.make_baseline(SYSTEM), "sparse")


@pytest.mark.slow
def test_training_adds_to_the_fit_and_moves_every_weight(network):
    trained = copy.deepcopy(network)
    torch.manual_seed(0)
    Trainer(trained, Training(recipe="fast", epochs=1), 64).train_epoch(channels(4096, seed=3).split(64))
    assert rate(trained) > rate(network) + 0.05
    for (name, before), after in zip(network.named_parameters(), trained.parameters(), strict=True):
        assert not torch.equal(before, after), name


@pytest.mark.slow
def test_a_stored_model_keeps_its_form_and_serves_any_k(network, model_file):
    assert rate(hbf.load_model(model_file)) == rate(network)
    assert rate(hbf.load_model(model_file, users=1)) < rate(network)
    four = hbf.load_model(model_file, users=4)
    assert hbf.score(four, channels(256, system=four.system)).user_rates.mean(0).min() > 0.5


@pytest.mark.slow
def test_fine_tuning_for_coarse_phases_beats_rounding(model_file):
    coarse = hbf.load_model(model_file, phase_bits=1)
    rounded = rate(coarse)
    hbf.train(coarse, channels(1280, seed=3), **QUICK)
    assert rate(coarse) > rounded + 0.1


@pytest.mark.slow
def test_tdd_rounds_nothing_and_so_passes_fdd_with_as_many_observations(network):
    tdd = fitted(SYSTEM.model_copy(update={"duplex": "tdd", "pilots": 4}))
    assert tdd.parts() == {"pilots", "estimator", "precoder"}
    assert rate(tdd) > rate(network)


@pytest.mark.slow
def test_the_bits_for_a_smaller_b_are_a_prefix(network, model_file):
    heard = pilots_heard(network, 20)
    assert torch.equal(hbf.load_model(model_file, feedback_bits=20).encode(*heard), network.encode(*heard)[:, :20])


@pytest.mark.parametrize("which", ["network", "sparse_network"])
def test_it_ignores_a_common_delay_and_phase(which, request):
    network = request.getfixturevalue(which)
    received, noise = pilots_heard(network, 100)
    turn = (1j * delay_ramp(torch.tensor(5.5), 16))[:, None]
    same = (network.encode(received, noise) == network.encode(received * turn, noise)).all(-1)
    assert same.float().mean() > 0.95  # rounding can cross the edge of a level


def test_a_samples_beams_follow_from_its_own_bits_alone(network, model_file):
    received, noise = pilots_heard(network, 8)
    bits = network.encode(received, noise)
    assert torch.equal(network.encode(received[:2], noise[:2]), bits[:2])
    together = network.precode(bits.view(8, 2, -1), noise[:8])
    alone = hbf.load_model(model_file).precode(bits[None, :2], noise[:1])
    torch.testing.assert_close(alone.analog, together.analog[:1], atol=1e-3, rtol=0)
    torch.testing.assert_close(alone.digital, together.digital[:1], atol=1e-3, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("which", ["network", "sparse_network"])
def test_both_sides_export(which, request):
    network = request.getfixturevalue(which)
    user, station = (program.module() for program in export_sides(network))
    received, noise = pilots_heard(network, 4)
    bits = user(received, noise)
    assert torch.equal(bits, network.encode(received, noise))
    expected = network.precode(bits.view(4, 2, -1), noise[:4])
    torch.testing.assert_close(station(bits.view(4, 2, -1), noise[:4])[0], expected.analog)


@pytest.mark.parametrize("shared", [False, True])
def test_the_estimate_is_the_posterior_mean_of_the_mixture(shared):
    torch.manual_seed(0)
    estimator = Estimator(antennas=6, subcarriers=8, taps=2, cell_bits=3).requires_grad_(False)
    estimator.set_form(Form(shared, cell_bits=2))
    estimator.bias.normal_()
    pilots, taps = phasor(7 * torch.rand(4, 6)), torch.randn(2, 4, dtype=torch.complex64)

    combiner = pilots.to(torch.complex128) / math.sqrt(6)
    likelihoods, means = torch.zeros(2, 4), torch.zeros(2, 4, 6, dtype=torch.complex64)
    for cell, root in enumerate(as_complex(estimator.roots[:4].double())):
        covariance = sum(torch.outer(g, g.conj()) for g in root) + WHITE * torch.eye(6)
        seen = combiner @ covariance @ combiner.mH + estimator.log_ridge.exp() * torch.eye(4)
        for index, tap in enumerate(taps.to(torch.complex128)):
            whitened = torch.linalg.solve(seen, tap)
            likelihoods[index, cell] = -4 * torch.vdot(tap, whitened).real.log() - seen.det().real.log()
            means[index, cell] = covariance @ combiner.mH @ whitened
    evidence = likelihoods * estimator.log_trust[:2, None].exp()
    chances = ((evidence.sum(0) if shared else evidence) + estimator.bias[:4]).softmax(-1)
    torch.testing.assert_close(estimator(taps, pilots)[0], (chances[..., None] * means).sum(1), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("bits", [10, 11, 33, 200])
def test_the_bits_carry_the_cells_and_each_value_within_half_a_step(bits, shared):
    form, importance = Form(shared, cell_bits=5), 3 * torch.randn(2, 4, generator=stream(bits))
    layout = DigitLayout(bits, taps=2, values=4, form=form)
    layout.arrange(form, importance)
    report = Report(torch.randint(32, (500, 2)), (2 * torch.randn(500, 2, 4)).clamp(-1, 1))
    sent = layout.pack(report)
    assert sent.shape == (500, bits)
    assert set(sent.unique().tolist()) == {-1, 1}
    arrived, cells = layout.unpack(sent), 1 if shared else 2
    assert torch.equal(arrived.cell[:, :cells], report.cell[:, :cells])

    widths = torch.zeros(8)
    for _ in range(min(bits - 5 * cells, 8 * DIGITS)):  # each bit goes to the largest error that is left
        widths[(importance.flatten() - widths).masked_fill(widths == DIGITS, -math.inf).argmax()] += 1
    assert torch.equal(LEVELS / layout.steps(), 2 ** widths.view(2, 4))
    assert ((arrived.values - report.values).abs() <= 2 ** -widths.view(2, 4) + 1e-6).all()


@pytest.mark.parametrize("rows", [0, 2, 5, 20])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_covariance_root_is_the_truncated_svd(rows, dtype):
    vectors = torch.cat([torch.randn(rows, 8, dtype=dtype), torch.zeros(1, 8, dtype=dtype)])
    _, values, axes = torch.linalg.svd(vectors, full_matrices=False)
    expected, root = (values[:, None] * axes)[:3], covariance_root(vectors, 3)
    assert root.shape == (3, 8)
    torch.testing.assert_close(root.mT @ root.conj(), expected.mT @ expected.conj())


def test_the_cells_find_the_directions_that_the_taps_come_from():
    torch.manual_seed(0)
    directions = unit_power(torch.randn(4, 16, dtype=torch.complex64))
    taps = directions.repeat(100, 1) * torch.randn(400, 1, dtype=torch.complex64)
    strongest = unit_power(fit_cells(taps[:, None], 32, False, stream(0))[:, 0])
    assert (power(directions @ strongest.mH).amax(1) > 0.99 * 16**2).all()


def test_a_site_with_few_users_gets_few_cells():
    h = channels(20).dense().repeat(10, 1, 1, 1) * phasor(7 * torch.rand(200, 2, 1, 1))
    assert fit.forms_to_try(hbf.DenseChannels(h), 8) == [Form(False, 4), Form(True, 3)]
    assert fit.forms_to_try(channels(200), 6) == [Form(False, 6), Form(True, 5)]


def test_a_bent_beam_keeps_most_of_its_gain_and_loses_most_of_its_leak():
    torch.manual_seed(0)
    aim, avoided = torch.randn(200, 64, dtype=torch.complex64), torch.randn(200, 3, 64, dtype=torch.complex64)
    plain, bent = aim.sgn(), phasor(_bent_phase(aim, avoided))
    assert power((aim.conj() * bent).sum(-1)).mean() > 0.9 * power((aim.conj() * plain).sum(-1)).mean()
    assert power(avoided.conj() @ bent[..., None]).mean() < 0.01 * power(avoided.conj() @ plain[..., None]).mean()


def test_its_loss_ignores_the_interference_ramp(network):
    def loss(weight):
        torch.manual_seed(0)
        batch = channels(8)
        with discounted_interference(weight):
            return network.loss(hbf.Link(network, batch, stream(0)), batch)

    assert loss(torch.tensor(0.01)) == loss(None)


@pytest.mark.slow
@pytest.mark.parametrize(
    "system",
    [
        {"snr_db": 60.0},
        {"snr_db": -50.0},
        {"duplex": "tdd", "snr_db": 60.0},
        {"feedback_bits": 1},
        {"feedback_bits": 1000},
        {"subcarriers": 1, "pilots": 1},
        {"array": (2, 1), "phase_bits": 1},
    ],
    ids=str,
)
def test_it_fits_and_trains_on_a_few_silent_and_identical_users(system, monkeypatch):
    monkeypatch.setattr(fit, "PILOT_STEPS", 2)
    system = SYSTEM.model_copy(update=system)
    network, h = hbf.make_network(system, **SETTINGS), channels(4, system=system).dense()
    h[0] = 0
    h[1, 1] = h[1, 0]
    h[2, 0] = 0
    (score,) = hbf.train(network, h, h, **QUICK | {"batch_size": 2})
    assert math.isfinite(score.mean)
    assert all(value.isfinite().all() for value in network.state_dict().values())


def test_the_setting_is_off_by_default_and_then_in_no_key_or_file():
    assert "subspaces" not in key_data(Equivariant())
    assert "subspaces" not in Equivariant().model_dump()
    assert type(Equivariant().build(SYSTEM)).start_from is hbf.Network.start_from
    with pytest.raises(hbf.InputError, match="extends SubspaceNetwork"):
        EquivariantNetwork(SYSTEM, Equivariant(subspaces=True))


def test_it_is_built_without_memory_and_knows_its_idle_keys():
    with torch.device("meta"):
        assert Equivariant(subspaces=True).build(SYSTEM).parts() == {"pilots", "feedback", "precoder"}
    assert Equivariant(subspaces=True).unused_keys(SYSTEM).keys() == {"hidden", "depth"}
